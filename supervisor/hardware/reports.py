"""Assembles one pack's CAN frames into a `PackReading`.

A report is used only when it is whole: all of its frames have arrived, and all answer the same Sample. Given
a config and a current from two different instants, the supervisor would diagnose a stuck switch. Likewise,
the module voltages are passed on either for all modules or for none.
"""

import math

import numpy as np

from ..messages import PackReading
from .codec import Form, all_from_raw, from_raw, identity
from .dbc import ABOVE, BELOW, CURRENT, LINK_VOLTAGE, TEMPERATURE, VOLTAGE
from .wiring import Kind, Node, Trip

_KEPT = 2  # reports are kept, so that a shadow link still has a whole report while the next one arrives
_TRIPS = tuple(Trip)
# Looking up a member of an enum is slow enough to matter here.
_STATUS, _STATES, _FAULTS, _VOLTAGES, _DETAILS = (
    Kind.STATUS,
    Kind.STATES,
    Kind.FAULTS,
    Kind.VOLTAGES,
    Kind.DETAILS,
)
_IDENTITY = Kind.IDENTITY

Blocks = dict[int, list[int]]  # the raw items of one kind of frame, keyed by each frame's first module


class _Report:
    __slots__ = ("parts", "status")

    def __init__(self) -> None:
        self.status: dict[str, int] | None = None
        self.parts: dict[Kind, Blocks] = {_STATES: {}, _FAULTS: {}, _VOLTAGES: {}}


class Reports:
    """Collects the frames of one pack, and checks the pack's identity against the site file."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.identified = False
        self.identity_mismatch: str | None = (
            None  # how the pack's identity differs from the site file, if it does
        )
        self.trip = Trip.NONE
        self.acknowledged = False
        self.bad_frames = self._told_bad = 0
        self._reports: dict[int, _Report] = {}
        self._details: Blocks = {}
        self._temperatures_c = self._below_v = self._above_v = None
        self._blocks = {kind: node.blocks(kind) for kind in (_STATES, _FAULTS, _VOLTAGES, _DETAILS)}
        self._room = {kind: node.room(kind) for kind in self._blocks}
        self._identity, self._modules, self._has_sub_cell = identity(node), node.modules, node.has_sub_cell
        self._cells = np.array(node.cells[: node.modules])

    def take(self, form: Form, data: bytes) -> int | None:
        """Take in a frame from the pack. Returns its counter, if it has one."""
        kind, decoded = form.kind, form.decode(data)
        if decoded is None:
            self.bad_frames += 1
            return None
        values, items = decoded
        if kind is _IDENTITY:
            self._identify(values)
            return None
        first = values.get("First", form.modules.start)
        if "First" in values and (first % self._room[kind] or first >= len(self.node.cells)):
            self.bad_frames += 1
            return None
        if kind is _DETAILS:
            self._take_details(first, items)
            return None

        counter, reports = values["Counter"], self._reports
        report = reports.get(counter)
        if report and kind is _STATUS and report.status:
            del reports[counter]  # a second Status with this counter starts a new report
            report = None
        if report is None:
            if len(reports) >= _KEPT:
                del reports[next(iter(reports))]
            report = reports[counter] = _Report()
        if kind is _STATUS:
            report.status = values
        else:
            report.parts[kind][first] = items
        return counter

    def forget(self) -> None:
        """Drop every report so far, because none of them answers the next Sample."""
        self._reports.clear()

    def is_whole(self, counter: int, with_voltages: bool = False) -> bool:
        report = self._reports.get(counter)
        if report is None or report.status is None:
            return False
        status, parts, blocks = report.status, report.parts, self._blocks
        return (
            len(parts[_STATES]) == blocks[_STATES]
            and (not status["HasFaults"] or len(parts[_FAULTS]) == blocks[_FAULTS])
            and (not (with_voltages and status["HasVoltages"]) or len(parts[_VOLTAGES]) == blocks[_VOLTAGES])
        )

    def whole_counters(self) -> list[int]:
        """Return the counters of the whole reports, oldest first."""
        return [counter for counter in self._reports if self.is_whole(counter, with_voltages=True)]

    def reading(self, counter: int) -> tuple[PackReading, float] | None:
        """Return the report with this counter and the link's voltage in it, or None if it is not whole.

        The report and all older reports are then dropped, so that none is returned twice.
        """
        self.acknowledged = False
        if not (self.identified and self.is_whole(counter)):
            return None
        report, modules = self._reports[counter], self._modules
        while counter in self._reports:
            del self._reports[next(iter(self._reports))]
        status, parts = report.status or {}, report.parts
        self.trip, self.acknowledged = _TRIPS[status["Trip"]], bool(status["Acknowledged"])
        module_v = lowest_v = highest_v = sub_cell_v = None
        if len(parts[_VOLTAGES]) == self._blocks[_VOLTAGES]:
            mean_v = all_from_raw(VOLTAGE, self._joined(parts[_VOLTAGES]), math.nan)
            if mean_v:
                sub_cell_v = mean_v.pop() if self._has_sub_cell else None
                module_v = np.multiply(mean_v, self._cells).round(6).tolist()
                lowest_v = self._below_v and np.subtract(mean_v, self._below_v).round(6).tolist()
                highest_v = self._above_v and np.add(mean_v, self._above_v).round(6).tolist()
        states = self._joined(parts[_STATES])
        reading = PackReading(
            current_a=from_raw(CURRENT, status["Current"]),
            config=states[:modules],
            module_voltage_v=module_v,
            module_temperature_c=self._temperatures_c,
            module_fault=self._joined(parts[_FAULTS])[:modules] if status["HasFaults"] else [0] * modules,
            min_cell_voltage_v=lowest_v,
            max_cell_voltage_v=highest_v,
            enabled=bool(status["Enabled"]),
            bad_frames=self.bad_frames - self._told_bad,
            sub_cell=states[-1] if self._has_sub_cell else None,
            sub_cell_voltage_v=sub_cell_v,
        )
        self._temperatures_c, self._told_bad = None, self.bad_frames
        return reading, from_raw(LINK_VOLTAGE, status["LinkVoltage"])

    def _joined(self, blocks: Blocks, each: int = 1) -> list[int]:
        items: list[int] = []
        for first in sorted(blocks):
            items += blocks[first]
        return items[: each * len(self.node.cells)]

    def _take_details(self, first: int, items: list[int]) -> None:
        self._details[first] = items
        if len(self._details) == self._blocks[_DETAILS]:
            raws = self._joined(self._details, each=3)[: 3 * self._modules]
            self._temperatures_c = all_from_raw(TEMPERATURE, raws[0::3])
            self._below_v = all_from_raw(BELOW, raws[1::3], 0.0)
            self._above_v = all_from_raw(ABOVE, raws[2::3], 0.0)
            self._details.clear()

    def _identify(self, told: dict[str, int]) -> None:
        expected = self._identity
        self.identified, self.identity_mismatch = told == expected, None
        if told["Protocol"] != expected["Protocol"]:
            self.identity_mismatch = f"speaks protocol {told['Protocol']}, not {expected['Protocol']}"
        elif told["Modules"] != expected["Modules"]:
            self.identity_mismatch = f"has {told['Modules']} modules, not {expected['Modules']}"
        elif not self.identified:
            self.identity_mismatch = "has modules of other sizes, or in another order"
