"""The estimation of a whole pack, of the link's voltage and of the load.

The packs meet at a common node, whose voltage is the left side of

    link voltage + R_c s = sum_j d_j v_j - R i - L di/dt + offset

Here s is the sum of the packs' currents, R_c is the link's resistance, and d_j and v_j are the state and the
voltage of module j. Recursive least squares (RLS) finds R, the pack's resistance outside its modules. The
offset is a fast filter on the remaining mismatch, which comes from sensor errors and from errors in the
modules' estimates. The offset makes the controller's predictions unbiased.

The innovation is the mismatch of a new reading beyond the offset. A pack is heard in a step in which it
reports its current. An anchor is the earlier reading with which the RLS compares a new one. Throughout the
package, a record named `total` is a `PACK_ESTIMATE` record.
"""

import math

import numpy as np

from ..models.compiled.kernel import Record, Records, kernel, record_type
from . import current_sensor
from .current_sensor import LINK_NOISE
from .rls import EXCITATION_C, rls_update

PACK_ESTIMATE = record_type(
    started=np.bool_,
    conducting=np.bool_,
    unheard_s=float,  # the time since the pack last reported its current
    current_a=float,  # the last current that it reported
    change_a=float,  # the change of that current over the last step
    heard_twice=np.bool_,  # whether the pack was heard at both ends of that step
    resistance_ohm=float,  # R, outside the modules
    offset_v=float,
    # Sums over the modules.
    modules_v=float,  # the inserted modules' voltage at `current_a`
    modules_ohm=float,  # the inserted modules' R0
    switched_v=float,  # the voltage that the last change of config added
    smallest_v=float,  # the OCV of the smallest module, inserted or not
    largest_v=float,
    all_v=float,  # the voltage of all modules at zero current
    # The fields that `offsets` writes.
    own_v=float,  # the persistent part of the offset that the other packs do not have
    stray_v=float,  # the part of the offset that nothing explained when the pack was last connected
    compared_v=float,  # `all_v` at that time
    # The comparison with the link. A mismatch that is too large for noise is accepted only when a second
    # reading shows it too.
    doubted=np.bool_,  # whether such a mismatch is waiting for its second reading
    usual_v=float,  # the node's voltage at the last accepted reading, plus the voltage switched since
    usual_a=float,  # the pack's current at that reading
    jump_v=float,  # the large mismatch that the offset accepted in this step
    innovation_v=float,  # the error that is attributed to the unread modules that have just switched
    left_v=float,  # the part of the last mismatch that the offset has not absorbed yet
    taken_v=float,  # all that the offset absorbed from this step's reading
    noise_v=float,  # the mean size of the innovation
    unsure_v=float,  # the error that recent switches may have added to the modelled voltage
    ringing_v=float,  # a bound on the voltage over the pack's inductance
    ringing_decay=float,  # the fraction of that bound which is left after one step
    settled_a=float,  # the current at which the offset is valid
    before_v=float,  # `modules_v` at the last comparison with the link; likewise the next two fields
    before_ohm=float,
    before_a=float,
    # The pack's sub-cell stage, whose voltage is included in `modules_v`.
    sub_cell=np.int8,
    sub_cell_v=float,
    sub_cell_unread_s=float,
    # Copies from the pack's reading (see `readings.PACK_READING`).
    lone=np.bool_,
    unread=np.bool_,
    # Whether the reading was fresh in this step and the last, so that the modules' estimates are up to date.
    fresh=np.bool_,
    was_fresh=np.bool_,
    undated=np.bool_,
    guessed_v=float,
    age_s=float,
    soc_guessed=np.bool_,  # the link's voltage has given a good guess at the SoC of its unread modules
    checks=np.int64,  # the number of link readings with which the pack has been compared
    # The RLS for R, and its anchor: the anchor's age, its current and its voltage drop.
    rls_covariance=(float, 3),
    anchor_s=float,
    anchor_a=float,
    anchor_v=float,
    **current_sensor.FIELDS,
)

LINK_ESTIMATE = record_type(
    started=np.bool_,
    voltage_v=float,
    rejected=np.bool_,  # whether the link's sensor contradicts every pack
    rejected_v=float,  # the size of that contradiction
    misread_v=float,  # the apparent error of the sensor while its readings are still accepted
    under_v=float,  # how far the true voltage may be above `voltage_v` because of a sensor error
    load_a=float,
    restless_a2=float,  # the mean square of the load's change in a step
    before_v=float,  # `voltage_v` in the previous step
    lag=float,  # the fraction of a voltage step that the capacitor has yet to follow after one period
)

MISSED_PERIODS = 3.5  # After this many periods without a report, a pack is assumed to keep its last current.
IDLE_C = 0.05  # A smaller current, in C, may be only the sensor's offset and noise.
UNREAD_S = 2.0  # After this long without a reading, a module learns its voltage from the pack's.
LEARNT_FRACTION = 0.7  # Such modules absorb this fraction of `innovation_v`.
_OFFSET_S = 0.04  # the time constant of the offset's filter
# The filter's gain is capped. At a gain of 1, packs with half the expected resistance would oscillate against
# each other.
_HIGHEST_GAIN = 0.6
_ANCHOR_S = 5.0  # the greatest age of an anchor
_MODEL_TOLERANCE = 0.03  # the relative error that a pack's modelled voltage may have
_UNREAD_TOLERANCE = 0.2  # the same while its modules are unread
_RESISTANCE_RANGE = (0.4, 2.5)  # the lowest and the highest factor by which its resistance may be wrong
_POLARISATION_S = 5.0  # the time constant assumed for polarisation that the model misses
_NOISE_GAIN = 0.05  # the gain of the running mean `noise_v`


@kernel
def terminal_voltage(pack: Record, estimate: Record, step_s: float) -> float:
    """Return the modelled voltage at the pack's terminals, without the offset."""
    total_ohm = total_resistance(estimate, estimate.modules_ohm)
    lag = min(math.exp(-step_s * total_ohm / pack.inductance_h), 0.99) if step_s > 0.0 else 0.0
    inductive_v = total_ohm * lag / (1.0 - lag) * estimate.change_a
    return estimate.modules_v - estimate.resistance_ohm * estimate.current_a - inductive_v


@kernel
def follow_ringing(pack: Record, link: Record, estimate: Record, pack_count: int, step_s: float) -> None:
    """Update the bound on the voltage over the pack's inductance.

    The inductance rings with the pack's part of the link's capacitor. Readings once a period cannot follow
    that ringing, so its voltage is only bounded, from the steps of current that came with it.
    """
    inductance_h = pack.inductance_h + pack_count * link.inductance_h
    if inductance_h > 0.0 and step_s > 0.0:
        decay = math.exp(-step_s * total_resistance(estimate, estimate.modules_ohm) / (2.0 * inductance_h))
        estimate.ringing_decay = decay
        ohm = max(2.0 * math.sqrt(inductance_h * pack_count / link.capacitance_f), inductance_h / step_s)
        estimate.ringing_v = decay * max(estimate.ringing_v, ohm * abs(estimate.change_a))


@kernel
def total_resistance(estimate: Record, modules_ohm: float) -> float:
    """Return the pack's whole resistance for a given resistance of its modules. It is always positive."""
    return max(estimate.resistance_ohm + modules_ohm, 0.3 * modules_ohm, 1e-6)


@kernel
def follow_sub_cell(sub_cell: Record, estimate: Record, reading: Record, step_s: float) -> None:
    """Count the sub-cell stage's charge between its readings, and add its voltage to the modules' voltage."""
    if math.isnan(reading.sub_cell_v):
        estimate.sub_cell_v -= reading.sub_cell * estimate.current_a * step_s / sub_cell.capacitance_f
        estimate.sub_cell_unread_s += step_s
    else:
        estimate.sub_cell_v, estimate.sub_cell_unread_s = reading.sub_cell_v, 0.0
    estimate.sub_cell_v = max(estimate.sub_cell_v, 0.0)
    estimate.modules_v += reading.sub_cell * estimate.sub_cell_v
    estimate.switched_v += (reading.sub_cell - estimate.sub_cell) * estimate.sub_cell_v
    estimate.sub_cell = reading.sub_cell


@kernel
def _model_tolerance(estimate: Record) -> float:
    return _UNREAD_TOLERANCE if estimate.unread else _MODEL_TOLERANCE


@kernel
def switching_error_v(estimate: Record) -> float:
    """Return the possible error of the modelled voltage step of the last change of config."""
    return (0.15 if estimate.unread else 0.02) * abs(estimate.switched_v)


@kernel
def _beyond_model(estimate: Record, error_v: float, step_s: float) -> float:
    """Return the part of an error that a wrong resistance, polarisation or a switched module cannot explain.

    A wrong resistance changes the size of the voltage's response to a current, but never its sign. A stuck
    switch changes the sign, because it moves the pack's current and the link's voltage in the same direction.
    """
    total_ohm = total_resistance(estimate, estimate.modules_ohm)
    drop_v = total_ohm * (estimate.current_a - estimate.settled_a)
    doubt = 0.1 + 7.0 * math.sqrt(estimate.rls_covariance[0]) if estimate.fresh else math.inf
    ends_v = (
        min(1.0 - _RESISTANCE_RANGE[0], doubt) * drop_v,
        max(1.0 - _RESISTANCE_RANGE[1], -doubt) * drop_v,
    )
    drift_v = total_ohm * abs(estimate.current_a) * step_s / (step_s + _POLARISATION_S)
    slack_v = drift_v + estimate.unsure_v + estimate.ringing_v + 4.0 * estimate.noise_v
    return max(error_v - max(ends_v), min(ends_v) - error_v, 0.0) - slack_v


@kernel
def contradicts(pack: Record, estimate: Record, node_v: float, alone: bool, step_s: float) -> bool:
    """Return whether a connected pack's model puts the node's voltage far from `node_v`.

    A pack that is `alone` has a wider tolerance, because it may have a stuck switch. Two packs are assumed
    not to get stuck switches at the same moment.
    """
    model_v = terminal_voltage(pack, estimate, step_s)
    gap_v = node_v - model_v
    spare_v = max(0.4 * estimate.smallest_v, 0.1 * estimate.largest_v)
    ohmic_v = total_resistance(estimate, estimate.modules_ohm) * abs(estimate.current_a)
    ohmic_v *= 0.5 if estimate.fresh else 2.0
    # A low first reading does not get the wider tolerance, because accepting it would raise the link.
    if alone and estimate.lone and (estimate.checks >= 2 or gap_v > 0.0):
        spare_v = 1.3 * estimate.largest_v
    if abs(gap_v) > _model_tolerance(estimate) * abs(model_v) + ohmic_v + spare_v + estimate.ringing_v:
        return not estimate.unread or estimate.checks < 2 or abs(gap_v - estimate.offset_v) > spare_v
    if estimate.checks < 2:
        return False
    # The offset itself may be wrong, so a reading that agrees with the model without the offset is accepted.
    beyond_v = min(_beyond_model(estimate, gap_v - estimate.offset_v, step_s), abs(gap_v))
    return beyond_v > 0.02 * abs(model_v) + spare_v + 0.1 * estimate.unread * abs(estimate.switched_v)


@kernel
def observe_pack(pack: Record, estimate: Record, confirmed: bool, node_v: float, step_s: float) -> None:
    """Compare an enabled pack that has reported with the voltage at the packs' common node.

    This decides whether the pack is conducting, and updates its offset and its resistance.
    """
    if estimate.started and estimate.conducting and not estimate.fresh:
        _follow_modules(pack, estimate, node_v, step_s)
    estimate.before_v, estimate.before_ohm = estimate.modules_v, estimate.modules_ohm
    estimate.before_a, estimate.taken_v = estimate.current_a, 0.0
    gap_v = node_v - terminal_voltage(pack, estimate, step_s)
    connected = confirmed or abs(estimate.current_a) > IDLE_C * pack.capacity_ah
    open_v = _model_tolerance(estimate) * max(node_v, estimate.modules_v) + 0.4 * estimate.smallest_v
    if (
        not connected
        and abs(gap_v) > open_v + 1.3 * estimate.largest_v * estimate.conducting * estimate.started
    ):
        estimate.conducting = False
        estimate.offset_v = 0.0
    elif connected or not estimate.started:
        estimate.started &= estimate.conducting
        estimate.conducting = True
    if not estimate.conducting:
        estimate.anchor_s = math.inf
        estimate.started = True
        return

    gain = min(step_s / (step_s + _OFFSET_S), _HIGHEST_GAIN)
    innovation_v = gap_v - estimate.offset_v
    estimate.unsure_v += switching_error_v(estimate)
    estimate.usual_v += estimate.switched_v
    least_v = max(0.4 * estimate.smallest_v, 0.004 * node_v)
    usual = _beyond_model(estimate, innovation_v, step_s) <= least_v
    usual &= abs(innovation_v) <= least_v or not _drives_the_link(estimate, node_v)
    if not estimate.started or (estimate.checks < 2 and not usual):  # The first reading may have been wrong.
        estimate.offset_v, estimate.started, estimate.doubted, gain = gap_v, True, False, 1.0
        estimate.anchor_s, estimate.noise_v = math.inf, 0.001 * abs(node_v)
        _identify(pack, estimate, gap_v, node_v, step_s)
    elif usual:
        estimate.doubted, most_v = False, 0.002 * node_v + 0.05 * estimate.smallest_v
        estimate.innovation_v = _switching_fraction(estimate) * (innovation_v - estimate.left_v)
        innovation_v -= LEARNT_FRACTION * estimate.innovation_v
        gap_v -= LEARNT_FRACTION * estimate.innovation_v
        estimate.noise_v += _NOISE_GAIN * (min(abs(innovation_v), most_v) - estimate.noise_v)
        innovation_v += _identify(pack, estimate, gap_v, node_v, step_s)
        estimate.taken_v = gain * innovation_v * least_v**2 / (least_v**2 + estimate.ringing_v**2 + 1e-12)
        estimate.offset_v += estimate.taken_v
    elif estimate.doubted:
        estimate.doubted, estimate.anchor_s, gain = False, math.inf, 1.0
        estimate.jump_v = estimate.taken_v = innovation_v
        estimate.offset_v = gap_v
    else:
        estimate.doubted, gain = True, 0.0
    estimate.left_v = 0.0 if estimate.doubted else gap_v - estimate.offset_v
    if not estimate.doubted:
        estimate.usual_v, estimate.usual_a = node_v, estimate.current_a
    estimate.settled_a += gain * (estimate.current_a - estimate.settled_a)
    estimate.unsure_v *= 1.0 - min(gain, 0.5)


@kernel
def _drives_the_link(estimate: Record, node_v: float) -> bool:
    """Return whether the pack's current and voltage have moved the same way, which suggests a stuck switch.

    This test works even where the current is so large that a wrong resistance could explain the mismatch.
    """
    change_a = estimate.current_a - estimate.usual_a
    if estimate.unread or abs(change_a) < abs(estimate.usual_a):
        return False
    relaxed_v = 0.3 * estimate.modules_ohm * abs(estimate.usual_a)
    slack_v = relaxed_v + estimate.unsure_v + estimate.ringing_v + 4.0 * estimate.noise_v
    return (node_v - estimate.usual_v) * math.copysign(1.0, change_a) > slack_v


@kernel
def _switching_fraction(estimate: Record) -> float:
    """Return the fraction of a new mismatch that is due to switched modules, not noise or resistance."""
    own_v = (0.02 if estimate.unread else 0.003) * estimate.guessed_v
    ohmic_v = 0.2 * total_resistance(estimate, estimate.modules_ohm) * estimate.change_a
    return own_v**2 / (own_v**2 + ohmic_v**2 + estimate.ringing_v**2 + 4.0 * estimate.noise_v**2 + 1e-12)


@kernel
def _follow_modules(pack: Record, estimate: Record, node_v: float, step_s: float) -> None:
    """Avoid counting an error twice when the modules' estimates have just been revised.

    The pack's resistance and offset may have been compensating for the error that the modules have now
    corrected. That compensation is removed.
    """
    fraction = estimate.switched_v / estimate.before_v if estimate.before_v > estimate.largest_v else math.inf
    learnt_ohm = estimate.modules_ohm - estimate.before_ohm * (1.0 + fraction)
    extra_ohm = estimate.resistance_ohm - pack.resistance_ohm
    given_ohm = 0.0
    if abs(fraction) < 0.2 and abs(learnt_ohm) > 0.03 * estimate.modules_ohm:
        given_ohm = min(max(learnt_ohm, min(extra_ohm, 0.0)), max(extra_ohm, 0.0))
        estimate.resistance_ohm -= given_ohm

    revised_v = estimate.modules_v - estimate.before_v - estimate.switched_v + given_ohm * estimate.current_a
    revised_v += estimate.before_ohm * (estimate.current_a - estimate.before_a)
    if abs(revised_v) > 0.002 * node_v:
        innovation_v = node_v - terminal_voltage(pack, estimate, step_s) - estimate.offset_v
        estimate.offset_v += min(max(innovation_v, min(-revised_v, 0.0)), max(-revised_v, 0.0))
        estimate.anchor_s = math.inf


@kernel
def _identify(pack: Record, estimate: Record, gap_v: float, node_v: float, step_s: float) -> float:
    """Fit the pack's resistance to the change since the anchor. Returns what the fit adds to the mismatch."""
    drop_v = estimate.resistance_ohm * estimate.current_a - gap_v
    added_v = 0.0
    if estimate.anchor_s <= _ANCHOR_S + step_s:
        change_a = estimate.current_a - estimate.anchor_a
        if abs(change_a) < EXCITATION_C * pack.capacity_ah or estimate.undated:
            return 0.0
        scale_ohm = pack.resistance_ohm + estimate.modules_ohm
        error_v = drop_v - estimate.anchor_v - estimate.resistance_ohm * change_a
        variance = 2.0 * (LINK_NOISE * node_v) ** 2 + (0.02 * scale_ohm * change_a) ** 2
        variance += (
            2.0 * estimate.noise_v**2 + (0.3 * estimate.unsure_v) ** 2 + (0.01 * estimate.guessed_v) ** 2
        )
        variance += estimate.ringing_v**2
        found, _ = rls_update(estimate.rls_covariance, scale_ohm * change_a, 0.0, error_v, variance, 0.3**2)
        resistance_ohm = max(estimate.resistance_ohm + found * scale_ohm, -0.6 * estimate.modules_ohm)
        # Adjust the offset so that the model's voltage at the anchor's current does not change.
        estimate.offset_v += (resistance_ohm - estimate.resistance_ohm) * estimate.anchor_a
        added_v = (resistance_ohm - estimate.resistance_ohm) * change_a
        estimate.resistance_ohm = resistance_ohm
    estimate.anchor_s = 0.0
    estimate.anchor_a = estimate.current_a
    estimate.anchor_v = drop_v
    return added_v


@kernel
def observe_load(link: Record, estimate: Record, packs: Records, node_v: float, step_s: float) -> None:
    """Estimate the load as the sum of the packs' currents, minus the current that flows into the capacitor.

    There are three guesses at the current of a pack that has not reported: its last current, the current that
    its last config gives at `node_v`, and the current that leaves the load unchanged. Each guess can be far
    wrong, so their median is used.
    """
    change_v, estimate.before_v = estimate.voltage_v - estimate.before_v, estimate.voltage_v
    total_a = conductance = drawn_a = 0.0
    for pack in packs:
        if pack.doubted and pack.conducting and pack.unheard_s == 0.0:
            return
        total_a += pack.current_a
        if pack.conducting:
            ohm = total_resistance(pack, pack.modules_ohm)
            conductance += 1.0 / ohm
            if 0.0 < pack.unheard_s < MISSED_PERIODS * step_s:
                drawn_a += (
                    pack.modules_v + pack.offset_v - pack.resistance_ohm * pack.current_a - node_v
                ) / ohm
    kept_a = estimate.load_a - total_a
    total_a += kept_a if math.isnan(drawn_a) else min(max(kept_a, min(drawn_a, 0.0)), max(drawn_a, 0.0))
    conductance /= 1.0 + conductance * link.resistance_ohm
    lag = math.exp(-step_s * conductance / link.capacitance_f)
    if not estimate.started or lag >= 1.0:
        estimate.load_a, estimate.lag = total_a, 0.0
        return
    # The capacitor's current follows from the voltage's change, since both decay by `lag` in a step.
    load_a = total_a - conductance * change_v * lag / (1.0 - lag)
    estimate.load_a += (load_a - estimate.load_a) * (1.0 - lag)
    estimate.lag = lag
