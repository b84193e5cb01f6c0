"""The load's side of the closed loop: what it asks for in each period, and what it takes at the limits."""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, record_type
from ...models.compiled.stage import stage
from ...models.units import HOUR_S
from ...supervisor.mpc.weights import stage_lengths_s
from ..definition.scenario import Scenario
from ..loads import Load
from ..plant.terminals import Terminals, halt
from ..results.series import Series

_CHUNK = 2000  # the number of periods for which the load is calculated at once
_LONGEST_PREVIEW = 2000  # in periods

_MOST_UNRUN = 5_000_000  # the most remaining periods of a stopped load whose energy is still added up

# The columns of the load's own series. The demand and the two limits are in watts if the load was given as a
# power, and otherwise in amperes. The last two columns are running totals.
COLUMNS = ("time_s", "asked", "discharge_limit", "charge_limit", "unserved_wh", "unstored_wh")

_PROGRESS = record_type(
    periods=np.int64,  # the periods supplied so far
    sign=float,  # the factor on the load's power, which a whole cycle sets to -1 or 1
    traded_w=float,  # the power that `load.upkeep` adds
    demand_a=float,  # the whole demand, as a current
    best_a=float,  # the highest stated limit since the load was last within the limit
    waited=np.int64,  # the periods since that limit last rose
    served_wh=float,  # the discharge energy served
    curtailed_wh=(float, 2),  # the energy curtailed on discharge, and on charge
)


class _Chunk(Bundle):
    """The state of the load for compiled code.

    `current_a` and `power_w` hold the mean load in the period before the chunk, in each period of the chunk,
    and in the periods that the chunk's last preview reaches.
    """

    current_a: Floats
    power_w: Floats
    progress: Records  # one record
    row: Floats  # this period's row of the series
    period_s: float
    is_power: bool
    ignores_limits: bool
    stops_at_limit: bool
    stop_delay_periods: int
    braking: bool
    lags: bool


class Demand:
    """Runs the load, period by period.

    With `at_limit = "stop"`, the load stops when it is beyond a stated limit that has not risen for
    `stop_delay_periods`.
    """

    def __init__(self, scenario: Scenario, load: Load, periods: int, stop_delay_periods: int) -> None:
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
            stop_delay_periods=stop_delay_periods,
            braking=load.braking,
            lags=section.lag_s > 0,
        )

    @property
    def periods(self) -> int:
        return self._periods.item()

    def prepare(self) -> int:
        """Calculate the coming load. Return the number of periods that can run before the next call."""
        chunk, start = self._chunk, self.periods
        if start == self._prepared:
            means = self._load.means(np.arange(start, start + len(chunk.power_w)) * chunk.period_s)
            for values, new in zip((chunk.current_a, chunk.power_w), means, strict=True):
                values[0], values[1:] = values[_CHUNK], new
            self._prepared += _CHUNK
        return self._prepared - start

    def preview(self) -> tuple[Floats, Floats]:
        """Return the load's power and current in the last period and in each coming period."""
        first = self.periods % _CHUNK
        seen = slice(first, first + self.periods_ahead + 1)
        return self.progress["sign"] * self._chunk.power_w[seen], self._chunk.current_a[seen]

    def draw(self, terminals: Terminals) -> None:
        """Write what the load takes in this period to the terminals, or raise `Halt` if the load stops."""
        _draw.then(halt)(self._chunk, terminals)

    def count_period(self) -> None:
        _count_period(self._chunk)
        self.series.add()

    def rest_wh(self, periods: int, link_v: float) -> float | None:
        """Return the discharge energy that the load would still ask for, until `periods` have run in total.

        Returns None if that is too long to add up, as for a load that repeats until the battery is empty.
        """
        if periods - self.periods > _MOST_UNRUN:
            return None
        period_s = self._chunk.period_s
        current_a, power_w = self._load.means(period_s * np.arange(self.periods, periods + 1))
        return float(np.maximum(power_w + link_v * current_a, 0).sum()) * period_s / HOUR_S


@stage
def _draw(chunk: _Chunk, terminals: Terminals) -> bool:
    """Curtail the load to the stated limits, and return whether it stops."""
    now, progress = terminals.now[0], chunk.progress[0]
    row = progress.periods % _CHUNK + 1
    now.current_a, now.power_w = chunk.current_a[row], progress.sign * chunk.power_w[row] + progress.traded_w
    now.out_a, now.in_a = (math.inf, math.inf) if chunk.ignores_limits else (now.discharge_a, now.charge_a)
    # The floor on the voltage avoids dividing a power by zero when the link is dead.
    link_v, hours = max(now.link_v, 1e-3), chunk.period_s / HOUR_S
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
    if (
        chunk.stops_at_limit
        and progress.waited >= chunk.stop_delay_periods
        and not (demand_a < 0.0 and chunk.braking)
    ):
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
