"""The limits of one period, as arrays.

Each current limit is positive, and comes in two tiers:

    SUSTAINED   The limit that the load is told. It falls early, so that a lagging inverter can follow it.
    PEAK        The limit that no plan may exceed. The room above SUSTAINED allows for ripple and for the lag.

A module has a third tier, LASTING: the current that it could carry at its present SoC once its polarisation
has settled. This figure does not rise and fall with each rest, so the modules are ranked by it.

A field with two values has discharge first and then charge, unless its comment says that it is by tier.
`packs` defines capability, weakness and reach.
"""

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type
from ...models.site.layout import Layout

SUSTAINED, PEAK, LASTING = range(3)

MODULE_LIMITS = record_type(
    current_a=(float, (3, 2)),  # the limits on the current through the module's cells, by tier and direction
    usable=np.bool_,  # no fault keeps the module bypassed
    order=(np.int64, 2),  # a pack's records list its module indices here, by falling LASTING current
    weakness=float,  # above 0 if inserting the module would hold the load back where other modules would not
)
PACK_LIMITS = record_type(
    capability_a=(float, 2),  # the current that the pack's best modules can sustain within the window
    peak_capability_a=(float, 2),  # the same in the PEAK tier, down to `lowest_v`
    needed_a=(float, 2),  # a module whose peak limit is lower than this must stay bypassed
    peak_a=(float, 2),  # the most that the pack may carry, whichever of the permitted modules are inserted
    low_a=(float, 2),  # by tier: the lowest current that the pack can be asked for (negative is charge)
    high_a=(float, 2),  # by tier: the highest current that the pack can be asked for
    excess_a=float,  # how far the pack's current exceeds the most that the pack can carry
    reach_v=float,  # the pack's open-circuit voltage with all permitted modules inserted, except weak ones
    reach_ohm=float,  # the pack's resistance with those modules inserted
    present_ohm=float,  # the pack's resistance under the last command
    ripple_a=float,  # the current between packs that a mismatch of half a step causes
    dither_a=float,  # equal to `ripple_a` if switching back and forth can average it out, and otherwise 0
    step_v=float,  # the smallest change of voltage that the pack can make with the permitted modules
)
SITE_LIMITS = record_type(
    low_v=float,  # the bottom of the link's window, with a margin for the error of the link's sensor
    high_v=float,  # the top of the window, with that margin
    margin_v=float,
    lowest_v=float,  # equal to `low_v`, or lower while the packs cannot carry the load at `low_v`
    reach_v=float,  # the highest open-circuit voltage that every pack can make
    ceiling_v=float,  # the highest link voltage that the packs can make under the present load
    step_v=float,  # the largest step of any pack that is on line
    source_ohm=float,  # the resistance of the packs in parallel, plus the link's resistance
    response=float,  # the fraction of a change in its limit that the load can make before a command reacts
    stated_a=(float, 2),  # the stated limits: what the load may draw and feed under the outgoing command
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
