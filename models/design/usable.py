"""The fraction of a series bank's charge that each architecture can use, as a linear program.

The method follows Corrêa, Maia and Cardoso Filho, Energies 16 (2023) 375, but is derived from the power
balance. All batteries have the same voltage. In one discharge, the string carries a charge t and battery j
gives a charge q_j:

    maximise sum q   subject to   0 <= q_j <= capacity_j   and

    passive        q_j = t
    parallel       q_j = t + u_j - efficiency mean(u)     0 <= u_j <= rating t
    in series      q_j = x_j / efficiency                 lowest t <= x_j <= highest t,
                                                          bank's lowest t <= mean(x) <= bank's highest t

u_j is the charge that a battery's converter returns to the whole string. x_j / t is a module's mean terminal
voltage divided by its battery's voltage. That ratio is at least 1 for the buck converter, at least 0 for the
back-to-back converter, and from 0 to 1 for a bypass switch.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, MultipackError

MOST_MODULES = 10_000


def usable_fractions(
    capacities_ah: ArrayLike,
    *,
    efficiency: float = 0.9,
    ratings: Sequence[float] = (0.3, 0.7, 1.0),
    voltages_v: Sequence[float] = (9.0, 12.0, 14.0, 20.0),
) -> dict[str, float]:
    """Return the fraction of a series bank's stored charge that each architecture can draw.

    - `capacities_ah`: the capacity of each battery in the bank, for 1 to 10,000 batteries.
    - `efficiency`: the converters' efficiency, above 0 and up to 1.
    - `ratings`: the current ratings of the parallel converters to compare, as fractions of the string's
      current.
    - `voltages_v`: four rising voltages, each for one module: the bank's lowest voltage, the battery's
      voltage, the bank's highest voltage, and the highest voltage at a module's terminals.

    The defaults come from Tables 2 and 6 of Corrêa, Maia and Cardoso Filho, Energies 16 (2023) 375.

    The result maps "passive", "parallel_R" for each rating R, "buck", "back_to_back" and "bypass" to a
    fraction from 0 to 1. It counts the charge that leaves the batteries, including what the converters lose.
    Raises `InputError` if an argument is out of range.
    """
    capacity, volts = _numbers("capacities_ah", capacities_ah), _numbers("voltages_v", voltages_v).tolist()
    if not 0 < len(capacity) <= MOST_MODULES or capacity.min() < 0 or not capacity.any():
        raise InputError(
            f"capacities_ah: give 1 to {MOST_MODULES:,} capacities, none negative and not all zero"
        )
    if not 0 < _numbers("efficiency", [efficiency])[0] <= 1:
        raise InputError(f"efficiency: give a fraction above 0, up to 1; got {efficiency:g}")
    if not all(0 <= rating <= 100 for rating in _numbers("ratings", ratings)):
        raise InputError(
            "ratings: give each rating as a fraction of the string's current, from 0 to 100, such as 0.3; "
            f"got {ratings!r:.60}"
        )
    if len(volts) != 4 or volts != sorted(volts) or volts[0] <= 0:
        raise InputError(
            f"voltages_v: give four rising voltages above 0, such as 9,12,14,20; got {volts!r:.60}"
        )

    import cvxpy as cp

    bank_min_v, battery_v, bank_max_v, terminal_max_v = volts
    capacity /= capacity.max()
    string, own = cp.Variable(nonneg=True), cp.Variable(len(capacity), nonneg=True)
    mean = cp.sum(own) / len(capacity)

    def solve(given: cp.Expression, *limits: cp.Constraint) -> float:
        problem = cp.Problem(cp.Maximize(cp.sum(given)), [given >= 0, given <= capacity, *limits])
        best = problem.solve(solver=cp.SCIPY)
        if problem.status != cp.OPTIMAL or not isinstance(best, float):
            raise MultipackError(
                f"the linear program has no optimal solution; its solver ended as {problem.status}"
            )
        return round(best / float(capacity.sum()), 9) + 0.0

    def in_series(lowest_v: float, highest_v: float, efficiency: float) -> float:
        per_volt = string / battery_v
        return solve(
            own / efficiency,
            own >= lowest_v * per_volt,
            own <= highest_v * per_volt,
            mean >= bank_min_v * per_volt,
            mean <= bank_max_v * per_volt,
        )

    return {
        "passive": solve(own, own == string),
        **{
            f"parallel_{rating:g}": solve(string + own - efficiency * mean, own <= rating * string)
            for rating in ratings
        },
        "buck": in_series(battery_v, terminal_max_v, efficiency),
        "back_to_back": in_series(0.0, terminal_max_v, efficiency),
        "bypass": in_series(0.0, battery_v, 1.0),
    }


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} takes finite numbers only, got {values!r:.60}")
    return array
