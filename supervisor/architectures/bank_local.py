"""A bank module's local controller. Each side has an inner current loop and an outer voltage loop. The
battery's side regulates the module's DC link, and the other side regulates the terminals."""

import math

import numpy as np

from ...models.architectures.bank import BATTERY, MAX_LEGS, TERMINAL
from ...models.architectures.sections import Bank
from ...models.compiled.kernel import Record, Records, kernel, record_type

_GAINS = (float, 2)  # proportional, and integral for each sample
TUNING = record_type(current=_GAINS, link=_GAINS, terminal=_GAINS, equalising_ohm=float)
LOCAL = record_type(
    reference_v=float,  # 0 bypasses the module
    outer_a=(float, 2),  # the integrators, by side
    inner_v=(float, 2),
    filtered_a=(float, 2),
    legs=(np.int64, 2),
    duty=(float, (2, MAX_LEGS)),
)

_CURRENT_MARGIN_DEG, _VOLTAGE_MARGIN_DEG = 40.0, 84.4  # Table 5 of Corrêa, Maia and Cardoso Filho
_DELAY_SAMPLES = 1.5  # one to compute, and half of one for the hold
_SHED_FILTER_S = 0.005
_OVERLOAD = 1.5  # times the rating: what the legs may carry briefly, to charge or discharge a capacitor


def tune(bank: Bank) -> Records:
    """The current loop's gains are for one leg; with n legs they are an nth of that."""

    def gains(storage: float, crossover_hz: float, margin_deg: float, delay_s: float) -> tuple[float, float]:
        """A PI for the plant exp(-s delay) / (s storage)."""
        omega = math.tau * crossover_hz
        lag = math.radians(90 - margin_deg) - omega * delay_s
        return omega * storage * math.cos(lag), omega**2 * storage * math.sin(lag) / bank.rate_hz

    tuning, delay_s = np.zeros(1, TUNING), _DELAY_SAMPLES / bank.rate_hz
    tuning["current"] = gains(bank.leg_inductance_h, bank.current_loop_hz, _CURRENT_MARGIN_DEG, delay_s)
    tuning["link"] = gains(bank.link_capacitance_f, bank.link_loop_hz, _VOLTAGE_MARGIN_DEG, 0.0)
    tuning["terminal"] = gains(bank.terminal_capacitance_f, bank.terminal_loop_hz, _VOLTAGE_MARGIN_DEG, 0.0)
    tuning["equalising_ohm"] = 0.2 * bank.leg_inductance_h * bank.rate_hz  # damped despite the delay
    return tuning


@kernel
def shed(design: Record, legs: int, current_a: float) -> int:
    """How many legs should switch, given how many do."""
    while legs > 1 and (abs(current_a) < design.off_a[legs] or design.on_a[legs - 1] == math.inf):
        legs -= 1
    while abs(current_a) > design.on_a[legs]:
        legs += 1
    return legs if current_a != 0.0 else 0


@kernel
def regulate(design: Record, tuning: Record, local: Record, stage: Record) -> None:
    """One sample. It reads the stage's voltages and leg currents, and sets `local.legs` and `local.duty`."""
    error_v = local.reference_v - stage.side_v[TERMINAL]
    wanted_a = _outer(design, local, TERMINAL, tuning.terminal, error_v, 1.0, 0.0)
    terminal_a = _inner(design, tuning, local, stage, TERMINAL, wanted_a)
    if local.reference_v == 0.0:
        local.legs[BATTERY] = 0
        local.outer_a[BATTERY] = local.inner_v[BATTERY] = 0.0
        if stage.side_v[TERMINAL] < 0.02 * design.link_voltage_v:  # discharged: keep the lower switches on
            for leg in range(MAX_LEGS):
                local.duty[TERMINAL, leg] = 0.0
        return
    battery_v = max(stage.side_v[BATTERY], 1e-3)
    forward_a = stage.side_v[TERMINAL] * terminal_a / battery_v
    error_v = design.link_voltage_v - stage.link_v
    wanted_a = _outer(design, local, BATTERY, tuning.link, error_v, stage.link_v / battery_v, forward_a)
    _inner(design, tuning, local, stage, BATTERY, -wanted_a)


@kernel
def _outer(
    design: Record, local: Record, side: int, gains: Record, error_v: float, ratio: float, forward_a: float
) -> float:
    most_a = _OVERLOAD * design.max_current_a
    wanted_a = forward_a + ratio * (gains[0] * error_v + local.outer_a[side])
    if abs(wanted_a) < most_a:
        local.outer_a[side] += gains[1] * error_v
    return min(max(wanted_a, -most_a), most_a)


@kernel
def _inner(design: Record, tuning: Record, local: Record, stage: Record, side: int, wanted_a: float) -> float:
    """One loop for the legs' sum; each leg's duty is then trimmed towards the first one's current."""
    total_a = 0.0
    for leg in range(MAX_LEGS):
        total_a += stage.leg_a[side, leg]
    local.filtered_a[side] += (total_a - local.filtered_a[side]) / (1.0 + _SHED_FILTER_S * design.rate_hz)
    legs = local.legs[side] = max(shed(design, local.legs[side], local.filtered_a[side]), 1)

    error_a = (wanted_a - total_a) / legs
    bridge_v = stage.side_v[side] + tuning.current[0] * error_a + local.inner_v[side]
    if 0.0 < bridge_v < stage.link_v:
        local.inner_v[side] += tuning.current[1] * error_a
    for leg in range(legs):
        trim_v = tuning.equalising_ohm * (stage.leg_a[side, 0] - stage.leg_a[side, leg])
        local.duty[side, leg] = min(max((bridge_v + trim_v) / max(stage.link_v, 1e-3), 0.0), 1.0)
    return total_a
