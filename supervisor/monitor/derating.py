"""A pack that is too cold or too hot for the load steps out, so that the others can carry on.

Parallel packs are matched only to within a step, so some current always flows between them. A pack that may
take next to none would hold the whole site to next to none. Where all packs are alike, all of them stay.
"""

from ...estimators.power import derated_a
from ...estimators.site import Model
from ...models.compiled.kernel import Record, kernel
from ...models.site.hardware import Hardware
from ..request import CHARGE, DISCHARGE
from .faults import DISABLE, THRESHOLD, Fault, is_active, judge
from .status import Health

_FAULT = Fault.PACK_DERATED.value
_OTHER_REASONS = DISABLE & ~(1 << _FAULT)
# The load goes clearly the other way above the first rate. A pack that is out returns above the second.
_STAYS_C, _RETURNS_C = 0.1, 0.15
_SAME_C = 0.01  # ratings are worked out again after this change of temperature; their margin is far wider


@kernel
def judge_derated(hardware: Hardware, model: Model, health: Health, request: Record) -> None:
    out_share = in_share = capacity_ah = 0.0  # the shares are those of the best running pack's weakest module
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        out_least = in_least = 1.0
        for j in range(pack.start, pack.stop):
            own, circuit = health.modules[j], model.circuits[j]
            if not abs(circuit.temperature_c - own.rated_c) < _SAME_C:
                _rate(hardware.cells[hardware.modules[j].cell], circuit, own)
            if not own.barred:
                out_least = min(out_least, own.rated_share[DISCHARGE])
                in_least = min(in_least, own.rated_share[CHARGE])
        if status.known and not status.faults & _OTHER_REASONS:
            capacity_ah += pack.capacity_ah
            if status.enabled:
                out_share, in_share = max(out_share, out_least), max(in_share, in_least)

    rate_c = model.link[0].load_a / capacity_ah if capacity_ah else 0.0
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        clear_c = _RETURNS_C if is_active(status, _FAULT) else _STAYS_C
        derated = rate_c < clear_c and _falls_short(pack, model, health, request, CHARGE, in_share)
        derated |= rate_c > -clear_c and _falls_short(pack, model, health, request, DISCHARGE, out_share)
        judge(status, _FAULT, derated and status.known, health.site[0].step_s)


@kernel
def _rate(cell: Record, circuit: Record, own: Record) -> None:
    discharge_a, charge_a = derated_a(cell, circuit)
    own.rated_c, own.rated_a[DISCHARGE], own.rated_a[CHARGE] = circuit.temperature_c, discharge_a, charge_a
    own.rated_share[DISCHARGE] = discharge_a / cell.max_discharge_a
    own.rated_share[CHARGE] = charge_a / cell.max_charge_a


@kernel
def _falls_short(pack: Record, model: Model, health: Health, request: Record, way: int, best: float) -> bool:
    """Whether the pack can reach the link's window only with modules that bear far less than the best's."""
    all_v = able_v = 0.0
    for j in range(pack.start, pack.stop):
        all_v += model.outlook[j].emf_v
        able_v += model.outlook[j].emf_v * (health.modules[j].rated_share[way] >= THRESHOLD[_FAULT] * best)
    return able_v < request.low_v <= all_v
