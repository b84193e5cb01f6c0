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
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Record, Records, States, kernel, record_type
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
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
_CURRENT, _PREDICTED, _PRODUCT = range(3)  # in `Past.rows`

RING = record_type(
    newest=np.int64,  # the place of this period's report
    parts=np.int64,  # the candidates in each period
)
AGE = record_type(
    compared_s=float,  # since the last comparison
    lead_s=float,  # by which the second is early, so that the packs do not all fall due together
    comparisons=float,
    squares=float,  # of the steps that were read
    # The best candidate, and the range of those that are not ruled out.
    best=float,
    youngest=float,
    oldest=float,
)


class Past(Bundle):
    """The recent reports as rings, and the evidence on each pack's age.

    A report's place falls by one from each to the next. The first three rings hold everything twice, one lap
    apart, so that a slice from the newest report's place runs backward in time without turning a corner.
    """

    times_s: Floats
    currents_a: Floats  # a row for each pack
    switched: NDArray[np.bool_]  # likewise: the config differs from that of the report before
    states: States  # a row for each report
    ring: Records  # one record
    ages: Records  # one for each pack
    sums: Floats  # for each pack, two rows over the candidates: predicted steps squared, and times read steps
    compared_v: Floats  # each module's cell voltage at the last comparison,
    compared_a: NDArray[np.float32]  # and its current then, by each candidate
    # Work space, over the candidates: the pack's current and one comparison's two sums; and the misfits.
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
    """Keep one pack's report, and fill in the currents that go with its modules' voltages.

    Returns whether those were taken within the last period, as far as is known.
    """
    pack, report, found = hardware.packs[index], raw.packs[index], past.ages[index]
    kept, currents_a = len(past.states), past.currents_a[index, past.ring[0].newest :]
    for back in range(1 if health.packs[index].known else kept):  # it was as it is, before its first report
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
    """NaN for an age that is not given, or is negative."""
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
    """The value so many reports ago, along a straight line between two of them."""
    back = int(ago)
    return recent[back] + (ago - back) * (recent[back + 1] - recent[back])


@kernel
def _fill_in(
    pack: Record, past: Past, readings: Readings, index: int, best: float, youngest: float, oldest: float
) -> float:
    """Returns how far the pack's current may be off."""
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
    sum_a = 0.0  # over the reports that have one config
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
    """Weigh each candidate by the steps in the voltages that are new in this report."""
    pack, found, parts = hardware.packs[index], past.ages[index], past.ring[0].parts
    newest = past.ring[0].newest
    currents_a, switched = past.currents_a[index, newest:], past.switched[index, newest:]
    count, first = len(past.misfits), 0
    for back in range((count - 1) // parts + 1):
        stop = min((back + 1) * parts, count)
        for candidate in range(back * parts, stop):
            past.rows[_CURRENT, candidate] = _between(currents_a, candidate / parts)
            past.rows[_PREDICTED, candidate] = past.rows[_PRODUCT, candidate] = 0.0
        if switched[back] or stop == count:  # the candidates from `first` to `stop` have one config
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
    """Add one module to the sums of some candidates. Single precision vectorises better."""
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
    """Add a comparison. A candidate's misfit is what is left of the steps, with its best resistance."""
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
