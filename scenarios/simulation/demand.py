"""A load as the closed loop meets it: what it asks for in each period, and what it takes at its limits."""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, record_type
from ...models.compiled.stage import stage
from ...supervisor.mpc.weights import stage_lengths_s
from ..definition.scenario import Scenario
from ..loads import Load
from ..plant.terminals import Terminals, halt
from ..results.series import Series

_CHUNK = 2000  # periods of load that are worked out at once
_LONGEST_PREVIEW = 2000  # periods

_MOST_UNRUN = 5_000_000  # periods of a load that was stopped, for its rest to be added up

# The load's own series. The next three after the time are in watts for a load that was given as a power, and
# else in amperes. The last two are totals so far.
COLUMNS = ("time_s", "asked", "discharge_limit", "charge_limit", "unserved_wh", "unstored_wh")

_PROGRESS = record_type(
    periods=np.int64,  # that have been supplied
    sign=float,  # on the load's power
    traded_w=float,  # on top of that power
    demand_a=float,  # all of it, as a current
    best_a=float,  # the highest limit since the load last was within it,
    waited=np.int64,  # and the periods since that limit
    served_wh=float,  # of discharge
    curtailed_wh=(float, 2),  # of discharge, and of charge
)


class _Chunk(Bundle):
    """The mean load in the period before the chunk, in each period of it, and in its last preview."""

    current_a: Floats
    power_w: Floats
    progress: Records  # one record
    row: Floats  # of the series
    period_s: float
    is_power: bool
    ignores_limits: bool
    stops_at_limit: bool
    patience: int
    braking: bool
    lags: bool


class Demand:
    """A load that is to stop at its limit does so once that limit has not risen for `patience` periods."""

    def __init__(self, scenario: Scenario, load: Load, periods: int, patience: int) -> None:
        self._load, section, period_s = load, scenario.load, scenario.control.period_s
        horizon = round(stage_lengths_s(scenario.control).sum() / period_s)
        self.periods_ahead = min(horizon + 4, _LONGEST_PREVIEW) if section.preview else 0
        self.progress: Records = np.zeros(1, _PROGRESS)
        self.progress["sign"], self.progress["best_a"] = 1.0, -1.0
        self._periods, self._prepared = self.progress["periods"], 0
        self.series = Series(COLUMNS, period_s, periods, None)
        current_a, power_w = np.zeros((2, _CHUNK + self.periods_ahead + 1))
        self._chunk = _Chunk(
            current_a,
            power_w,
            self.progress,
            self.series.row,
            period_s,
            is_power=load.is_power,
            ignores_limits=section.at_limit == "ignore",
            stops_at_limit=section.at_limit == "stop",
            patience=patience,
            braking=load.braking,
            lags=section.lag_s > 0,
        )

    @property
    def periods(self) -> int:
        return self._periods.item()

    def prepare(self) -> int:
        """Work out the coming load. Returns the number of periods that can run before this is due again."""
        chunk, start = self._chunk, self.periods
        if start == self._prepared:
            means = self._load.means(np.arange(start, start + len(chunk.power_w)) * chunk.period_s)
            for values, new in zip((chunk.current_a, chunk.power_w), means, strict=True):
                values[0], values[1:] = values[_CHUNK], new
            self._prepared += _CHUNK
        return self._prepared - start

    def preview(self) -> tuple[Floats, Floats]:
        """The load's power and current: as they were in the last period, and in each coming one."""
        first = self.periods % _CHUNK
        seen = slice(first, first + self.periods_ahead + 1)
        return self.progress["sign"] * self._chunk.power_w[seen], self._chunk.current_a[seen]

    def draw(self, terminals: Terminals) -> None:
        """Settle what the load takes in this period, or raise `Halt` if it stops."""
        _draw.then(halt)(self._chunk, terminals)

    def count_period(self) -> None:
        _count_period(self._chunk)
        self.series.add()

    def rest_wh(self, periods: int, link_v: float) -> float | None:
        """The discharge that the load would still ask for, up to so many periods in all. None if that is too
        long to add up, as for a load that is repeated until the battery is empty."""
        if periods - self.periods > _MOST_UNRUN:
            return None
        period_s = self._chunk.period_s
        current_a, power_w = self._load.means(period_s * np.arange(self.periods, periods + 1))
        return float(np.maximum(power_w + link_v * current_a, 0).sum()) * period_s / 3600


@stage
def _draw(chunk: _Chunk, terminals: Terminals) -> bool:
    """Returns whether the load stops."""
    now, progress = terminals.now[0], chunk.progress[0]
    row = progress.periods % _CHUNK + 1
    now.current_a, now.power_w = chunk.current_a[row], progress.sign * chunk.power_w[row] + progress.traded_w
    now.out_a, now.in_a = (math.inf, math.inf) if chunk.ignores_limits else (now.discharge_a, now.charge_a)
    link_v, hours = max(now.link_v, 1e-3), chunk.period_s / 3600.0  # a power is asked for of a dead link too
    progress.demand_a = demand_a = now.current_a + now.power_w / link_v
    scale = link_v if chunk.is_power else 1.0
    chunk.row[1], chunk.row[2] = scale * demand_a, scale * now.discharge_a
    chunk.row[3] = -scale * now.charge_a
    if chunk.ignores_limits or -now.charge_a <= demand_a <= now.discharge_a:
        progress.best_a, progress.waited = -1.0, 0
        progress.served_wh += max(demand_a, 0.0) * link_v * hours
        return False

    limit_a = now.discharge_a if demand_a > 0.0 else now.charge_a
    if limit_a > 1.01 * progress.best_a:
        progress.best_a, progress.waited = limit_a, 0
    else:
        progress.waited += 1
    if chunk.stops_at_limit and progress.waited >= chunk.patience and not (demand_a < 0.0 and chunk.braking):
        return True
    served = limit_a / abs(demand_a)
    short_w = (1.0 - served) * abs(demand_a) * link_v
    progress.curtailed_wh[int(demand_a < 0.0)] += short_w * hours
    progress.served_wh += served * max(demand_a, 0.0) * link_v * hours
    if not chunk.lags:  # the plant clips a lagging inverter's demand itself, at each of its steps
        now.current_a, now.power_w = served * now.current_a, served * now.power_w
    return False


@stage
def _count_period(chunk: _Chunk) -> None:
    progress = chunk.progress[0]
    progress.periods += 1
    chunk.row[0] = progress.periods * chunk.period_s
    chunk.row[4], chunk.row[5] = progress.curtailed_wh[0], progress.curtailed_wh[1]
