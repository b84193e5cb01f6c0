"""A command for the packs, as arrays, and the source of voltage that it makes of each pack."""

import numpy as np

from ..estimators.pack import total_resistance
from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Record, Records, States, kernel, record_type
from ..models.site.layout import Layout

PACK_COMMAND = record_type(
    enabled=np.bool_,
    sub_cell=np.int8,
    target_a=float,  # the current that its config was chosen for
    excess_a=float,  # how far its present current is beyond all that it can carry
    # What the guard found.
    predicted_a=float,
    refusal=np.int64,  # the row of the fault table for which it is left out, or NO_REFUSAL
)
SITE_COMMAND = record_type(
    solve_failed=np.bool_,
    replaced=np.bool_,  # the guard refused the plan, or a pack's part in it
    predicted_v=float,
)
NO_REFUSAL = -1


class Command(Bundle):
    states: States  # for each module
    packs: Records
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Command":
        packs = np.zeros(len(layout.packs), PACK_COMMAND)
        packs["refusal"] = NO_REFUSAL
        return cls(np.zeros(len(layout.modules), np.int8), packs, np.zeros(1, SITE_COMMAND))


@kernel
def pack_source(
    pack: Record, total: Record, outlook: Records, states: States, sub_cell: int, instant: bool
) -> tuple[float, float]:
    """A pack's open-circuit voltage and resistance: just after a switch, or else at the end of the period."""
    emf_v, modules_ohm = total.offset_v + sub_cell * total.sub_cell_v, 0.0
    for j in range(pack.start, pack.stop):
        module = outlook[j]
        emf_v += states[j] * (module.instant_v if instant else module.emf_v)
        modules_ohm += abs(states[j]) * (module.instant_ohm if instant else module.resistance_ohm)
    return emf_v, total_resistance(total, modules_ohm)
