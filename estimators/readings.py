"""One period's readings as flat arrays. NaN stands for a value that was not reported or was rejected."""

import numpy as np

from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Records, record_type
from ..models.site.layout import Layout

MODULE_READING = record_type(
    state=np.int8,  # the last known state
    voltage_v=float,
    temperature_c=float,
    lowest_v=float,  # the voltage of the module's lowest cell
    highest_v=float,
    then_a=float,  # the module's current when these voltages were measured
    doubt_a=float,  # how far that current may be wrong
    since_a=float,  # the module's mean current since then
)

PACK_READING = record_type(
    current_a=float,  # corrected for the sensor's offset and gain
    idle_a=float,  # the uncorrected reading while no current can be flowing, and otherwise NaN
    age_s=float,  # the age of the module voltages
    enabled=np.bool_,  # as reported, or else as commanded
    confirmed=np.bool_,  # whether the pack itself reported that it is enabled
    lone=np.bool_,  # whether no other pack is connected
    unread=np.bool_,  # whether the module voltages are not being measured
    fresh=np.bool_,  # whether they were measured in this step and in the last
    # Whether their age is still open; the next reading settles it, and shows the modules' resistance.
    undated=np.bool_,
    guessed_v=float,  # the root sum square of the voltages of the unread modules that have just switched
    sub_cell=np.int8,  # the last known state of its sub-cell stage
    sub_cell_v=float,  # the voltage of that stage's capacitor
)

SITE_READING = record_type(
    time_s=float,
    link_v=float,
    step_s=float,  # the time to advance by
    gap_s=float,  # any further time that has passed without readings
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
