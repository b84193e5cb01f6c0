"""An upper bound on the battery's life, for any division of the duty among the modules and any controller.

Each module follows the shape of the duty between a lowest and a highest SoC that it may choose. There are two
constraints: together the modules must give the duty's energy, and their mean SoC must be the SoC at which the
recharge ends. Service can then last until one of two things happens:

- All modules reach `end_soh` together, except for those that cannot work any harder.
- Even the division that loses the least capacity can no longer store the duty's energy.

Every simplification favours the battery. It has no losses, stays at its ambient temperature, and has
unlimited spare voltage. It knows its modules exactly, and has to meet the constraints only on average over
its life. Each constraint is a sum over the modules, so with a Lagrange multiplier for each constraint, every
module can be optimised separately. Any multipliers give an upper bound, and the search for the lowest bound
has only one or two dimensions.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar

from ...models.compiled.kernel import Floats
from ...models.site.layout import Layout
from ...models.units import HOUR_S, YEAR_S
from ...supervisor.messages import edges_v
from ..definition.scenario import Scenario
from .duty import CURRENT, POWER, SECONDS, Step
from .routine import Routine
from .wear import Wear

# The size of the grids of highest SoC and of depth of discharge. Twice as many raise the bound by up to 1 %.
_GRID_SIZE = 17
# A fade that grows with the square root of time reaches its mean value at this fraction of a life.
_MEAN_AT = 4 / 9
_YEARS = (1e-4, 1000.0)  # the range in which the bound is sought


def bound_years(scenario: Scenario, routine: Routine, steps: Iterable[Step]) -> float | None:
    """Return the bound, or None unless each duty asks for the same energy and the recharge returns it."""
    if not routine.full_soc or scenario.load.recharges:
        return None
    link_v = edges_v(scenario.setpoint.setpoint(), scenario)
    parts = np.vstack([step.parts for step in steps])
    seconds, power_w = parts[:, SECONDS], parts[:, POWER] + parts[:, CURRENT] * link_v[0]
    if (drawn_wh := seconds @ power_w / HOUR_S) <= 0:
        return None
    seconds = np.append(seconds, HOUR_S * drawn_wh / routine.charge_w)
    seconds = np.append(seconds, max(routine.every_s - seconds.sum(), 0.0))
    choices = _Choices(scenario, routine, seconds, np.append(power_w, [-routine.charge_w, 0.0]), link_v[1])

    years = _last_year(choices.spare_energy, _YEARS[1])
    met_years = _last_year(choices.spare_capacity, years)
    if not routine.stops and (met_years < years or years == 0):
        return None  # the load is curtailed, so the energy served depends on the controller
    return met_years if met_years < _YEARS[1] else None


def _last_year(margin: Callable[[float], float], most: float) -> float:
    """Return the year, up to `most`, in which a margin that falls over the years reaches zero."""
    if most == 0 or margin(most) >= 0:
        return most
    if margin(_YEARS[0]) <= 0:
        return 0.0
    root = brentq(lambda log: margin(math.exp(log)), math.log(_YEARS[0]), math.log(most), xtol=1e-3)
    return math.exp(float(np.asarray(root)))


class _Choices:
    """The SoC ranges that each module could work in, with the energy and the ageing that each range gives.

    The arrays have three axes: a module's highest SoC, its depth of discharge, and the modules. Energies are
    fractions of the duty's energy.
    """

    def __init__(
        self, scenario: Scenario, routine: Routine, seconds: Floats, power_w: Floats, link_v: float
    ) -> None:
        layout, control, self._end_soh = Layout(scenario), scenario.control, routine.end_soh
        circuits = scenario.plant.draw(layout)[0]
        self._soh, ambient_c = circuits["soh"], circuits["temperature_c"]
        time_s, drawn_wh = (np.append(0.0, np.cumsum(each)) for each in (seconds, seconds * power_w / HOUR_S))
        # a full battery stores no more
        drawn_wh -= np.minimum.accumulate(drawn_wh) * (routine.full_soc >= control.max_soc)
        duty_wh, self._duty_s = np.ptp(drawn_wh), time_s[-1]
        time_s, fallen = _thinned(time_s, (drawn_wh - drawn_wh.min()) / duty_wh)
        mean_w = seconds @ power_w**2 / (seconds @ np.abs(power_w))
        c_rate = mean_w / link_v / layout.packs["capacity_ah"].sum()

        grid = np.linspace(0, 1, _GRID_SIZE)
        high = np.union1d(control.min_soc + grid * (control.max_soc - control.min_soc), routine.full_soc)
        depth = np.outer(high - control.min_soc, grid)
        high = np.broadcast_to(high[:, None], depth.shape)
        self._energy = (_stored_wh(layout, high) - _stored_wh(layout, high - depth)) / duty_wh
        self._above = (high - depth * fallen[0] - routine.full_soc)[..., None] * layout.rated_wh / duty_wh
        # A load that begins with a charge may take the SoC above that at the end of the recharge.
        top = min(control.min_soc + (routine.full_soc - control.min_soc) / (1 - fallen[0]), control.max_soc)
        self._storable = np.ptp(_stored_wh(layout, np.array([control.min_soc, top])), axis=0) / duty_wh

        self._wear = wear = Wear(scenario, layout, circuits)
        even = routine.full_soc - (fallen - fallen[0]) * duty_wh / (layout.rated_wh @ self._soh)
        wear.backdate(wear.for_soh(wear.course_doses(time_s, even[:, None], ambient_c, c_rate)[0], self._soh))
        courses = high.ravel() - np.outer(fallen, depth.ravel())
        self._doses = wear.course_doses(time_s, courses, ambient_c, c_rate).reshape(*depth.shape, 4, -1)

    def spare_energy(self, years: float) -> float:
        """Return the most energy that the modules can give beyond the duty, if none may fall below
        `end_soh`."""
        mean, last = self._health(years)
        energy, above, left = mean * self._energy, mean * self._above, last - self._end_soh
        # Where one depth keeps a module above `end_soh` and the next does not, interpolate between the two.
        crosses = (left[:, :-1] >= 0) & (left[:, 1:] < 0)
        along = np.zeros(left.shape)
        np.divide(left[:, :-1], left[:, :-1] - left[:, 1:], out=along[:, :-1], where=crosses)
        energy, above = (each + along * np.diff(each, axis=1, append=0.0) for each in (energy, above))
        if not (left >= 0).any(axis=(0, 1)).all():
            return -1.0
        energy = np.where(left >= 0, energy, -np.inf)
        # The multiplier is sinh(x), because it can be huge: a mean SoC of 1 forces every module to 1.
        least = minimize_scalar(lambda x: _best(energy + math.sinh(x) * above), bounds=(-20, 20))
        return float(least.fun) - 1  # type: ignore

    def spare_capacity(self, years: float) -> float:
        """Return the most energy that the modules can still store after `years`, beyond the duty's energy."""
        mean, last = self._health(years)
        storable, energy, above = last * self._storable, mean * self._energy, mean * self._above

        def most(multipliers: Floats) -> float:
            return _best(storable + abs(multipliers[0]) * energy + multipliers[1] * above) - abs(
                multipliers[0]
            )

        options = {"initial_simplex": [[0.2, 0.1], [0.6, 0.1], [0.2, 0.4]], "xatol": 0.01, "maxfev": 60}
        return float(minimize(most, np.zeros(2), method="Nelder-Mead", options=options).fun) - 1

    def _health(self, years: float) -> tuple[Floats, Floats]:
        """Return the mean SoH over this many years, and the SoH at their end."""
        doses, mean = years * YEAR_S / self._duty_s * self._doses, self._soh
        # Iterate, because the charge of a cycle depends on the SoH, which in turn depends on that charge.
        for _ in range(2):
            mean = self._wear.soh_after(self._wear.for_soh(_MEAN_AT * doses, mean)).clip(min=0)
        return mean, self._wear.soh_after(self._wear.for_soh(doses, mean)).clip(min=0)


def _best(values: Floats) -> float:
    """Return the sum over the modules of each module's highest value."""
    return float(values.reshape(-1, values.shape[-1]).max(axis=0).sum())


def _thinned(time_s: Floats, fallen: Floats) -> tuple[Floats, Floats]:
    """Reduce the duty's course to its turning points, the ends of its rests, and steps of 5 % of its
    depth."""
    way = np.sign(np.diff(fallen))
    kept = np.r_[True, (way[1:] != way[:-1]) | (np.diff(np.floor(20 * fallen[:-1])) != 0), True]
    recharge = np.linspace(time_s[-3], time_s[-2], 20)
    times = np.union1d(time_s[kept], recharge)
    return times, np.interp(times, time_s, fallen)


def _stored_wh(layout: Layout, soc: Floats) -> Floats:
    """Return the energy in each new module at these SoCs. The modules are along a new last axis."""
    stored = []
    for cell in layout.cells:
        knots, ocv_v = cell["soc"][: cell["points"]], cell["ocv_v"][: cell["points"]]
        area_v = np.append(0.0, np.cumsum(np.diff(knots) * (ocv_v[1:] + ocv_v[:-1]) / 2))
        stored.append(cell["capacity_ah"] * np.interp(soc, knots, area_v))
    return np.stack(stored, axis=-1)[..., layout.modules["cell"]] * layout.modules["cells"]
