"""One pack controller's side of the CAN protocol, and its own protection. Real firmware must do the same.

A pack latches (stores) a command when it arrives, and applies it on the next Sync frame. To trip is to go to
Disable without being commanded there.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...models.compiled.kernel import Floats, States
from ...models.site.layout import Layout
from ...supervisor.hardware.codec import Codec, Form, Frame, identity, to_raw
from ...supervisor.hardware.dbc import ABOVE, BELOW, CURRENT, LINK_VOLTAGE, TEMPERATURE, VOLTAGE, Field
from ...supervisor.hardware.wiring import Kind, Trip, Wiring
from ...supervisor.messages import PackReading

# The pack's own limits lie beyond the supervisor's, so that the supervisor has the first chance to act.
# _OVERCURRENT and _OVERVOLTAGE are factors on the pack's current rating and on the link's highest voltage.
_OVERCURRENT, _CELL_MARGIN_V, _TEMPERATURE_MARGIN_C, _OVERVOLTAGE = 1.25, 0.15, 5.0, 1.05
# How long each limit must be exceeded before the pack trips.
_DEBOUNCE_S = {Trip.OVERCURRENT: 0.25, Trip.CELL_VOLTAGE: 1.0, Trip.TEMPERATURE: 1.0, Trip.LINK_VOLTAGE: 0.25}
_REST_S = 0.5  # the time that a pack must stay in Disable after a trip
# A pack refuses to connect if it differs from the link by more than one module's voltage plus this fraction
# of the link's nominal voltage.
_MISMATCH = 0.1
_IDLE_C = 0.02  # below this C-rate, cell voltages and temperatures trip nothing


class Firmware:
    """One emulated pack controller. `config`, `sub_cell` and `enabled` are its commands to its switches."""

    def __init__(
        self, wiring: Wiring, codec: Codec, layout: Layout, index: int, config: States, enabled: bool
    ) -> None:
        self.node = node = wiring.nodes[index]
        self.config, self.enabled, self.trip = config, enabled, Trip.NONE
        self.sub_cell = 0
        self._wiring, self._forms, self._pack = wiring, codec.forms(node), layout.packs[index]
        part = layout.slices[index]
        self._cells, self._sheets = (
            np.array(node.cells[: node.modules], float),
            layout.cells[layout.modules["cell"][part]],
        )
        self._safe_v = self._sheets["min_voltage_v"].max(), self._sheets["max_voltage_v"].min()
        self._warm_c = self._sheets["max_temperature_c"].min()
        self._lowest = layout.modules["lowest"][part]
        # The command frames since the last Sync, by block number: the counter, the enable flag and the
        # states.
        self._latched: dict[int, tuple[int, int, list[int]]] = {}
        self._counter: int | None = None  # the counter of the last command that was accepted
        self._acknowledge = self._owes_voltages = False
        self._quiet_s = self._rested_s = 0.0
        self._beyond_s = dict.fromkeys(_DEBOUNCE_S, 0.0)
        self._turns = self._slow_turns()
        self._reading: PackReading | None = None
        self._module_v: Floats | None = None
        self._temperatures_c: Floats | None = None
        self._gaps_v: list[Floats | None] = [None, None]
        self._link_v = math.nan

    def latch(self, form: Form, data: bytes) -> None:
        if decoded := form.decode(data):
            values, states = decoded
            self._latched[form.block] = values["Counter"], values["Enable"], states

    def sync(self, counter: int) -> None:
        """Apply the latched command, if it is complete, has this Sync's counter, is new, and has valid
        states."""
        blocks, self._latched = [self._latched[block] for block in sorted(self._latched)], {}
        heads = {block[:2] for block in blocks}
        if len(blocks) < len(self._forms[Kind.COMMAND]) or len(heads) > 1:
            return
        states = [state for block in blocks for state in block[2]]
        sub_cell = states.pop() if self.node.has_sub_cell else 0
        config = np.array(states, np.int8)
        if (
            blocks[0][0] != counter
            or counter == self._counter
            or (min(states) < 0 and (config < self._lowest).any())
            or sub_cell < -1
        ):
            return
        self._counter, self._acknowledge, self._quiet_s = counter, True, 0.0
        enable = bool(blocks[0][1])
        if not enable and self._rested_s >= _REST_S:
            self.trip = Trip.NONE
        if enable and not self.enabled and not self.trip and self._is_mismatched(config):
            self._trip(Trip.MISMATCH)
        self.config, self.sub_cell, self.enabled = config, sub_cell, enable and not self.trip

    def watch(self, reading: PackReading | None, link_v: float, step_s: float) -> None:
        """Take one period's readings, and trip if a limit is exceeded. Without readings, only the timers
        run."""
        self._reading, self._link_v = reading, link_v
        self._quiet_s, self._rested_s = self._quiet_s + step_s, self._rested_s + step_s
        if self._quiet_s > self._wiring.timeout_s + 1e-9:
            self._counter = None
            if self.enabled:
                self._trip(Trip.TIMEOUT)
        if reading is None:
            return
        if reading.module_temperature_c is not None:
            self._temperatures_c = np.asarray(reading.module_temperature_c, float)
        if reading.module_voltage_v is not None:
            self._module_v = np.asarray(reading.module_voltage_v, float)
            extremes = (reading.min_cell_voltage_v, reading.max_cell_voltage_v)
            self._gaps_v = [
                None if v is None else np.abs(self._module_v / self._cells - np.asarray(v)) for v in extremes
            ]
        for trip, beyond in self._limits(reading).items():
            self._beyond_s[trip] = self._beyond_s[trip] + step_s if beyond and self.enabled else 0.0
            if self._beyond_s[trip] > max(_DEBOUNCE_S[trip], 2.5 * step_s):
                self._trip(trip)

    def report(self, counter: int, with_voltages: bool) -> list[Frame]:
        """Return the frames with which the pack answers a Sample."""
        reading, forms = self._reading, self._forms
        if reading is None:
            return []
        failed = [] if reading.module_fault is None else np.asarray(reading.module_fault, bool).tolist()
        # Module voltages that were asked for but not measured in this period are sent in a later period.
        asked = self._owes_voltages or with_voltages
        with_voltages = asked and reading.module_voltage_v is not None
        self._owes_voltages = asked and not with_voltages
        states = [state if state in (-1, 0, 1) else -2 for state in np.asarray(reading.config).tolist()]
        states += [reading.sub_cell or 0] * self.node.has_sub_cell
        status = forms[Kind.STATUS][0].encode(
            Counter=counter,
            Enabled=int(self.enabled if reading.enabled is None else reading.enabled),
            Current=to_raw(CURRENT, reading.current_a),
            LinkVoltage=to_raw(LINK_VOLTAGE, self._link_v),
            Acknowledged=int(self._acknowledge),
            HasFaults=int(any(failed)),
            HasVoltages=int(with_voltages),
            Trip=int(self.trip),
        )
        self._acknowledge = False
        frames = [status] + [(status[0], bytes([status[1][0] ^ 1]) + status[1][1:])] * bool(
            reading.bad_frames
        )
        for kind, items in ((Kind.STATES, states), (Kind.FAULTS, failed if any(failed) else [])):
            frames += [
                f.encode(map(int, items[f.modules.start :]), Counter=counter) for f in forms[kind] if items
            ]
        if with_voltages and self._module_v is not None:
            (form,), raws = (
                forms[Kind.VOLTAGES],
                _raws(VOLTAGE, self._module_v / self._cells, slice(0, len(self._cells))),
            )
            raws += [to_raw(VOLTAGE, reading.sub_cell_voltage_v)] * self.node.has_sub_cell
            firsts = range(0, len(raws), len(form.modules))
            frames += [form.encode(raws[first:], Counter=counter, First=first) for first in firsts]
        return frames + [next(self._turns) for _ in range(self._wiring.details_per_period(self.node))]

    def _slow_turns(self) -> Iterator[Frame]:
        """Yield the frames that are sent a few at a time, in an endless cycle: the identity and the
        details."""
        (form,), count = self._forms[Kind.DETAILS], len(self.node.cells)
        while True:
            yield self._forms[Kind.IDENTITY][0].encode((), **identity(self.node))
            for first in range(0, count, len(form.modules)):
                part = slice(first, min(first + len(form.modules), count))
                sensors = zip((TEMPERATURE, BELOW, ABOVE), (self._temperatures_c, *self._gaps_v), strict=True)
                rows = zip(*(_raws(field, values, part) for field, values in sensors), strict=True)
                yield form.encode([raw for row in rows for raw in row], First=first)

    def _trip(self, trip: Trip) -> None:
        self.trip, self.enabled, self._rested_s = trip, False, 0.0

    def _is_mismatched(self, config: States) -> bool:
        if self._module_v is None:
            return False
        allowed_v = self._module_v.max() + _MISMATCH * self._wiring.site.link.voltage_v
        return bool(abs(config @ self._module_v - self._link_v) > allowed_v)

    def _is_near_a_voltage_limit(self, module_v: Floats) -> bool:
        """A quick test that usually saves the full check, since the emulator watches many packs each
        period."""
        cell_v = (module_v / self._cells).tolist()
        inside = self._safe_v[0] < min(cell_v) and max(cell_v) < self._safe_v[1]
        return not inside or any(gap_v is not None for gap_v in self._gaps_v)

    def _limits(self, reading: PackReading) -> dict[Trip, bool]:
        """Return whether each limit is exceeded.

        A module counts only while the current drives it further beyond its limit, so the supervisor can still
        prevent a trip by bypassing it.
        """
        pack, sheets, current_a = self._pack, self._sheets, reading.current_a
        cells = heat = False
        if abs(current_a) > _IDLE_C * pack["capacity_ah"]:
            flow = self.config if current_a > 0 else -self.config
            if self._module_v is not None and self._is_near_a_voltage_limit(self._module_v):
                below_v, above_v = (0.0 if gap_v is None else gap_v for gap_v in self._gaps_v)
                cell_v = self._module_v / self._cells + np.where(flow > 0, -below_v, above_v)
                beyond_v = np.where(
                    flow > 0, sheets["min_voltage_v"] - cell_v, cell_v - sheets["max_voltage_v"]
                )
                cells = bool(flow[beyond_v > _CELL_MARGIN_V].any())
            if self._temperatures_c is not None and not max(self._temperatures_c.tolist()) < self._warm_c:
                heat = bool(
                    flow[self._temperatures_c - sheets["max_temperature_c"] > _TEMPERATURE_MARGIN_C].any()
                )
        load = max(current_a / pack["max_discharge_a"], -current_a / pack["max_charge_a"])
        return {
            Trip.OVERCURRENT: load > _OVERCURRENT,
            Trip.CELL_VOLTAGE: cells,
            Trip.TEMPERATURE: heat,
            Trip.LINK_VOLTAGE: self._link_v > _OVERVOLTAGE * self._wiring.site.link.max_voltage_v,
        }


def _raws(field: Field, values: Floats | None, part: slice) -> list[int]:
    """Return the raw signal values of these modules. Missing values, as for a sub-cell stage, are
    "absent"."""
    known = [] if values is None else values[part].tolist()
    return [to_raw(field, value) for value in known + [None] * (part.stop - part.start - len(known))]
