"""The limits of one period, as arrays. A field with two values has discharge first, and then charge.

Each current limit comes in two tiers, and both are positive:

    SUSTAINED   what the load is told. It falls early, so that a lagging inverter can follow it.
    PEAK        what no plan may exceed. The room above the first tier is for ripple and for that lag.

A module has a third figure, LASTING, which it could carry for good at its present SoC. That does not rise and
fall with each rest, so modules are ranked by it.
"""

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type
from ...models.site.layout import Layout

SUSTAINED, PEAK, LASTING = range(3)

MODULE_LIMITS = record_type(
    current_a=(float, (3, 2)),  # by tier and direction, for the current through its cells
    usable=np.bool_,  # no fault keeps it out
    order=(np.int64, 2),  # the pack's modules, by falling lasting current
    weakness=float,  # above 0 if, by being in, it would hold the load back where other modules need not
)
PACK_LIMITS = record_type(
    capability_a=(float, 2),  # what it can sustain within the window, with its best modules in,
    peak_capability_a=(float, 2),  # and the most that it can carry so
    needed_a=(float, 2),  # a module whose peak limit is lower must stay out
    peak_a=(float, 2),  # the most that it may carry, whichever of the other modules are in
    low_a=(float, 2),  # by tier: the range for its share of the load
    high_a=(float, 2),
    excess_a=float,  # how far its current is beyond all that it can carry
    reach_v=float,  # open-circuit, with all modules in that may be and are not weak,
    reach_ohm=float,  # and its resistance then
    present_ohm=float,  # with the modules that it has in
    ripple_a=float,  # the current between packs that half a step leaves,
    dither_a=float,  # and the same if switching to and fro can average it out; else 0
    step_v=float,  # the step in which it can change its voltage, with the modules that may be in
)
SITE_LIMITS = record_type(
    low_v=float,  # the link's window, less a margin for the errors of its sensor
    high_v=float,
    margin_v=float,
    lowest_v=float,  # `low_v`; or less, while the load is more than the packs can carry there
    reach_v=float,  # the highest open-circuit voltage that every pack can make,
    ceiling_v=float,  # and the highest voltage under the present load
    step_v=float,  # the step in which all packs can change their voltage
    source_ohm=float,  # of the packs in parallel, as the link sees them
    response=float,  # the share of a change in its limit that the load can make before a command answers it
    stated_a=(float, 2),  # what the load may draw and feed under the command that goes out
)


class Limits(Bundle):
    modules: Records
    packs: Records
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Limits":
        modules = np.zeros(len(layout.modules), MODULE_LIMITS)
        modules["order"], modules["usable"] = np.arange(len(modules))[:, None], True
        return cls(modules, np.zeros(len(layout.packs), PACK_LIMITS), np.zeros(1, SITE_LIMITS))
