"""One period's readings as flat arrays. NaN stands for a value that was not given, or not believed."""

import numpy as np

from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Records, record_type
from ..models.site.layout import Layout

MODULE_READING = record_type(
    state=np.int8,  # the last one known
    voltage_v=float,
    temperature_c=float,
    lowest_v=float,  # of its cells
    highest_v=float,
    # The module's current when these voltages were taken, how far it may be off, and its mean since.
    then_a=float,
    doubt_a=float,
    since_a=float,
)

PACK_READING = record_type(
    current_a=float,  # corrected for the sensor's offset and gain
    idle_a=float,  # the sensor's own reading, while surely nothing flows
    age_s=float,  # of the modules' voltages
    enabled=np.bool_,  # as reported, or else as commanded
    confirmed=np.bool_,  # the pack itself said so
    lone=np.bool_,  # no other pack is connected
    unread=np.bool_,  # the modules' voltages are not being measured
    fresh=np.bool_,  # they were measured in this step, and in the last
    undated=np.bool_,  # they may be of this instant; the next reading will tell, and show their resistance
    guessed_v=float,  # the root sum square of the unread modules that were just switched
    sub_cell=np.int8,  # the last known state of its sub-cell stage
    sub_cell_v=float,  # the voltage of that stage's capacitor
)

SITE_READING = record_type(
    time_s=float,
    link_v=float,
    step_s=float,  # the time to advance by
    gap_s=float,  # time that has passed unseen besides
)


class Readings(Bundle):
    modules: Records
    packs: Records
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Readings":
        return cls(
            np.zeros(len(layout.modules), MODULE_READING),
            np.zeros(len(layout.packs), PACK_READING),
            np.zeros(1, SITE_READING),
        )
