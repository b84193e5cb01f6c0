"""The judge, which counts breaches. A breach is a period in which the plant's true values exceed a limit.

The judge checks the plant at the start of each period, just after the switches have moved, and at the end of
each of the plant's steps within the period. At the start the cells' RC pairs have not yet responded and only
R0 resists, so the current between packs is highest then.
"""

import math
from typing import Any

import numpy as np

from ...models.cells.circuit import rated_a
from ...models.compiled.kernel import Record, Records, kernel, record_type
from ...models.link import BRANCH, step_link
from ...models.site.layout import Layout
from .surge import SURGE, record_surge, surge_notes

LIMITS = ("link_voltage", "current", "cell_voltage", "soc", "temperature", "link_window")
_LINK_VOLTAGE, _CURRENT, _CELL_VOLTAGE, _SOC, _TEMPERATURE, _LINK_WINDOW = (
    1 << n for n in range(len(LIMITS))
)

VERDICT = record_type(
    min_soc=float,
    max_soc=float,
    low_v=float,  # the link's window
    high_v=float,
    arrive_by_s=float,  # until this time, a link on its way into the window is not a breach
    broken=np.int64,  # the limits exceeded so far in this period, as bits in the order of LIMITS
    seen_v=float,  # the link's voltage at the last check
    lowest_v=float,
    highest_v=float,
    outside_s=float,
    violations=np.int64,
    by_limit=(np.int64, len(LIMITS)),
    # The largest excess over each of the first four LIMITS: in volts, as a fraction of the rating, in volts
    # per cell, and in SoC.
    excess=(float, 4),
    surge=SURGE,
)
# Each pack's present series string: its number of cells, whether that has just changed, and its ratings.
STRING = record_type(cells=float, changed=np.bool_, max_discharge_a=float, max_charge_a=float)

# No controller knows the SoC exactly, so the SoC window is widened by this much, but not beyond 0 to 1.
_SOC_TOLERANCE = 0.01
_ROUNDING = 1e-6  # a smaller current in amperes, or excess in volts, is a rounding error
# A link has the longer of these times to reach a new window. That covers a precharge ramp, and a command that
# is one period late and takes a few more periods to settle.
_APPROACH_S, _APPROACH_PERIODS = 5.0, 6
_EARLY_CHECKS = 3  # a slow link is checked after 1/4, 1/16 and 1/64 of the first step
_NO_WINDOW = (-math.inf, math.inf)


class Judge:
    """Holds the records that the plant passes to this file's kernels.

    The link's window is not judged until `watch` sets one.
    """

    def __init__(self, layout: Layout) -> None:
        control = layout.site.control
        self.verdicts: Records = np.zeros(1, VERDICT)
        self.strings: Records = np.zeros(len(layout.packs), STRING)
        # The packs just after a switch, when R0 is the cells' only resistance.
        self.at_switch: Records = np.zeros(len(layout.packs), BRANCH)
        self._verdict = verdict = self.verdicts[0]
        verdict["min_soc"] = max(control.min_soc - _SOC_TOLERANCE, 0)
        verdict["max_soc"] = min(control.max_soc + _SOC_TOLERANCE, 1)
        verdict["low_v"], verdict["high_v"] = self._window_v = _NO_WINDOW
        verdict["lowest_v"], verdict["highest_v"] = math.inf, -math.inf
        self._period_s, self._moved_s = control.period_s, -math.inf

    def watch(self, window_v: tuple[float, float] | None, link_v: float, time_s: float) -> None:
        """Judge the link against this window from now on. With None, no window is judged.

        A link that is outside a new window is given time to reach it. A ramp moves the window in every
        period, so during a ramp that time is renewed only if the link was inside the previous window.
        """
        before_v, window_v = self._window_v, window_v or _NO_WINDOW
        if window_v[0] <= 0:  # a link with a target of 0 V rings around 0 V, so it has no lower limit
            window_v = (-math.inf, window_v[1])
        if window_v == before_v:
            return
        verdict, ramping = self._verdict, time_s - self._moved_s < 1.5 * self._period_s
        verdict["low_v"], verdict["high_v"] = self._window_v = window_v
        self._moved_s = time_s
        if window_v[0] <= link_v <= window_v[1]:
            verdict["arrive_by_s"] = 0.0
        elif not ramping or before_v[0] <= link_v <= before_v[1]:
            allowed_s = max(_APPROACH_S, _APPROACH_PERIODS * self._period_s)
            verdict["arrive_by_s"] = time_s + allowed_s - self._period_s / 2

    def figures(self) -> dict[str, Any]:
        """Return the entries for the summary."""
        verdict = self._verdict
        looked = verdict["lowest_v"] <= verdict["highest_v"]
        return {
            "limit_violations": int(verdict["violations"]),
            "violations_by_limit": dict(zip(LIMITS, verdict["by_limit"].tolist(), strict=True)),
            "excess_by_limit": dict(zip(LIMITS, verdict["excess"].tolist(), strict=False)),
            "outside_window_s": float(verdict["outside_s"]),
            "lowest_link_voltage_v": float(verdict["lowest_v"]) if looked else None,
            "highest_link_voltage_v": float(verdict["highest_v"]) if looked else None,
            "surge_peak_a": float(verdict["surge"]["peak_a"]),
        }

    def notes(self) -> list[str]:
        return surge_notes(self._verdict["surge"])


@kernel
def see_switches(
    cells: Records,
    modules: Records,
    packs: Records,
    circuits: Records,
    true: Records,
    branches: Records,
    stages: Records,
    strings: Records,
    at_switch: Records,
) -> None:
    """Reduce each pack to the source and the resistance that it has before any RC pair responds."""
    for index in range(len(packs)):
        pack, branch, string, stage = packs[index], at_switch[index], strings[index], stages[index]
        branch.conducting, branch.current_a = branches[index].conducting, branches[index].current_a
        branch.inductance_h = branches[index].inductance_h
        branch.emf_v, branch.resistance_ohm = stage.state * stage.voltage_v, pack.resistance_ohm
        string.max_discharge_a, string.max_charge_a = pack.max_discharge_a, pack.max_charge_a
        count = 0.0
        for j in range(pack.start, pack.stop):
            state, cell = true[j].carrying, cells[modules[j].cell]
            if state:
                count += state * modules[j].cells * branch.conducting
                branch.emf_v += state * modules[j].cells * (circuits[j].emf_v + true[j].bias_v)
                branch.resistance_ohm += modules[j].cells * circuits[j].r0_ohm
                temperature_c = circuits[j].temperature_c
                out_a, in_a = rated_a(cell, False, temperature_c), rated_a(cell, True, temperature_c)
                string.max_discharge_a = min(string.max_discharge_a, out_a if state > 0 else in_a)
                string.max_charge_a = min(string.max_charge_a, in_a if state > 0 else out_a)
        string.changed, string.cells = count != string.cells, count


@kernel
def judge_start(
    cells: Records,
    modules: Records,
    link: Record,
    circuits: Records,
    true: Records,
    branches: Records,
    strings: Records,
    at_switch: Records,
    verdict: Record,
    state: Record,
    load_a: float,
    step_s: float,
) -> None:
    """Judge the start of a period under `load_a`, and leave the packs' currents at that time in `at_switch`.

    A link that settles within one of the plant's steps is judged on its settled values, and its surge is
    reported separately. A slower link keeps its voltage, or its currents, across the switch. It is therefore
    followed from its state before the switch, and the current into its capacitor counts like any other.
    """
    verdict.broken = 0
    conductance, slow, changed = 0.0, False, False
    for index in range(len(at_switch)):
        branch = at_switch[index]
        changed |= strings[index].changed
        if branch.conducting:
            conductance += 1.0 / branch.resistance_ohm
            slow |= branch.inductance_h + link.inductance_h > step_s * branch.resistance_ohm
    slow |= link.capacitance_f * (1.0 + conductance * link.resistance_ohm) > step_s * conductance
    if changed:
        record_surge(verdict.surge, link, at_switch, strings, state.voltage_v, state.load_a)

    after_s = step_s / 4.0 if slow else step_s
    for _ in range(_EARLY_CHECKS if slow else 1):
        for index in range(len(at_switch)):
            at_switch[index].current_a = branches[index].current_a
        voltage_v, _mean_v = step_link(link, at_switch, state.voltage_v, load_a, after_s)
        judge_instant(cells, modules, link, circuits, true, at_switch, strings, verdict, voltage_v, 0.0)
        after_s /= 4.0


@kernel
def judge_instant(
    cells: Records,
    modules: Records,
    link: Record,
    circuits: Records,
    true: Records,
    branches: Records,
    strings: Records,
    verdict: Record,
    voltage_v: float,
    elapsed_s: float,
) -> None:
    """Judge the link at `voltage_v` and the packs at their currents, `elapsed_s` after the last check."""
    broken = _LINK_VOLTAGE * (voltage_v > link.max_voltage_v + _ROUNDING)
    verdict.excess[0] = max(verdict.excess[0], voltage_v - link.max_voltage_v)
    low_v, high_v = verdict.low_v - _ROUNDING, verdict.high_v + _ROUNDING
    broken |= _LINK_WINDOW * (not low_v <= voltage_v <= high_v)
    verdict.outside_s += elapsed_s * _fraction_outside(verdict.seen_v, voltage_v, low_v, high_v)
    verdict.seen_v = voltage_v
    verdict.lowest_v, verdict.highest_v = min(verdict.lowest_v, voltage_v), max(verdict.highest_v, voltage_v)

    for index in range(len(branches)):
        string = strings[index]
        current_a = branches[index].current_a
        rating_a = string.max_discharge_a if current_a > 0.0 else string.max_charge_a
        judge_current(verdict, current_a, rating_a)
    for j in range(len(modules)):
        current_a = true[j].carrying * branches[modules[j].pack].current_a
        if abs(current_a) > _ROUNDING:
            broken |= _broken_in_module(cells[modules[j].cell], circuits[j], true[j], verdict, current_a)
    verdict.broken |= broken


@kernel
def judge_current(verdict: Record, current_a: float, rating_a: float) -> None:
    if not abs(current_a) <= rating_a + _ROUNDING:
        verdict.broken |= _CURRENT
        verdict.excess[1] = max(verdict.excess[1], abs(current_a) / max(rating_a, _ROUNDING) - 1.0)


@kernel
def judge_module(cell: Record, circuit: Record, true: Record, verdict: Record, current_a: float) -> None:
    """Judge a module whose current is not its pack's, as in the other architectures."""
    if abs(current_a) > _ROUNDING:
        judge_current(verdict, current_a, rated_a(cell, current_a < 0.0, circuit.temperature_c))
        verdict.broken |= _broken_in_module(cell, circuit, true, verdict, current_a)


@kernel
def close_period(verdict: Record, start_s: float) -> int:
    """Count the period that began at `start_s`, and return the bits of the limits that it exceeded."""
    if start_s < verdict.arrive_by_s:
        verdict.broken &= ~_LINK_WINDOW
        if verdict.low_v <= verdict.seen_v <= verdict.high_v:
            verdict.arrive_by_s = 0.0
    verdict.violations += verdict.broken != 0
    for limit in range(len(verdict.by_limit)):
        verdict.by_limit[limit] += verdict.broken >> limit & 1
    return verdict.broken


@kernel
def _fraction_outside(from_v: float, to_v: float, low_v: float, high_v: float) -> float:
    """Return the fraction of a straight line between two voltages that lies outside a window."""
    least_v, most_v = min(from_v, to_v), max(from_v, to_v)
    if low_v <= least_v and most_v <= high_v:
        return 0.0
    inside_v = min(most_v, high_v) - max(least_v, low_v)
    return 1.0 - inside_v / (most_v - least_v) if inside_v > 0.0 else 1.0


@kernel
def _broken_in_module(cell: Record, circuit: Record, own: Record, verdict: Record, current_a: float) -> int:
    """Return the bits of the limits that a module exceeds while it carries a current.

    A voltage or SoC limit counts only if the current drives the module further beyond it.
    """
    voltage_v = circuit.emf_v + own.bias_v - circuit.r0_ohm * current_a
    broken = _TEMPERATURE * (not cell.min_temperature_c <= circuit.temperature_c <= cell.max_temperature_c)
    if current_a > 0.0:
        beyond_v, beyond_soc = cell.min_voltage_v - voltage_v + own.below_v, verdict.min_soc - circuit.soc
    else:
        beyond_v, beyond_soc = voltage_v + own.above_v - cell.max_voltage_v, circuit.soc - verdict.max_soc
    if beyond_v > 0.0:
        broken, verdict.excess[2] = broken | _CELL_VOLTAGE, max(verdict.excess[2], beyond_v)
    if beyond_soc > 0.0:
        broken, verdict.excess[3] = broken | _SOC, max(verdict.excess[3], beyond_soc)
    return broken
