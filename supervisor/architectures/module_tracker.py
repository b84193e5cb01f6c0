"""The estimates and current limits of modules that each carry a different current.

The code for parallel packs takes all modules of a pack to carry the pack's current. So each module is given
to that code as a pack of one module, which is always inserted. `KNOWN` gathers the results for the
architectures' controllers.
"""

import math

import numpy as np

from ...estimators.current_sensor import corrected_a
from ...estimators.power import derated_a
from ...estimators.readings import Readings
from ...estimators.site import Model, SiteEstimator
from ...models.cells.circuit import set_step
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Record, Records, kernel, record_type
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ...models.site.site import Site
from ..limits.modules import MOST_SOC_STD, horizon_s, limit_module
from ..limits.operating import SETTINGS
from ..limits.records import SUSTAINED, Limits
from ..monitor.intake import VOLTAGE, Raw
from ..monitor.pairing import Past, next_report, pair_readings
from ..monitor.status import Health
from ..request import CHARGE, DISCHARGE

KNOWN = record_type(
    soc=float,
    capacity_ah=float,
    temperature_c=float,
    emf_v=float,
    resistance_ohm=float,
    unloaded_v=float,  # the last voltage reading for one cell, with the drop in R0 added back
    discharge_a=float,
    charge_a=float,
    failed=bool,
    stopped_soc=(float, 2),  # by direction: the SoC at which the limit was last 0, or NaN once it has left
)

# Two rules come on top of `limit_module`, which parallel packs use without them.
# Its margin allows for a standard deviation of SoC of at most MOST_SOC_STD, but a shallow OCV curve leaves
# more: lead-acid batteries would overshoot their SoC window by 2 percentage points. So the window is narrowed
# by up to this much more.
_MOST_EXTRA_SOC = 0.02
# A limit that has reached 0 stays there until the SoC has moved back this far. Otherwise noise would switch
# an empty bank's converters on and off.
_HYSTERESIS_SOC = 0.005


class _Work(Bundle):
    hardware: Hardware
    raw: Raw
    past: Past
    readings: Readings
    model: Model
    health: Health
    limits: Limits
    horizon_cells: Records  # a copy of the cells, which is set to the limits' horizon
    horizon_s: float
    settings: Records  # one record, for `limit_module`
    known: Records


class ModuleTracker:
    """In each period, write the string's report into `raw` as pack 0, call `update`, and read `known`."""

    def __init__(self, site: Site) -> None:
        layout = Layout(_with_a_pack_for_each_module(site))
        self._estimator, self.raw, readings = SiteEstimator(layout), Raw.of(layout), Readings.of(layout)
        self.model = self._estimator.model
        self.known: Records = np.zeros(len(layout.modules), KNOWN)
        self.known["stopped_soc"] = math.nan
        settings = np.zeros(1, SETTINGS)
        settings["period_s"] = period_s = site.control.period_s
        readings.modules["state"], readings.packs["enabled"] = 1, True
        readings.modules["lowest_v"] = readings.modules["highest_v"] = math.nan
        readings.packs["idle_a"] = readings.site["link_v"] = math.nan
        past = Past.of(layout, most_parts=1)  # a mean current lasts a period, so ages are whole periods
        self._work = _Work(
            Hardware.of(layout), self.raw, past, readings, self.model, Health.of(layout),
            Limits.of(layout), layout.cells.copy(), horizon_s(period_s), settings, self.known,
        )  # fmt: skip

    def update(self, currents_a: Floats) -> None:
        """`currents_a` has each module's measured mean current over the last period."""
        _take_readings(self._work, currents_a)
        self._estimator.update_modules(self._work.readings)
        _fill_known(self._work)


def _with_a_pack_for_each_module(site: Site) -> Site:
    string = site.packs[0]
    packs = [
        string.model_copy(update={"groups": (group.model_copy(update={"modules": 1}),)})
        for group in string.groups
        for _ in range(group.modules)
    ]
    return site.model_copy(update={"packs": tuple(packs)})


@kernel
def _take_readings(work: _Work, currents_a: Floats) -> None:
    """Correct each current for its sensor's offset, and pair each voltage with the current of its instant."""
    raw, readings, health = work.raw, work.readings, work.health
    period_s = health.site[0].period_s
    step_s = readings.site[0].step_s = health.site[0].step_s = period_s if health.packs[0].known else 0.0
    told_age_s = np.floor(raw.packs[0].module_age_s / period_s + 1e-9) * period_s
    next_report(work.past, step_s)
    for j in range(len(currents_a)):
        raw.packs[j].given, raw.packs[j].module_age_s = raw.packs[0].given, told_age_s
        is_read = raw.packs[j].given & VOLTAGE and not (work.known[j].failed and health.packs[j].known)
        readings.modules[j].voltage_v = raw.modules[j].module_voltage_v if is_read else math.nan
        readings.modules[j].temperature_c = raw.modules[j].module_temperature_c if is_read else math.nan
        # A current of exactly 0 is that of a bypassed module, which the sensor's offset does not reach.
        current_a = corrected_a(work.model.packs[j], currents_a[j]) if currents_a[j] else 0.0
        readings.packs[j].current_a = current_a
        pair_readings(work.hardware, raw, work.model, health, work.past, readings, j, current_a)
        health.packs[j].known = True


@kernel
def _fill_known(work: _Work) -> None:
    model, site, settings = work.model, work.health.site[0], work.settings[0]
    for j in range(len(work.known)):
        module, circuit, known = work.hardware.modules[j], model.circuits[j], work.known[j]
        status, limits, reading = work.health.modules[j], work.limits.modules[j], work.readings.modules[j]
        cell: Record = work.horizon_cells[module.cell]
        known.soc, known.temperature_c = circuit.soc, circuit.temperature_c
        known.capacity_ah = cell.capacity_ah * circuit.soh
        known.emf_v, known.resistance_ohm = model.outlook[j].instant_v, model.outlook[j].instant_ohm
        if not math.isnan(reading.voltage_v):
            known.unloaded_v = reading.voltage_v / module.cells + circuit.r0_ohm * reading.then_a

        extra_soc = min(max(model.outlook[j].soc_std / 2.0 - MOST_SOC_STD, 0.0), _MOST_EXTRA_SOC)
        settings.min_soc = site.min_soc + extra_soc
        settings.max_soc = site.max_soc - extra_soc
        set_step(cell, work.horizon_s)
        status.rated_a[DISCHARGE], status.rated_a[CHARGE] = derated_a(cell, circuit)
        limit_module(cell, model, j, model.packs[j].current_a, status, settings, limits)
        known.discharge_a = _with_hysteresis_a(known, status, limits, DISCHARGE)
        known.charge_a = _with_hysteresis_a(known, status, limits, CHARGE)


@kernel
def _with_hysteresis_a(known: Record, status: Record, limits: Record, way: int) -> float:
    limit_a = limits.current_a[SUSTAINED, way]
    if limit_a == 0.0 and status.rated_a[way] > 0.0:  # at an end, and not only too hot or too cold
        known.stopped_soc[way] = known.soc
    moved_back = (known.soc - known.stopped_soc[way]) * (1.0 if way == DISCHARGE else -1.0)
    if moved_back < _HYSTERESIS_SOC:
        return 0.0
    known.stopped_soc[way] = math.nan
    return 0.0 if known.failed else limit_a
