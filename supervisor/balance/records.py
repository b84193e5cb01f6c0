"""What H keeps, and the targets that it gives the inner loop."""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type
from ...models.site.layout import Layout
from ...models.site.site import MAX_STAGES
from ..limits.modules import MOST_SOC_STD, SOC_MARGIN
from ..limits.records import SUSTAINED

FREE_PACE, RESTING = 0, 3

# H treats the modules of a pack and the packs of a site alike, as the members of a group.
MEMBER = record_type(
    rated_wh=float,
    last_v=float,  # its open-circuit voltage near the bottom of the SoC window
    # As the estimates have it.
    portion=float,  # of its group's energy; 0 for one that is out
    soc=float,  # where the plan has it: the estimate, without a module's debt
    soc_std=float,
    soh=float,
    soh_variance=float,
    temperature_c=float,
    loss=float,  # the share of its power that it loses at the usual current
    heating_c_s=float,  # how fast that current warms it
    fastest=float,  # the bounds on its pace
    slowest=float,
    spare=(float, 2),  # by direction: how far its pace can exceed 1, all the way to the end of the window
    weakest_soh=float,  # of a pack's modules
    # For a module's calibration. Each pair is by direction.
    goal_soc=(float, 2),
    goal_std=(float, 2),  # of SoC, after a visit there
    wait_soc=(float, 2),  # what its pack is to move before the next visit; it is negative during one
    visits=(np.int64, 2),
    goal=np.int64,  # the direction of this visit,
    led=np.int64,  # and FREE_PACE, RESTING, or 1 + the direction in which it is being led
    rested_s=float,
    away=np.bool_,  # it is on a visit, or on its way back
    # What H chooses.
    sparing=float,  # how far its wear calls for holding it back, from 0 to 1,
    restraint=float,  # and the same with its heat and the weights; only differences count
    offset_soc=float,  # how far above the group's mean its SoC is aimed for that
    pull=float,  # H is curvature (x - 1)² - 2 pull (x - 1) in its pace x
    curvature=float,
    pace=(float, 2),  # by direction: how fast its SoC is to move, over the group's mean
)
# Recent means of a current, of its size and of its square; and of its size over a shorter time.
_LOAD = {"drift_a": float, "size_a": float, "square_a2": float, "typical_a": float}

MODULE_TARGET = record_type(
    capacity_ah=float,
    duty=(float, 2),  # by direction: the share of its pack's current that it is to carry
    set_aside=np.bool_,  # for its calibration, it is to be out unless the load takes it toward its goal
    debt_ah=float,  # what it has discharged beyond that plan
    warmth_soc=float,  # the debt that it is charged for its heat, at a peak factor of 1
    price=float,  # for being in, in switches
    order=np.int64,  # the pack's modules, by rising price for each volt
)
PACK_TARGET = record_type(
    **_LOAD,
    weight=float,  # its share of the site's energy, by the data sheet
    on_line=np.bool_,
    energy_wh=float,  # of its usable modules
    mean_duty=float,
    settled_soc=float,  # how far it has moved since it was last near an end of the window
    spare=float,  # what its modules make near empty beyond what the link needs, as a share
    way=np.int64,  # the direction in which its current drifts,
    left_soc=float,  # and the SoC that is left that way
    corridor_soc=float,  # the half-width of its modules' corridors
    together_v=float,  # the highest voltage at which its modules can end together, as far as is known,
    surely_together_v=float,  # and with less left to doubt
    low_a=float,  # the range for its share
    high_a=float,
    wanted_a=float,
    share_a=float,  # its part of the load now
    target_a=(float, MAX_STAGES),  # that, less what it has given too much
    excess_as=float,
)
SITE_TARGET = record_type(
    **_LOAD,
    periods=np.int64,
    unused_soc=float,  # what the deepest of the recent discharges left; 0 until some have been seen
    weakest_soh=float,
    sparing=float,  # the need to spare the weakest modules, from 0 to 1
    target_v=float,
    goal_v=float,  # in a band: where the target is going, or NaN while the link floats
    floating=np.bool_,  # the target is the voltage that the last command makes
    moving=np.bool_,  # the target has not reached its goal
    level_s=float,  # the time since the level in a band last changed
    waited_soc=float,  # the charge that has moved while a change of level waits for a gentle moment
    silent=np.bool_,
    limited=np.bool_,
)
# The SoC window here ends where the limits stop a module.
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

LAST_SOC = 0.05  # above the window's bottom: where a pack's spare voltage for a discharge is judged


class Targets(Bundle):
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


class Groups(Bundle):
    """A `MEMBER` for each module and for each pack, and the site's weights."""

    modules: Records
    packs: Records
    weights: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Groups":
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
