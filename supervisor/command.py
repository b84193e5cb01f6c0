"""A command for the packs, as arrays, and the equivalent circuit of a pack under a command.

A command gives every module a state (1 inserted, 0 bypassed, -1 reversed), and enables or disables every
pack. The planner's proposal, the fallback and the command that goes out all have this form.
"""

import numpy as np

from ..estimators.pack import total_resistance
from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Record, Records, States, kernel, record_type
from ..models.site.layout import Layout

PACK_COMMAND = record_type(
    enabled=np.bool_,
    sub_cell=np.int8,  # the state of the pack's sub-cell stage
    target_a=float,  # the current for which the pack's config was chosen
    excess_a=float,  # how far the pack's present current exceeds the most that the pack can carry
    # The guard writes these two fields.
    predicted_a=float,  # the pack's current at the end of the period in which the command acts
    refusal=np.int64,  # the `Fault` for which the guard disabled the pack, or NO_REFUSAL
)
SITE_COMMAND = record_type(
    solve_failed=np.bool_,
    replaced=np.bool_,  # the guard refused the plan, or the plan's part for one pack
    predicted_v=float,  # the link's voltage at the end of the period in which the command acts
)
NO_REFUSAL = -1


class Command(Bundle):
    states: States  # one state for each module of the site
    packs: Records  # one PACK_COMMAND for each pack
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
    """Return a pack's open-circuit voltage and resistance with its modules in `states`.

    With `instant`, the values apply just after the switch. Otherwise they apply at the end of the period.
    `pack` is the pack's data sheet, `total` is its estimate, and `outlook` has the modules' predictions.
    """
    emf_v, modules_ohm = total.offset_v + sub_cell * total.sub_cell_v, 0.0
    for j in range(pack.start, pack.stop):
        module = outlook[j]
        emf_v += states[j] * (module.instant_v if instant else module.emf_v)
        modules_ohm += abs(states[j]) * (module.instant_ohm if instant else module.resistance_ohm)
    return emf_v, total_resistance(total, modules_ohm)
