"""What the monitor keeps about each module, each pack and the site, from one period to the next."""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type
from ...models.site.layout import Layout
from .faults import FLAGS
from .frozen import WATCH

HISTORY = 32  # commands that may be on their way to a pack

MODULE_STATUS = record_type(
    **FLAGS,
    commanded=np.int8,
    history=(np.int8, HISTORY),
    dwelt_s=float,  # since the command last changed
    reported=np.int8,
    moved=np.int8,  # the last change of that,
    reports=np.int64,  # and the reports since
    suspect=np.bool_,  # it could explain the pack's last jump in voltage
    held=np.int8,  # the state that it is stuck in, under a HOLD fault
    refusing=np.bool_,
    refusals=int,  # how often it has been found to refuse since it last switched
    failed=np.bool_,
    barred=np.bool_,  # it must be bypassed: for a fault, or while its temperature is being debounced
    unproven=np.bool_,  # it has been told to switch, and no reading has shown that it does
    bad_voltage=np.bool_,
    disputed_v=float,  # how far from the estimate that reading is, if that is all that is wrong with it
    bad_extreme=np.bool_,
    bad_temperature=np.bool_,
    last_v=float,  # the last voltage reading, and what the model has done since it was new
    last_a=float,
    moved_v=float,
    outdated=np.bool_,
    same_s=float,
    lowest_v=float,  # as last read
    highest_v=float,
    temperature_c=float,
    believed_c=float,  # the last temperature that was given to the estimator
    fresh_voltage=np.bool_,  # this period brought a new reading, and not a repeat of the last
    fresh_temperature=np.bool_,
    doubted=np.bool_,  # its last voltage reading jumped, and waits for a second to confirm it
    doubted_extreme=np.bool_,
    rising=np.bool_,  # the last change of its voltage reading,
    warming=np.bool_,  # and of its temperature
    rated_a=(float, 2),  # what its temperature leaves of its ratings; discharge first
    rated_share=(float, 2),  # the same, as shares of the ratings
    rated_c=float,  # the temperature that these two hold for
    # For `ends`; discharge first, and with signs such that more is further out.
    end_soc=(float, 2),  # the end of the window, or the SoC nearest to it if it has been beyond ever since
    end_ocv_v=(float, 2),  # its open-circuit voltage, when it was last there
    least_v=(float, 2),  # the least that its outermost cell has read
    # For `module_steps`: the last reading that could be paired with a current, and that current.
    paired_v=float,
    paired_a=float,
    paired_s=float,  # since then
    polarised_v=float,  # how far from rest a cell was then
    # How the newest reading compares with it, for a cell.
    step_a=float,
    step_v=float,
    larger_a=float,  # of the two currents
    sheet_ohm=float,
    drift_v=float,  # how far relaxation and the charge that passed may have moved it
    missed_steps=np.int64,  # its steps in a row that showed in another module's reading
)

PACK_STATUS = record_type(
    **FLAGS,
    **WATCH,  # on its current
    known=np.bool_,  # it has reported at least once
    enabled=np.bool_,  # as commanded
    enabled_s=float,  # since that changed
    arrived=np.bool_,  # the pack has carried out the command that enabled it
    joining=np.bool_,  # this command enables it
    on_line=np.bool_,  # it takes part in this period's problem
    awaited=np.bool_,  # it is on line, but only other packs have shown that they are connected
    distrusted=np.bool_,  # there is evidence against its current sensor, though not enough to name a fault
    suspect=np.bool_,  # that, or it is not as its commands or its model have it
    newest=np.int64,  # place in the ring of commands
    history_s=(float, HISTORY),  # the age of each
    seen=np.int64,  # the command last reported
    oldest_s=float,  # the age of the oldest that it can still be carrying out
    strayed=np.bool_,
    unheeded_s=float,  # since it was last found to have left a command undone
    heard=np.bool_,  # in this period, with a valid report
    unheard_s=float,
    leapt=np.bool_,  # its current, in the last report
    expected_v=float,  # the link's voltage, had that current stayed as last believed
    says=np.int64,  # the `enabled` in that report
    same_s=float,  # since any of its modules' voltage readings changed
    unexplained_v=float,  # the jumps of its voltage that no switch accounts for
    sub_cell=np.int8,  # the state that its sub-cell stage was last commanded
    sub_cell_usable=np.bool_,
    excess_a=float,  # how far its current was beyond what it can carry, when it was last commanded
    voltages_s=float,  # since its last new set of module voltages,
    temperatures_s=float,  # and of temperatures
    doubted_flags=np.bool_,  # its last report flagged many modules at once
    unfollowed_v=float,  # what the model did at its last reading of current, and that reading did not
    returns=float,  # how often it has lately come back to a load that drove it out
    # For `stale`.
    flickers=(float, 2),  # recent changes of direction by noise, in its voltages and its temperatures,
    flickers_s=(float, 2),  # and the time in which they came
    same_current_s=float,
    same_temperatures_s=float,
    still_s=float,  # since its current or any of its voltages changed
    left_v=float,  # for `ends`: the link's voltage when it was last enabled
    end_trips=int,  # how often it has been driven past an end since it was last away from both
    # For `wiring`: the earlier instant that steps are taken from, the last step, and the evidence so far.
    anchor_s=float,
    anchor_a=float,
    anchor_v=float,
    switched_v=float,  # what switching has added since, and how far that may be off
    switching_doubt_v=float,
    switched_ohm=float,  # of the modules that were switched, added as squares
    read_step_a=float,
    implied_step_a=float,
    before_a=float,  # its last reading of current, and how far that had moved
    change_a=float,
    too_large_steps=float,  # the evidence of this period,
    pending_steps=float,  # and that of the last, which waits for this reading to confirm it
    overloaded_alone=np.bool_,  # it reads more than its rating, and the other packs show nothing of that
    tripped=np.bool_,  # it is out for a current that a wrong scale could explain
    reversed_steps=float,
    misscaled_steps=float,
    swapped_steps=float,
    swapped_configs=float,
    # For `module_steps`.
    shown_steps=int,  # its steps in a row that showed in the right module's reading
    sampled_s=float,  # since its modules' readings were last compared,
    least_a=float,  # and the range of its current in that time
    most_a=float,
    step_scatter_v=float,  # the mean step of a cell's reading while no module's current steps,
    scatter_steps=float,  # and how many steps that mean is over
    moved_before_a=float,  # how far its current moved between the two comparisons before
    # For `sub_cell`.
    stage_v=float,  # the capacitor's last reading, and what the current has added since, by the reports
    stage_added_v=float,
    stage_slack_v=float,
    stage_error_v=float,
    stage_was_off=np.bool_,
    sub_cell_trapped=np.bool_,
)

SITE_STATUS = record_type(
    faulty=np.bool_,  # a fault is active anywhere
    has_news=np.bool_,  # one came or went in this period
    **FLAGS,
    **WATCH,  # on the link's voltage
    period_s=float,
    min_soc=float,
    max_soc=float,
    shadow=np.bool_,
    time_s=float,
    step_s=float,
    gap_s=float,  # a jump of the clock that its next reading has yet to confirm
    went_back=np.bool_,  # the clock, at its last reading
    read_v=float,  # the link voltage, where it is believed
    bad_voltage=np.bool_,
    before_v=float,  # the reading of the period before
    steady=np.bool_,  # the link's voltage is known well enough for a pack to join
    silent=np.bool_,  # a pack that is enabled is no longer heard
    delay_s=float,  # from a command to the start of the period in which it acts
    delays=np.int64,  # how often that has been measured
    solve_failed=np.bool_,
    commanded=np.bool_,  # a first command has been given
    expected_v=float,  # the link's voltage under the last command
    asked_v=float,  # the voltage asked for, as the scale of the link's readings
    unseen_v=float,  # the largest module that may be stuck without a trace
    highest_v=float,  # the link's limit, less what the link may be above its estimate
    running=np.bool_,  # a pack that held the link under the last command goes on doing so
    load_a=float,  # the load, less what silent packs carry of it
    window_v=(float, 2),  # as last asked for
    arriving=np.bool_,  # the link is still on its way into that window
    arriving_s=float,
    late=np.bool_,  # it should have arrived by now
)


class Health(Bundle):
    """The faults that are active, which packs take part, and the commands that are on their way."""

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
        modules["end_soc"] = modules["least_v"] = packs["anchor_s"] = packs["unheeded_s"] = math.inf
        packs["voltages_s"] = packs["temperatures_s"] = packs["grain"] = site["grain"] = math.inf
        modules["paired_s"], packs["sampled_s"] = math.inf, 1.0
        modules["reports"], packs["stage_v"] = HISTORY, math.nan
        packs["last"] = site["last"] = site["read_v"] = site["time_s"] = site["expected_v"] = math.nan
        for name in ("period_s", "min_soc", "max_soc"):
            site[name] = getattr(layout.site.control, name)
        site["asked_v"], site["highest_v"] = layout.site.link.voltage_v, layout.site.link.max_voltage_v
        return cls(modules, packs, site)
