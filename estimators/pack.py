"""What is estimated about a whole pack, and about the link and its load.

    link voltage + R_c s = sum_j d_j v_j - R i - L di/dt + offset

RLS finds R, the resistance outside the modules. The offset is a fast filter on what is left: sensor
errors, and whatever the modules' estimates miss. It makes the controller's predictions unbiased.
"""

import math

import numpy as np

from ..models.compiled.kernel import Record, Records, kernel, record_type
from . import current_sensor
from .rls import rls_update

PACK_ESTIMATE = record_type(
    started=np.bool_,
    conducting=np.bool_,
    unheard_s=float,
    current_a=float,  # the last one heard
    change_a=float,  # over the last step,
    heard_twice=np.bool_,  # and whether both its ends were heard
    resistance_ohm=float,
    offset_v=float,
    # Of the inserted modules, at `current_a`.
    modules_v=float,
    modules_ohm=float,
    switched_v=float,  # what the last change of config added
    smallest_v=float,  # of any module
    largest_v=float,
    all_v=float,  # of all its modules, without current
    # From `offsets`.
    own_v=float,  # the lasting part of the offset that the other packs do not have
    stray_v=float,  # the part that nothing explains,
    compared_v=float,  # and `all_v`, when it was last connected
    # A mismatch too large for noise is believed at its second reading.
    doubted=np.bool_,
    usual_v=float,  # the node's voltage at the last reading that was not doubted, and what was switched since
    usual_a=float,
    jump_v=float,  # what the offset then took up, in this step
    innovation_v=float,  # what is to be put down to the unread modules that were just switched
    left_v=float,  # of the last mismatch, for the offset to take up yet
    taken_v=float,  # all that the offset took up from this step's reading
    noise_v=float,  # the mean size of the innovation
    unsure_v=float,  # what recent switches may have added, beyond the model
    ringing_v=float,  # and what its inductance may
    ringing_decay=float,  # the share of that which is left after one step
    settled_a=float,  # the current that the offset is right for
    before_v=float,  # `modules_v`, `modules_ohm` and the current, when last compared with the link
    before_ohm=float,
    before_a=float,
    # Of its sub-cell stage, whose voltage is a part of `modules_v`.
    sub_cell=np.int8,
    sub_cell_v=float,
    sub_cell_unread_s=float,
    # As in its reading.
    lone=np.bool_,
    unread=np.bool_,
    fresh=np.bool_,  # in this step and the last, so that the modules have had no time to fall behind
    was_fresh=np.bool_,
    undated=np.bool_,
    guessed_v=float,
    age_s=float,
    soc_guessed=np.bool_,  # the link's voltage has given a good guess at the SoC of its unread modules
    checks=np.int64,  # the readings of the link that it has been compared with
    rls_covariance=(float, 3),
    anchor_s=float,
    anchor_a=float,
    anchor_v=float,
    **current_sensor.FIELDS,
)

LINK_ESTIMATE = record_type(
    started=np.bool_,
    voltage_v=float,
    rejected=np.bool_,  # the sensor is at odds with every pack
    rejected_v=float,  # by this much
    misread_v=float,  # what the sensor seems to be off by, though it is believed
    under_v=float,  # how far the link may be above `voltage_v` for that
    load_a=float,
    restless_a2=float,  # the mean square of the load's steps
    before_v=float,
    lag=float,  # the share of a step in voltage that the capacitor has yet to follow after one period
)

MISSED_PERIODS = 3.5  # a pack that has been silent for longer is left as it is, and taken to carry on
IDLE_C = 0.05  # a current below this may be the sensor's offset and noise alone
UNREAD_S = 2.0  # after this long without a reading, a module learns its voltage from the pack's,
LEARNT_SHARE = 0.7  # by this share of `innovation_v`
_OFFSET_S = 0.04
_HIGHEST_GAIN = 0.6  # at 1, packs with half the resistance expected would swing against each other
_EXCITATION_C = 0.1
_ANCHOR_S = 5.0
_SENSOR_SHARE = 2e-4  # the link voltage's noise
_MODEL_SHARE, _UNREAD_SHARE = 0.03, 0.2  # how wrong a pack's voltage can be, with module readings and without
_RESISTANCE_RANGE = (0.4, 2.5)  # and its resistance, as factors
_POLARISATION_S = 5.0
_NOISE_GAIN = 0.05


@kernel
def terminal_voltage(pack: Record, estimate: Record, step_s: float) -> float:
    """The voltage that the model gives the pack's terminals, without the offset."""
    total_ohm = total_resistance(estimate, estimate.modules_ohm)
    lag = min(math.exp(-step_s * total_ohm / pack.inductance_h), 0.99) if step_s > 0.0 else 0.0
    inductive_v = total_ohm * lag / (1.0 - lag) * estimate.change_a
    return estimate.modules_v - estimate.resistance_ohm * estimate.current_a - inductive_v


@kernel
def follow_ringing(pack: Record, link: Record, estimate: Record, sharing: int, step_s: float) -> None:
    """A pack's inductance rings with its share of the link's capacitor. Readings once a period cannot follow
    the voltage across that inductance, so it is only bounded, by the steps of current that came with it."""
    inductance_h = pack.inductance_h + sharing * link.inductance_h
    if inductance_h > 0.0 and step_s > 0.0:
        decay = math.exp(-step_s * total_resistance(estimate, estimate.modules_ohm) / (2.0 * inductance_h))
        estimate.ringing_decay = decay
        ohm = max(2.0 * math.sqrt(inductance_h * sharing / link.capacitance_f), inductance_h / step_s)
        estimate.ringing_v = decay * max(estimate.ringing_v, ohm * abs(estimate.change_a))


@kernel
def total_resistance(estimate: Record, modules_ohm: float) -> float:
    return max(estimate.resistance_ohm + modules_ohm, 0.3 * modules_ohm, 1e-6)


@kernel
def follow_sub_cell(stage: Record, estimate: Record, reading: Record, step_s: float) -> None:
    """Count the stage's charge between its readings, and add its voltage to that of the modules."""
    if math.isnan(reading.sub_cell_v):
        estimate.sub_cell_v -= reading.sub_cell * estimate.current_a * step_s / stage.capacitance_f
        estimate.sub_cell_unread_s += step_s
    else:
        estimate.sub_cell_v, estimate.sub_cell_unread_s = reading.sub_cell_v, 0.0
    estimate.sub_cell_v = max(estimate.sub_cell_v, 0.0)
    estimate.modules_v += reading.sub_cell * estimate.sub_cell_v
    estimate.switched_v += (reading.sub_cell - estimate.sub_cell) * estimate.sub_cell_v
    estimate.sub_cell = reading.sub_cell


@kernel
def _model_share(estimate: Record) -> float:
    return _UNREAD_SHARE if estimate.unread else _MODEL_SHARE


@kernel
def switching_error_v(estimate: Record) -> float:
    """How wrong the step in voltage may be that the model gives the last change of config."""
    return (0.15 if estimate.unread else 0.02) * abs(estimate.switched_v)


@kernel
def _beyond_model(estimate: Record, error_v: float, step_s: float) -> float:
    """The part of an error that no wrong resistance explains, nor polarisation, nor a switched module.

    A wrong resistance changes the size of the voltage's reply to a current, but never its sign. A stuck
    switch does, as it moves the pack's current and the link's voltage the same way.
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
    """Whether a connected pack puts the node's voltage far from `node_v`. A pack `alone` may have a
    stuck switch, which two packs do not have at the same moment."""
    model_v = terminal_voltage(pack, estimate, step_s)
    gap_v = node_v - model_v
    spare_v = max(0.4 * estimate.smallest_v, 0.1 * estimate.largest_v)
    ohmic_v = total_resistance(estimate, estimate.modules_ohm) * abs(estimate.current_a)
    ohmic_v *= 0.5 if estimate.fresh else 2.0
    if (
        alone and estimate.lone and (estimate.checks >= 2 or gap_v > 0.0)
    ):  # to believe a low first reading would raise the link
        spare_v = 1.3 * estimate.largest_v
    if abs(gap_v) > _model_share(estimate) * abs(model_v) + ohmic_v + spare_v + estimate.ringing_v:
        return not estimate.unread or estimate.checks < 2 or abs(gap_v - estimate.offset_v) > spare_v
    if estimate.checks < 2:
        return False
    # The offset may be what is wrong, so agreeing with the bare model is enough.
    beyond_v = min(_beyond_model(estimate, gap_v - estimate.offset_v, step_s), abs(gap_v))
    return beyond_v > 0.02 * abs(model_v) + spare_v + 0.1 * estimate.unread * abs(estimate.switched_v)


@kernel
def observe_pack(pack: Record, estimate: Record, confirmed: bool, node_v: float, step_s: float) -> None:
    """Compare an enabled pack that has reported with the voltage at the packs' common node."""
    if estimate.started and estimate.conducting and not estimate.fresh:
        _follow_modules(pack, estimate, node_v, step_s)
    estimate.before_v, estimate.before_ohm = estimate.modules_v, estimate.modules_ohm
    estimate.before_a, estimate.taken_v = estimate.current_a, 0.0
    gap_v = node_v - terminal_voltage(pack, estimate, step_s)
    connected = confirmed or abs(estimate.current_a) > IDLE_C * pack.capacity_ah
    open_v = _model_share(estimate) * max(node_v, estimate.modules_v) + 0.4 * estimate.smallest_v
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
    if not estimate.started or (estimate.checks < 2 and not usual):  # the first reading may have been wrong
        estimate.offset_v, estimate.started, estimate.doubted, gain = gap_v, True, False, 1.0
        estimate.anchor_s, estimate.noise_v = math.inf, 0.001 * abs(node_v)
        _identify(pack, estimate, gap_v, node_v, step_s)
    elif usual:
        estimate.doubted, most_v = False, 0.002 * node_v + 0.05 * estimate.smallest_v
        estimate.innovation_v = _share_of_switching(estimate) * (innovation_v - estimate.left_v)
        innovation_v -= LEARNT_SHARE * estimate.innovation_v
        gap_v -= LEARNT_SHARE * estimate.innovation_v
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
    """Whether the pack's current and its voltage have both risen, or both fallen, as they do when a switch is
    stuck. This shows even where the current is so large that a wrong resistance could explain the rest."""
    change_a = estimate.current_a - estimate.usual_a
    if estimate.unread or abs(change_a) < abs(estimate.usual_a):
        return False
    relaxed_v = 0.3 * estimate.modules_ohm * abs(estimate.usual_a)
    slack_v = relaxed_v + estimate.unsure_v + estimate.ringing_v + 4.0 * estimate.noise_v
    return (node_v - estimate.usual_v) * math.copysign(1.0, change_a) > slack_v


@kernel
def _share_of_switching(estimate: Record) -> float:
    """The share of a new mismatch that is due to the switched modules, and not to noise or resistance."""
    own_v = (0.02 if estimate.unread else 0.003) * estimate.guessed_v
    ohmic_v = 0.2 * total_resistance(estimate, estimate.modules_ohm) * estimate.change_a
    return own_v**2 / (own_v**2 + ohmic_v**2 + estimate.ringing_v**2 + 4.0 * estimate.noise_v**2 + 1e-12)


@kernel
def _follow_modules(pack: Record, estimate: Record, node_v: float, step_s: float) -> None:
    """Where the modules' estimates have just learnt what the pack's had made up for, give it back."""
    share = estimate.switched_v / estimate.before_v if estimate.before_v > estimate.largest_v else math.inf
    learnt_ohm = estimate.modules_ohm - estimate.before_ohm * (1.0 + share)
    extra_ohm = estimate.resistance_ohm - pack.resistance_ohm
    given_ohm = 0.0
    if abs(share) < 0.2 and abs(learnt_ohm) > 0.03 * estimate.modules_ohm:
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
    """Fit the resistance to the change since an earlier reading. Returns what that adds to the gap."""
    drop_v = estimate.resistance_ohm * estimate.current_a - gap_v
    added_v = 0.0
    if estimate.anchor_s <= _ANCHOR_S + step_s:
        change_a = estimate.current_a - estimate.anchor_a
        if abs(change_a) < _EXCITATION_C * pack.capacity_ah or estimate.undated:
            return 0.0
        scale_ohm = pack.resistance_ohm + estimate.modules_ohm
        error_v = drop_v - estimate.anchor_v - estimate.resistance_ohm * change_a
        variance = 2.0 * (_SENSOR_SHARE * node_v) ** 2 + (0.02 * scale_ohm * change_a) ** 2
        variance += (
            2.0 * estimate.noise_v**2 + (0.3 * estimate.unsure_v) ** 2 + (0.01 * estimate.guessed_v) ** 2
        )
        variance += estimate.ringing_v**2
        found, _ = rls_update(estimate.rls_covariance, scale_ohm * change_a, 0.0, error_v, variance, 0.3**2)
        resistance_ohm = max(estimate.resistance_ohm + found * scale_ohm, -0.6 * estimate.modules_ohm)
        # The offset was right for the anchor's current, and stays so.
        estimate.offset_v += (resistance_ohm - estimate.resistance_ohm) * estimate.anchor_a
        added_v = (resistance_ohm - estimate.resistance_ohm) * change_a
        estimate.resistance_ohm = resistance_ohm
    estimate.anchor_s = 0.0
    estimate.anchor_a = estimate.current_a
    estimate.anchor_v = drop_v
    return added_v


@kernel
def observe_load(link: Record, estimate: Record, packs: Records, node_v: float, step_s: float) -> None:
    """The load is the packs' current, less what still flows into the capacitor.

    A pack that has not reported may carry what it did, or what `node_v` draws from the config that it had,
    or what leaves the load as it was. Each of these can be far wrong, so the middle one is taken.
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
