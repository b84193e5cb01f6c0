"""The ways in which a caller may revise the estimates, once it has found that a reading was wrong.

Only the estimators write to their records. A fault monitor knows what they cannot, such as that a sensor
was frozen or a switch is stuck, and tells them through these functions.
"""

import math

from ..models.compiled.kernel import Record, kernel
from .correction import UNKNOWN_SOC_STD


@kernel
def withdraw_offset(total: Record, voltage_v: float) -> None:
    """A pack's offset took up this voltage from readings that have turned out to be wrong."""
    total.offset_v -= voltage_v


@kernel
def reread_offset(total: Record) -> None:
    """Take the pack's offset afresh from its next reading."""
    total.started = False


@kernel
def skip_resistance_sample(total: Record) -> None:
    """The next reading is not to be compared with earlier ones to find the pack's resistance."""
    total.anchor_s = math.inf


@kernel
def assume_connected(total: Record, connected: bool) -> None:
    total.conducting = connected


@kernel
def reread_soc(estimate: Record) -> None:
    """Find the module's SoC afresh from its next voltage reading."""
    estimate.reopenings += estimate.started
    estimate.started, estimate.restored, estimate.prior_std = False, False, UNKNOWN_SOC_STD


@kernel
def reread_temperature(estimate: Record) -> None:
    """The module's temperature has jumped, so its next reading counts almost in full."""
    estimate.temperature_variance = max(estimate.temperature_variance, 100.0)


@kernel
def enlarge_jump(total: Record, voltage_v: float) -> None:
    """The jump in this pack's voltage was larger than it seemed, by this much."""
    total.jump_v += voltage_v
    total.offset_v += voltage_v


@kernel
def clear_jump(total: Record, voltage_v: float) -> None:
    """This voltage was another pack's jump, and this pack has had none."""
    total.jump_v = 0.0
    total.offset_v += voltage_v * total.conducting


@kernel
def explain_jump(total: Record, outlook: Record, state: int, change_v: float) -> None:
    """The pack's last jump came from a module that is really in `state`, which adds `change_v`."""
    total.offset_v -= change_v
    total.before_v += change_v
    total.taken_v = 0.0
    outlook.state = state


@kernel
def forget_doubts(total: Record, link: Record) -> None:
    """Drop what only a new connection could confirm: how far the pack and the link's sensor seemed off."""
    total.stray_v = link.misread_v = 0.0
