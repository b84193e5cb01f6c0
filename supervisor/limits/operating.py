"""The loop stage that works out all limits: the link's window, and the range of current for each pack.

In each period, `_update` does the following:

1. It finds each module's current limits.
2. It narrows the window by a margin for the link's sensor.
3. It lets the voltage give way, which means fall below the window, if the packs cannot carry the load within
   the window.
4. It chooses the modules that each pack may insert.
5. It finds the ceiling, which is the highest link voltage that the packs can make under the present load.
6. It gives each pack the range of current within which the outer loop may set the pack's target.

A step is the smallest change that a pack can make to its voltage. The node is the point at which the packs
are joined, and its voltage differs from the link's by the drop across the link's resistance.
"""

import math

import numpy as np

from ...estimators.pack import IDLE_C, total_resistance
from ...estimators.site import Model
from ...models.cells.circuit import set_step
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Record, Records, kernel, record_type
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ..command import Command
from ..messages import DEFAULT_FLOOR
from ..monitor.faults import THRESHOLD, Fault
from ..monitor.status import Health
from ..request import CHARGE, DISCHARGE, Request
from .modules import horizon_s, limit_module, sort_modules
from .packs import capability_a, limit_pack
from .records import PEAK, SUSTAINED, Limits
from .stated import state_limits

SETTINGS = record_type(period_s=float, min_soc=float, max_soc=float)

# The margin at each edge of the window, as a fraction of the window's top voltage. It is three standard
# deviations of a field sensor's gain.
_MARGIN = 0.01
# The margin is at most this fraction of the window's spare width, which is its width minus one step.
_MARGIN_OF_SPARE = 0.33
# To protect the cells from a load, the voltage may fall as far as this fraction of the window's bottom.
_GIVE_WAY = 0.5
# A load that exceeds the peak limits by this C-rate is ignoring the stated limits.
_OVERLOAD_C = THRESHOLD[Fault.OVERLOAD]
_BISECTIONS = 14  # halvings in the search for a voltage, which find it to 1/16,384 of the range
# The time constant of the quickest inverter that is expected to follow the stated limits.
_QUICKEST_LAG_S = 0.3


class _Setup(Bundle):
    cells: Records  # a copy of the layout's cells, with the time step set to `horizon_s`
    horizon_s: float
    settings: Records


class OperatingLimits:
    """Works out `limits` in each period, and owns those arrays."""

    def __init__(self, layout: Layout) -> None:
        control = layout.site.control
        self._hardware = Hardware.of(layout)
        settings = np.array([(control.period_s, control.min_soc, control.max_soc)], SETTINGS)
        self._setup = _Setup(layout.cells.copy(), horizon_s(control.period_s), settings)
        self.limits = Limits.of(layout)

    def update(self, model: Model, health: Health, request: Request) -> Limits:
        _update(self._hardware, self._setup, model, health, request, self.limits)
        return self.limits

    def state_to_load(self, model: Model, health: Health, last: Command, command: Command) -> Limits:
        """Add the stated limits to `limits`. Call this after the monitor has recorded `command`."""
        state_limits(self._hardware, model, health, self.limits, last, command)
        return self.limits


@stage
def _update(
    hardware: Hardware, setup: _Setup, model: Model, health: Health, asked: Request, limits: Limits
) -> None:
    cells, settings = setup.cells, setup.settings
    packs, request, site = hardware.packs, asked.site[0], limits.site[0]
    for cell in cells:
        set_step(cell, setup.horizon_s)
    site.step_v = conductance = capacity_ah = 0.0
    for index in range(len(packs)):
        pack, total, own = packs[index], model.packs[index], limits.packs[index]
        all_v = all_cells = modules_ohm = 0.0
        for j in range(pack.start, pack.stop):
            module, status = hardware.modules[j], health.modules[j]
            limit_module(
                cells[module.cell], model, j, total.current_a, status, settings[0], limits.modules[j]
            )
            all_v, all_cells = all_v + model.outlook[j].emf_v, all_cells + module.cells
            modules_ohm += abs(status.commanded) * model.outlook[j].resistance_ohm
        sort_modules(pack, health.modules, limits.modules)
        own.step_v, own.present_ohm = (
            pack.step_cells * all_v / all_cells,
            total_resistance(total, modules_ohm),
        )
        if health.packs[index].on_line:
            site.step_v = max(site.step_v, own.step_v)
            conductance += 1.0 / own.present_ohm
            capacity_ah += pack.capacity_ah
    site.source_ohm = hardware.link[0].resistance_ohm + (1.0 / conductance if conductance else 0.0)
    site.response = -math.expm1(-(settings[0].period_s + health.site[0].delay_s) / _QUICKEST_LAG_S)

    load_a = health.site[0].load_a + request.coming_a[0]
    _set_window(hardware.link[0], model.link[0], health, request, site)
    _give_way(packs, model, health, limits, load_a, capacity_ah)
    change_a = load_a
    for index in range(len(packs)):
        change_a -= health.packs[index].on_line * model.packs[index].current_a
    for index in range(len(packs)):
        current_a = 0.0
        # Add the pack's part of any change that the preview shows, or that another pack leaves to it.
        if health.packs[index].on_line:
            current_a = model.packs[index].current_a + change_a * packs[index].capacity_ah / capacity_ah
        limit_pack(packs[index], model, health.modules, request, limits, index, current_a)
    _set_ceiling(hardware.link[0], model, health, limits, load_a)
    _set_ranges(hardware, health, request, limits)


@kernel
def _set_window(link: Record, measured: Record, health: Health, request: Record, site: Record) -> None:
    """Set the window: the requested window, narrowed by the margin.

    While the link is still on its way into the window, the bottom is lowered to just below the link's
    voltage.
    """
    high_v = min(request.high_v, health.site[0].highest_v, link.max_voltage_v + _misread_v(health.packs))
    spare_v = max(request.high_v - request.low_v - site.step_v, 0.0)
    site.margin_v = below_v = above_v = min(_MARGIN * request.high_v, _MARGIN_OF_SPARE * spare_v)
    if not request.band:  # a margin takes at most half of the room between the setpoint and an edge
        below_v = min(below_v, (request.asked_v - request.low_v) / 2.0)
        above_v = min(above_v, (request.high_v - request.asked_v) / 2.0)
    site.high_v = high_v - above_v
    site.low_v = min(request.low_v + below_v, site.high_v)
    if health.site[0].arriving and not health.site[0].late:
        site.low_v = min(site.low_v, DEFAULT_FLOOR * max(measured.voltage_v, 0.0))


@kernel
def _misread_v(pack_status: Records) -> float:
    """Return how much to lower the link's voltage limit in case its sensor reads low, as a value <= 0.

    If every pack that is on line has seen a fall in voltage that no switch explains, the link's sensor may be
    the cause. The limit is then lowered by 1.2 times the smallest of those falls.
    """
    misread_v = -math.inf
    for status in pack_status:
        if status.on_line:
            misread_v = max(misread_v, status.unexplained_v)
    return 1.2 * misread_v if -math.inf < misread_v < 0.0 else 0.0


@kernel
def _give_way(
    packs: Records, model: Model, health: Health, limits: Limits, load_a: float, capacity_ah: float
) -> None:
    """Set `lowest_v`, which is below the window if the packs cannot carry the load within the window.

    Protecting the cells takes priority over the window. At a lower voltage, the packs can bypass more of
    their weak modules. The search finds the highest voltage at which they carry as much of the load as they
    can.
    """
    site, way = limits.site[0], DISCHARGE if load_a > 0.0 else CHARGE
    site.lowest_v, needed_a = site.low_v, abs(load_a) - _OVERLOAD_C * capacity_ah
    if needed_a <= _carried_a(packs, model, health, limits, way, site.low_v):
        return
    below_v, above_v = _GIVE_WAY * site.low_v, site.low_v
    needed_a = min(abs(load_a), 0.999 * _carried_a(packs, model, health, limits, way, below_v))
    for _ in range(_BISECTIONS):
        middle_v = (below_v + above_v) / 2.0
        if _carried_a(packs, model, health, limits, way, middle_v) >= needed_a:
            below_v = middle_v
        else:
            above_v = middle_v
    site.lowest_v = below_v


@kernel
def _carried_a(
    packs: Records, model: Model, health: Health, limits: Limits, way: int, voltage_v: float
) -> float:
    """Return the total peak current that the packs can carry with the link at `voltage_v` or above."""
    carried_a = 0.0
    for index in range(len(packs)):
        if health.packs[index].on_line:
            carried_a += capability_a(
                packs[index], model.packs[index], model, health.modules, limits.modules, PEAK, way, voltage_v
            )
    return carried_a


@kernel
def _set_ceiling(link: Record, model: Model, health: Health, limits: Limits, load_a: float) -> None:
    """Set the ceiling: the highest link voltage that the packs can make under the present load.

    Each pack is taken to insert all of its modules except the weak ones. The ceiling is low enough that no
    pack has to charge another pack or exceed its peak limit.
    """
    site, high_v = limits.site[0], math.inf
    site.reach_v = math.inf
    for index in range(len(limits.packs)):
        own = limits.packs[index]
        if health.packs[index].on_line:
            site.reach_v = min(site.reach_v, own.reach_v)
            high_v = min(high_v, own.reach_v - own.reach_ohm * min(model.packs[index].current_a, 0.0))
    drop_v = link.resistance_ohm * load_a
    low_v = site.lowest_v + drop_v
    if low_v < high_v < math.inf:
        needed_a = min(load_a, 0.999 * _made_a(health, limits, low_v))
        for _ in range(_BISECTIONS if _made_a(health, limits, high_v) < needed_a else 0):
            middle_v = (low_v + high_v) / 2.0
            low_v, high_v = (
                (middle_v, high_v) if _made_a(health, limits, middle_v) >= needed_a else (low_v, middle_v)
            )
    site.ceiling_v = max(high_v - drop_v, site.lowest_v)


@kernel
def _made_a(health: Health, limits: Limits, node_v: float) -> float:
    """Return the packs' total current at `node_v`, with each pack at its reach and within its peak limit."""
    made_a = 0.0
    for index in range(len(limits.packs)):
        own = limits.packs[index]
        if health.packs[index].on_line:
            made_a += min((own.reach_v - node_v) / own.reach_ohm, own.peak_a[DISCHARGE])
    return made_a


@kernel
def _set_ranges(hardware: Hardware, health: Health, request: Record, limits: Limits) -> None:
    """Set the range of current that each pack can be asked for, in each tier.

    On a held link, a pack that lacks the voltage to deliver its share leaves the rest to the other packs.
    """
    site = limits.site[0]
    node_v = min(request.asked_v, site.ceiling_v) + hardware.link[0].resistance_ohm * health.site[0].load_a
    for index in range(len(limits.packs)):
        own = limits.packs[index]
        most_a = math.inf if health.packs[index].on_line else 0.0
        if health.packs[index].awaited:  # allow just enough current to show whether the pack is connected
            most_a = min(most_a, 2.0 * IDLE_C * hardware.packs[index].capacity_ah)
        made_a = math.inf if request.band else max((own.reach_v - node_v) / own.reach_ohm, 0.0)
        own.high_a[PEAK] = min(own.peak_a[DISCHARGE], most_a, made_a)
        own.low_a[PEAK] = -min(own.peak_a[CHARGE], most_a)
        own.high_a[SUSTAINED] = min(own.high_a[PEAK], own.capability_a[DISCHARGE])
        own.low_a[SUSTAINED] = max(own.low_a[PEAK], -own.capability_a[CHARGE])
