"""The functions through which the fault monitor revises the estimates after it finds a wrong reading.

Only the estimators write to their records. The monitor knows things that they cannot know, for example that a
sensor was frozen or that a switch is stuck, and passes them on through these functions. A jump is a large,
sudden mismatch between a pack's modelled voltage and the link's (see `pack`).
"""

import math

from ..models.compiled.kernel import Record, kernel
from .correction import UNKNOWN_SOC_STD


@kernel
def withdraw_offset(total: Record, voltage_v: float) -> None:
    """Remove from a pack's offset the voltage that it absorbed from readings that turned out to be wrong."""
    total.offset_v -= voltage_v


@kernel
def reread_offset(total: Record) -> None:
    """Take the pack's offset afresh from its next reading."""
    total.started = False


@kernel
def skip_resistance_sample(total: Record) -> None:
    """Keep the next reading from being compared with earlier ones to estimate the pack's resistance."""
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
    """Give the module's next temperature reading almost full weight, because its temperature has jumped."""
    estimate.temperature_variance = max(estimate.temperature_variance, 100.0)


@kernel
def enlarge_jump(total: Record, voltage_v: float) -> None:
    """Add `voltage_v` to this pack's jump, which was larger than it first appeared."""
    total.jump_v += voltage_v
    total.offset_v += voltage_v


@kernel
def clear_jump(total: Record, voltage_v: float) -> None:
    """Cancel this pack's jump and correct its offset by `voltage_v`, because the jump was another pack's."""
    total.jump_v = 0.0
    total.offset_v += voltage_v * total.conducting


@kernel
def explain_jump(total: Record, outlook: Record, state: int, change_v: float) -> None:
    """Attribute the pack's last jump to a module that is really in `state`, and so adds `change_v`."""
    total.offset_v -= change_v
    total.before_v += change_v
    total.taken_v = 0.0
    outlook.state = state


@kernel
def clear_sensor_errors(total: Record, link: Record) -> None:
    """Clear the apparent errors of the pack and the link's sensor, which only a new connection could
    confirm.
    """
    total.stray_v = link.misread_v = 0.0
