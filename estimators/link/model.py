"""The responses that a given circuit can have in the window around a switch. Time is in periods.

    L_l di_l/dt = e_l - R_l (i_l + q_l) - u     u = v + R_c s + L_c ds/dt, s = sum_l i_l
    dq_l/dt     = k i_l                         the cells' polarisation, as it begins
    C dv/dt     = s - Y v - load                Y is negative for a load of constant power

A window's own unknowns enter linearly. They are the initial state, each source's level, step and drift, the
load in each period before the switch, and a new parabola of load after it. The fit projects these unknowns
out. What remains to fit is the transient's speed and shape, and the sources' steps against the commanded
steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from ...models.compiled.kernel import Floats
from .windows import BEFORE

_LOAD_TERMS = 3  # the coefficients of the load's parabola
_GONE = 4.0  # A mode has died out after this many time constants.


@dataclass(frozen=True)
class Circuit:
    """Inductances and the capacitance are divided by the period, and `polarisation` multiplied by it."""

    inductance: Floats
    resistance: Floats
    capacitance: float
    conductance: float
    polarisation: float
    common_inductance: float
    common_resistance: float

    def rates(self) -> Floats:
        """Return the matrix A of dx/dt = A x.

        The state x has the currents, the voltage, q, the sources, their drifts, and the load with its
        derivatives.
        """
        n = len(self.resistance)
        currents, voltage, load = np.arange(n), n, 4 * n + 1
        charges, sources, drifts = currents + n + 1, currents + 2 * n + 1, currents + 3 * n + 1
        rates = np.zeros((load + _LOAD_TERMS,) * 2)
        rates[:n, :n] = -np.diag(self.resistance) - self.common_resistance
        rates[:n, voltage], rates[currents, charges], rates[currents, sources] = -1, -self.resistance, 1
        rates[:n] = np.linalg.solve(np.diag(self.inductance) + self.common_inductance, rates[:n])
        rates[voltage, :n], rates[voltage, voltage], rates[voltage, load] = 1, -self.conductance, -1
        rates[voltage] /= self.capacitance
        rates[charges, currents], rates[sources, drifts] = self.polarisation, 1
        rates[load:-1, load + 1 :] = np.eye(_LOAD_TERMS - 1)
        return rates

    def ringing(self) -> float:
        """Return the frequency of the fastest oscillation that outlasts a period, in radians a period."""
        size = len(self.resistance) + 1
        modes = np.linalg.eigvals(self.rates()[:size, :size])
        return float(np.max(modes.imag, where=modes.real > -_GONE, initial=0.0))

    def responses(self, after: int) -> Floats:
        """Return the response to each unknown, with the shape (samples, channels, unknowns).

        The first unknowns are the sources' steps. `after` is the number of samples after the switch.
        """
        n, step = len(self.resistance), expm(self.rates())
        unit, load = np.eye(len(step)), 4 * n + 1
        sources = unit[:, 2 * n + 1 : 3 * n + 1]
        state, before = np.hstack([unit[:, : n + 1], sources]), []
        for _ in range(BEFORE - 1):
            state = np.hstack([state, unit[:, load : load + 1]])
            before.append(state[: n + 1])
            state = step @ state
            state[load] = 0
        before.append(state[: n + 1])
        state = np.hstack([sources, state, unit[:, 3 * n + 1 :]])

        seen, step_power = step[None, : n + 1], step
        while len(seen) < after:
            seen, step_power = np.concatenate([seen, seen @ step_power]), step_power @ step_power
        responses = np.zeros((BEFORE + after, n + 1, state.shape[1]))
        for sample, part in enumerate(before):
            responses[sample, :, n : n + part.shape[1]] = part
        responses[BEFORE:] = seen[:after] @ state
        return responses
