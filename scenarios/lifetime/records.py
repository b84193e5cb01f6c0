"""The state of the duty-averaged plant."""

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, record_type

SOC, SOH, TEMPERATURE, RESISTANCE = range(4)  # the places in a module's `errors`

MODULE = record_type(
    ambient_c=float,
    cooling=float,
    size=np.int64,  # its voltage, in its pack's smallest step
    errors=(float, 4),  # of its estimates, in this duty
    duty=float,
    debt_ah=float,
    price=float,  # for each unit of its size
    emf_v=float,
    resistance_ohm=float,
    early_ohm=float,  # what a cell's mean voltage in the part is above its last, for each ampere
    limit_a=(float, 2),  # on discharge, and on charge
    inserted=np.bool_,
    # Totals of its current's size, and of its square.
    moved_as=float,
    square_a2s=float,
)
PACK = record_type(
    share=float,  # of the load
    levelling_a=float,  # what H asks of it beyond that share
    emf_v=float,  # of the config that it has
    resistance_ohm=float,
    most_a=float,
    current_a=float,
    given_as=float,  # a total, on discharge
)
TOTALS = ("served_wh", "charged_wh", "unserved_wh", "refused_wh", "loss_wh", "discharge_s", "discharge_vs")
SITE = record_type(
    fixed=np.bool_,  # every module is always in
    at_will=np.bool_,  # the packs' steps are fine enough for them to hold their shares
    target_v=float,  # in a band, this follows the level
    floor_v=float,  # how far the link may give way
    min_soc=float,
    max_soc=float,
    **dict.fromkeys(TOTALS, float),
)


class Averaged(Bundle):
    cells: Records  # a copy, which is set to the length of each part
    circuits: Records
    modules: Records
    packs: Records
    site: Records  # one record
    # Room for the choice of a config.
    least: Floats
    taken: np.ndarray
