"""The plant: the true state of the modules, the switches and the link, advanced one period at a time.

A period is divided into steps of at most `_LONGEST_STEP_S`. `simulated` adds the sensors and the packs'
controllers. In this file, `stages` are the packs' sub-cell stages.
"""

import math
from collections.abc import Callable

import numpy as np

from ...models.cells.circuit import advance, evaluate, look_ahead, set_step, stored_energy_wh, warm
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Record, Records, States, kernel, record_type
from ...models.compiled.stage import stage
from ...models.link import BRANCH, step_link
from ...models.site.layout import Layout
from ...models.sub_cell import HALF, kept_v, sub_cells
from ...models.units import HOUR_S
from .cells import CellsTruth, ModuleCells
from .inverter import demand_a, feed_open_link, follow_demand, net_load
from .judge import Judge, close_period, judge_instant, judge_start, see_switches
from .start import start_states
from .terminals import Terminals
from .truth import Truth

TRUE_MODULE = record_type(
    state=np.int8,  # the state of its switches
    carrying=np.int8,  # the state that the current sees, which in Disable is set by the diodes
    voltage_v=float,
    sampled_v=float,  # its voltage and temperature when the sensors sampled it in the last period
    sampled_c=float,
    ambient_c=float,
    cooling=float,
    # With `[plant.cells]`: how far the mean of its cells' voltages is above the voltage of the mean cell, and
    # how far the lowest cell is below that mean and the highest cell above it.
    bias_v=float,
    below_v=float,
    above_v=float,
    cells_soc=float,  # its SoC when its single cells were last updated
)
TRUE_SUB_CELL = record_type(
    parts=np.int64,
    capacitance_f=float,
    asked=np.int8,
    state=np.int8,  # the state that its switches really take
    voltage_v=float,
)
TRUE_LINK = record_type(
    time_s=float,
    voltage_v=float,
    load_a=float,  # the load's current minus the charger's
    charger_a=float,
    energy_out_wh=float,
    loss_wh=float,
    broken=np.int64,  # the limits exceeded in the last period, as bits in the order of `judge.LIMITS`
    lag_s=float,  # the inverter's time constant
    inverter_a=float,  # the inverter's present current, if it has a lag
    sample_s=float,  # how far into each period the modules are sampled
)

# A longer period is divided into steps, because the packs' currents even out within it.
_LONGEST_STEP_S = 0.1
NO_LIMITS = (math.inf, math.inf)


class Parts(Bundle):
    """A plant's arrays, for compiled code. The first four are those of a `Layout`, with the true values."""

    cells: Records
    modules: Records
    packs: Records
    link: Records
    circuits: Records
    true: Records  # a TRUE_MODULE for each module
    branches: Records
    stages: Records  # a TRUE_SUB_CELL for each pack
    enabled: np.ndarray
    state: Records  # one TRUE_LINK
    # The judge's records.
    verdicts: Records
    strings: Records
    at_switch: Records
    terminals: Terminals
    period_s: float


class Plant:
    """The simulated hardware. In each period, set `states` and `enabled`, and then call `advance`.

    The plant starts at rest, on the configs that are nearest to `voltage_v`.
    """

    def __init__(
        self,
        layout: Layout,
        truth: Truth,
        voltage_v: float,
        cells: CellsTruth | None = None,
        lag_s: float = 0.0,
    ) -> None:
        self.layout = layout
        self.period_s = layout.site.control.period_s
        self.circuits, cooling = truth.draw(layout)
        self.modules: Records = np.zeros(len(layout.modules), TRUE_MODULE)
        self.modules["cooling"], self.modules["ambient_c"] = cooling, self.circuits["temperature_c"]
        self.branches: Records = np.zeros(len(layout.packs), BRANCH)
        self.branches["inductance_h"] = [
            truth.of_pack(pack.name, "inductance_h", pack.inductance_h) for pack in layout.site.packs
        ]
        self._dc_link = layout.link.copy()
        self._dc_link["capacitance_f"] = truth.capacitance_f or layout.site.link.capacitance_f
        self.link: Records = np.zeros(1, TRUE_LINK)
        self.link["lag_s"] = lag_s
        self.link["sample_s"] = self.period_s - truth.sensors.module_age(self.period_s)[1]
        self.judge = judge = Judge(layout)
        self.states: States = self.modules["state"]
        self.enabled = np.full(len(layout.packs), truth.link_voltage_v is None)
        self._cells = layout.cells.copy()
        stages = sub_cells(layout)
        self.sub_cells: Records = np.zeros(len(stages), TRUE_SUB_CELL)
        self.sub_cells[["parts", "capacitance_f"]] = stages[["parts", "capacitance_f"]]
        self.terminals = Terminals.unloaded()
        self.parts = Parts(
            self._cells, layout.modules, layout.packs, self._dc_link,
            self.circuits, self.modules, self.branches, self.sub_cells, self.enabled, self.link,
            judge.verdicts, judge.strings, judge.at_switch, self.terminals, self.period_s,
        )  # fmt: skip

        self.refresh()
        self.cells = cells and ModuleCells(cells, truth.seed, layout, self.circuits, self.modules)
        kept = kept_v(stages, self.modules["voltage_v"][stages["last"]])
        self.sub_cells["voltage_v"] = (stages["parts"] > 0) * kept
        self.link["voltage_v"] = start_v = voltage_v if truth.link_voltage_v is None else truth.link_voltage_v
        self.states[:] = start_states(
            layout.split(self.modules["voltage_v"]), start_v, layout.site.link.max_voltage_v
        )
        if truth.link_voltage_v is None:  # let the link settle, with no charge moved
            _connect(self.parts, 0.0)
            self.link["voltage_v"], _ = step_link(self._dc_link[0], self.branches, 0.0, 0.0, 1e6)
            self.refresh()
            judge.strings["cells"] = layout.pack_sums(self.states * layout.modules["cells"])
        self.modules["sampled_v"] = self.modules["voltage_v"]
        self.modules["sampled_c"] = self.circuits["temperature_c"]

    def advance(
        self,
        current_a: float,
        power_w: float = 0.0,
        charger: tuple[float, float] = (0.0, 0.0),
        limits_a: tuple[float, float] = NO_LIMITS,
    ) -> bool:
        """Supply a load for one period. Return False if the link collapses under it.

        `charger` is a charger's highest current and highest voltage. `limits_a` are the discharge and charge
        limits. They apply to a load that is a power or that has a lag.
        """
        now = self.terminals.now
        now[0] = (*now.item()[:3], current_a, power_w, *limits_a, *charger, False)
        self.supply()
        return not now["collapsed"].item()

    def supply(self, on_collapse: Callable[[], None] | None = None) -> None:
        """Like `advance`, for the load in `terminals`. A `Program` can record this, as it only calls
        stages."""
        _advance.then(on_collapse)(self.parts)
        if self.cells:
            self.cells.step()

    def refresh(self) -> None:
        """Bring the modules' voltages up to date, after a change to `circuits`."""
        _refresh(self._cells, self.layout.modules, self.circuits, self.modules, self.branches)

    def stored_wh(self) -> Floats:
        """Return the energy in each module, down to an SoC of 0."""
        stored = np.zeros(len(self.modules))
        _store(self._cells, self.layout.modules, self.circuits, stored)
        return stored

    def window_wh(self) -> float:
        """Return the energy that all modules hold within the SoC window."""
        control, circuits, stored = (
            self.layout.site.control,
            self.circuits.copy(),
            np.zeros((2, len(self.modules))),
        )
        for soc, row in zip((control.min_soc, control.max_soc), stored, strict=True):
            circuits["soc"] = soc
            _refresh(self._cells, self.layout.modules, circuits, self.modules.copy(), self.branches)
            _store(self._cells, self.layout.modules, circuits, row)
        return float((stored[1] - stored[0]).sum())

    def all_stored_wh(self) -> float:
        """Return the energy in all modules and in the capacitors of the sub-cell stages."""
        stages = self.sub_cells[self.sub_cells["parts"] > 0]
        return float(self.stored_wh().sum() + stages["capacitance_f"] @ stages["voltage_v"] ** 2 / 7200)


@kernel
def _store(cells: Records, modules: Records, circuits: Records, stored: Floats) -> None:
    for j in range(len(modules)):
        stored[j] = modules[j].cells * stored_energy_wh(cells[modules[j].cell], circuits[j])


@kernel
def _refresh(cells: Records, modules: Records, circuits: Records, true: Records, branches: Records) -> None:
    for j in range(len(modules)):
        evaluate(cells[modules[j].cell], circuits[j])
    _refresh_voltages(modules, circuits, true, branches)


@kernel
def _refresh_voltages(modules: Records, circuits: Records, true: Records, branches: Records) -> None:
    for j in range(len(modules)):
        circuit = circuits[j]
        current_a = true[j].carrying * branches[modules[j].pack].current_a
        true[j].voltage_v = modules[j].cells * (circuit.emf_v + true[j].bias_v - circuit.r0_ohm * current_a)


@kernel
def _connect(parts: Parts, step_s: float) -> None:
    """Reduce each pack to a source and a resistance.

    In Disable a pack's switches are off. Their diodes conduct only when the link's voltage is above the sum
    of all the pack's modules.
    """
    modules, true, enabled, link_v = parts.modules, parts.true, parts.enabled, parts.state[0].voltage_v
    for cell in parts.cells:
        set_step(cell, step_s)
    for index in range(len(parts.packs)):
        pack, branch = parts.packs[index], parts.branches[index]
        sub_cell, last = parts.stages[index], true[pack.stop - 1].state
        sub_cell.state = sub_cell.asked if enabled[index] and sub_cell.parts else 0
        if sub_cell.parts == HALF:
            sub_cell.state = min(max(last + sub_cell.state, 0), 1) - last
        branch.emf_v, branch.resistance_ohm = sub_cell.state * sub_cell.voltage_v, pack.resistance_ohm
        for j in range(pack.start, pack.stop):
            true[j].carrying = state = true[j].state if enabled[index] else 1
            if state:
                emf_v, resistance_ohm = look_ahead(parts.cells[modules[j].cell], parts.circuits[j])
                branch.emf_v += state * modules[j].cells * (emf_v + true[j].bias_v)
                branch.resistance_ohm += modules[j].cells * resistance_ohm
        branch.conducting = enabled[index] or (link_v > branch.emf_v and branch.current_a <= 0.0)


@stage
def _advance(parts: Parts) -> bool:
    """Advance the plant by one period, and return whether the link has collapsed."""
    cells, modules, packs, circuits, true = (
        parts.cells,
        parts.modules,
        parts.packs,
        parts.circuits,
        parts.true,
    )
    branches, stages, enabled = parts.branches, parts.stages, parts.enabled
    strings, at_switch, period_s = parts.strings, parts.at_switch, parts.period_s
    link, state, verdict, now = parts.link[0], parts.state[0], parts.verdicts[0], parts.terminals.now[0]
    current_a, power_w, out_a, in_a = now.current_a, now.power_w, now.out_a, now.in_a
    charger_a, charger_v = now.charger_a, now.charger_v
    steps = math.ceil(period_s / _LONGEST_STEP_S - 1e-9)
    step_s = period_s / steps
    sampled = min(max(math.ceil(state.sample_s / step_s - 1e-9), 1), steps) - 1
    unsampled = sampled + 1.0 - state.sample_s / step_s  # the fraction of that step after the sample
    connected, unseen_steps = False, 0
    for index in range(len(packs)):
        connected |= enabled[index]
    for step in range(steps):
        _connect(parts, step_s)
        first_a, drawn_a, drawn_w = current_a, current_a, power_w
        if state.lag_s > 0.0:
            first_a, drawn_w = state.inverter_a, 0.0
            drawn_a = follow_demand(link, branches, state, current_a, power_w, charger_a, out_a, in_a, step_s)
            first_a *= drawn_a != 0.0  # with no pack conducting, the inverter stops at once
        elif power_w != 0.0:  # the limits are currents, and a power's current rises as the link falls
            wanted_a = demand_a(link, branches, state.voltage_v, current_a, power_w, charger_a, step_s)
            if not -in_a <= wanted_a <= out_a:
                first_a = drawn_a = min(max(wanted_a, -in_a), out_a)
                drawn_w = 0.0
        if drawn_a < 0.0 and not connected:
            first_a = drawn_a = feed_open_link(link, branches, state.voltage_v, drawn_a, step_s)
        load_a, fed_a = net_load(
            link, branches, state.voltage_v, drawn_a, drawn_w, charger_a, charger_v, step_s
        )
        if math.isnan(load_a):
            now.collapsed = True
            return True
        if step == 0:
            see_switches(cells, modules, packs, circuits, true, branches, stages, strings, at_switch)
            first_a, _ = net_load(
                link, at_switch, state.voltage_v, first_a, drawn_w, charger_a, charger_v, step_s
            )
            first_a = load_a if math.isnan(first_a) else first_a
            judge_start(
                cells, modules, link, circuits, true, branches, strings, at_switch, verdict,
                state, first_a, step_s,
            )  # fmt: skip
            if sampled == 0:
                _refresh_voltages(modules, circuits, true, at_switch)
        state.load_a, state.charger_a = load_a, fed_a
        state.voltage_v, mean_v = step_link(link, branches, state.voltage_v, load_a, step_s)

        loss_w = total_a = 0.0
        # A step is seen if a sensor samples it, or if the next period starts from it.
        is_seen = step == steps - 1 or sampled - 1 <= step <= sampled
        for index in range(len(packs)):
            pack, branch = packs[index], branches[index]
            total_a += branch.mean_a
            sub_cell = stages[index]
            sub_cell.voltage_v = max(
                sub_cell.voltage_v - sub_cell.state * branch.mean_a * step_s / sub_cell.capacitance_f, 0.0
            )
            loss_w += pack.resistance_ohm * branch.mean_a**2
            for j in range(pack.start, pack.stop):
                if not (true[j].carrying or is_seen):  # a resting module is brought up to date later
                    continue
                cell, circuit, own = cells[modules[j].cell], circuits[j], true[j]
                if unseen_steps and not own.carrying:
                    _rest(cell, circuit, own, unseen_steps)
                before_v, before_c = own.voltage_v, circuit.temperature_c
                loss_w += modules[j].cells * _carry(cell, circuit, own, own.carrying * branch.mean_a)
                through_a = own.carrying * branch.current_a
                own.voltage_v = modules[j].cells * (circuit.emf_v + own.bias_v - circuit.r0_ohm * through_a)
                if step == sampled:
                    own.sampled_v = own.voltage_v + unsampled * (before_v - own.voltage_v)
                    own.sampled_c = circuit.temperature_c + unsampled * (before_c - circuit.temperature_c)
        unseen_steps = 0 if is_seen else unseen_steps + 1
        judge_instant(
            cells, modules, link, circuits, true, branches, strings, verdict, state.voltage_v, step_s
        )
        state.loss_wh += (loss_w + link.resistance_ohm * total_a**2) * step_s / HOUR_S
        state.energy_out_wh += mean_v * load_a * step_s / HOUR_S
    state.broken = close_period(verdict, state.time_s)
    state.time_s += period_s
    return False


@kernel
def _rest(cell: Record, circuit: Record, own: Record, steps: int) -> None:
    """Do what `advance` and `warm` do at zero current, for many steps at once."""
    for k in range(cell.pairs):
        circuit.rc_a[k] *= cell.decay[k] ** steps
    cooled = -math.expm1(-own.cooling * cell.cooling_w_k * steps * cell.step_s / cell.heat_capacity_j_k)
    circuit.temperature_c += cooled * (own.ambient_c - circuit.temperature_c)


@kernel
def _carry(cell: Record, circuit: Record, own: Record, current_a: float) -> float:
    """Advance one cell by a step, and return its heat in watts."""
    before_v = circuit.ocv_v
    advance(cell, circuit, current_a)
    evaluate(cell, circuit)
    heat_w = current_a * ((before_v + circuit.ocv_v) / 2.0 - circuit.emf_v + circuit.r0_ohm * current_a)
    warm(cell, circuit, heat_w, own.ambient_c, own.cooling)
    return heat_w
