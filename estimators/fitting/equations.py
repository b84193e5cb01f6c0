"""The equations of `models.cells.circuit`, written in casadi so that their derivatives are available."""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ...models.cells.cell import MAX_RC_PAIRS as PAIRS
from ...models.cells.circuit import REFERENCE_K
from ...models.compiled.kernel import Floats
from ...models.units import ZERO_CELSIUS_K

STATES = PAIRS + 1  # the current through each pair's resistor, and the hysteresis

_symbol: Any = ca.SX.sym


class Equations:
    """The equations for one log of `rows` rows, of which `samples` are compared with the model."""

    def __init__(self, rows: int, samples: int) -> None:
        self._states = _step().mapaccum(rows)
        self._voltage = _voltage().map(samples)

    def states(self, start: Floats, log_constants: Floats, drive: Floats) -> Floats:
        """Simulate the states through `drive`, whose columns are step length, current and SoC used.

        The result has the shape (rows, 3, STATES). The middle axis has the state itself, its derivative with
        respect to the logarithm of its constant (tau or `hysteresis_soc`), and its derivative with respect to
        its initial value.
        """
        first = np.concatenate([start, np.zeros(STATES), np.ones(STATES)])
        constants = np.tile(log_constants, (len(drive), 1))
        return _call(self._states, first, constants, drive).reshape(-1, 3, STATES)

    def voltage(self, **terms: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Return the terminal voltage and its derivatives with respect to `_TERMS`, for each sample."""
        result = _call(self._voltage, np.column_stack([terms[name] for name in _TERMS]))
        slopes = np.split(result[:, 1:], np.cumsum(list(_TERMS.values()))[:-1], axis=1)
        return result[:, 0], dict(zip(_TERMS, slopes, strict=True))


_TERMS = {"ocv_v": 1, "hysteresis_v": 1, "ohm": 1 + PAIRS, "activation_k": 2 + PAIRS, "temperature_c": 1}
_TERMS |= {"current_a": 1, "state": STATES, "diffusion": 1, "tangent": 1, "slope_ohm": 1 + PAIRS}


@cache
def _step() -> Any:
    state, by_constant, by_start, log_constant = (_symbol(name, STATES) for name in "xcsp")
    step_s, current_a, used = (_symbol(name) for name in ("step_s", "current_a", "used"))
    target = ca.vertcat(ca.repmat(current_a, PAIRS), -ca.sign(used))
    span = ca.vertcat(ca.repmat(step_s, PAIRS), ca.fabs(used))
    after = target + (state - target) * ca.exp(-span / ca.exp(log_constant))
    # No state depends on another, so both Jacobians are diagonal.
    carry, push = (ca.diag(ca.jacobian(after, of)) for of in (state, log_constant))
    return ca.Function(
        "step",
        [ca.vertcat(state, by_constant, by_start), log_constant, ca.vertcat(step_s, current_a, used)],
        # This avoids subnormals.
        [ca.vertcat(after, carry * by_constant + push, (carry * by_start + 1.0) - 1.0)],
        {"cse": True},
    )


@cache
def _voltage() -> Any:
    symbols = [_symbol(name, size) for name, size in _TERMS.items()]
    ocv_v, hysteresis_v, ohm, activation_k, temperature_c, current_a, state, diffusion, tangent, slope_ohm = (
        symbols
    )
    arrhenius = ca.exp(activation_k * (1 / (temperature_c + ZERO_CELSIUS_K) - 1 / REFERENCE_K))
    # The resistances' curves are given as their tangents, around the surface's present SoC.
    depletion = diffusion * arrhenius[PAIRS] * state[PAIRS - 1]
    drop_v = ca.dot(
        arrhenius[:-1] * (ohm - slope_ohm * (depletion - tangent)), ca.vertcat(current_a, state[:PAIRS])
    )
    voltage_v = ocv_v + hysteresis_v * arrhenius[-1] * state[PAIRS] - drop_v
    terms = ca.vertcat(*symbols)
    return ca.Function("voltage", [terms], [ca.densify(ca.vertcat(voltage_v, ca.gradient(voltage_v, terms)))])


def _call(function: Any, *arguments: Floats) -> Floats:
    """Evaluate a casadi function directly on numpy's memory.

    Converting to its matrices takes longer than the work.
    """
    buffer, evaluate = function.buffer()
    inputs = [np.ascontiguousarray(argument, float) for argument in arguments]
    result = np.empty(function.size_out(0)[::-1])
    for index, values in enumerate(inputs):
        buffer.set_arg(index, values.data)
    buffer.set_res(0, result.data)
    evaluate()
    return result
