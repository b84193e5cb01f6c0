"""Decides whether a pack can connect to the link without too large an inrush current.

Two faults keep a pack from joining. It is `pack_unmatched` if its voltage or the link's voltage is too
uncertain. It is `inrush_too_high` if even its smallest step of voltage would charge the link's capacitor with
a current above its rating.
"""

import math

from ...estimators.offsets import doubt_v
from ...estimators.pack import total_resistance
from ...estimators.revisions import clear_sensor_errors
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from .faults import THRESHOLD, Fault, update_fault
from .status import Health

# An uncertainty below this fraction of the link's voltage never keeps a pack out, because no pack's match to
# the link is known more precisely.
_SURE = 0.03
_PULSE_S = 0.001  # a shorter surge counts by its mean current over this time


@kernel
def check_joining(hardware: Hardware, model: Model, health: Health, wanted: bool) -> None:
    """Update both faults for every pack.

    `wanted` is False while the site is disabled, which clears the uncertainty that only a new connection
    could resolve.
    """
    modules, packs, link = hardware.modules, hardware.packs, hardware.link[0]
    outlook, totals, measured = model.outlook, model.packs, model.link[0]
    module_status, pack_status, site = health.modules, health.packs, health.site[0]
    some_enabled = False
    for status in pack_status:
        some_enabled |= status.enabled
    for index in range(len(packs)):
        pack, total, status = packs[index], totals[index], pack_status[index]
        if not wanted:
            clear_sensor_errors(total, measured)
        waiting = wanted and status.known and not status.enabled
        surge_ohm = total_resistance(total, total.modules_ohm)
        surge_ohm += math.sqrt(pack.inductance_h / link.capacitance_f)
        most_a = THRESHOLD[Fault.PACK_UNMATCHED.value] * min(pack.max_discharge_a, pack.max_charge_a)
        unsure_v = doubt_v(total, measured)
        for j in range(pack.start, pack.stop):
            unsure_v += module_status[j].disputed_v * (not module_status[j].barred)
        unsure = site.unseen_v > 0.0 or unsure_v > max(most_a * surge_ohm, _SURE * site.asked_v)
        update_fault(status, Fault.PACK_UNMATCHED.value, waiting and unsure, site.step_s)

        coarse = False
        if waiting and site.steady and not some_enabled:
            rise_a = _rising_a(modules, pack, link, outlook, measured.voltage_v, site.asked_v, len(packs))
            coarse = rise_a > THRESHOLD[Fault.INRUSH_TOO_HIGH.value] * pack.max_discharge_a
        update_fault(status, Fault.INRUSH_TOO_HIGH.value, coarse, site.step_s)


@kernel
def inrush_a(pack: Record, link: Record, step_v: float, modules_ohm: float, sharing: int) -> float:
    """Return the inrush current in each of `sharing` equal packs that step their voltage by `step_v`.

    The current charges the link's capacitor. It is limited by the resistance plus the impedance sqrt(L / C).
    """
    capacitance_f = link.capacitance_f / sharing
    surge_ohm = pack.resistance_ohm + modules_ohm + sharing * link.resistance_ohm
    surge_ohm += math.sqrt((pack.inductance_h + sharing * link.inductance_h) / capacitance_f)
    return step_v * min(1.0 / surge_ohm, capacitance_f / _PULSE_S)


@kernel
def _rising_a(
    modules: Records, pack: Record, link: Record, outlook: Records, from_v: float, to_v: float, sharing: int
) -> float:
    """Return the largest inrush that the pack cannot avoid as it raises the link from `from_v` to `to_v`.

    The pack climbs in steps of `step_cells` cells. A module that is larger than all smaller modules together
    also leaves a gap, which the pack must cross in one step.
    """
    worst_a = 0.0
    for j in range(pack.start, pack.stop):
        smaller_v = 0.0
        for other in range(pack.start, pack.stop):
            smaller_v += outlook[other].emf_v * (modules[other].cells < modules[j].cells)
        gap_v = outlook[j].emf_v - max(smaller_v, from_v)
        if 2.0 * (to_v - max(smaller_v, from_v)) > gap_v:
            worst_a = max(worst_a, inrush_a(pack, link, gap_v, outlook[j].resistance_ohm, sharing))
    first = outlook[pack.start]
    step_v = pack.step_cells * first.emf_v / modules[pack.start].cells
    if to_v - from_v > step_v:
        modules_ohm = first.resistance_ohm * (from_v + step_v) / first.emf_v
        worst_a = max(worst_a, inrush_a(pack, link, step_v, modules_ohm, sharing))
    return worst_a


@kernel
def lowest_voltage(packs: Records, link: Record, totals: Records, pack_status: Records) -> float:
    """Return the lowest voltage to which the packs may take the link.

    The last step, down to 0 V, is a whole module. If that step would exceed a pack's charge rating, the link
    stops at the voltage of the pack's smallest module.
    """
    lowest_v = 0.0
    for index in range(len(packs)):
        pack, smallest_v = packs[index], totals[index].smallest_v
        if (
            pack_status[index].on_line
            and inrush_a(pack, link, smallest_v, 0.0, len(packs)) > pack.max_charge_a
        ):
            lowest_v = max(lowest_v, smallest_v)
    return lowest_v
