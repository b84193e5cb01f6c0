"""Pair each module voltage with the current and the config of the instant at which it was taken.

A chain of cell monitors delivers its voltages later than the pack's current. A report may say by how much.
Otherwise the age is found: each candidate age predicts the steps between two sets of voltages, from the
currents and configs that were reported so long before, and those that predict badly are ruled out. Where the
ages that are left disagree on a module's current, the reading is passed on with that doubt.

Ages are counted in reports here. A report's config holds since the report before it. Its current is that of
its own instant, and is taken to change along a straight line between two reports.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.bundle import Bundle
from ...models.hardware import Hardware
from ...models.kernel import Floats, Record, Records, States, kernel, record_type
from ...models.layout import Layout
from .intake import HIGHEST, LOWEST, VOLTAGE, Raw
from .status import Health

OLDEST_FOUND_S = 2.0
_KEPT_S = 5.0  # of reports; the current at a still older reading is only known to be like the recent ones
_FINEST_S, _MOST_PARTS = 0.05, 20  # a longer period is divided into candidates, up to so many
_COMPARE_S = 0.1  # sets of voltages are compared no more often,
_STEP_C, _FIRST_COMPARISONS = 0.1, 10.0  # but for the first few steps of current of this size
_NOISE_V, _CLEAR_V = 0.001, 0.005  # a step in one cell's voltage that says nothing, and one that counts half
_FORGETTING = 0.98  # for each comparison in which some candidate predicts a step
# Each comparison adds a misfit of up to 1. A candidate is ruled out when its sum exceeds the best one's by so
# many times the best one's mean, which is taken to be at least as large as the second figure allows.
_RULED_OUT, _LEAST_MISFIT = 10.0, 0.01
_KNOWN_RESISTANCE = 0.01  # the misfit of a candidate that needs twice the resistance, or none
_LATE = 0.002  # the misfit of being late at all, which settles a tie
_SAME_INSTANT = 0.01  # of a period

RING = record_type(
    newest=np.int64,  # the row of this period's report
    parts=np.int64,  # the candidates in each period
)
AGE = record_type(
    compared_s=float,  # since the last comparison
    comparisons=float,
    squares=float,  # of the steps that were read
    # The best candidate, and the range of those that are not ruled out.
    best=float,
    youngest=float,
    oldest=float,
)


class Past(Bundle):
    """The recent reports, as rings with a row for each, and the evidence on each pack's age."""

    times_s: Floats
    currents_a: Floats  # a column for each pack
    states: States  # and for each module
    ring: Records  # one record
    ages: Records  # one for each pack
    sums: Floats  # for each pack and candidate: of predicted steps squared, and times read steps; two spare
    compared_v: Floats  # each module's cell voltage at the last comparison,
    compared_a: NDArray[np.float32]  # and its current then, by each candidate

    @classmethod
    def of(cls, layout: Layout) -> "Past":
        period_s, packs, modules = layout.site.control.period_s, len(layout.packs), len(layout.modules)
        rows, parts = math.ceil(_KEPT_S / period_s) + 2, min(math.ceil(period_s / _FINEST_S), _MOST_PARTS)
        candidates = math.ceil(OLDEST_FOUND_S / period_s * parts) + 1
        ages = np.zeros(packs, AGE)
        ages["oldest"], ages["compared_s"] = (candidates - 1) / parts, math.inf
        return cls(
            -period_s * (-np.arange(rows) % rows).astype(float),
            np.zeros((rows, packs)),
            np.zeros((rows, modules), np.int8),
            np.array([(0, parts)], RING),
            ages,
            np.zeros((packs, candidates, 4)),
            np.full(modules, math.nan),
            np.zeros((candidates, modules), np.float32),
        )


@kernel
def next_report(past: Past, step_s: float) -> None:
    ring = past.ring[0]
    time_s = past.times_s[ring.newest] + step_s
    ring.newest = (ring.newest + 1) % len(past.times_s)
    past.times_s[ring.newest] = time_s


@kernel
def pair_readings(
    hardware: Hardware,
    raw: Raw,
    model: Model,
    health: Health,
    past: Past,
    readings: Readings,
    index: int,
    current_a: float,
) -> bool:
    """Keep one pack's report, and fill in the currents that go with its modules' voltages.

    Returns whether those were taken within the last period, as far as is known.
    """
    pack, report, found = hardware.packs[index], raw.packs[index], past.ages[index]
    rows = 1 if health.packs[index].known else len(past.times_s)  # it was as it is, before its first report
    for back in range(rows):
        row = _row(past, back)
        past.currents_a[row, index] = current_a
        for j in range(pack.start, pack.stop):
            past.states[row, j] = readings.modules[j].state
    readings.packs[index].undated = False
    found.compared_s += health.site[0].step_s
    if not report.given & (VOLTAGE | LOWEST | HIGHEST):
        for reading in readings.modules[pack.start : pack.stop]:
            reading.then_a = reading.since_a = reading.state * current_a
        return False

    told = _reports_ago(past, report.module_age_s)
    exact = abs(told - np.rint(told)) < _SAME_INSTANT
    stepped = abs(current_a - past.currents_a[_row(past, 1), index]) > _STEP_C * pack.capacity_ah
    due = found.compared_s > 0.99 * _COMPARE_S or (stepped and found.comparisons < _FIRST_COMPARISONS)
    if not exact and report.given & VOLTAGE and due:
        _compare(hardware, raw.modules, model.circuits, health.modules, past, index)
    best, youngest, oldest = found.best, found.youngest, found.oldest
    if exact:
        best = youngest = oldest = np.rint(told)
    elif told >= len(past.times_s) - 1:
        best, youngest, oldest = len(past.times_s) - 2.0, 0.0, len(past.times_s) - 2.0
    elif told > 0.0:  # the period is known, but not how the current moved within it
        first, last = np.floor(told), np.floor(told) + 1.0 - _SAME_INSTANT
        youngest, oldest = (
            (max(youngest, first), min(oldest, last)) if first <= best <= last else (first, last)
        )
        best = best if first <= best <= last and oldest - youngest < 0.5 else told
    doubt_a = _fill_in(pack, past, readings, index, best, min(youngest, best), max(oldest, best))
    unsure = doubt_a >= _STEP_C * pack.capacity_ah
    readings.packs[index].undated = unsure and youngest == 0.0 and found.comparisons < _FIRST_COMPARISONS
    return best < 1.0 and not readings.packs[index].undated


@kernel
def _row(past: Past, back: int) -> int:
    row = past.ring[0].newest - back
    return row if row >= 0 else row + len(past.times_s)


@kernel
def _reports_ago(past: Past, age_s: float) -> float:
    """NaN for an age that is not given, or is negative."""
    if not age_s >= 0.0:
        return math.nan
    then_s = past.times_s[_row(past, 0)] - age_s
    for back in range(len(past.times_s) - 1):
        later_s, earlier_s = past.times_s[_row(past, back)], past.times_s[_row(past, back + 1)]
        if then_s > earlier_s:
            return back + (later_s - then_s) / (later_s - earlier_s)
    return len(past.times_s) - 0.5


@kernel
def _current_a(past: Past, index: int, ago: float) -> float:
    back = int(ago)
    later_a = past.currents_a[_row(past, back), index]
    return later_a + (ago - back) * (past.currents_a[_row(past, back + 1), index] - later_a)


@kernel
def _fill_in(
    pack: Record, past: Past, readings: Readings, index: int, best: float, youngest: float, oldest: float
) -> float:
    """Returns how far the pack's current may be off."""
    back, then_a = int(best), _current_a(past, index, best)
    doubt_a = max(
        abs(_current_a(past, index, youngest) - then_a), abs(_current_a(past, index, oldest) - then_a)
    )
    for other in range(math.ceil(youngest), int(oldest) + 1):
        doubt_a = max(doubt_a, abs(past.currents_a[_row(past, other), index] - then_a))
    later_s = past.times_s[_row(past, back)]
    then_s = later_s + (best - back) * (past.times_s[_row(past, back + 1)] - later_s)
    readings.packs[index].age_s = past.times_s[_row(past, 0)] - then_s

    modules, row = readings.modules, _row(past, back)
    for j in range(pack.start, pack.stop):
        state = past.states[row, j]
        modules[j].then_a, modules[j].doubt_a = state * then_a, abs(state) * doubt_a
        modules[j].since_a = modules[j].then_a * ((best - back) / best if back else 1.0)
    for other in range(int(youngest), int(oldest) + 1):
        for j in range(pack.start, pack.stop):
            if past.states[_row(past, other), j] != past.states[row, j]:
                modules[j].doubt_a = abs(then_a) + doubt_a
    for later in range(back):
        row = _row(past, later)
        share_a = past.currents_a[row, index] / best
        for j in range(pack.start, pack.stop):
            modules[j].since_a += past.states[row, j] * share_a
    return doubt_a


@kernel
def _compare(
    hardware: Hardware, raw_modules: Records, circuits: Records, statuses: Records, past: Past, index: int
) -> None:
    """Weigh each candidate by the steps in the voltages that are new in this report."""
    pack, found, sums = hardware.packs[index], past.ages[index], past.sums[index]
    squares = new = 0.0
    for j in range(pack.start, pack.stop):
        cell_v = raw_modules[j].module_voltage_v / hardware.modules[j].cells
        if _is_new(cell_v, statuses[j]):
            new += 1.0
            squares += (cell_v - past.compared_v[j]) ** 2 if past.compared_v[j] > 0.0 else 0.0
    if new == 0.0:
        return

    largest = 0.0
    for candidate in range(len(sums)):
        ago = candidate / past.ring[0].parts
        current_a, row = _current_a(past, index, ago), _row(past, int(ago))
        predicted = product = 0.0
        for j in range(pack.start, pack.stop):
            cell_v = raw_modules[j].module_voltage_v / hardware.modules[j].cells
            if _is_new(cell_v, statuses[j]):
                through_a = past.states[row, j] * current_a
                if past.compared_v[j] > 0.0:
                    step_v = circuits[j].r0_ohm * (past.compared_a[candidate, j] - through_a)
                    predicted, product = (
                        predicted + step_v**2,
                        product + step_v * (cell_v - past.compared_v[j]),
                    )
                past.compared_a[candidate, j] = through_a
        sums[candidate, 2], sums[candidate, 3], largest = predicted, product, max(largest, predicted)
    for j in range(pack.start, pack.stop):
        cell_v = raw_modules[j].module_voltage_v / hardware.modules[j].cells
        past.compared_v[j] = cell_v if _is_new(cell_v, statuses[j]) else past.compared_v[j]
    found.compared_s = 0.0
    if largest > new * _NOISE_V**2:
        weight = 1.0 / (squares + largest + new * _CLEAR_V**2)
        found.comparisons = _FORGETTING * found.comparisons + weight * (squares + largest)
        _weigh(found, sums, squares, weight, past.ring[0].parts)


@kernel
def _is_new(cell_v: float, status: Record) -> bool:
    return 0.0 < cell_v < 100.0 and cell_v != status.last_v


@kernel
def _weigh(found: Record, sums: Floats, squares: float, weight: float, parts: int) -> None:
    """Add a comparison. A candidate's misfit is what is left of the steps, with its best resistance."""
    found.squares = _FORGETTING * found.squares + weight * squares
    least = math.inf
    for candidate in range(len(sums)):
        own = sums[candidate]
        own[0], own[1] = _FORGETTING * own[0] + weight * own[2], _FORGETTING * own[1] + weight * own[3]
        explained = (own[1] + _KNOWN_RESISTANCE) ** 2 / (own[0] + _KNOWN_RESISTANCE)
        own[2] = found.squares + _KNOWN_RESISTANCE - explained + _LATE * (candidate > 0)
        if own[2] < least:
            least, found.best = own[2], candidate / parts
    found.youngest = found.oldest = found.best
    for candidate in range(len(sums)):
        if sums[candidate, 2] < least + _RULED_OUT * (least + _LEAST_MISFIT) / found.comparisons:
            found.youngest, found.oldest = (
                min(found.youngest, candidate / parts),
                max(found.oldest, candidate / parts),
            )
