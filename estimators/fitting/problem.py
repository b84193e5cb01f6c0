"""The fit of the circuit's parameters as a nonlinear least-squares problem, solved by Levenberg-Marquardt.

    minimise  sum over logs of  mean(huber(model - measured voltage)) / noise²  +  |priors|²

The model runs open loop through each whole log, so that slowly growing errors count. Its curves are linear
between knots in SoC. The priors keep the curves smooth. Where the logs say nothing about a parameter, the
priors keep it at the value from the slow tests or the chemistry. Each log also has unknowns of its own (the
block "own"): its initial state, and its temperature if that was not measured.
"""

from collections.abc import Sequence

import numpy as np

from ...models.cells.cell import Cell
from ...models.cells.circuit import REFERENCE_K
from ...models.compiled.kernel import Floats
from ...models.units import HOUR_S, ZERO_CELSIUS_K
from ..logs import Log, filled
from .equations import PAIRS, STATES, Equations
from .slow import SOC, SlowTests

OCV_KNOTS = np.linspace(0, 1, 26).round(4)
OHM_KNOTS = np.array(
    [0, 0.04, 0.08, 0.1, 0.125, 0.15, 0.175, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1]
)
TAU_S = np.array([2.0, 12.0, 60.0, 320.0])  # the prior time constants of the RC pairs

_SAMPLES = 20_000  # the number of rows that are compared with the model, over all logs
_NOISE_V = 0.0007  # the standard deviation of a log's mean error: 10 mV over 200 independent samples
_HUBER_V = 0.03  # Beyond about this error, the loss grows linearly.
_ITERATIONS = 40
_OCV_STEP_V = 0.006  # the expected change of the OCV's correction from one knot to the next
_R0_STEP = 0.02  # the same for R0, as a fraction
_RC_STEP = 0.06  # the same for the RC pairs
_KNEE = 6.0  # The pairs may change this many times as much near empty.
_HYSTERESIS_SOC = 0.02  # the prior of `hysteresis_soc`
# The prior standard deviations of the logarithms of the time constants and of `hysteresis_soc`. They are
# small because logs tell time constants apart poorly, and pairs would otherwise merge.
_CONSTANT_STD = np.array([0.25, 0.2, 0.12, 0.08, 0.12])
_REST_C = 0.05  # A log whose first current is below this C-rate is taken to start at rest.

# The unknowns of each log: its initial SoC, hysteresis and RC current, and an offset on its temperature.
START_SOC, START_HYSTERESIS, START_A, OFFSET_C = range(4)

Blocks = dict[str, np.ndarray]


class Run:
    """One log, ready to be compared with the model."""

    def __init__(self, log: Log, capacity_ah: float, samples: int) -> None:
        self.log = log
        carried_a = log.carried_a(use_counter=True)
        self.drive = np.column_stack([log.step_s, carried_a, carried_a * log.step_s / (HOUR_S * capacity_ah)])
        self.temperature_c = filled(log.time_s, log.temperature_c, 25.0)
        self.has_temperature = not np.isnan(log.temperature_c).all()
        rows = np.flatnonzero(~np.isnan(log.voltage_v))
        # The rows are drawn at random, because a fixed stride could fall in step with a periodic load.
        self.rows = np.sort(np.random.default_rng(0).permutation(rows)[:samples])
        self.used = np.cumsum(self.drive[:, 2])[self.rows]
        self.equations = Equations(len(self.drive), len(self.rows))


class Problem:
    """The least-squares problem. Its unknowns form one flat vector, which `blocks` splits by name."""

    def __init__(self, logs: Sequence[Log], slow: SlowTests, generic: Cell) -> None:
        self.slow = slow
        self.runs = [Run(log, slow.capacity_ah, max(_SAMPLES // len(logs), 1000)) for log in logs]
        starts, ohms = zip(*(self._first_guess(run) for run in self.runs), strict=True)
        ohm = float(np.median(ohms))
        hysteresis_v, known_v = slow.half_gap_v - 2 * ohm * slow.current_a, 0.003
        if np.isnan(hysteresis_v):
            hysteresis_v, known_v = generic.hysteresis_v, 0.001
        ratios = np.array([1.0] + [0.3] * PAIRS)[:, None]
        # Each block's prior mean and standard deviation.
        priors: dict[str, tuple[Floats, Floats | float]] = {
            "ocv_v": (np.zeros(len(OCV_KNOTS)), 0.03),
            "hysteresis_v": (np.array([max(hysteresis_v, 0.0)]), known_v),
            "log_ohm": (np.log(ohm * ratios * np.ones(len(OHM_KNOTS))), 3.0),
            "activation_k": (np.full(2 + PAIRS, generic.activation_k), 1200.0),
            "diffusion_s": (np.array([200.0]), 100.0),
            "log_constant": (np.log([*TAU_S, _HYSTERESIS_SOC]), _CONSTANT_STD),
            "own": (np.array([mean for mean, _ in starts]), np.array([std for _, std in starts])),
        }
        self._shapes = {name: mean.shape for name, (mean, _) in priors.items()}
        self.prior = np.concatenate([mean.ravel() for mean, _ in priors.values()])
        self.prior_std = np.concatenate([np.broadcast_to(s, m.shape).ravel() for m, s in priors.values()])
        self._places = self.blocks(np.arange(len(self.prior)))

        unit = np.eye(len(self.prior))
        rough = [unit / self.prior_std, np.diff(unit[self._places["ocv_v"]], axis=0) / _OCV_STEP_V]
        r0_places, *rc_places = self._places["log_ohm"]
        rc_steps = _RC_STEP * np.where(OHM_KNOTS[1:, None] < 0.26, _KNEE, 1.0)
        rough.append(np.diff(unit[r0_places], axis=0) / _R0_STEP)
        rough += [np.diff(unit[places], axis=0) / rc_steps for places in rc_places]
        self._stiffness = np.vstack(rough).T @ np.vstack(rough)
        self._low, self._high = np.full(len(unit), -np.inf), np.full(len(unit), np.inf)
        for places, low, high in (
            (self._places["hysteresis_v"], 0.0, np.inf),
            (self._places["activation_k"], 0.0, 12_000.0),
            (self._places["diffusion_s"], 0.0, np.inf),
            (self._places["own"][:, START_SOC], 0.0, 1.0),
            (self._places["own"][:, START_HYSTERESIS], -1.0, 1.0),
            (self._places["own"][:, OFFSET_C], -60.0, 60.0),
        ):
            self._low[places], self._high[places] = low, high

    def blocks(self, vector: np.ndarray) -> Blocks:
        parts = np.split(vector, np.cumsum([np.prod(shape) for shape in self._shapes.values()])[:-1])
        return {
            name: part.reshape(self._shapes[name]) for name, part in zip(self._shapes, parts, strict=True)
        }

    def solve(self) -> tuple[Floats, Floats, bool]:
        """Return the best unknowns, their covariance, and whether the search converged."""
        vector, damping, settled = self.prior, 1e-3, False
        cost, gradient, hessian = self._linearise(vector)
        for _ in range(_ITERATIONS):
            free = ~(((vector <= self._low) & (gradient > 0)) | ((vector >= self._high) & (gradient < 0)))
            damped = (hessian + damping * np.diag(np.diag(hessian)))[np.ix_(free, free)]
            step = np.zeros(len(vector))
            step[free] = -np.linalg.solve(damped, gradient[free])
            trial = np.clip(vector + np.clip(step, -self.prior_std, self.prior_std), self._low, self._high)
            with np.errstate(all="ignore"):
                found = self._linearise(trial)
            if found[0] < cost:
                settled = cost - found[0] < 2e-4 * cost and damping < 1e-3
                vector, (cost, gradient, hessian), damping = trial, found, damping / 8
            else:
                damping = max(damping * 10, 1e-5)
                settled = damping > 10
            if settled:
                break
        return vector, np.linalg.inv(hessian).astype(float), settled

    def _linearise(self, vector: Floats) -> tuple[float, Floats, Floats]:
        """Return the cost, half of its gradient, and half of its Gauss-Newton Hessian."""
        gradient = self._stiffness @ (vector - self.prior)
        cost, hessian = float(gradient @ (vector - self.prior)), self._stiffness.copy()
        for index, run in enumerate(self.runs):
            error_v, jacobian, places = self._compare(self.blocks(vector), index)
            scale = 1 / (len(run.rows) * _NOISE_V**2)
            root = np.sqrt(1 + (error_v / _HUBER_V) ** 2)
            cost += scale * 2 * _HUBER_V**2 * float(np.sum(root - 1))
            gradient[places] += scale * (error_v / root) @ jacobian
            jacobian /= np.sqrt(root)[:, None]
            hessian[np.ix_(places, places)] += scale * (jacobian.T @ jacobian)
        return cost, gradient, hessian

    def _compare(self, blocks: Blocks, index: int) -> tuple[Floats, Floats, np.ndarray]:
        """Return one log's voltage errors, their Jacobian, and the index of each column's unknown."""
        run, own = self.runs[index], blocks["own"][index]
        start = np.array([own[START_A]] * PAIRS + [own[START_HYSTERESIS]])
        states = run.equations.states(start, blocks["log_constant"], run.drive)[run.rows]
        soc, ones = own[START_SOC] - run.used, np.ones((len(run.rows), 1))
        temperature_c = run.temperature_c[run.rows] + own[OFFSET_C]
        per_second = 1 / (HOUR_S * self.slow.capacity_ah)
        coldness = 1 / (temperature_c + ZERO_CELSIUS_K) - 1 / REFERENCE_K
        diffusion = blocks["diffusion_s"] * per_second
        depletion = diffusion * np.exp(blocks["activation_k"][PAIRS] * coldness) * states[:, 0, PAIRS - 1]
        ohm, ohm_weights = np.exp(blocks["log_ohm"]), _knot_weights(soc - depletion, OHM_KNOTS)
        slope_ohm = _slopes(soc - depletion, OHM_KNOTS, ohm).T
        curve_v = self.ocv_v(blocks)
        voltage_v, by = run.equations.voltage(
            ocv_v=np.interp(soc, SOC, curve_v),
            hysteresis_v=ones * blocks["hysteresis_v"],
            ohm=ohm_weights @ ohm.T,
            activation_k=ones * blocks["activation_k"],
            temperature_c=temperature_c,
            current_a=run.log.current_a[run.rows],
            state=states[:, 0],
            diffusion=ones * diffusion,
            tangent=depletion,
            slope_ohm=slope_ohm,
        )
        by_soc = _slopes(soc, SOC, curve_v) + np.sum(by["ohm"] * slope_ohm, axis=1)
        by_start = by["state"] * states[:, 2]
        columns = [_knot_weights(soc, OCV_KNOTS), by["hysteresis_v"]]
        columns += [by["ohm"][:, [k]] * ohm_weights * ohm[k] for k in range(STATES)]
        columns += [by["activation_k"], by["diffusion"] * per_second, by["state"] * states[:, 1]]
        columns += [by_soc, by_start[:, PAIRS], by_start[:, :PAIRS].sum(axis=1), by["temperature_c"]]
        places = np.append(np.arange(self._places["own"][0, 0]), self._places["own"][index])
        return voltage_v - run.log.voltage_v[run.rows], np.column_stack(columns), places

    def ocv_v(self, blocks: Blocks) -> Floats:
        """Return the slow tests' OCV curve with the fitted correction, on the grid `SOC`."""
        return self.slow.ocv_v + np.interp(SOC, OCV_KNOTS, blocks["ocv_v"])

    def _first_guess(self, run: Run) -> tuple[tuple[list[float], list[float]], float]:
        """Return the prior of a log's own unknowns, and a first guess at R0.

        Each initial SoC on the grid is tried with constant resistances, and the best is kept.
        """
        log, slow = run.log, self.slow
        lagged_a = run.equations.states(np.zeros(STATES), np.log([*TAU_S, 1.0]), run.drive)[run.rows, 0, :2]
        currents_a = np.column_stack([log.current_a[run.rows], lagged_a])
        starts = SOC[(run.used.max() - 0.05 <= SOC) & (run.used.min() + 1.05 >= SOC)]
        starts = starts if len(starts) else SOC[-1:]
        drops_v = np.interp(starts - run.used[:, None], SOC, slow.ocv_v) - log.voltage_v[run.rows, None]
        drops_v -= np.nan_to_num(slow.half_gap_v) * np.tanh(run.used / 0.05)[:, None]
        ohms = np.linalg.lstsq(currents_a, drops_v)[0]
        best = np.argmin(np.abs(drops_v - currents_a @ ohms).mean(axis=0))

        rested = abs(log.current_a[0]) < _REST_C * slow.capacity_ah
        mean = [starts[best], 0.0, 0.0, 0.0]
        std = [0.1, 0.7, (0.05 if rested else 1.0) * slow.capacity_ah, 1e-3 if run.has_temperature else 8.0]
        if rested and log.voltage_v[0] > np.interp(0.98, SOC, slow.ocv_v):
            mean[:2], std[:3] = (1.0, 1.0), (0.001, 0.3, 0.01 * slow.capacity_ah)
        return (mean, std), max(float(ohms[:2, best].sum()), 1e-3 / slow.capacity_ah)


def _knot_weights(soc: Floats, knots: Floats) -> Floats:
    """Return the weight of each knot in a linear interpolation at each SoC."""
    place = np.interp(soc, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0.0)


def _slopes(soc: Floats, knots: Floats, values: Floats) -> Floats:
    segment = np.clip(np.searchsorted(knots, soc) - 1, 0, len(knots) - 2)
    return (np.diff(values) / np.diff(knots))[..., segment] * ((soc >= 0) & (soc <= 1))
