"""The records that the monitor keeps for each module, each pack and the site, from period to period.

Fields that only one file uses are grouped under that file's name, and that file defines their terms. A field
with two values for the directions of current has discharge first.
"""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type
from ...models.site.layout import Layout
from .faults import FLAGS
from .frozen import WATCH

HISTORY = 32  # the number of recent commands that are kept for each pack
SLOWEST_PERIODS = 30.0  # a pack may repeat its module readings for this many periods
SENSOR_ERROR_C = 0.02  # a current below this C-rate may be only the sensor's error, so its sign is unknown

MODULE_STATUS = record_type(
    **FLAGS,
    commanded=np.int8,  # the module's state in the last command
    history=(np.int8, HISTORY),  # its state in each of the pack's recent commands
    dwelt_s=float,  # the time since its commanded state last changed
    reported=np.int8,  # its state in the last report
    moved=np.int8,  # the last change of `reported`, as the new state minus the old state
    reports=np.int64,  # the number of reports since that change
    suspect=np.bool_,  # a stuck switch in this module could explain the last jump of the pack's voltage
    stuck_state=np.int8,  # the state that the module is stuck in, while it has a HOLD fault
    refusing=np.bool_,  # this period's report shows that its switch has not followed a command
    refusals=int,  # how often its switch has refused since it last moved
    failed=np.bool_,  # the pack controller flags the module as failed
    barred=np.bool_,  # a fault requires the module to be bypassed
    unproven=np.bool_,  # it is reported to have switched, and no reading has yet confirmed that
    bad_voltage=np.bool_,  # its voltage reading is out of range, or far from the model
    disputed_v=float,  # if that reading is in range but far from the model, the difference
    bad_extreme=np.bool_,  # the reading of its lowest or highest cell is out of range
    bad_temperature=np.bool_,  # its temperature reading is out of range
    last_v=float,  # its last voltage reading, for one cell
    last_a=float,  # its current when that reading was new
    moved_v=float,  # how far the model's OCV has moved since then
    outdated=np.bool_,  # the model has moved so far that the reading should have changed
    same_s=float,  # the time since its voltage reading last changed
    lowest_v=float,  # the voltage of its lowest cell, as last read or estimated
    highest_v=float,  # the voltage of its highest cell, as last read or estimated
    temperature_c=float,  # its last temperature reading that was in range
    believed_c=float,  # the last temperature that was given to the estimator
    fresh_voltage=np.bool_,  # this period brought a new reading, and not a repeat of the last one
    fresh_temperature=np.bool_,
    doubted=np.bool_,  # its last voltage reading jumped, and a second reading must confirm it
    doubted_extreme=np.bool_,  # the same, for its lowest or highest cell
    rising=np.bool_,  # the last change of its voltage reading was upwards
    warming=np.bool_,  # the last change of its temperature reading was upwards
    rated_a=(float, 2),  # its current ratings, derated for its temperature
    rated_fraction=(float, 2),  # the same, as fractions of the full ratings
    rated_c=float,  # the temperature for which those two fields were calculated
    # For `ends`, by direction. The values for discharge are negated, so that larger is always further out.
    end_soc=(float, 2),  # the end of the SoC window; if the module has always been beyond it, its nearest SoC
    end_ocv_v=(float, 2),  # the module's OCV when it was last at `end_soc`
    least_v=(float, 2),  # the least value that its outermost cell has read
    # For `module_steps`: the last reading that could be paired with a current.
    paired_v=float,  # that reading, for one cell
    paired_a=float,  # the current that it was paired with
    paired_s=float,  # the time since that reading
    polarised_v=float,  # a cell's polarisation at that time
    # For `module_steps`: how the newest reading compares with that one, for one cell.
    step_a=float,
    step_v=float,
    larger_a=float,  # the larger magnitude of the two currents
    sheet_ohm=float,  # a cell's resistance according to the data sheet
    drift_v=float,  # how far relaxation and the change of SoC may have moved the voltage
    missed_steps=np.int64,  # how many of its steps in a row showed in another module's reading
)

PACK_STATUS = record_type(
    **FLAGS,
    **WATCH,  # for the pack's current sensor
    known=np.bool_,  # the pack has reported at least once
    enabled=np.bool_,  # the pack is commanded to be enabled
    enabled_s=float,  # the time since `enabled` last changed
    arrived=np.bool_,  # the pack has carried out the command that enabled it
    joining=np.bool_,  # this period's command enables the pack
    on_line=np.bool_,  # the pack is enabled, reports and follows commands, so the inner loop plans for it
    awaited=np.bool_,  # the pack is on line, but only other packs have shown that they are connected
    distrusted=np.bool_,  # there is evidence against its current sensor, though too little for a fault
    suspect=np.bool_,  # the pack is distrusted, or it disagrees with its commands or its model
    newest=np.int64,  # the slot of the newest command in the ring buffer
    history_s=(float, HISTORY),  # the age of the command in each slot
    seen=np.int64,  # the slot of the command that the pack last reported
    oldest_s=float,  # the age of the oldest command that the pack can still be carrying out
    config_mismatch=np.bool_,  # its last report matched none of its recent commands
    since_overdue_s=float,  # the time since the pack was last overdue with a command
    heard=np.bool_,  # a valid report came in this period
    unheard_s=float,  # the time since the last valid report
    current_jumped=np.bool_,  # the current in its last report jumped
    expected_v=float,  # the link's voltage that is expected if the current is still as last believed
    reported_enabled=np.int64,  # the `enabled` flag of its last report: 1, 0 or NOT_GIVEN
    same_s=float,  # the time since any of its module voltage readings changed
    unexplained_v=float,  # the sum of the jumps of its voltage that no switch explains
    sub_cell=np.int8,  # the state of its sub-cell stage in the last command
    sub_cell_usable=np.bool_,
    excess_a=float,  # how far its current exceeded the most that it could carry, at the last command
    voltages_s=float,  # the time since its last fresh set of module voltages
    temperatures_s=float,  # the time since its last fresh set of module temperatures
    doubted_flags=np.bool_,  # its last report flagged many modules at once, and a second must confirm that
    unfollowed_v=float,  # the change that the model expected and the last current reading did not show
    returns=float,  # how often it has lately returned to a load that drove it off the link
    # For `stale`.
    flickers=(float, 2),  # the recent number of flickers in its voltages, and in its temperatures
    flickers_s=(float, 2),  # the time in which those flickers came
    same_current_s=float,  # the time since its current reading changed
    same_temperatures_s=float,  # the time since any of its temperature readings changed
    still_s=float,  # the time since its current or any of its voltages changed
    # For `ends`.
    left_v=float,  # the link's voltage when any pack was last running
    end_trips=int,  # how often it has been driven past an end since it was last away from both ends
    # For `wiring`.
    anchor_s=float,  # the time since the anchor
    anchor_a=float,  # the pack's current at the anchor
    anchor_v=float,  # the voltage of the packs' common node at the anchor
    switched_v=float,  # the voltage that switching has added since the anchor
    switching_doubt_v=float,  # the uncertainty of `switched_v`
    switched_ohm=float,  # the root sum square of the resistances of the modules that were switched
    read_step_a=float,  # this period's step of current as the sensor read it, or 0
    implied_step_a=float,  # the same step as the link's voltage implies it, or 0
    before_a=float,  # the last reading of current
    change_a=float,  # the change between that reading and the one before it
    too_large_steps=float,  # this period's evidence that the sensor reads too much
    pending_steps=float,  # the last period's such evidence, which this period's reading must confirm
    overloaded_alone=np.bool_,  # the pack reads more than its rating, and the other packs show no sign of it
    tripped=np.bool_,  # the pack is disabled for a current that a wrong scale could explain
    reversed_steps=float,  # the evidence that the sensor's sign is wrong
    misscaled_steps=float,  # the evidence that its scale is wrong: positive if it reads too much
    swapped_steps=float,  # the evidence that the pack reports another pack's current
    swapped_configs=float,  # the evidence that the pack reports another pack's config
    # For `module_steps`.
    shown_steps=int,  # how many steps in a row showed in the right module's reading
    sampled_s=float,  # the time since its module readings were last compared
    least_a=float,  # its lowest current in that time
    most_a=float,  # its highest current in that time
    step_scatter_v=float,  # the mean step of a cell's reading while no module's current steps
    scatter_steps=float,  # the number of steps over which that mean is taken
    moved_before_a=float,  # how far its current moved between the two previous comparisons
    # For `sub_cell`.
    stage_v=float,  # the last reading of the sub-cell stage's capacitor
    stage_added_v=float,  # the change of that voltage that the reported states and currents imply since then
    stage_slack_v=float,  # how much of a change the current sensor's offset could explain
    stage_error_v=float,  # the accumulated change that nothing explains
    stage_was_off=np.bool_,  # that error exceeded the threshold at the last reading
    sub_cell_trapped=np.bool_,  # the stage still conducts, although it is commanded to be bypassed
)

SITE_STATUS = record_type(
    faulty=np.bool_,  # a fault is active somewhere in the site
    has_events=np.bool_,  # a fault became active or recovered in this period
    **FLAGS,
    **WATCH,  # for the link's voltage sensor
    period_s=float,
    min_soc=float,
    max_soc=float,
    shadow=np.bool_,
    time_s=float,
    step_s=float,  # the time by which this period advances the estimates and the timers
    gap_s=float,  # a jump of the clock, which its next reading has yet to confirm
    went_back=np.bool_,  # the clock's last reading was more than a period before the previous one
    read_v=float,  # the link's voltage reading, or NaN if it is not believed
    bad_voltage=np.bool_,  # the link's reading is out of range
    before_v=float,  # the value of `read_v` in the previous period
    steady=np.bool_,  # the link's voltage is known well enough for a pack to join
    silent=np.bool_,  # an enabled pack does not report, or does not follow commands
    delay_s=float,  # the time from a command to the start of the period in which it acts
    delays=np.int64,  # the number of measurements of that delay
    solve_failed=np.bool_,
    commanded=np.bool_,  # a first command has been given
    expected_v=float,  # the link's voltage that was predicted for the last command
    asked_v=float,  # the requested voltage, which sets the scale of thresholds on the link's readings
    unseen_v=float,  # the voltage of the largest module that could be stuck without any reading showing it
    highest_v=float,  # the link's limit, minus how far the link may be above its estimate
    running=np.bool_,  # some pack was enabled under the last command, and stays enabled
    load_a=float,  # the load current, minus the part that silent packs carry
    window_v=(float, 2),  # the bottom and the top of the window that was last requested
    arriving=np.bool_,  # the link is still on its way into that window
    arriving_s=float,  # the time for which the link has been on its way
    late=np.bool_,  # the link should have reached the window by now
)


class Health(Bundle):
    """All of the monitor's records: the active faults, which packs take part, and the recent commands."""

    modules: Records
    packs: Records
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Health":
        modules = np.zeros(len(layout.modules), MODULE_STATUS)
        packs = np.zeros(len(layout.packs), PACK_STATUS)
        site = np.zeros(1, SITE_STATUS)
        for name in ("last_v", "lowest_v", "highest_v", "temperature_c", "believed_c", "rated_c"):
            modules[name] = math.nan
        modules["dwelt_s"] = packs["enabled_s"] = packs["history_s"] = packs["oldest_s"] = math.inf
        modules["end_soc"] = modules["least_v"] = packs["anchor_s"] = packs["since_overdue_s"] = math.inf
        packs["voltages_s"] = packs["temperatures_s"] = packs["resolution"] = site["resolution"] = math.inf
        modules["paired_s"], packs["sampled_s"] = math.inf, 1.0
        modules["reports"], packs["stage_v"] = HISTORY, math.nan
        packs["last"] = site["last"] = site["read_v"] = site["time_s"] = site["expected_v"] = math.nan
        for name in ("period_s", "min_soc", "max_soc"):
            site[name] = getattr(layout.site.control, name)
        site["asked_v"], site["highest_v"] = layout.site.link.voltage_v, layout.site.link.max_voltage_v
        return cls(modules, packs, site)
