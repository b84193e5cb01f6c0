"""Fitting the link's circuit to the windows around switches, and estimating the fit's uncertainty.

The parameter vector x has the logarithms of each L, of C and of each R, and then Y and k (see `model`). A
window in which the load changed suddenly fits no circuit. Such windows have little weight in the search, and
are then shortened or dropped. The reported error is the larger of two estimates: the one that the noise
implies, and the one from leaving out each window in turn.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ...models.compiled.kernel import Floats, Ints
from .model import Circuit
from .windows import BEFORE, FEWEST, LENGTHS, TOO_FAST, Finding, Windows

# The reasons for reporting no value.
_RINGING = "the link rings faster than the period can follow"
_MISFIT = "the transients do not fit the circuit; the load may change too abruptly"
_TOO_FAINT = "the transients are too faint to give a value"

_VISIBLE = 0.4  # in periods; a shorter time constant has decayed too far by the first sample
_RANGE = (0.005, 1e4)  # the time constants that are searched, in periods
_FASTEST_RINGING = 2.6  # in radians a period
_LARGEST_ERROR = 0.2  # the largest relative error that is still reported
_FLOOR = 0.03  # the relative error that comes from the sensors' gains and the model's form
_WANDER = 0.15  # the relative error of a slow capacitor if all unexplained current is the load's wander
_RESISTANCE_STD = 0.4  # the relative standard deviation of a pack's given resistance
_STEP_STD = 0.1  # the same for the voltage step of a switch
_POLARISATION_PER_S = 0.5  # the scale of k
_INDUCTIVE = (0.05, 0.5, 1.5, 4, 12, 40, 150)  # the values of L/R to start from, in periods
# Starts for RC; the best of each set is refined.
_CAPACITIVE = ((0.01, 0.03, 0.1), (0.3, 1), (3, 10), (40, 300))
_SEARCH_LENGTH = 10  # the samples after a switch that the first search uses
_MOST_VALUES = 1500  # the most values in one window, over all channels
_RIVAL = 25.0  # Another circuit is not ruled out unless its chi-square is worse by this much.


class _Problem:
    def __init__(self, windows: Windows, resistance_ohm: Floats, common: tuple[float, float]) -> None:
        self.windows, self.ohm, self.count = windows, resistance_ohm, len(resistance_ohm)
        self.parallel_ohm = 1 / float(np.sum(1 / resistance_ohm)) + common[1]
        self.common = (common[0] / windows.period_s, common[1])
        self.noise = windows.floored(windows.noise, resistance_ohm)
        self.step_std_v = _STEP_STD * windows.step_v + self.noise[-1]
        self.step_error_v = 0.0  # `revise_noise` estimates it.
        self.centred = windows.samples - windows.samples[:, BEFORE - 1 : BEFORE]
        at_switch = windows.samples[:, BEFORE - 1]
        load = at_switch[:, :-1].sum(axis=1) / np.maximum(np.abs(at_switch[:, -1]), 1e-3)
        self.conductance = float(np.sqrt(np.mean(load**2)))
        longest = max(length for length in LENGTHS if length * (self.count + 1) <= _MOST_VALUES)
        self.longest = np.minimum(windows.lengths, longest)
        self.lengths = np.minimum(self.longest, _SEARCH_LENGTH)  # 0 for a window that is dropped
        self.prior_std = np.repeat([10.0, _RESISTANCE_STD, 1.0], [self.count + 1, self.count, 2])

    def circuit(self, x: Floats) -> Circuit:
        n, factors = self.count, np.exp(x[:-2])
        return Circuit(
            factors[:n] * self.ohm, factors[n + 1 :] * self.ohm, factors[n] / self.parallel_ohm,
            x[-2] * self.conductance, x[-1] * _POLARISATION_PER_S * self.windows.period_s, *self.common,
        )  # fmt: skip

    def start(self, inductive: float, capacitive: float) -> Floats:
        """Return a starting vector with these values of L/R and RC, in periods."""
        n = self.count
        return np.repeat([math.log(inductive), math.log(capacitive), 0.0, 0.1], [n, 1, n + 1, 1])

    def errors(self, x: Floats, lengths: Ints) -> list[tuple[Ints, Floats, int]]:
        """Return a tuple for each window length in use.

        The tuple has the windows of that length, their errors divided by the noise, and the degrees of
        freedom of one such window.
        """
        responses = self.circuit(x).responses(int(lengths.max())) / self.noise[:, None]
        steps = np.eye(self.count, responses.shape[2]) / self.step_std_v
        groups = []
        for length in np.unique(lengths[lengths > 0]).tolist():
            members = np.flatnonzero(lengths == length)
            basis = np.vstack([steps, *responses[: BEFORE + length]])
            basis = np.linalg.qr(basis / (np.linalg.norm(basis, axis=0) + 1e-300))[0]
            read = (self.centred[members, : BEFORE + length] / self.noise).reshape(len(members), -1)
            read = np.hstack([self.windows.steps_v[members] / self.step_std_v, read])
            groups.append((members, read - read @ basis @ basis.T, len(basis) - basis.shape[1]))
        return groups

    def residuals(self, x: Floats) -> Floats:
        """Return residuals whose squares sum to a Cauchy loss on each window, plus the prior."""
        parts = []
        for _, errors, freedom in self.errors(x, self.lengths):
            excess = np.sum(errors**2, axis=1, keepdims=True) / (4 * freedom) + 1e-12
            parts.append((errors * np.sqrt(np.log1p(excess) / excess)).ravel())
        return np.nan_to_num(np.concatenate([*parts, x / self.prior_std]), nan=1e3, posinf=1e3, neginf=-1e3)

    def cost(self, x: Floats) -> float:
        return float(np.sum(self.residuals(x) ** 2))

    def solve(self, x: Floats) -> Floats:
        counts = [self.count + 1, self.count, 1, 1]
        low = np.repeat([math.log(_RANGE[0]), -2.0, -4.0, 0.0], counts)
        high = np.repeat([math.log(_RANGE[1]), 2.0, 4.0, 20.0], counts)
        inside = np.clip(x, low + 1e-3, high - 1e-3)
        jacobian: Any = partial(_jacobian, self.residuals)
        return least_squares(self.residuals, inside, jacobian, (low, high), ftol=1e-4, max_nfev=30).x

    def choose_lengths(self, x: Floats) -> None:
        """Give each window the longest length at which it fits.

        If a window fails at some length, the next shorter length is suspect too, so it is halved again.
        """
        fitting, failed = np.zeros_like(self.lengths), np.zeros(len(self.lengths), np.bool_)
        for length in LENGTHS:
            if not (lengths := length * (~failed & (self.longest >= length))).any():
                break
            ((members, errors, freedom),) = self.errors(x, lengths)
            failed[members] = ~(np.sum(errors**2, axis=1) <= 1.2 * freedom + 4 * math.sqrt(2 * freedom))
            fitting[members[~failed[members]]] = length
        self.lengths = np.where(failed & (fitting > LENGTHS[0]), fitting // 2, fitting)

    def revise_noise(self, x: Floats) -> None:
        """Estimate the noise and the error of the steps again, from the residuals.

        The first estimate of the noise includes any persistent ringing, and would let any circuit fit. The
        steps are less certain where the modules' voltages are less certain.
        """
        variances, missed = [], []
        for members, errors, freedom in self.errors(x, self.lengths):
            by_channel = errors[:, self.count :].reshape(len(members), -1, self.count + 1)
            variances.append(np.mean(by_channel**2, axis=1) * errors.shape[1] / freedom)
            missed.append(errors[:, : self.count][self.windows.steps_v[members] != 0])
        self.step_error_v = 1.5 * self.step_std_v * float(np.median(np.abs(np.concatenate(missed))))
        self.step_std_v = max(self.step_std_v, 1.5 * self.step_error_v)
        found = 1.3 * np.sqrt(np.median(np.concatenate(variances), axis=0))
        self.noise = self.windows.floored(self.noise * np.minimum(found, 1), self.ohm)

    def wander(self, x: Floats) -> float:
        """Return the correlation of the unexplained total current between successive samples, from 0 to 1."""
        lasting = whole = 0.0
        for members, errors, _ in self.errors(x, self.lengths):
            by_channel = errors[:, self.count :].reshape(len(members), -1, self.count + 1)
            total_a = by_channel[:, :, :-1] @ self.noise[:-1]
            lasting += float(np.sum(total_a[:, 1:] * total_a[:, :-1]))
            whole += float(np.sum(total_a**2)) + 1e-30
        return max(lasting / whole, 0.0)

    def std(self, x: Floats) -> Floats:
        """Return each parameter's standard deviation, as the module's docstring describes it."""

        def flat(x: Floats) -> Floats:
            return np.concatenate([errors.ravel() for _, errors, _ in self.errors(x, self.lengths)])

        groups, jacobian = self.errors(x, self.lengths), _jacobian(flat, x)
        each = [row for _, errors, _ in groups for row in errors]
        information = jacobian.T @ jacobian + np.diag(self.prior_std**-2.0)
        slopes = np.split(jacobian, np.cumsum([len(row) for row in each])[:-1])
        shifts = [
            np.linalg.solve(information - slope.T @ slope, slope.T @ row)
            for slope, row in zip(slopes, each, strict=True)
        ]
        return np.sqrt(np.maximum(np.sum(np.square(shifts), axis=0), np.diag(np.linalg.inv(information))))


def _jacobian(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    at_x = function(x)
    return np.column_stack([(function(x + nudge) - at_x) / 1e-4 for nudge in 1e-4 * np.eye(len(x))])


def fit(windows: Windows, resistance_ohm: Floats, common: tuple[float, float]) -> list[Finding]:
    """Return a finding for each pack's inductance, and then one for the capacitance.

    `common` has the inductance and the resistance between the packs' common node and the capacitor.
    """
    try:
        return _fit(_Problem(windows, resistance_ohm, common))
    except (ValueError, OverflowError):  # The linear algebra fails on readings that no circuit gives.
        return [_MISFIT] * (len(resistance_ohm) + 1)


def _fit(problem: _Problem) -> list[Finding]:
    n = problem.count
    found = _search(problem)
    x = found[0]
    problem.revise_noise(x)
    rivals = [other for other in found[1:] if problem.cost(other) < problem.cost(x) + _RIVAL]
    for _ in range(3):
        problem.choose_lengths(x)
        if np.count_nonzero(problem.lengths) < max(FEWEST, 0.6 * len(problem.lengths)):
            return [_MISFIT] * (n + 1)
        x = problem.solve(x)
    circuit = problem.circuit(x)
    if np.abs(x / problem.prior_std)[:-1].max() > 3.5:
        return [_MISFIT] * (n + 1)
    if circuit.ringing() > _FASTEST_RINGING:
        return [_RINGING] * (n + 1)

    std = problem.std(x)[: n + 1]
    for rival in map(problem.solve, rivals):
        margin = max(problem.cost(rival) - problem.cost(x), 1.0)
        if margin < _RIVAL:
            std = np.maximum(std, np.abs(rival - x)[: n + 1] / math.sqrt(margin))
    # A wandering load looks like a time constant that grows with the window's length. A real time constant
    # does not, so the change from halving the windows is added to the error.
    std[n] = math.hypot(std[n], _WANDER * problem.wander(x) * min(math.exp(x[n]) / _SEARCH_LENGTH, 1))
    problem.lengths = np.minimum(problem.lengths, np.maximum(problem.lengths // 2, LENGTHS[0]))
    return _findings(problem, circuit, np.hypot(std, (problem.solve(x) - x)[: n + 1]))


def _search(problem: _Problem) -> list[Floats]:
    """Return the local optima, best first.

    The search starts on short windows, whose optima have wide basins, and ranks the results on longer
    windows. Any ringing is also tried at its alias frequencies.
    """
    starts = [
        min((problem.start(inductive, each) for inductive in _INDUCTIVE for each in band), key=problem.cost)
        for band in _CAPACITIVE
    ]
    found = [problem.solve(x) for x in starts]
    problem.lengths = np.minimum(problem.longest, 4 * _SEARCH_LENGTH)
    found.sort(key=problem.cost)
    if (ringing := problem.circuit(found[0]).ringing()) > 0.05:
        for alias in (2 * math.pi - ringing, 2 * math.pi + ringing):
            x = found[0].copy()
            x[problem.count] += 2 * math.log(abs(ringing / alias) + 1e-9)
            found.append(problem.solve(x))
    found[:2] = map(problem.solve, found[:2])
    distinct: list[Floats] = []
    for x in sorted(found, key=problem.cost):
        if all(np.abs(x - other)[: problem.count + 1].max() > 0.1 for other in distinct):
            distinct.append(x)
    return distinct


def _findings(problem: _Problem, circuit: Circuit, std: Floats) -> list[Finding]:
    inductive = circuit.inductance / circuit.resistance
    parallel_inductance = 1 / np.sum(1 / circuit.inductance) + circuit.common_inductance
    capacitive = circuit.capacitance / np.sum(1 / circuit.resistance)
    times = np.append(inductive, max(capacitive, math.sqrt(parallel_inductance * circuit.capacitance)))
    if times[-1] < _VISIBLE and problem.windows.followed(problem.ohm)[0] < 0.5:
        # A huge capacitor was mistaken for a load that steps with each switch.
        return [_TOO_FAINT] * len(times)
    # Transients that are too quick to see still bias the visible ones, and a constant-power load responds
    # late.
    hidden = 0.05 * (inductive.min() < _VISIBLE) / times
    hidden[-1] += problem.conductance / circuit.capacitance / 2
    # The controller chooses steps by their estimated size, so the errors of the steps do not average out.
    picked = (problem.step_error_v / problem.windows.step_v) ** 2
    errors = np.sqrt(std**2 + hidden**2 + picked**2 + _FLOOR**2)
    values = np.append(circuit.inductance, circuit.capacitance) * problem.windows.period_s
    return [
        TOO_FAST if time < _VISIBLE else (value, value * error) if error <= _LARGEST_ERROR else _TOO_FAINT
        for value, error, time in zip(values.tolist(), errors.tolist(), times.tolist(), strict=True)
    ]
