"""The loop stage that runs the estimators of all modules and packs of a site, once a period.

Its result is the `Model`, which the later loop stages read. `module` and `pack` define the terms used here.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..models.cells.circuit import evaluate, look_ahead, new_circuits, set_step, soc_at
from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Floats, Record, Records, kernel, record_type
from ..models.compiled.stage import stage
from ..models.site.hardware import Hardware
from ..models.site.layout import Layout
from ..models.units import HOUR_S
from .current_sensor import GAIN_STD, compare_gains, follow_sensor, pool_offset
from .exchange import notice_exchanges
from .module import (
    Sample,
    cell_voltage,
    doubt_unread,
    new_estimates,
    observe_temperature,
    observe_voltage,
    predict,
)
from .offsets import apportion_offsets
from .pack import (
    IDLE_C,
    LEARNT_FRACTION,
    LINK_ESTIMATE,
    PACK_ESTIMATE,
    UNREAD_S,
    contradicts,
    follow_ringing,
    follow_sub_cell,
    observe_load,
    observe_pack,
    terminal_voltage,
)
from .readings import Readings
from .soc import OFFSET_STD_C, soc_variance_after
from .state import PackState, pack_states
from .weakest import observe_ends

# A pack's SoC is guessed anew from the link until this fraction of its voltage is inserted, since the link's
# sensor is too coarse for the few cells with which a dead link is brought up.
_ENOUGH_INSERTED = 0.3
# The link's sensor stays rejected while its error exceeds this fraction of the original error.
_STILL_OFF = 0.7

# The outlook is what a controller needs to know about a module. The module's voltage is v = emf_v -
# resistance_ohm i at the end of the next period. Just after a switch, when only R0 resists, it is v =
# instant_v - instant_ohm i.
OUTLOOK = record_type(
    state=np.int8,
    change=np.int8,  # the change of the state in the last step
    emf_v=float,
    resistance_ohm=float,
    instant_v=float,
    instant_ohm=float,
    soc_std=float,  # without the lasting error, which similar modules have in common
)


class Model(Bundle):
    """All the estimates of a site.

    `circuits`, `estimates` and `outlook` have a record for each module, `packs` has one for each pack, and
    `link` has a single record.
    """

    circuits: Records
    estimates: Records
    outlook: Records
    packs: Records
    link: Records


class _Spans(Bundle):
    """Two copies of the cells' records: one for the last step, and one for the next period."""

    past: Records
    coming: Records
    period_s: float


class SiteEstimator:
    """The estimator of a whole site. It owns `model`, which each call of `update` brings up to date."""

    def __init__(self, layout: Layout) -> None:
        modules, control = len(layout.modules), layout.site.control
        self.layout, self._hardware = layout, Hardware.of(layout)
        packs = np.zeros(len(layout.packs), PACK_ESTIMATE)
        packs["resistance_ohm"] = layout.packs["resistance_ohm"]
        packs["rls_covariance"][:, 0] = 0.2**2
        packs["unheard_s"] = packs["anchor_s"] = packs["sub_cell_unread_s"] = math.inf
        packs["offset_variance"] = (OFFSET_STD_C * layout.packs["capacity_ah"]) ** 2
        packs["gain"], packs["gain_variance"] = 1.0, GAIN_STD**2
        self.model = Model(
            new_circuits(modules, (control.min_soc + control.max_soc) / 2),
            new_estimates(layout.of_cell("capacity_ah")),
            np.zeros(modules, OUTLOOK),
            packs,
            np.zeros(1, LINK_ESTIMATE),
        )
        self._spans = _Spans(layout.cells.copy(), layout.cells.copy(), control.period_s)

    def update(self, readings: Readings) -> Model:
        """Advance the estimates by the readings' step, and correct them with the readings.

        If the link's voltage is NaN, the modelled voltage is used instead.
        """
        for step in (_step_modules, _step_packs, _step_outlook):
            step(self._hardware, self._spans, readings, self.model)
        return self.model

    def update_modules(self, readings: Readings) -> Model:
        """Like `update`, for packs that are not on a common link. Nothing is estimated about a link."""
        for step in (_step_modules, _step_outlook):
            step(self._hardware, self._spans, readings, self.model)
        return self.model

    def r0_ohm(self) -> Floats:
        """Return the estimated R0 of each whole module."""
        return self.model.circuits["r0_ohm"] * self.layout.modules["cells"]

    def state(self, calibrating: NDArray[np.bool_] | None = None) -> tuple[PackState, ...]:
        model = self.model
        calibrating = np.zeros(len(model.circuits), bool) if calibrating is None else calibrating
        return pack_states(self.layout, model.circuits, model.estimates, model.packs, calibrating)


@stage
def _step_modules(hardware: Hardware, spans: _Spans, readings: Readings, model: Model) -> None:
    if readings.site[0].gap_s > 0.0:
        _widen_soc_for_gap(hardware, model, readings.site[0].gap_s)
    _update_modules(hardware, spans.past, readings, model)


@stage
def _step_packs(hardware: Hardware, spans: _Spans, readings: Readings, model: Model) -> None:
    _update_packs(hardware, readings, model)


@stage
def _step_outlook(hardware: Hardware, spans: _Spans, readings: Readings, model: Model) -> None:
    _write_outlook(spans.coming, hardware.modules, model, spans.period_s)


@kernel
def _widen_soc_for_gap(hardware: Hardware, model: Model, gap_s: float) -> None:
    """After a gap in time, widen each SoC's uncertainty by what its pack's last current could have moved."""
    for j in range(len(hardware.modules)):
        module = hardware.modules[j]
        rate_c = abs(model.packs[module.pack].current_a) / hardware.cells[module.cell].capacity_ah + 0.1
        model.estimates[j].doubt += min(rate_c * gap_s / HOUR_S, 0.3) ** 2


@kernel
def _update_modules(hardware: Hardware, cells: Records, given: Readings, model: Model) -> None:
    """Advance and correct every module's estimate, and sum the modules' voltages for each pack."""
    modules, packs, readings = hardware.modules, hardware.packs, given.modules
    circuits, estimates, outlook = model.circuits, model.estimates, model.outlook
    link_v, step_s = given.site[0].link_v, given.site[0].step_s
    for cell in cells:
        set_step(cell, step_s)
    for index in range(len(packs)):
        pack, total, heard = packs[index], model.packs[index], given.packs[index]
        unknown = math.isinf(total.unheard_s)
        _read_current(pack, total, heard, step_s)
        follow_sensor(pack, total, heard.idle_a, step_s)
        sensed, allowed_a = (total.current_a != 0.0) / total.gain, total.offset_a
        total.modules_v = total.modules_ohm = total.switched_v = total.largest_v = total.all_v = 0.0
        total.smallest_v = math.inf
        guess_v, watching, guessed = math.nan, False, False
        may_guess = unknown or (not total.soc_guessed and _measures_link(pack, total, heard, True))
        for j in range(pack.start, pack.stop):
            module, reading, circuit, estimate = modules[j], readings[j], circuits[j], estimates[j]
            cell: Record = cells[module.cell]
            current_a = reading.state * total.current_a
            if not math.isnan(reading.temperature_c):
                observe_temperature(circuit, estimate, reading.temperature_c)
            if may_guess and not (estimate.started or estimate.restored):
                if math.isnan(guess_v):
                    guess_v = _cell_voltage_from_link(modules, pack, readings, total, link_v)
                if cell.min_voltage_v < guess_v < cell.max_voltage_v:
                    circuit.soc = soc_at(cell, guess_v + cell.ohm[0, 0] * total.current_a)
                    estimate.residual_v, total.started, guessed = 0.0, False, True
            if unknown or guessed:
                evaluate(cell, circuit)
            predict(cell, circuit, estimate, current_a, reading.state * sensed, allowed_a)
            estimate.offset_a, estimate.offset_variance = total.offset_a, total.offset_variance
            if total.unheard_s == 0.0:
                _observe_module(cell, module.cells, circuit, estimate, reading, heard.age_s)
            watching |= estimate.saved_growth > 0.0 or estimate.exchanged
            pool_offset(total, estimate, pack.stop - pack.start)
            if not estimate.started:
                doubt_unread(cell, circuit, estimate, total.current_a)
            voltage_v = cell_voltage(circuit, estimate, current_a)

            outlook[j].change = 0 if unknown else reading.state - outlook[j].state
            outlook[j].state = reading.state
            total.modules_v += reading.state * module.cells * voltage_v
            total.modules_ohm += abs(reading.state) * module.cells * circuit.r0_ohm
            total.switched_v += outlook[j].change * module.cells * voltage_v
            total.all_v += module.cells * cell_voltage(circuit, estimate, 0.0)
            total.smallest_v = min(total.smallest_v, module.cells * circuit.ocv_v)
            total.largest_v = max(total.largest_v, module.cells * circuit.ocv_v)
        total.soc_guessed |= guessed and heard.enabled and total.modules_v > _ENOUGH_INSERTED * total.all_v
        if watching:
            notice_exchanges(circuits[pack.start : pack.stop], estimates[pack.start : pack.stop])
        if hardware.sub_cells[index].parts:
            follow_sub_cell(hardware.sub_cells[index], total, heard, step_s)


@kernel
def _observe_module(
    cell: Record, cells: float, circuit: Record, estimate: Record, reading: Record, age_s: float
) -> None:
    """Use a module's voltage and the voltages of its lowest and highest cells, where each is reported."""
    read_v = reading.voltage_v / cells
    mean_v = cell_voltage(circuit, estimate, reading.then_a) if math.isnan(read_v) else read_v
    low_v, high_v = mean_v - reading.lowest_v, reading.highest_v - mean_v
    if not math.isnan(low_v):
        estimate.low_gap_v = max(low_v, 0.0)
    if not math.isnan(high_v):
        estimate.high_gap_v = max(high_v, 0.0)
    if cells > 2.0:
        estimate.skew_v = (estimate.low_gap_v - estimate.high_gap_v) / (cells - 2.0)
    if not math.isnan(read_v):
        sample = Sample(read_v, reading.then_a, reading.doubt_a, age_s, reading.since_a)
        observe_voltage(cell, circuit, estimate, sample)
    if estimate.started and not (math.isnan(low_v) and math.isnan(high_v)):
        drop_v = circuit.r0_ohm * reading.then_a + circuit.polarisation_v
        observe_ends(cell, circuit, estimate, (low_v + estimate.skew_v, high_v - estimate.skew_v), drop_v)


@kernel
def _read_current(pack: Record, estimate: Record, reading: Record, step_s: float) -> None:
    """Record a pack's current.

    A pack that does not report is assumed to keep its current until it is disabled.
    """
    current_a = reading.current_a
    estimate.heard_twice = estimate.unheard_s == 0.0 and not math.isnan(current_a)
    if math.isnan(current_a):
        current_a = estimate.current_a if reading.enabled else 0.0
        estimate.unheard_s += max(step_s, 1e-9)
    else:
        estimate.unheard_s = 0.0
    flowing = abs(current_a) > IDLE_C * pack.capacity_ah
    if not reading.enabled and not flowing:
        current_a = 0.0
    if not reading.enabled:
        estimate.conducting = False
        estimate.anchor_s = math.inf
    estimate.change_a = current_a - estimate.current_a if estimate.started else 0.0
    estimate.current_a = current_a
    estimate.anchor_s += step_s
    estimate.jump_v = estimate.innovation_v = 0.0
    estimate.lone, estimate.unread, estimate.undated = reading.lone, reading.unread, reading.undated
    estimate.fresh, estimate.was_fresh = reading.fresh and estimate.was_fresh, reading.fresh
    estimate.guessed_v, estimate.age_s = reading.guessed_v, reading.age_s


@kernel
def _cell_voltage_from_link(
    modules: Records, pack: Record, readings: Records, estimate: Record, link_v: float
) -> float:
    """Return the mean voltage of the inserted cells, for a first guess at SoC until the modules report."""
    inserted = 0.0
    for j in range(pack.start, pack.stop):
        inserted += readings[j].state * modules[j].cells
    return (link_v + estimate.resistance_ohm * estimate.current_a) / inserted


@kernel
def _update_packs(hardware: Hardware, given: Readings, model: Model) -> None:
    """Check the link's sensor against the packs, and then update the estimates of the packs and the load."""
    packs, readings, pack_estimates = hardware.packs, given.packs, model.packs
    link, link_estimate = hardware.link[0], model.link[0]
    link_v, step_s = given.site[0].link_v, given.site[0].step_s
    drop_v = modelled_v = 0.0
    heard = 0
    for index in range(len(packs)):
        follow_ringing(packs[index], link, pack_estimates[index], len(packs), step_s)
        drop_v += link.resistance_ohm * pack_estimates[index].current_a
        if _measures_link(packs[index], pack_estimates[index], readings[index], False):
            total = pack_estimates[index]
            modelled_v += terminal_voltage(packs[index], total, step_s) + total.offset_v
            heard += 1
    connected = contradicting = 0
    for index in range(len(packs)):
        if _measures_link(packs[index], pack_estimates[index], readings[index], True):
            connected += 1
            contradicting += contradicts(
                packs[index], pack_estimates[index], link_v + drop_v, heard == 1, step_s
            )
    _reject(link_estimate, 0 < connected == contradicting, link_v + drop_v - modelled_v / heard)
    if link_estimate.rejected:
        link_v = math.nan

    if not math.isnan(link_v):
        link_estimate.voltage_v = link_v
    elif heard > 0:
        link_estimate.voltage_v = modelled_v / heard - drop_v
    # Even without the link's sensor, the offsets keep the packs' models consistent with each other.
    if heard > 0 or not math.isnan(link_v):
        for index in range(len(packs)):
            pack, total, reading = packs[index], pack_estimates[index], readings[index]
            if reading.enabled and total.unheard_s == 0.0:
                observe_pack(pack, total, reading.confirmed, link_estimate.voltage_v + drop_v, step_s)
                _learn_from_switching(hardware.modules, pack, model.estimates, model.outlook, total)
    compare_gains(packs, pack_estimates, link_estimate, link_v - link_estimate.before_v)
    observe_load(link, link_estimate, pack_estimates, link_v + drop_v, step_s)
    apportion_offsets(pack_estimates, link_estimate, step_s)
    link_estimate.started = True
    for total in pack_estimates:
        total.checks += total.conducting and not math.isnan(link_v)


@kernel
def _reject(link: Record, contradicted: bool, error_v: float) -> None:
    """Reject the link's sensor if the packs contradict it, and accept it again once its error has shrunk.

    Having fewer or less certain packs to compare with, as after a lost report, does not clear the rejection.
    """
    if contradicted:
        link.rejected, link.rejected_v = True, error_v
    else:
        link.rejected &= error_v / link.rejected_v > _STILL_OFF


@kernel
def _measures_link(pack: Record, estimate: Record, reading: Record, surely: bool) -> bool:
    """Return whether a pack has reported and is connected: probably, or certainly with `surely`."""
    sure = reading.confirmed or abs(estimate.current_a) > IDLE_C * pack.capacity_ah
    return reading.enabled and estimate.unheard_s == 0.0 and (sure or (estimate.conducting and not surely))


@kernel
def _learn_from_switching(
    modules: Records, pack: Record, estimates: Records, outlook: Records, total: Record
) -> None:
    """Correct the voltages of unread modules from the step in the pack's voltage when they switched."""
    weight = 0.0
    for j in range(pack.start, pack.stop):
        if estimates[j].unread_s > UNREAD_S:
            weight += (outlook[j].change * modules[j].cells) ** 2
    if weight > 0.0:
        for j in range(pack.start, pack.stop):
            if estimates[j].unread_s > UNREAD_S:
                change_v = (
                    LEARNT_FRACTION * total.innovation_v * outlook[j].change * modules[j].cells / weight
                )
                estimates[j].residual_v += change_v
                total.offset_v += (outlook[j].change - outlook[j].state) * modules[j].cells * change_v


@kernel
def _write_outlook(cells: Records, modules: Records, model: Model, period_s: float) -> None:
    """Write each module's `OUTLOOK` record for the next period."""
    for cell in cells:
        set_step(cell, period_s)
    for j in range(len(modules)):
        module, circuit, estimate, ahead = modules[j], model.circuits[j], model.estimates[j], model.outlook[j]
        emf_v, resistance_ohm = look_ahead(cells[module.cell], circuit)
        ahead.emf_v = module.cells * (emf_v + estimate.bias_v + estimate.residual_v)
        ahead.resistance_ohm = module.cells * resistance_ohm
        ahead.instant_v = module.cells * cell_voltage(circuit, estimate, 0.0)
        ahead.instant_ohm = module.cells * circuit.r0_ohm
        ahead.soc_std = math.sqrt(soc_variance_after(estimate, 0.0))
