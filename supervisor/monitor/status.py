"""What the supervisor keeps about each module, each pack and the site, from one period to the next."""

import math

import numpy as np

from ...models.kernel import Records, record_type
from ...models.layout import Layout
from ...models.site import MAX_STAGES
from .faults import FLAGS
from .frozen import WATCH

DISCHARGE, CHARGE = 0, 1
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
    limit_a=(float, 2),  # by direction; negative if it must be bypassed
    order=(np.int64, 2),  # the pack's modules, by falling limit
    price=(float, 2),  # from the outer loop, in switches per horizon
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
    newest=np.int64,  # place in the ring of commands
    history_s=(float, HISTORY),  # the age of each
    seen=np.int64,  # the command last reported
    oldest_s=float,  # the age of the oldest that it can still be carrying out
    strayed=np.bool_,
    heard=np.bool_,  # in this period, with a valid report
    unheard_s=float,
    leapt=np.bool_,  # its current, in the last report
    expected_v=float,  # the link's voltage, had that current stayed as last believed
    says=np.int64,  # the `enabled` in that report
    same_s=float,  # since any of its modules' voltage readings changed
    unexplained_v=float,  # the jumps of its voltage that no switch accounts for
    rating_a=(float, 2),  # what its current must stay within, ripple and all
    low_a=float,  # what it can carry at the voltage being aimed for
    high_a=float,
    beyond_a=float,  # how far the load pushes its target outside those
    weight=float,  # its share of the site's energy
    outer_share=(float, 2),
    asked=float,  # a share or a current, by `mode`
    wanted_a=float,
    share_a=float,  # its fair part of the load now
    target_a=(float, MAX_STAGES),  # that, less what it has given too much
    excess_as=float,
    ripple_a=float,  # how far its current has lately strayed from that
    predicted_a=float,
)

OUTER, SHARES, CURRENTS = range(3)

SITE_STATUS = record_type(
    **FLAGS,
    **WATCH,  # on the link's voltage
    period_s=float,
    dwell_s=float,
    min_voltage_v=float,  # NaN if the site gives none
    shadow=np.bool_,
    time_s=float,
    step_s=float,
    gap_s=float,  # time that passed unseen in this step
    read_v=float,  # the link voltage, where it is believed
    bad_voltage=np.bool_,
    before_v=float,  # the reading of the period before
    steady=np.bool_,  # the link's voltage is known well enough for a pack to join
    silent=np.bool_,  # a pack that is enabled is no longer heard
    delay_s=float,  # from a command to the start of the period in which it acts
    delays=np.int64,  # how often that has been measured
    solve_failed=np.bool_,
    mode=np.int64,
    wanted=np.bool_,
    asked_v=float,
    unseen_v=float,  # the largest module that may be stuck without a trace
    highest_v=float,  # the link's limit, less what the link may be above its estimate
    ceiling_v=float,  # what the packs can hold under the load
    target_v=float,
    load_a=(float, MAX_STAGES),
    coming_a=(float, MAX_STAGES),  # the preview: each stage's load less the present one
    typical_a=float,
    limit_a=(float, 2),
    limited=np.bool_,
    predicted_v=float,
)


def new_status(layout: Layout) -> tuple[Records, Records, Records]:
    modules = np.zeros(len(layout.modules), MODULE_STATUS)
    packs = np.zeros(len(layout.packs), PACK_STATUS)
    site = np.zeros(1, SITE_STATUS)
    for name in ("last_v", "lowest_v", "highest_v", "temperature_c"):
        modules[name] = math.nan
    modules["dwelt_s"] = packs["enabled_s"] = math.inf
    modules["reports"] = HISTORY
    modules["order"] = np.arange(len(modules))[:, None]
    packs["weight"] = layout.energy_shares()
    packs["outer_share"] = packs["weight"][:, None]
    packs["history_s"] = packs["oldest_s"] = packs["ripple_a"] = math.inf
    packs["last"] = site["last"] = site["read_v"] = math.nan
    site["time_s"] = site["target_v"] = site["predicted_v"] = math.nan
    site["period_s"], site["dwell_s"] = layout.site.control.period_s, layout.site.control.min_dwell_s
    site["min_voltage_v"] = layout.site.link.min_voltage_v or math.nan
    site["asked_v"], site["ceiling_v"] = layout.site.link.voltage_v, math.inf
    site["highest_v"] = layout.site.link.max_voltage_v
    return modules, packs, site
