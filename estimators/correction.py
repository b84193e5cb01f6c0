"""How a module's voltage readings reach the Kalman filter of `soc`, and how far they are trusted.

The filter runs on the mean of the readings in a window, so neither its answer nor its cost depends on the
period. Three rules keep its standard deviation honest:

- The error that a cell's model has in every cycle is not averaged away. `lasting` sees to that.
- Readings that no likely SoC explains are kept out, and if they go on, `relocation` takes them in.
- A start rests on one reading. If those that follow disagree with it, the start is made again.
"""

import math

import numpy as np

from ..models.cells.circuit import evaluate, ocv_at
from ..models.compiled.kernel import Record, kernel
from .hypotheses import WIDE_SOC, adopt_offset, conclude, split, spread
from .lasting import lasting_error_v, shift_soc, take_in
from .relocation import HYSTERESIS_STD, contradicts, is_far_narrower, relocate, soc_range
from .resistance import ohmic_variance, sheet_slow_v
from .soc import SLOW, SOC, STATES, propagate

# Its part of `module.ESTIMATE`.
FIELDS = {
    "started": np.bool_,
    "restored": np.bool_,  # the circuit's SoC comes from an earlier run
    "reopenings": np.int64,  # how often readings have contradicted the filter
    "prior_std": float,  # of the circuit's SoC, for the next start
    "history_a": float,  # the current before the last start, as far as it can be guessed,
    "history_std_a": float,
    "was_working": np.bool_,  # and whether it flowed at that start
    "age_s": float,  # since then
    "passed_as": float,
    "worked_soc": float,  # the throughput since the first start
    # The window of readings that the filter takes in next.
    "first_window": float,  # as a share of the others, so that the modules do not all fall due together
    "due_s": float,
    "window_s": float,
    "readings": float,
    "sum_error_v": float,
    "sum_doubt_v": float,
    "sum_ohmic_v": float,
    "sum_slow_v": float,
    "news_s": float,  # for how long the readings have called for `relocate`
}

UNKNOWN_SOC_STD = 10.0
_RESTORED_HYSTERESIS_STD = 0.4
_HISTORY_C = 0.2  # the standard deviation of the current before the start, as the slowest pair saw it,
_QUICKER = 2.0  # and how many times that the others saw
# A cell that works at the start has probably done so before: with this share of its mean current since then,
# which is taken over at least this long.
_WORKING_C, _PERSISTENCE, _PERSISTENCE_S = 0.01, 0.8, 30.0

# The passing error of a reading against the circuit, beyond the filter's own states.
_WINDOW_S = 2.0
_REST_NOISE_V = 0.004
_OHMIC_NOISE = 0.15  # and shares of the drop over R0,
_SLOW_NOISE = 0.4  # and over the slower pairs
_CORRELATION_S = 100.0  # readings closer together than this repeat each other's error

# How far a reading may be off: this voltage and so many standard deviations of the lasting error, and a share
# of the modelled drop, which is larger where it is to contradict the filter.
_SLACK_V, _SLACK_STDS, _LIKELY_DROPS, _POSSIBLE_DROPS = 0.005, 2.5, 0.5, 1.5
_NEWS_S = 6.0


@kernel
def start(cell: Record, circuit: Record, estimate: Record, current_a: float) -> None:
    """What the cell did before is unknown, though the present current hints at it."""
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
    # The first reading counts in full, unless there is a saved SoC, which one reading must not overturn.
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
    """A reading lay `error_v` above the circuit's voltage, give or take `doubt_v`, with these drops."""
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
    """Run the Kalman filter on the window's means."""
    error_v, doubt_v = estimate.sum_error_v / estimate.readings, estimate.sum_doubt_v / estimate.readings
    ohmic_v, slow_v = estimate.sum_ohmic_v / estimate.readings, estimate.sum_slow_v / estimate.readings
    lasting_v = lasting_error_v(cell, circuit, slow_v)
    # A resistance that was found too small must not make readings under load seem better than they are.
    most_ohmic_v, most_slow_v = (
        abs(ohmic_v) / min(circuit.r0_scale, 1.0),
        abs(slow_v) / min(circuit.rc_scale, 1.0),
    )
    in_full = math.isinf(estimate.window_s)
    slack_v = _slack_v(cell, circuit, estimate, lasting_v, doubt_v)
    likely = soc_range(cell, circuit, error_v, slack_v + _LIKELY_DROPS * (most_ohmic_v + most_slow_v))
    possible = soc_range(cell, circuit, error_v, slack_v + _POSSIBLE_DROPS * (most_ohmic_v + most_slow_v))
    contradicted = not in_full and contradicts(
        circuit, estimate, possible, shift_soc(cell.ocv_std_v, circuit.soc)
    )
    is_news = contradicted or (not in_full and is_far_narrower(estimate, likely))
    estimate.news_s = estimate.news_s + estimate.window_s if is_news else 0.0
    if is_news and (estimate.news_s < _NEWS_S or estimate.news_s == estimate.window_s):
        return

    variance = (
        _REST_NOISE_V**2 + (_OHMIC_NOISE * most_ohmic_v) ** 2 + (_SLOW_NOISE * most_slow_v) ** 2 + doubt_v**2
    )
    variance *= 1.0 if in_full or contradicted else max(_CORRELATION_S / estimate.window_s, 1.0)
    for k in range(cell.pairs - 1):  # their unknown start; that of the slowest pair is a state
        if estimate.age_s < 10.0 * cell.tau_s[k]:
            left_a = _QUICKER * estimate.history_std_a * math.exp(-estimate.age_s / cell.tau_s[k])
            variance += (circuit.rc_ohm[k] * left_a) ** 2 * max(2.0 * cell.tau_s[k] / estimate.window_s, 1.0)

    adopt_offset(cell, estimate)
    propagate(cell, estimate, ohmic_variance(circuit, estimate))
    _revise_history(cell, estimate)
    if is_news:
        relocate(circuit, estimate, likely, contradicted)
        estimate.news_s, estimate.was_working = 0.0, False
    _split_at_a_bend(cell, circuit, estimate, lasting_v)
    take_in(cell, circuit, estimate, error_v, variance, lasting_v, (ohmic_v, slow_v), in_full or contradicted)

    # Neither RLS nor the predicted voltage may take the correction for a change in the cell.
    before_v, before_ohm, before_soc = circuit.emf_v + estimate.bias_v, circuit.r0_ohm, circuit.soc
    estimate.anchor_slow_v -= sheet_slow_v(circuit)
    estimate.bias_v = conclude(cell, circuit, estimate)
    evaluate(cell, circuit)
    estimate.anchor_slow_v += sheet_slow_v(circuit)
    estimate.anchor_ohmic_v *= circuit.r0_ohm / before_ohm
    estimate.residual_v += before_v - circuit.emf_v - estimate.bias_v
    if abs(circuit.soc - before_soc) > WIDE_SOC:  # the anchor's drops were those of another SoC
        estimate.anchor_s = math.inf


@kernel
def _revise_history(cell: Record, estimate: Record) -> None:
    """Move the prior of the slowest pair's start, as if the filter had had the new guess from the outset."""
    left = math.exp(-estimate.age_s / cell.tau_s[cell.pairs - 1]) if cell.pairs else 0.0
    if estimate.was_working and left > 0.2:
        history_a = _PERSISTENCE * estimate.passed_as / max(estimate.age_s, _PERSISTENCE_S)
        pull = (history_a - estimate.history_a) / (left * estimate.history_std_a**2)
        estimate.history_a = history_a
        for n in range(estimate.alive):
            x, p = estimate.means[n], estimate.covariances[n]
            estimate.weights[n] *= math.exp(min(pull * (x[SLOW] + 0.5 * pull * p[SLOW, SLOW]), 50.0))
            for k in range(STATES):
                x[k] += pull * p[k, SLOW]


@kernel
def _split_at_a_bend(cell: Record, circuit: Record, estimate: Record, lasting_v: float) -> None:
    std = math.sqrt(estimate.covariances[0, SOC, SOC])
    if estimate.alive == 1 and std > WIDE_SOC:
        below_v = ocv_at(cell, circuit, circuit.soc - 3.0 * std)
        above_v = ocv_at(cell, circuit, circuit.soc + 3.0 * std)
        if abs(above_v + below_v - 2.0 * circuit.ocv_v) > lasting_v:
            split(estimate)


@kernel
def _slack_v(cell: Record, circuit: Record, estimate: Record, lasting_v: float, doubt_v: float) -> float:
    """The most that a reading may be off for other causes than a wrong resistance."""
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
