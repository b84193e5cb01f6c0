"""The state of the duty-averaged plant, as records that compiled code can change."""

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, record_type

SOC, SOH, TEMPERATURE, RESISTANCE = range(4)  # the indices in a module's `errors`

MODULE = record_type(
    ambient_c=float,
    cooling=float,
    size=np.int64,  # its voltage, in units of its pack's smallest step
    errors=(float, 4),  # the errors of its estimates in this duty
    duty=float,
    debt_ah=float,
    price=float,  # the cost of inserting it, for each unit of its size
    emf_v=float,
    resistance_ohm=float,
    early_ohm=float,  # how far a cell's mean voltage in a part is above its final voltage, per ampere
    limit_a=(float, 2),  # its current limits on discharge and on charge
    inserted=np.bool_,
    # The integrals over time of its absolute current and of its squared current.
    moved_as=float,
    square_a2s=float,
)
PACK = record_type(
    share=float,  # its share of the load current
    levelling_a=float,  # the current that the outer loop asks for beyond that share
    emf_v=float,  # the source voltage of its present config
    resistance_ohm=float,
    most_a=float,
    current_a=float,
    given_as=float,  # the total charge that it has given on discharge
)
TOTALS = ("served_wh", "charged_wh", "unserved_wh", "refused_wh", "loss_wh", "discharge_s", "discharge_vs")
SITE = record_type(
    fixed=np.bool_,  # this is the fixed pack, so every module is always inserted
    fine_steps=np.bool_,  # the packs' voltage steps are fine enough for them to carry exactly their shares
    target_v=float,  # the link's target voltage, which in a band follows the level
    floor_v=float,  # the lowest voltage that the link may fall to
    min_soc=float,
    max_soc=float,
    **dict.fromkeys(TOTALS, float),
)


class Averaged(Bundle):
    cells: Records  # a copy of the layout's cells, whose step length is set for each part
    circuits: Records
    modules: Records
    packs: Records
    site: Records  # one record
    # Work arrays for the knapsack in `configs`: the least cost of each total size, and the modules chosen for
    # it.
    least: Floats
    taken: np.ndarray
