"""The slow loop: a QP for H, which gives each pack a share of the load and each module a price.

It looks ahead over a span in which the mean SoC moves a quarter of the way to the end of its window,
so deviations count for more as that end nears, and everything arrives together. With y_j a module's
mean current and z_l a pack's, both in units of the load per pack:

    minimise    sum_j E_j [ w_soc (soc deviation / span)² + w_temperature (temperature deviation / 10 K)²
                            + w_loss loss_j y_j ]  +  w_loss sum_l R_l z_l²
    subject to  0 <= y_j <= z_l                a module carries its pack's current, for part of the time
                sum_(j in l) v_j y_j = V z_l   module powers make up the pack's
                sum_l z_l = packs,  0 <= z_l <= state of power

The deviations are those at the end of the span, and E_j is the module's energy. (On a full bridge,
-z_l <= y_j.) A module's price is H's slope in its current, at the pack's mean duty, less what the
multiplier of the power balance says that this power is worth from another module.

Health, and heat over the long run, set the SoC that each deviation is measured from: see `steering`.
Heat has a quicker remedy too. It grows as the square of the current, so a warm module that sits out
the peaks, and works in the lulls, gives the same charge and stays cooler.

There is one QP for discharge and one for charge. Their work is cut into slices, one for each period.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from ...models.kernel import Floats
from ..monitor.observer import Observer
from ..monitor.status import CHARGE, CURRENTS, DISCHARGE, OUTER
from .steering import Steering

PERIOD_S = 1.0
_SPAN = 0.25  # of the charge that is left
_SHORTEST_SPAN = 0.01
_TEMPERATURE_C = 10.0
_THERMAL_S = 600.0  # the longest time over which heating is foreseen
_USUAL_S = 300.0  # the time over which the load's usual current is found
_PEAKS = 10.0  # heat that is moved in time costs no charge, so it counts this much more
_LOSS = 10.0
_BAND, _NARROWEST_BAND = 0.02, 0.002  # a unit of SoC deviation: of the charge left, and at least
_KNEE = 6.0  # far out, a price is bands² over this
_HIGHEST_PRICE = 200.0  # in switches: enough to outbid the link's fine resolution, but not its voltage
_PRESSURE = (0.4, 8.0)  # the least and the most that a band is worth, in switches
_TOLERATED = 1.4  # the spread, in bands rms
_PRESSURE_SOC = 0.04  # the throughput over which one band more than that raises the pressure e times
_LEAST_SHARE = 0.02

_ITERATIONS, _CHUNKS = 20, 10
_SLICES = 1 + 2 * (3 + _CHUNKS)
_SETTINGS = {
    "verbose": False,
    "max_iter": _ITERATIONS,
    "check_termination": _ITERATIONS,
    "eps_abs": 2e-3,
    "eps_rel": 2e-3,
    "rho": 1.0,
    "scaling": 0,  # the variables are of order 1 already
    "adaptive_rho": False,  # its default depends on the clock
}


@dataclass(frozen=True)
class _Terms:
    """H as curvature y² / 2 + slope y for each module and then each pack, and the constraints' data."""

    curvature: Floats
    slope: Floats
    voltage: Floats  # v_j / V; zero for a module that is out
    low: Floats  # bounds on z
    high: Floats
    price_scale: Floats  # from H's slope to bands of SoC
    band: float


class OuterLoop:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._layout = layout = observer.layout
        self._control = layout.site.control
        self._owner = layout.modules["pack"]
        self._cells = layout.modules["cells"].copy()
        module_v = self._cells * layout.nominal_v
        self._size = module_v / np.maximum.reduceat(module_v, layout.packs["start"])[self._owner]
        self._capacity_ah = layout.of_cell("capacity_ah")
        self._heat_capacity_j_k = layout.of_cell("heat_capacity_j_k")
        self._matrix, self._voltage_entries = self._constraints()
        self._solvers: list[Any] = [None, None]
        self._periods = max(round(PERIOD_S / self._control.period_s), 1)
        self._slices_a_period = -(-_SLICES // self._periods)
        self._pressure = np.full((2, len(layout.packs)), _PRESSURE[0])
        self._steering = Steering(observer)
        self._moments = np.zeros(3)  # recent means of the load's current, its size and its square
        self._plan = np.zeros(len(self._owner)), 0.0
        self._count = 0
        self._work: Iterator[None] = iter(())

    def step(self) -> None:
        """Do this period's slice. The first call solves both QPs whole, since there are no prices yet."""
        if self._count % self._periods == 0:
            self._work = self._round((DISCHARGE, CHARGE), self._periods * self._control.period_s)
        for _ in range(self._slices_a_period if self._count else _SLICES):
            next(self._work, None)
        self._count += 1

    def plan(self, way: int, seconds: float) -> tuple[Floats, float]:
        """A whole round for one way, in place of the `step`s of so many seconds.

        Returns H's slope for each module, in bands, and how that rises with the SoC that it moves.
        """
        for _ in self._round((way,), seconds):
            pass
        return self._plan

    def _constraints(self) -> tuple[sparse.csc_matrix, np.ndarray]:
        """The rows y - z <= 0, y - lowest z >= 0, the power balances, z, and sum z; and where v_j goes."""
        modules, packs = len(self._owner), len(self._layout.packs)
        member = sparse.csc_matrix((np.ones(modules), (np.arange(modules), self._owner)), (modules, packs))
        reversible = sparse.diags(-self._layout.modules["lowest"].astype(float)) @ member
        own, each = sparse.identity(modules), sparse.identity(packs)
        blocks = [
            [own, -member],
            [own, reversible],
            [member.T, -each],
            [None, each],
            [None, np.ones((1, packs))],
        ]
        matrix = sparse.csc_matrix(sparse.bmat(blocks))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix, matrix.indptr[:modules] + 2

    def _round(self, ways: tuple[int, ...], seconds: float) -> Iterator[None]:
        load_a = float(self._observer.packs["share_a"].sum())
        self._moments -= ([load_a, abs(load_a), load_a**2] - self._moments) * np.expm1(-seconds / _USUAL_S)
        self._steering.move(seconds)
        yield
        for way in ways:
            if not self._observer.packs["on_line"].any() or self._observer.site["target_v"][0] <= 0:
                return
            terms = self._terms(way)
            yield
            solver = self._load(way, terms)
            yield
            answer = solver.solve(raise_error=False)
            for _ in range(_CHUNKS - 1):
                if answer.info.status != "maximum iterations reached":
                    break
                yield
                answer = solver.solve(raise_error=False)
            yield
            if "infeasible" in answer.info.status or not answer.info.prim_res < 0.1:
                self._observer.site["solve_failed"] = True
                self._solvers[way] = None
            else:
                self._publish(way, terms, answer.x, answer.y)
            yield

    def _terms(self, way: int) -> _Terms:
        layout, control, observer = self._layout, self._control, self._observer
        circuits, site, packs = observer.estimator.circuits, observer.site[0], observer.packs
        on_line, count = packs["on_line"], len(packs)
        usable = (observer.modules["limit_a"][:, way] >= 0) & on_line[self._owner]
        soc, soh = circuits["soc"], circuits["soh"]
        module_v = self._cells * circuits["ocv_v"]
        capacity_ah = self._capacity_ah * soh
        energy_wh = usable * capacity_ah * module_v
        total_wh = max(energy_wh.sum(), 1e-9)
        portion = energy_wh / total_wh
        reach_v = layout.pack_sums(usable * module_v)
        link_v = max(site["asked_v"], module_v.min())
        pack_v = np.minimum(link_v, 0.999 * reach_v)
        duty = (pack_v / np.maximum(reach_v, 1e-9))[self._owner]

        left = np.maximum(soc - control.min_soc if way == DISCHARGE else control.max_soc - soc, 0.0)
        mean_left = portion @ left
        span = max(_SPAN * mean_left, _SHORTEST_SPAN)
        pace = total_wh / (count * link_v * capacity_ah)  # spans of SoC that y = 1 uses up
        wanted = self._steering.offset_soc * (1 if way == DISCHARGE else -1)
        deviation = (left - mean_left - wanted) / span + 1.0  # at y = 0

        pack_a = max(site["typical_a"], 1e-3 * total_wh / link_v) / count
        cell_ohm = circuits["r0_ohm"]
        seconds = min(3600 * span * total_wh / (link_v * pack_a * count), _THERMAL_S)
        heating = cell_ohm * pack_a**2 * seconds / (self._heat_capacity_j_k * _TEMPERATURE_C)
        temperature_c = circuits["temperature_c"]
        above = (temperature_c - portion @ temperature_c) / _TEMPERATURE_C
        of_pack = (layout.pack_sums(portion * above) / np.maximum(layout.pack_sums(portion), 1e-9))[
            self._owner
        ]
        warmth = of_pack + (above - of_pack) * self._peak(way) - portion @ (heating * duty)
        loss = control.loss_weight * _LOSS * pack_a * cell_ohm / circuits["ocv_v"]
        linear = pace * (loss - portion @ loss)

        weight = portion * len(portion)
        soc_weight, heat_weight = control.soc_weight, control.temperature_weight
        curvature = weight * (soc_weight * pace**2 + heat_weight * heating**2) + 1e-3
        slope = (
            weight * (linear - soc_weight * pace * deviation + heat_weight * heating * warmth) - 1e-3 * duty
        )
        totals = observer.estimator.packs
        pack_ohm = np.maximum(totals["modules_ohm"] + totals["resistance_ohm"], 0.0)
        pack_curvature = control.loss_weight * _LOSS * pack_a * pack_ohm / link_v * len(portion) / count
        band = max(_BAND * mean_left, _NARROWEST_BAND)
        return _Terms(
            np.concatenate([curvature, pack_curvature]),
            np.concatenate([slope, np.zeros(count)]),
            usable * module_v / np.maximum(pack_v, 1e-9)[self._owner],
            *self._share_bounds(way, pack_a, on_line & (reach_v > 0)),
            usable * span / (band * np.maximum(weight * pace, 1e-9)),
            band,
        )

    def _peak(self, way: int) -> float:
        """How much more heat an ampere-hour makes now than it usually does, as a share. One that flows
        against the load's drift has to flow back, so it counts as a peak."""
        drift_a, size_a, square_a2 = self._moments.tolist()
        if (drift_a >= 0) != (way == DISCHARGE):
            return _PEAKS
        now_a = abs(float(self._observer.packs["share_a"].sum()))
        return _PEAKS * (min(now_a * size_a / square_a2 - 1, 1.0) if square_a2 > 0 else 0.0)

    def _share_bounds(self, way: int, pack_a: float, able: np.ndarray) -> tuple[Floats, Floats]:
        """Free within the state of power, or fixed where the setpoint gives the shares."""
        packs, mode = self._observer.packs, self._observer.site["mode"][0]
        count = len(packs)
        if mode == OUTER:
            power = np.maximum(packs["high_a"] if way == DISCHARGE else -packs["low_a"], 0.0) / pack_a
            high = able * np.maximum(power, _LEAST_SHARE)
            return able * _LEAST_SHARE, high * max(1.0, 1.01 * count / max(high.sum(), 1e-9))
        asked = np.abs(packs["share_a"] if mode == CURRENTS else packs["asked"])
        fixed = able * (asked + _LEAST_SHARE * asked.mean() + 1e-9)
        fixed *= count / max(fixed.sum(), 1e-300)
        return fixed, fixed

    def _load(self, way: int, terms: _Terms) -> Any:
        modules, count = len(self._owner), len(terms.low)
        free, total = np.full(modules, np.inf), [count if terms.high.any() else 0]
        low = np.concatenate([-free, np.zeros(modules + count), terms.low, total])
        high = np.concatenate([np.zeros(modules), free, np.zeros(count), terms.high, total])
        self._matrix.data[self._voltage_entries] = terms.voltage
        solver = self._solvers[way]
        if solver is None:
            size = len(terms.curvature)
            diagonal = sparse.csc_matrix((terms.curvature, np.arange(size), np.arange(size + 1)))
            solver = self._solvers[way] = osqp.OSQP()
            solver.setup(diagonal, terms.slope, self._matrix.copy(), low, high, **_SETTINGS)
        else:
            solver.update(q=terms.slope, l=low, u=high, Px=terms.curvature, Ax=self._matrix.data)
        return solver

    def _publish(self, way: int, terms: _Terms, primal: Floats, dual: Floats) -> None:
        modules, count = len(self._owner), len(terms.low)
        z = np.clip(primal[modules:], terms.low, terms.high)
        worth = dual[2 * modules : 2 * modules + count]
        even = (z / np.maximum(self._layout.pack_sums(terms.voltage), 1e-9))[self._owner]
        slope = terms.curvature[:modules] * even + terms.slope[:modules] + worth[self._owner] * terms.voltage
        self._plan = slope * terms.price_scale, self._control.soc_weight / terms.band
        self._observer.modules["price"][:, way] = self._prices(way, self._plan[0])
        if self._observer.site["mode"][0] == OUTER and z.any():
            # A pack that is out has a share ready, for the period in which it joins.
            weight, out = self._observer.packs["weight"], terms.high == 0
            self._observer.packs["outer_share"][:, way] = np.where(out, weight / (weight @ ~out), z / z.sum())

    def _prices(self, way: int, bands: Floats) -> Floats:
        """Unequal modules resolve the link more finely than one cell, so the inner loop likes a spread,
        and would even widen it. While a pack's is too wide, its prices rise with each ampere-hour."""
        layout, counts = self._layout, np.diff(self._layout.packs["stop"], prepend=0)
        spread = layout.pack_sums(bands**2) / counts - (layout.pack_sums(bands) / counts) ** 2
        current_a = self._observer.packs["share_a"] * (1 if way == DISCHARGE else -1)
        used = (
            np.maximum(current_a, 0)
            * self._periods
            * self._control.period_s
            / (3600 * layout.packs["capacity_ah"])
        )
        growth = (np.sqrt(np.clip(spread, 0, 25)) - _TOLERATED) * used / _PRESSURE_SOC
        self._pressure[way] = np.clip(self._pressure[way] * np.exp(growth), *_PRESSURE)
        price = bands * np.hypot(self._pressure[way][self._owner], bands / _KNEE)
        return self._size * price / np.hypot(1, price / _HIGHEST_PRICE)
