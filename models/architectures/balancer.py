"""The inductive balancer: a half bridge across two modules, and an inductor to the point between them.

Positive current moves charge from the upper module to the lower. Only the giving module's switch is
modulated; while it is off, the other's diode conducts until the current has died:

    on     L di/dt =  V_giver - R i
    off    L di/dt = -V_taker - V_diode - R i

The switching loss is modelled as a small extra current through both modules.
"""

import math

import numpy as np

from ..compiled.kernel import Record, Records, kernel, record_type
from .sections import Balancer

_COPIED = ("inductance_h", "resistance_ohm", "diode_v", "transition_s", "rate_hz")

CONVERTER = record_type(
    **dict.fromkeys(_COPIED, float),
    upper=np.int64,  # the lower module is the next one
    current_a=float,  # in the inductor, at the end of a switching period
    peak_a=float,  # in the last switching period
    # Means, which `switch` and `average` add to.
    mean_a=float,
    upper_a=float,
    lower_a=float,
    loss_w=float,
)


def new_converters(balancer: Balancer, modules: int) -> Records:
    uppers = balancer.uppers(modules)
    converters = np.zeros(len(uppers), CONVERTER)
    converters["upper"] = uppers
    for name in _COPIED:
        converters[name] = getattr(balancer, name)
    return converters


@kernel
def switch(converter: Record, upper_v: float, lower_v: float, duty: float, weight: float) -> float:
    """One switching period. A negative `duty` is the lower switch's. Returns the mean current."""
    sign = math.copysign(1.0, converter.current_a if converter.current_a != 0.0 else duty)
    giver_v, taker_v = (upper_v, lower_v) if sign > 0.0 else (lower_v, upper_v)
    on, start_a = max(sign * duty, 0.0), abs(converter.current_a)
    per_volt_a = 1.0 / (converter.inductance_h * converter.rate_hz)
    damping = converter.resistance_ohm * per_volt_a / 2.0  # the trapezoidal rule, for the resistor

    peak_a = (start_a * (1.0 - damping * on) + giver_v * per_volt_a * on) / (1.0 + damping * on)
    fall_a = (taker_v + converter.diode_v) * per_volt_a
    off = min(1.0 - on, peak_a / (fall_a + damping * peak_a))
    end_a = (peak_a * (1.0 - damping * off) - fall_a * off) / (1.0 + damping * off)
    given_a, taken_a = on * (start_a + peak_a) / 2.0, off * (peak_a + end_a) / 2.0

    converter.current_a, converter.peak_a = sign * end_a if end_a > 1e-9 else 0.0, sign * peak_a
    heat_w = given_a * (start_a + peak_a) / 2.0 + taken_a * (peak_a + end_a) / 2.0
    heat_w = converter.resistance_ohm * heat_w + converter.diode_v * taken_a
    switched_a = (start_a + peak_a) / 2.0 if on > 0.0 else 0.0
    _book(converter, sign, given_a, taken_a, switched_a, upper_v + lower_v, heat_w, weight)
    return sign * (given_a + taken_a)


@kernel
def average(converter: Record, upper_v: float, lower_v: float, current_a: float) -> None:
    """Average a period at a steady current. Volt-second balance divides it between the two modules."""
    sign, size_a = math.copysign(1.0, current_a), abs(current_a)
    giver_v, taker_v = (upper_v, lower_v) if sign > 0.0 else (lower_v, upper_v)
    drop_v = converter.resistance_ohm * size_a
    given_a = size_a * min(
        (taker_v + converter.diode_v + drop_v) / (giver_v + taker_v + converter.diode_v), 1.0
    )
    heat_w = drop_v * size_a + converter.diode_v * (size_a - given_a)
    converter.current_a = current_a
    _book(converter, sign, given_a, size_a - given_a, size_a, upper_v + lower_v, heat_w, 1.0)


@kernel
def _book(
    converter: Record,
    sign: float,
    given_a: float,
    taken_a: float,
    switched_a: float,
    across_v: float,
    heat_w: float,
    weight: float,
) -> None:
    through_a = switched_a * converter.transition_s * converter.rate_hz
    converter.mean_a += weight * sign * (given_a + taken_a)
    converter.upper_a += weight * (through_a + (given_a if sign > 0.0 else -taken_a))
    converter.lower_a += weight * (through_a + (-taken_a if sign > 0.0 else given_a))
    converter.loss_w += weight * (heat_w + through_a * across_v)
