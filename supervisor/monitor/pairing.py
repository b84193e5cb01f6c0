"""Pairs each module voltage with the current and the config of the instant at which it was measured.

A chain of cell monitors delivers its voltages later than the pack's current. This delay is the readings' age.
A report may give the age. Otherwise it is found by trying candidate ages. Each candidate predicts the steps
between two sets of voltages, from the currents and configs that were reported that long before. A candidate's
misfit measures how badly it has predicted those steps, and candidates with a large misfit are ruled out. If
the remaining candidates disagree on a module's current, the reading is passed on with that uncertainty.

In this file, ages are counted in reports, and may be fractional. A report's config is taken to have applied
since the previous report. Its current is the current at the instant of the report, and is interpolated
linearly between reports.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Record, Records, States, kernel, record_type
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from .intake import HIGHEST, LOWEST, VOLTAGE, Raw
from .status import Health

OLDEST_FOUND_S = 2.0  # the oldest candidate age
# Reports are kept for this long. The current at an older reading is assumed to be like recent ones.
_KEPT_S = 5.0
# A period longer than _FINEST_S is divided into several candidates, but into no more than _MOST_PARTS.
_FINEST_S, _MOST_PARTS = 0.05, 20
_COMPARE_S = 0.1  # the shortest time between two comparisons, apart from the exception below
# Until there have been _FIRST_COMPARISONS comparisons, a step of current of _STEP_C also starts a comparison.
_STEP_C, _FIRST_COMPARISONS = 0.1, 10.0
_NOISE_V = 0.001  # a comparison is ignored if no candidate predicts larger steps of the cells' voltages (rms)
_CLEAR_V = 0.005  # steps of about this size give a comparison half of the full weight
_FORGETTING = 0.98  # the factor on the earlier evidence, at each comparison that is not ignored
# Each comparison adds up to 1 to a misfit. A candidate is ruled out if its misfit exceeds the best misfit by
# _RULED_OUT x (best misfit + _LEAST_MISFIT) / comparisons.
_RULED_OUT, _LEAST_MISFIT = 10.0, 0.01
# The misfit that is added for a candidate that fits only with twice the estimated resistance, or with none.
_KNOWN_RESISTANCE = 0.01
_LATE = 0.002  # the misfit that is added for any age above 0, so that 0 wins a tie
_SAME_INSTANT = 0.01  # two times within this fraction of a period count as equal
_CURRENT, _PREDICTED, _PRODUCT = range(3)  # the rows of `Past.rows`

RING = record_type(
    newest=np.int64,  # the index of this period's report
    parts=np.int64,  # the number of candidates in each period
)
AGE = record_type(
    compared_s=float,  # the time since the last comparison
    lead_s=float,  # how early the second comparison comes, so that the packs are not all compared at once
    comparisons=float,  # the weighted number of comparisons so far
    squares=float,  # the weighted sum of squares of the steps that were read
    # The best candidate age, and the range of the ages that are not ruled out.
    best=float,
    youngest=float,
    oldest=float,
)


class Past(Bundle):
    """The recent reports in ring buffers, and the evidence on the age of each pack's module voltages.

    Each new report takes the index below the previous report's. The first three buffers store everything
    twice, one lap apart. A slice that starts at the newest report therefore runs back in time without
    wrapping round.
    """

    times_s: Floats
    currents_a: Floats  # a row for each pack
    switched: NDArray[np.bool_]  # a row for each pack: whether the config differs from the previous report's
    states: States  # a row for each report
    ring: Records  # one record
    ages: Records  # one AGE record for each pack
    # For each pack and candidate, the sums of predicted step squared and of predicted x read step.
    sums: Floats
    compared_v: Floats  # each module's cell voltage at the last comparison
    compared_a: NDArray[np.float32]  # each module's current at that comparison, for each candidate
    # Work space with a column for each candidate. `rows` has the pack's current and one comparison's two
    # sums.
    rows: NDArray[np.float32]
    misfits: Floats

    @classmethod
    def of(cls, layout: Layout, most_parts: int = _MOST_PARTS) -> "Past":
        period_s, packs, modules = layout.site.control.period_s, len(layout.packs), len(layout.modules)
        kept, parts = math.ceil(_KEPT_S / period_s) + 2, min(math.ceil(period_s / _FINEST_S), most_parts)
        candidates = math.ceil(OLDEST_FOUND_S / period_s * parts) + 1
        ages = np.zeros(packs, AGE)
        ages["oldest"], ages["compared_s"] = (candidates - 1) / parts, math.inf
        ages["lead_s"] = _COMPARE_S * np.arange(packs) / packs
        return cls(
            times_s=np.tile(-period_s * np.arange(kept, dtype=float), 2),
            currents_a=np.zeros((packs, 2 * kept)),
            switched=np.zeros((packs, 2 * kept), np.bool_),
            states=np.zeros((kept, modules), np.int8),
            ring=np.array([(0, parts)], RING),
            ages=ages,
            sums=np.zeros((packs, 2, candidates)),
            compared_v=np.full(modules, math.nan),
            compared_a=np.zeros((modules, candidates), np.float32),
            rows=np.zeros((3, candidates), np.float32),
            misfits=np.zeros(candidates),
        )


@kernel
def next_report(past: Past, step_s: float) -> None:
    """Advance the ring buffers by one report, which comes `step_s` after the last."""
    ring, kept = past.ring[0], len(past.states)
    time_s = past.times_s[ring.newest] + step_s
    ring.newest = (ring.newest - 1) % kept
    past.times_s[ring.newest] = past.times_s[ring.newest + kept] = time_s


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
    """Store one pack's report, and write the currents that belong to its module voltages to `readings`.

    Returns whether the voltages were measured within the last period, as far as is known.
    """
    pack, report, found = hardware.packs[index], raw.packs[index], past.ages[index]
    kept, currents_a = len(past.states), past.currents_a[index, past.ring[0].newest :]
    for back in range(1 if health.packs[index].known else kept):  # the first report fills the whole ring
        _keep_report(pack, past, readings.modules, index, back, current_a, health.packs[index].known)
    readings.packs[index].undated = False
    found.compared_s += health.site[0].step_s
    if not report.given & (VOLTAGE | LOWEST | HIGHEST):
        for reading in readings.modules[pack.start : pack.stop]:
            reading.then_a = reading.since_a = reading.state * current_a
        return False

    told = _reports_ago(past, report.module_age_s)
    exact = abs(told - np.rint(told)) < _SAME_INSTANT
    stepped = abs(current_a - currents_a[1]) > _STEP_C * pack.capacity_ah
    due = found.compared_s > 0.99 * _COMPARE_S or (stepped and found.comparisons < _FIRST_COMPARISONS)
    if not exact and report.given & VOLTAGE and due:
        _compare(hardware, raw.modules, model.circuits, health.modules, past, index)
    best, youngest, oldest = found.best, found.youngest, found.oldest
    if exact:
        best = youngest = oldest = np.rint(told)
    elif told >= kept - 1:
        best, youngest, oldest = kept - 2.0, 0.0, kept - 2.0
    elif told > 0.0:  # the period of the reading is known, but not how the current moved within that period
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
    row = past.ring[0].newest + back
    return row if row < len(past.states) else row - len(past.states)


@kernel
def _keep_report(
    pack: Record, past: Past, readings: Records, index: int, back: int, current_a: float, known: bool
) -> None:
    row, before, switched = _row(past, back), _row(past, 1), False
    for j in range(pack.start, pack.stop):
        past.states[row, j] = readings[j].state
        switched |= readings[j].state != past.states[before, j]
    for place in (row, row + len(past.states)):
        past.currents_a[index, place], past.switched[index, place] = current_a, switched and known


@kernel
def _reports_ago(past: Past, age_s: float) -> float:
    """Convert an age in seconds to an age in reports. Returns NaN if the age is NaN or negative."""
    if not age_s >= 0.0:
        return math.nan
    times_s = past.times_s[past.ring[0].newest :]
    then_s = times_s[0] - age_s
    for back in range(len(past.states) - 1):
        if then_s > times_s[back + 1]:
            return back + (times_s[back] - then_s) / (times_s[back] - times_s[back + 1])
    return len(past.states) - 0.5


@kernel
def _between(recent: Floats, ago: float) -> float:
    """Return the value `ago` reports before the newest, by linear interpolation."""
    back = int(ago)
    return recent[back] + (ago - back) * (recent[back + 1] - recent[back])


@kernel
def _fill_in(
    pack: Record, past: Past, readings: Readings, index: int, best: float, youngest: float, oldest: float
) -> float:
    """Write each module's current at the `best` age, its uncertainty, and the mean current since then.

    The uncertainty covers all ages from `youngest` to `oldest`. Returns the uncertainty of the pack's
    current.
    """
    newest = past.ring[0].newest
    times_s, currents_a = past.times_s[newest:], past.currents_a[index, newest:]
    switched = past.switched[index, newest:]
    back, then_a = int(best), _between(currents_a, best)
    doubt_a = max(abs(_between(currents_a, youngest) - then_a), abs(_between(currents_a, oldest) - then_a))
    for other_a in currents_a[math.ceil(youngest) : int(oldest) + 1]:
        doubt_a = max(doubt_a, abs(other_a - then_a))
    readings.packs[index].age_s = times_s[0] - _between(times_s, best)

    modules, row = readings.modules, _row(past, back)
    for j in range(pack.start, pack.stop):
        state = past.states[row, j]
        modules[j].then_a, modules[j].doubt_a = state * then_a, abs(state) * doubt_a
        modules[j].since_a = modules[j].then_a * ((best - back) / best if back else 1.0)
    for other in range(int(youngest), int(oldest)):
        if switched[other]:
            for j in range(pack.start, pack.stop):
                if past.states[_row(past, other), j] != past.states[_row(past, other + 1), j]:
                    modules[j].doubt_a = abs(then_a) + doubt_a
    sum_a = 0.0  # the sum of the currents over a run of reports that have the same config
    for later in range(back):
        sum_a += currents_a[later]
        if switched[later] or later == back - 1:
            for j in range(pack.start, pack.stop):
                modules[j].since_a += past.states[_row(past, later), j] * (sum_a / best)
            sum_a = 0.0
    return doubt_a


@kernel
def _compare(
    hardware: Hardware, raw_modules: Records, circuits: Records, statuses: Records, past: Past, index: int
) -> None:
    """Update each candidate's misfit with the steps of the voltages that are new in this report."""
    pack, found, parts = hardware.packs[index], past.ages[index], past.ring[0].parts
    newest = past.ring[0].newest
    currents_a, switched = past.currents_a[index, newest:], past.switched[index, newest:]
    count, first = len(past.misfits), 0
    for back in range((count - 1) // parts + 1):
        stop = min((back + 1) * parts, count)
        for candidate in range(back * parts, stop):
            past.rows[_CURRENT, candidate] = _between(currents_a, candidate / parts)
            past.rows[_PREDICTED, candidate] = past.rows[_PRODUCT, candidate] = 0.0
        if switched[back] or stop == count:  # the candidates from `first` to `stop` have the same config
            for j in range(pack.start, pack.stop):
                cell_v = raw_modules[j].module_voltage_v / hardware.modules[j].cells
                if _is_new(cell_v, statuses[j]):
                    known = past.compared_v[j] > 0.0
                    ohm, read_v = (circuits[j].r0_ohm, cell_v - past.compared_v[j]) if known else (0.0, 0.0)
                    _predict_steps(past, j, first, stop, past.states[_row(past, back), j], ohm, read_v)
            first = stop

    squares = new = largest = 0.0
    for j in range(pack.start, pack.stop):
        cell_v = raw_modules[j].module_voltage_v / hardware.modules[j].cells
        if _is_new(cell_v, statuses[j]):
            new += 1.0
            squares += (cell_v - past.compared_v[j]) ** 2 if past.compared_v[j] > 0.0 else 0.0
            past.compared_v[j] = cell_v
    if new:
        found.compared_s, found.lead_s = found.lead_s, 0.0
    for predicted in past.rows[_PREDICTED]:
        largest = max(largest, predicted)
    if largest > new * _NOISE_V**2:
        weight = 1.0 / (squares + largest + new * _CLEAR_V**2)
        found.comparisons = _FORGETTING * found.comparisons + weight * (squares + largest)
        _weigh(past, index, squares, weight)


@kernel
def _predict_steps(past: Past, j: int, first: int, stop: int, state: int, ohm: float, read_v: float) -> None:
    """Add module `j` to the sums of the candidates from `first` to `stop`.

    The sums use single precision, which vectorises better.
    """
    pack_a, before_a = past.rows[_CURRENT, first:stop], past.compared_a[j, first:stop]
    predicted, product = past.rows[_PREDICTED, first:stop], past.rows[_PRODUCT, first:stop]
    for n in range(len(pack_a)):
        through_a = np.float32(state) * pack_a[n]
        step_v = np.float32(ohm) * (before_a[n] - through_a)
        predicted[n] += step_v * step_v
        product[n] += step_v * np.float32(read_v)
        before_a[n] = through_a


@kernel
def _is_new(cell_v: float, status: Record) -> bool:
    return 0.0 < cell_v < 100.0 and cell_v != status.last_v


@kernel
def _weigh(past: Past, index: int, squares: float, weight: float) -> None:
    """Add one comparison to the misfits, and find the best candidate and those that are not ruled out.

    A misfit is the part of the read steps that the candidate leaves unexplained, with the resistance that
    suits the candidate best.
    """
    found, misfits, parts = past.ages[index], past.misfits, past.ring[0].parts
    predicted, product = past.sums[index, 0], past.sums[index, 1]
    found.squares = squares = _FORGETTING * found.squares + weight * squares
    for n in range(len(misfits)):
        predicted[n] = _FORGETTING * predicted[n] + weight * past.rows[_PREDICTED, n]
        product[n] = _FORGETTING * product[n] + weight * past.rows[_PRODUCT, n]
        explained = (product[n] + _KNOWN_RESISTANCE) ** 2 / (predicted[n] + _KNOWN_RESISTANCE)
        misfits[n] = squares + _KNOWN_RESISTANCE - explained + _LATE * (n > 0)
    best = 0
    for n in range(len(misfits)):
        best = n if misfits[n] < misfits[best] else best
    most = misfits[best] + _RULED_OUT * (misfits[best] + _LEAST_MISFIT) / found.comparisons
    youngest, oldest = 0, len(misfits) - 1
    while youngest < best and not misfits[youngest] < most:
        youngest += 1
    while oldest > best and not misfits[oldest] < most:
        oldest -= 1
    found.best, found.youngest, found.oldest = best / parts, youngest / parts, oldest / parts
