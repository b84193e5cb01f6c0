"""The outer loop's state, and the targets that it gives the inner loop.

The outer loop plans the modules of a pack and the packs of a site in the same way, and calls either its
members. These terms are used throughout the folder:

- A member's portion is its fraction of the energy of all members.
- A member's pace is the rate at which its SoC moves, divided by the rate of the members' mean SoC.
- A module's duty is the fraction of its pack's current that it carries on average. It is negative if the
  module is reversed.
- A module's debt is the charge that it has discharged beyond its planned duty.
- To spare a member is to give it shallower cycles than the others.
- A `way` is a direction, DISCHARGE or CHARGE. A field that is "by direction" has a value for each.
"""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type
from ...models.site.layout import Layout
from ...models.site.site import MAX_STAGES
from ..limits.modules import MOST_SOC_STD, SOC_MARGIN
from ..limits.records import SUSTAINED

FREE_PACE, RESTING = 0, 3  # values of `led`; the values 1 and 2 are 1 + the direction

# One module as a member of its pack, or one pack as a member of the site.
MEMBER = record_type(
    rated_wh=float,
    last_v=float,  # its open-circuit voltage near the bottom of the SoC window
    # From the estimates.
    portion=float,  # 0 for a member that is out of service
    soc=float,  # the SoC according to the plan, which for a module is the estimate with its debt added back
    soc_std=float,
    soh=float,
    soh_variance=float,
    temperature_c=float,
    loss=float,  # the fraction of its power that it loses at the typical current
    heating_c_s=float,  # how fast that current warms it, in K/s
    fastest=float,  # the bounds on its pace
    slowest=float,
    spare=(float, 2),  # by direction: how far its pace can exceed 1 until the end of the SoC window
    weakest_soh=float,  # for a pack, the lowest SoH of its modules
    # A module's calibration (see `calibration`). Each pair is by direction.
    goal_soc=(float, 2),
    goal_std=(float, 2),  # the standard deviation of SoC after a visit to the goal
    # The capacities that its pack must move before the next visit; negative during a visit.
    wait_soc=(float, 2),
    visits=(np.int64, 2),
    goal=np.int64,  # the direction of the present visit's goal
    led=np.int64,  # FREE_PACE, RESTING, or 1 + the direction in which it is being led
    rested_s=float,
    away=np.bool_,  # whether it is on a visit or on its way back
    # The outer loop's choices.
    sparing=float,  # how much it is to be spared for its wear, from 0 to 1
    restraint=float,  # the same with its heat added and the weights applied; only differences matter
    offset_soc=float,  # how far above the members' mean its SoC is aimed as a result
    pull=float,  # In the member's pace x, H is curvature (x - 1)² - 2 pull (x - 1).
    curvature=float,
    pace=(float, 2),  # by direction
)
# Running means of a current (`drift_a`), of its magnitude (`size_a`) and of its square (`square_a2`).
# `typical_a` is the mean magnitude over a shorter time.
_LOAD = {"drift_a": float, "size_a": float, "square_a2": float, "typical_a": float}

LEAST_TYPICAL_C = 0.02  # The typical current counts as at least this C-rate.

MODULE_TARGET = record_type(
    capacity_ah=float,
    duty=(float, 2),  # by direction
    set_aside=np.bool_,  # whether its calibration keeps it bypassed unless the load moves it toward its goal
    debt_ah=float,
    warmth_soc=float,  # the debt that its heat counts as, at a peak factor of 1
    price=float,  # the price of inserting it, in switches
    order=np.int64,  # the pack's modules, sorted by rising price per volt
)
PACK_TARGET = record_type(
    **_LOAD,
    weight=float,  # its fraction of the site's data-sheet energy
    on_line=np.bool_,
    energy_wh=float,  # of its usable modules
    mean_duty=float,
    settled_soc=float,  # the SoC that it has moved since it was last near an end of the SoC window
    spare=float,  # the fraction by which its modules' voltage near empty exceeds what the link needs
    resting=np.bool_,  # its current is only its sensor's noise
    way=np.int64,  # the direction of its mean current
    left_soc=float,  # the SoC that is left in that direction
    corridor_soc=float,  # the half-width of its modules' corridors
    together_v=float,  # the highest voltage at which its modules can reach the end together
    surely_together_v=float,  # the same with less allowance for the uncertainty of SoC
    low_a=float,  # the range of current allowed for its share
    high_a=float,
    wanted_a=float,  # work space of `sharing`
    share_a=float,  # its present share of the load
    target_a=(float, MAX_STAGES),  # that share in each horizon stage, less the payback of `excess_as`
    excess_as=float,  # the charge that it has given beyond its share
)
SITE_TARGET = record_type(
    **_LOAD,
    periods=np.int64,
    unused_soc=float,  # the SoC that the deepest recent discharge left; it starts at 0
    weakest_soh=float,
    sparing=float,  # the need to spare the weakest modules, from 0 to 1
    target_v=float,
    goal_v=float,  # in a band, the voltage that the target is moving to, or NaN while the link floats
    floating=np.bool_,  # whether the target is simply the voltage that the last command makes
    moving=np.bool_,  # whether the target has yet to reach its goal
    level_s=float,  # the time since the level in a band last changed
    waited_soc=float,  # the SoC that has moved while a change of level waits for a gentle moment
    silent=np.bool_,  # whether an enabled pack was silent in the last period
    limited=np.bool_,  # whether a limit keeps the site from following the setpoint
)
# The outer loop's settings. The SoC window here is narrowed to where the limits stop a module.
WEIGHTS = record_type(
    period_s=float,
    min_soc=float,
    max_soc=float,
    soc=float,
    health=float,
    temperature=float,
    loss=float,
    end_soh=float,
)

LAST_SOC = 0.05  # A pack's spare voltage for a discharge is judged this far above the SoC window's bottom.


class Targets(Bundle):
    """The outer loop's output: a record for each module, one for each pack, and one for the site."""

    modules: Records
    packs: Records
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Targets":
        modules = np.zeros(len(layout.modules), MODULE_TARGET)
        modules["order"] = np.arange(len(modules))
        site = np.zeros(1, SITE_TARGET)
        site["target_v"] = site["goal_v"] = math.nan
        site["level_s"] = math.inf
        packs = np.zeros(len(layout.packs), PACK_TARGET)
        packs["weight"] = layout.energy_shares()
        return cls(modules, packs, site)


class Members(Bundle):
    """The outer loop's own state: a `MEMBER` record for each module and each pack, and the settings."""

    modules: Records
    packs: Records
    weights: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Members":
        control = layout.site.control
        modules, packs = np.zeros(len(layout.modules), MEMBER), np.zeros(len(layout.packs), MEMBER)
        last_v = [
            np.interp(control.min_soc + LAST_SOC, cell["soc"][:n], cell["ocv_v"][:n])
            for cell, n in zip(layout.cells, layout.cells["points"], strict=True)
        ]
        modules["last_v"] = layout.modules["cells"] * np.array(last_v)[layout.modules["cell"]]
        modules["rated_wh"] = layout.rated_wh
        modules["pace"] = packs["pace"] = 1.0
        margin = min(SOC_MARGIN[SUSTAINED] + MOST_SOC_STD, (control.max_soc - control.min_soc) / 4)
        window = (control.min_soc + margin, control.max_soc - margin)
        weights = (control.soc_weight, control.health_weight, control.temperature_weight, control.loss_weight)
        return cls(
            modules,
            packs,
            np.array([(control.period_s, *window, *weights, control.end_soh)], WEIGHTS),
        )
