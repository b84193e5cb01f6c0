"""Derates each module for its temperature, and disables a pack that is too cold or too hot for the load.

Parallel packs are matched only to within a step of voltage, so some current always flows between them. A pack
that may carry almost no current would therefore limit the whole site to almost none. Such a pack is disabled
as `pack_derated`. The test compares packs with each other, so if all are equally derated, all stay on.
"""

from ...estimators.power import derated_a
from ...estimators.site import Model
from ...models.compiled.kernel import Record, kernel
from ...models.site.hardware import Hardware
from ..request import CHARGE, DISCHARGE
from .faults import DISABLE, THRESHOLD, Fault, is_active, update_fault
from .status import Health

_FAULT = Fault.PACK_DERATED.value
_OTHER_REASONS = DISABLE & ~(1 << _FAULT)
# A pack that is derated in one direction stays on while the load flows the other way at more than the first
# C-rate. Once it is disabled, it returns above the second C-rate. The gap is hysteresis.
_STAYS_C, _RETURNS_C = 0.1, 0.15
# A module's ratings are recalculated after its temperature changes by this many kelvin. The ratings' margin
# is far wider than the effect of such a change.
_RERATE_K = 0.01


@kernel
def check_derating(hardware: Hardware, model: Model, health: Health, request: Record) -> None:
    """Update every module's derated ratings, and every pack's `pack_derated` fault."""
    # For each direction: the fraction of its rating that the worst module of the best running pack may carry.
    best_out = best_in = capacity_ah = 0.0
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        out_least = in_least = 1.0
        for j in range(pack.start, pack.stop):
            own, circuit = health.modules[j], model.circuits[j]
            if not abs(circuit.temperature_c - own.rated_c) < _RERATE_K:
                _rate(hardware.cells[hardware.modules[j].cell], circuit, own)
            if not own.barred:
                out_least = min(out_least, own.rated_fraction[DISCHARGE])
                in_least = min(in_least, own.rated_fraction[CHARGE])
        if status.known and not status.faults & _OTHER_REASONS:
            capacity_ah += pack.capacity_ah
            if status.enabled:
                best_out, best_in = max(best_out, out_least), max(best_in, in_least)

    rate_c = model.link[0].load_a / capacity_ah if capacity_ah else 0.0
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        clear_c = _RETURNS_C if is_active(status, _FAULT) else _STAYS_C
        derated = rate_c < clear_c and _falls_short(pack, model, health, request, CHARGE, best_in)
        derated |= rate_c > -clear_c and _falls_short(pack, model, health, request, DISCHARGE, best_out)
        update_fault(status, _FAULT, derated and status.known, health.site[0].step_s)


@kernel
def _rate(cell: Record, circuit: Record, own: Record) -> None:
    """Write a module's ratings at its present temperature."""
    discharge_a, charge_a = derated_a(cell, circuit)
    own.rated_c, own.rated_a[DISCHARGE], own.rated_a[CHARGE] = circuit.temperature_c, discharge_a, charge_a
    own.rated_fraction[DISCHARGE] = discharge_a / cell.max_discharge_a
    own.rated_fraction[CHARGE] = charge_a / cell.max_charge_a


@kernel
def _falls_short(pack: Record, model: Model, health: Health, request: Record, way: int, best: float) -> bool:
    """Whether the pack can reach the link's window only with modules that are derated far below `best`."""
    all_v = able_v = 0.0
    for j in range(pack.start, pack.stop):
        all_v += model.outlook[j].emf_v
        able_v += model.outlook[j].emf_v * (health.modules[j].rated_fraction[way] >= THRESHOLD[_FAULT] * best)
    return able_v < request.low_v <= all_v
