"""Passing a module's voltage readings to the Kalman filter of `soc`, and deciding how far to trust them.

The readings are collected for an averaging interval of about 2 s, which the field names call a window. The
filter runs on their mean, so neither its result nor its cost depends on the control period. Three rules keep
the filter's standard deviation realistic:

- The systematic error of the cell's model is not averaged away (see `lasting`).
- Readings that no likely SoC explains are ignored at first. If they persist, `relocation` moves the SoC.
- The filter starts from a single reading. If the next readings disagree with that one, `module` restarts it.
"""

import math

import numpy as np

from ..models.cells.circuit import evaluate, ocv_at
from ..models.compiled.kernel import Record, kernel
from .hypotheses import WIDE_SOC, adopt_offset, conclude, split, spread
from .lasting import apply_reading, lasting_error_v, shift_soc
from .relocation import HYSTERESIS_STD, contradicts, is_far_narrower, relocate, soc_range
from .resistance import ohmic_variance, sheet_slow_v
from .soc import SLOW, SOC, STATES, propagate

# The fields that this file adds to `module.ESTIMATE`.
FIELDS = {
    "started": np.bool_,
    "restored": np.bool_,  # whether the circuit's SoC comes from a saved state
    "reopenings": np.int64,  # how often readings have contradicted the filter
    "prior_std": float,  # the standard deviation of the circuit's SoC at the filter's next start
    "history_a": float,  # a guess at the current before the filter's last start
    "history_std_a": float,
    "was_working": np.bool_,  # whether current flowed at that start
    "age_s": float,  # the time since that start
    "passed_as": float,  # the charge that has flowed since that start
    "worked_soc": float,  # the throughput since the first start, in capacities
    # The averaging interval whose readings the filter uses next.
    "first_window": float,  # a factor on the first interval, so that the modules' filters take turns
    "due_s": float,  # the interval's length
    "window_s": float,  # the time that has elapsed in it
    "readings": float,
    "sum_error_v": float,
    "sum_doubt_v": float,
    "sum_ohmic_v": float,
    "sum_slow_v": float,
    "news_s": float,  # how long the readings have called for `relocate` without a break
}

UNKNOWN_SOC_STD = 10.0  # so wide that every SoC is about equally likely
_RESTORED_HYSTERESIS_STD = 0.4  # the standard deviation of h after a start from a saved state
_HISTORY_C = 0.2  # the standard deviation of the slowest pair's current at a start, in C
_QUICKER_PAIR_FACTOR = 2.0  # The quicker pairs' currents are this many times as uncertain.
# A cell that carries more than this C-rate at a start has probably carried current before it.
_WORKING_C = 0.01
# That earlier current is taken to be this fraction of the mean current since the start.
_HISTORY_FRACTION = 0.8
_HISTORY_MEAN_S = 30.0  # The mean is taken over at least this time.

_WINDOW_S = 2.0  # the length of the averaging interval

# The standard deviation of a reading's random error against the circuit has three parts.
_REST_NOISE_V = 0.004  # the part that is always there
_OHMIC_NOISE = 0.15  # as a fraction of the drop over R0
_SLOW_NOISE = 0.4  # as a fraction of the drop over the slower pairs
_CORRELATION_S = 100.0  # Readings that are closer together than this repeat each other's error.

# The tolerance of a reading, from which the range of SoC that could explain it follows, is a sum.
_SLACK_V = 0.005  # a fixed part
_SLACK_STDS = 2.5  # standard deviations of the lasting error
_LIKELY_DROPS = 0.5  # times the modelled drop, for the likely range
_POSSIBLE_DROPS = 1.5  # the same for the wider range that must contradict the filter
_RELOCATE_AFTER_S = 6.0  # The readings must call for a relocation for this long before it is made.


@kernel
def start(cell: Record, circuit: Record, estimate: Record, current_a: float) -> None:
    """Start the filter. The RC pairs' currents are unknown, so they are guessed from the present current."""
    for k in range(cell.pairs):
        circuit.rc_a[k] = current_a / (1.0 + cell.tau_s[k] / 10.0)
    evaluate(cell, circuit)
    estimate.history_a, estimate.passed_as = circuit.rc_a[max(cell.pairs - 1, 0)], 0.0
    estimate.history_std_a = math.hypot(_HISTORY_C * cell.capacity_ah, 0.3 * current_a)
    estimate.was_working = abs(current_a) > _WORKING_C * cell.capacity_ah
    estimate.ohmic_variance = ohmic_variance(circuit, estimate)
    hysteresis_std = _RESTORED_HYSTERESIS_STD if estimate.restored else HYSTERESIS_STD
    spread(circuit, estimate, estimate.prior_std, estimate.history_std_a, hysteresis_std)
    _empty_window(estimate)
    estimate.started, estimate.age_s, estimate.news_s = True, 0.0, 0.0
    # The first reading has full weight, unless there is a saved SoC, which one reading must not overturn.
    estimate.window_s, estimate.due_s = 0.0 if estimate.restored else math.inf, _WINDOW_S


@kernel
def add_reading(
    cell: Record,
    circuit: Record,
    estimate: Record,
    error_v: float,
    doubt_v: float,
    ohmic_v: float,
    slow_v: float,
) -> None:
    """Add a reading to the averaging interval, and run the filter if the interval is complete.

    The reading lay `error_v` above the circuit's voltage, with an uncertainty of `doubt_v`. `ohmic_v` and
    `slow_v` are the modelled drops over R0 with the quick pairs, and over the slower pairs.
    """
    estimate.readings += 1.0
    estimate.sum_error_v += error_v
    estimate.sum_doubt_v += doubt_v
    estimate.sum_ohmic_v += ohmic_v
    estimate.sum_slow_v += slow_v
    if estimate.window_s >= estimate.due_s:
        first = math.isinf(estimate.window_s)
        _filter(cell, circuit, estimate)
        estimate.due_s = _WINDOW_S * (estimate.first_window if first else 1.0) - 1e-6
        estimate.window_s = 0.0
        _empty_window(estimate)


@kernel
def _filter(cell: Record, circuit: Record, estimate: Record) -> None:
    """Run the Kalman filter on the means of the averaging interval."""
    error_v, doubt_v = estimate.sum_error_v / estimate.readings, estimate.sum_doubt_v / estimate.readings
    ohmic_v, slow_v = estimate.sum_ohmic_v / estimate.readings, estimate.sum_slow_v / estimate.readings
    lasting_v = lasting_error_v(cell, circuit, slow_v)
    # If a resistance has been underestimated, readings under load would seem more reliable than they are. So
    # the drops count as at least those of the data sheet.
    most_ohmic_v, most_slow_v = (
        abs(ohmic_v) / min(circuit.r0_scale, 1.0),
        abs(slow_v) / min(circuit.rc_scale, 1.0),
    )
    full_weight = math.isinf(estimate.window_s)
    slack_v = _slack_v(cell, circuit, estimate, lasting_v, doubt_v)
    likely = soc_range(cell, circuit, error_v, slack_v + _LIKELY_DROPS * (most_ohmic_v + most_slow_v))
    possible = soc_range(cell, circuit, error_v, slack_v + _POSSIBLE_DROPS * (most_ohmic_v + most_slow_v))
    contradicted = not full_weight and contradicts(
        circuit, estimate, possible, shift_soc(cell.ocv_std_v, circuit.soc)
    )
    needs_relocation = contradicted or (not full_weight and is_far_narrower(estimate, likely))
    estimate.news_s = estimate.news_s + estimate.window_s if needs_relocation else 0.0
    if needs_relocation and (estimate.news_s < _RELOCATE_AFTER_S or estimate.news_s == estimate.window_s):
        return

    variance = (
        _REST_NOISE_V**2 + (_OHMIC_NOISE * most_ohmic_v) ** 2 + (_SLOW_NOISE * most_slow_v) ** 2 + doubt_v**2
    )
    variance *= 1.0 if full_weight or contradicted else max(_CORRELATION_S / estimate.window_s, 1.0)
    # Allow for the pairs' unknown initial currents. The slowest pair's current is a state of the filter.
    for k in range(cell.pairs - 1):
        if estimate.age_s < 10.0 * cell.tau_s[k]:
            left_a = _QUICKER_PAIR_FACTOR * estimate.history_std_a * math.exp(-estimate.age_s / cell.tau_s[k])
            variance += (circuit.rc_ohm[k] * left_a) ** 2 * max(2.0 * cell.tau_s[k] / estimate.window_s, 1.0)

    adopt_offset(cell, estimate)
    propagate(cell, estimate, ohmic_variance(circuit, estimate))
    _revise_history(cell, estimate)
    if needs_relocation:
        relocate(circuit, estimate, likely, contradicted)
        estimate.news_s, estimate.was_working = 0.0, False
    _split_at_a_bend(cell, circuit, estimate, lasting_v)
    apply_reading(
        cell, circuit, estimate, error_v, variance, lasting_v, (ohmic_v, slow_v), full_weight or contradicted
    )

    # Shift the references of the RLS and of the fast filter along with the correction, so that neither
    # mistakes the correction for a change in the cell.
    before_v, before_ohm, before_soc = circuit.emf_v + estimate.bias_v, circuit.r0_ohm, circuit.soc
    estimate.anchor_slow_v -= sheet_slow_v(circuit)
    estimate.bias_v = conclude(cell, circuit, estimate)
    evaluate(cell, circuit)
    estimate.anchor_slow_v += sheet_slow_v(circuit)
    estimate.anchor_ohmic_v *= circuit.r0_ohm / before_ohm
    estimate.residual_v += before_v - circuit.emf_v - estimate.bias_v
    if abs(circuit.soc - before_soc) > WIDE_SOC:  # The drops in the RLS's anchor belong to another SoC.
        estimate.anchor_s = math.inf


@kernel
def _revise_history(cell: Record, estimate: Record) -> None:
    """Update the guess at the slowest pair's initial current from the mean current since the start.

    The hypotheses move as if the filter had had the new guess from the outset.
    """
    left = math.exp(-estimate.age_s / cell.tau_s[cell.pairs - 1]) if cell.pairs else 0.0
    if estimate.was_working and left > 0.2:
        history_a = _HISTORY_FRACTION * estimate.passed_as / max(estimate.age_s, _HISTORY_MEAN_S)
        pull = (history_a - estimate.history_a) / (left * estimate.history_std_a**2)
        estimate.history_a = history_a
        for n in range(estimate.alive):
            x, p = estimate.means[n], estimate.covariances[n]
            estimate.weights[n] *= math.exp(min(pull * (x[SLOW] + 0.5 * pull * p[SLOW, SLOW]), 50.0))
            for k in range(STATES):
                x[k] += pull * p[k, SLOW]


@kernel
def _split_at_a_bend(cell: Record, circuit: Record, estimate: Record, lasting_v: float) -> None:
    """Split a single wide hypothesis if the OCV curve bends within it by more than the lasting error."""
    std = math.sqrt(estimate.covariances[0, SOC, SOC])
    if estimate.alive == 1 and std > WIDE_SOC:
        below_v = ocv_at(cell, circuit, circuit.soc - 3.0 * std)
        above_v = ocv_at(cell, circuit, circuit.soc + 3.0 * std)
        if abs(above_v + below_v - 2.0 * circuit.ocv_v) > lasting_v:
            split(estimate)


@kernel
def _slack_v(cell: Record, circuit: Record, estimate: Record, lasting_v: float, doubt_v: float) -> float:
    """Return the largest error that a reading may have from causes other than a wrong resistance."""
    slack_v = _SLACK_V + _SLACK_STDS * lasting_v + doubt_v
    for k in range(cell.pairs):
        if estimate.age_s < 10.0 * cell.tau_s[k]:
            left_a = estimate.history_std_a * math.exp(-estimate.age_s / cell.tau_s[k])
            slack_v += _SLACK_STDS * circuit.rc_ohm[k] * left_a
    return slack_v


@kernel
def _empty_window(estimate: Record) -> None:
    estimate.readings = estimate.sum_error_v = estimate.sum_doubt_v = 0.0
    estimate.sum_ohmic_v = estimate.sum_slow_v = 0.0
