"""A module of the converter bank: battery, interleaved legs, DC link, more legs, terminals.

On either side, a leg's current flows from its half bridge into that side's capacitor:

    L di/dt = duty v_link - v_side - R i

Each switching leg loses f v_link (1.25 Q_rr + t |i|), which is equations (27) to (30) of Corrêa, Maia and
Cardoso Filho summed, and R i² in its switches and inductor.
"""

import math

import numpy as np

from ..compiled.kernel import Record, Records, kernel, record_type
from .sections import Bank

BATTERY, TERMINAL = range(2)  # the sides
MAX_LEGS = 8
_COPIED = (
    "link_voltage_v",
    "max_current_a",
    "max_terminal_v",
    "leg_inductance_h",
    "leg_resistance_ohm",
    "terminal_capacitance_f",
    "link_capacitance_f",
    "switching_hz",
    "recovery_charge_as",
    "transition_s",
    "rate_hz",
)

# The data sheet. With n legs switching, another joins above `on_a[n]` and one leaves below `off_a[n]`.
DESIGN = record_type(**dict.fromkeys(_COPIED, float), on_a=(float, MAX_LEGS + 1), off_a=(float, MAX_LEGS + 1))

STAGE = record_type(
    leg_ohm=(float, (2, MAX_LEGS)),
    leg_a=(float, (2, MAX_LEGS)),
    side_v=(float, 2),
    link_v=float,
    legs=(np.int64, 2),
    duty=(float, (2, MAX_LEGS)),
)


def design_record(bank: Bank) -> Records:
    design = np.zeros(1, DESIGN)
    for name in _COPIED:
        design[name] = getattr(bank, name)
    design["on_a"] = math.inf
    design["on_a"][0, : len(bank.leg_on_a) + 1] = (0.0, *bank.leg_on_a)
    design["off_a"][0, 2 : len(bank.leg_off_a) + 2] = bank.leg_off_a
    return design


@kernel
def side_loss_w(design: Record, current_a: float, legs: int) -> float:
    if legs == 0:
        return 0.0
    leak_a = legs * _switching_a(design, current_a / legs)
    return leak_a * design.link_voltage_v + design.leg_resistance_ohm * current_a**2 / legs


@kernel
def _switching_a(design: Record, leg_a: float) -> float:
    """A leg's switching loss, as a current from the link."""
    return design.switching_hz * (1.25 * design.recovery_charge_as + design.transition_s * abs(leg_a))


@kernel
def average(
    design: Record, stage: Record, source: Record, terminal_v: float, string_a: float
) -> tuple[float, float]:
    """Average a period with settled loops. Returns the battery's current (NaN on collapse) and the loss."""
    if terminal_v == 0.0:  # bypassed, through the lower switches
        drop_v = design.leg_resistance_ohm * string_a / max(stage.legs[TERMINAL], 1)
        stage.side_v[TERMINAL] = -drop_v
        return 0.0, drop_v * string_a
    stage.side_v[TERMINAL] = terminal_v
    battery_a = loss_w = 0.0
    for _ in range(5):
        loss_w = side_loss_w(design, string_a, stage.legs[TERMINAL])
        loss_w += side_loss_w(design, battery_a, stage.legs[BATTERY])
        power_w = terminal_v * string_a + loss_w
        square = source.emf_v**2 - 4.0 * source.resistance_ohm * power_w
        battery_a = 2.0 * power_w / (source.emf_v + math.sqrt(square)) if square >= 0.0 else math.nan
    return battery_a, loss_w


@kernel
def tick(design: Record, stage: Record, source: Record, string_a: float) -> tuple[float, float]:
    """One sampling period, averaged over the switching. Returns the battery's current and the loss."""
    step_s = 1.0 / design.rate_hz
    drawn_a = loss_w = battery_side_a = terminal_side_a = 0.0
    for side in range(2):
        for leg in range(MAX_LEGS):
            if leg >= stage.legs[side]:  # its diodes end the current within a sample
                stage.leg_a[side, leg] = 0.0
                continue
            duty, ohm = stage.duty[side, leg], stage.leg_ohm[side, leg]
            push_v = duty * stage.link_v - stage.side_v[side]
            per_volt_a = step_s / design.leg_inductance_h
            leg_a = stage.leg_a[side, leg] = (stage.leg_a[side, leg] + push_v * per_volt_a) / (
                1.0 + ohm * per_volt_a
            )
            leak_a = _switching_a(design, leg_a) if duty > 0.0 else 0.0
            drawn_a += duty * leg_a + leak_a
            loss_w += ohm * leg_a**2 + leak_a * stage.link_v
            battery_side_a += leg_a * (side == BATTERY)
            terminal_side_a += leg_a * (side == TERMINAL)
    stage.link_v -= drawn_a * step_s / design.link_capacitance_f
    stage.side_v[TERMINAL] += (terminal_side_a - string_a) * step_s / design.terminal_capacitance_f
    if source.failed:
        return 0.0, loss_w
    # The battery's capacitor may be much faster than a sample, so it is stepped implicitly.
    hold, conductance = design.terminal_capacitance_f / step_s, 1.0 / source.resistance_ohm
    stage.side_v[BATTERY] = (hold * stage.side_v[BATTERY] + conductance * source.emf_v + battery_side_a) / (
        hold + conductance
    )
    return (source.emf_v - stage.side_v[BATTERY]) * conductance, loss_w
