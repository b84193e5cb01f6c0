"""Calendar and cycle ageing, by two published semi-empirical models.

docs/explanation/lifetime.md cites the models. Each has four terms: the capacity lost (fade) and the
resistance gained (growth), with time and with cycling. Under a steady stress k, a term is k x^p after x days
or cycles. When the stress changes, the term continues along the new stress's curve from the value that it has
reached. That is the same as

    term = dose^p,   dose = sum of k^(1/p) dx

A dose is therefore a measure of ageing that adds up in any order. A duty that is repeated n times gives n
times the dose of one repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..compiled.kernel import Floats, kernel
from ..units import DAY_S, HOUR_S, ZERO_CELSIUS_K


@dataclass(frozen=True)
class Model:
    """An ageing model. Each of its two functions returns the stress on capacity and that on resistance."""

    calendar: Callable[[Floats, Floats], tuple[Floats, Floats]]  # takes SoC and kelvin; x is in days
    cycle: Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]  # takes low SoC, high SoC, C-rate
    exponents: tuple[float, float, float, float]  # p of each term, in the order of the rows of `doses`

    def doses(
        self, time_s: Floats, soc: Floats, temperature_c: Floats, soh: Floats, c_rate: Floats | None = None
    ) -> Floats:
        """Return the doses that one repeat of a duty adds to each module.

        `soc` and `temperature_c` have a row for each time and a column for each module. The result has four
        rows: calendar fade, cycle fade, calendar growth and cycle growth. The number of cycles is counted in
        the data sheet's capacity, and their depth in the module's present capacity.

        `c_rate` is each module's C-rate while it is inserted. If it is left out, it is derived from `soc`,
        which must then be sampled finely enough to show each bypass.
        """
        soc, step_s = np.clip(soc, 0.0, 1.0), np.diff(time_s)[:, None]
        kelvin = (temperature_c[1:] + temperature_c[:-1]) / 2 + ZERO_CELSIUS_K
        calendar = self.calendar((soc[1:] + soc[:-1]) / 2, kelvin)
        if c_rate is None:
            moved = np.abs(np.diff(soc, axis=0)) * soh
            c_rate = (HOUR_S * moved**2 / step_s).sum(axis=0) / np.maximum(moved.sum(axis=0), 1e-300)
        low, high = rainflow(soc)
        cycle = self.cycle(low, high, np.asarray(c_rate))
        stresses = (calendar[0], cycle[0], calendar[1], cycle[1])
        amounts = (step_s / DAY_S, (high - low) * soh) * 2
        terms = zip(stresses, self.exponents, amounts, strict=True)
        return np.array([(np.maximum(k, 0.0) ** (1 / p) * x).sum(axis=0) for k, p, x in terms])


def rainflow(soc: Floats) -> tuple[Floats, Floats]:
    """Count the cycles in each column of `soc`, and return the lowest and the highest SoC of each cycle.

    Columns with fewer cycles are padded with cycles of zero depth. Each column is taken to repeat, so every
    cycle closes.
    """
    ends = np.zeros((2, len(soc) // 2 + 1, soc.shape[1]))
    most = _rainflow(np.ascontiguousarray(soc.T, float), np.zeros(len(soc) + 1), ends)
    return ends[0, :most], ends[1, :most]


@kernel
def _rainflow(traces: Floats, stack: Floats, ends: Floats) -> int:
    """Walk once round each trace from its highest point, and return the largest count of cycles.

    A swing counts as a cycle as soon as the next swing is at least as wide.
    """
    most, length = 0, traces.shape[1]
    for j in range(len(traces)):
        first = 0
        for n in range(length):
            first = n if traces[j, n] > traces[j, first] else first
        height = count = 0
        for n in range(length + 1):
            value = traces[j, (first + n) % length]
            if height and value == stack[height - 1]:
                continue
            if height >= 2 and (value > stack[height - 1]) == (stack[height - 1] > stack[height - 2]):
                height -= 1  # The previous value was not a turning point.
            while height >= 2 and abs(value - stack[height - 1]) >= abs(
                stack[height - 1] - stack[height - 2]
            ):
                ends[0, count, j] = min(stack[height - 1], stack[height - 2])
                ends[1, count, j] = max(stack[height - 1], stack[height - 2])
                count += 1
                height -= 2
            stack[height] = value
            height += 1
        most = max(most, count)
    return most


# Schmalstieg et al. (2014), on a Sanyo UR18650E (NMC). The stresses are functions of that cell's voltage
# and charge, so another cell is mapped onto it by SoC and by cycles.
_SANYO_SOC = (0.0, 0.045, 0.099, 0.154, 0.208, 0.299, 0.408, 0.498, 0.607, 0.698, 0.807, 0.898, 1.0)
_SANYO_V = (3.331, 3.412, 3.490, 3.547, 3.586, 3.626, 3.658, 3.696, 3.781, 3.867, 3.972, 4.071, 4.162)
_SANYO_CYCLE_AH = 2 * 2.15
_ALONG = (np.arange(8) + 0.5) / 8  # eight evenly spaced positions along a cycle, for its rms voltage


def _schmalstieg_calendar(soc: Floats, kelvin: Floats) -> tuple[Floats, Floats]:
    voltage_v = np.interp(soc, _SANYO_SOC, _SANYO_V)
    return (
        (7.543 * voltage_v - 23.75) * 1e6 * np.exp(-6976 / kelvin),
        (5.270 * voltage_v - 16.32) * 1e5 * np.exp(-5986 / kelvin),
    )


def _schmalstieg_cycle(low: Floats, high: Floats, c_rate: Floats) -> tuple[Floats, Floats]:
    depth = high - low
    along_v = np.interp(low[..., None] + depth[..., None] * _ALONG, _SANYO_SOC, _SANYO_V)
    voltage_v = np.sqrt(np.mean(along_v**2, axis=-1))
    return (
        (7.348e-3 * (voltage_v - 3.667) ** 2 + 7.600e-4 + 4.081e-3 * depth) * _SANYO_CYCLE_AH**0.5,
        (2.153e-4 * (voltage_v - 3.725) ** 2 - 1.521e-5 + 2.798e-4 * depth) * _SANYO_CYCLE_AH,
    )


# Naumann et al. (2018 and 2020), on a Sony/Murata LFP cell.
_GAS_J_MOL_K = 8.3144598


def _naumann_calendar(soc: Floats, kelvin: Floats) -> tuple[Floats, Floats]:
    inverse_rt = (1 / (25 + ZERO_CELSIUS_K) - 1 / kelvin) / _GAS_J_MOL_K
    return (
        1.2571e-5 * np.exp(17_126 * inverse_rt) * (2.8575 * (soc - 0.5) ** 3 + 0.60225) * DAY_S**0.5,
        3.4194e-10 * np.exp(71_827 * inverse_rt) * (1.5604 - 3.3903 * (soc - 0.5) ** 2) * DAY_S,
    )


def _naumann_cycle(low: Floats, high: Floats, c_rate: Floats) -> tuple[Floats, Floats]:
    depth = high - low
    return (
        (0.0630 * c_rate + 0.0971) * (4.0253 * (depth - 0.6) ** 3 + 1.0923) / 100,
        (0.0021 - 0.0020 * c_rate) * (6.8477 * (depth - 0.5) ** 3 + 0.9182) / 100,
    )


# The key is the chemistry on which the model was measured.
MODELS = {
    "nmc": Model(_schmalstieg_calendar, _schmalstieg_cycle, (0.75, 0.5, 0.75, 1.0)),
    "lfp": Model(_naumann_calendar, _naumann_cycle, (0.5, 0.5, 1.0, 1.0)),
}
