"""Assigns the packs to CAN buses, sizes their frames, and checks that the frames fit in a period.

A node is one pack's controller on a bus. A block is the run of modules that fits in one frame.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

from ...models.errors import InputError
from ...models.site.site import MAX_MODULES, Site

PROTOCOL = 1  # the version of the packs' CAN protocol
NODES = 16  # the most packs that one bus can have
COUNTS = 128  # the frames' counter has seven bits
MAX_LINK_V, MAX_CURRENT_A, MAX_CELL_V = 2000.0, 4000.0, 16.0  # the largest values that the signals can carry

_FD_LENGTHS = (8, 12, 16, 20, 24, 32, 48, 64)  # the data lengths of CAN FD from 8 upwards, in bytes
_TIMEOUT_S, _TIMEOUT_PERIODS = 0.3, 3  # the packs' default timeout is the longer of these two
_LONG_TIMEOUT_S = 1.0  # the operator is warned of a longer timeout
_DETAILS_S = 1.0  # a pack sends all of its Details frames in this time


class Kind(IntEnum):
    """The kinds of frame, by base identifier. A lower identifier has the higher priority on the bus.

    The identifier of a node's frame is the base + 16 x the node's number + the block.
    """

    SAMPLE = 0x080
    COMMAND = 0x100
    SYNC = 0x200  # lower in priority than the commands, so that it never overtakes one in a transmit queue
    STATUS = 0x300
    STATES = 0x400
    FAULTS = 0x500
    VOLTAGES = 0x600
    DETAILS = 0x700
    IDENTITY = 0x70F


class Trip(IntEnum):
    """Why a pack controller went to Disable of its own accord."""

    NONE = 0
    TIMEOUT = 1
    OVERCURRENT = 2
    CELL_VOLTAGE = 3
    TEMPERATURE = 4
    LINK_VOLTAGE = 5
    MISMATCH = 6
    OTHER = 7


# For the frames that have an item for each module: the bits before the first item, and the bits of one item.
ITEM_BITS = {
    Kind.COMMAND: (16, 2),
    Kind.STATES: (16, 2),
    Kind.FAULTS: (16, 1),
    Kind.VOLTAGES: (16, 16),
    Kind.DETAILS: (8, 28),
}


@dataclass(frozen=True)
class Node:
    """One pack's controller."""

    name: str
    bus: int
    number: int  # the node's number on its bus
    cells: tuple[int, ...]  # the number of cells in each module, followed by 0 if there is a sub-cell stage
    fd: bool

    @property
    def modules(self) -> int:
        return len(self.cells) - self.has_sub_cell

    @property
    def has_sub_cell(self) -> bool:
        return self.cells[-1] == 0

    def frame_id(self, kind: Kind, block: int = 0) -> int:
        return kind + 16 * self.number + block

    def length(self, kind: Kind) -> int:
        """Return a frame's data length in bytes.

        On CAN FD, it is the shortest length that fits all modules, up to 64. Details frames are not urgent,
        so they always have 8 bytes.
        """
        if not self.fd or kind not in ITEM_BITS or kind is Kind.DETAILS:
            return 8
        head, item = ITEM_BITS[kind]
        return next((n for n in _FD_LENGTHS if 8 * n >= head + item * len(self.cells)), _FD_LENGTHS[-1])

    def room(self, kind: Kind) -> int:
        """Return the number of modules that fit in one frame."""
        head, item = ITEM_BITS[kind]
        return (8 * self.length(kind) - head) // item

    def blocks(self, kind: Kind) -> int:
        """Return the number of frames that all modules need."""
        return math.ceil(len(self.cells) / self.room(kind))


class Wiring:
    """The buses and nodes of a site. Raises `InputError` if the buses cannot serve the site."""

    def __init__(self, site: Site, source: str = "site") -> None:
        can = site.can
        self.site = site
        self.period_s = site.control.period_s
        self.buses = can.buses
        self.fd = can.data_bitrate_hz is not None
        self.timeout_s = can.timeout_s or max(_TIMEOUT_S, _TIMEOUT_PERIODS * self.period_s)
        self.nodes = tuple(
            Node(
                pack.name,
                index % can.buses,
                index // can.buses,
                tuple(group.cells for group in pack.groups for _ in range(group.modules))
                + (0,) * bool(pack.sub_cell),
                self.fd,
            )
            for index, pack in enumerate(site.packs)
        )
        # The packs take turns to send their module voltages, so that a bus carries at most one pack's in a
        # period.
        self.turns = max(round(can.module_period_s / self.period_s), len(self.on_bus(0)))
        fault = self._out_of_range() or self._overloaded()
        if fault:
            raise InputError(f"{source}: {fault}")

    def timeout_warning(self) -> str | None:
        if self.timeout_s <= _LONG_TIMEOUT_S:
            return None
        longest_s = math.floor(10 * _LONG_TIMEOUT_S / _TIMEOUT_PERIODS) / 10
        keys = "lower can.timeout_s" if self.site.can.timeout_s else ""
        if self.period_s > longest_s:
            keys = " and ".join(filter(None, (keys, f"set control.period_s to {longest_s:g} or less")))
        return (
            f"the packs' timeout is {self.timeout_s:g} s: if the supervisor or a bus fails, they keep "
            f"their last command for that long, with only their own protection; {keys}"
        )

    def on_bus(self, bus: int) -> list[Node]:
        return [node for node in self.nodes if node.bus == bus]

    def details_per_period(self, node: Node) -> int:
        """Return how many Details frames a node sends in one period.

        Its Identity frame counts as one of them.
        """
        frames = node.blocks(Kind.DETAILS) + 1
        return min(math.ceil(frames * self.period_s / _DETAILS_S), frames)

    def frame_s(self, length: int) -> float:
        """Return the longest time that a frame occupies the bus, with all stuff bits and the gap after it."""
        can = self.site.can
        if can.data_bitrate_hz is None:
            return (55 + 10 * length) / can.bitrate_hz
        return 34 / can.bitrate_hz + ((33 if length <= 16 else 38) + 10 * length) / can.data_bitrate_hz

    def load(self, bus: int) -> float:
        """Return the busy fraction of a bus's worst period, in which every pack reports a failed module."""

        def all_s(node: Node, kind: Kind) -> float:
            return node.blocks(kind) * self.frame_s(node.length(kind))

        nodes = self.on_bus(bus)
        busy_s = (2 + len(nodes)) * self.frame_s(8) + max(all_s(node, Kind.VOLTAGES) for node in nodes)
        for node in nodes:
            busy_s += sum(all_s(node, kind) for kind in (Kind.COMMAND, Kind.STATES, Kind.FAULTS))
            busy_s += self.details_per_period(node) * self.frame_s(8)
        return busy_s / self.period_s

    def _out_of_range(self) -> str | None:
        site, packs = self.site, len(self.nodes)
        if not packs / NODES <= self.buses <= packs:
            return (
                f"can.buses: a bus takes 1 to {NODES} packs, and there are {packs}; "
                f"give {math.ceil(packs / NODES)} to {packs} buses"
            )
        if self.timeout_s < 2 * self.period_s:
            return (
                f"can.timeout_s: must cover two periods, got {self.timeout_s:g} s; "
                f"give at least {2 * self.period_s:g}"
            )
        if site.link.max_voltage_v > MAX_LINK_V:
            return (
                f"link.max_voltage_v: the CAN frames carry at most {MAX_LINK_V:g} V, "
                f"got {site.link.max_voltage_v:g}; lower it"
            )
        for index, pack in enumerate(site.packs):
            cells = [site.cell_of(pack, group) for group in pack.groups]
            if max(cell.max_voltage_v for cell in cells) > MAX_CELL_V:
                return (
                    f"packs[{index}]: the CAN frames carry at most {MAX_CELL_V:g} V for a cell, and a cell's "
                    "max_voltage_v is higher; describe single cells, and not several in series as one"
                )
            if len(self.nodes[index].cells) > MAX_MODULES:
                return (
                    f"packs[{index}].sub_cell: on CAN a sub-cell stage counts as a module, and a pack may "
                    f"have at most {MAX_MODULES}; remove a module or the sub-cell stage"
                )
            for key in ("max_discharge_a", "max_charge_a"):
                if min(getattr(pack, key) or math.inf, max(getattr(c, key) for c in cells)) > MAX_CURRENT_A:
                    return (
                        f"packs[{index}].{key}: the CAN frames carry at most {MAX_CURRENT_A:g} A, and the "
                        f"pack's rating is higher; set {key} to {MAX_CURRENT_A:g} or less"
                    )
        return None

    def _overloaded(self) -> str | None:
        load, bus = max((self.load(bus), bus) for bus in range(self.buses))
        limit = self.site.can.max_load
        if load <= limit:
            return None
        remedies = [f"raise control.period_s to {math.ceil(1050 * self.period_s * load / limit) / 1000:g}"]
        if len(self.on_bus(bus)) > 1:
            remedies.append("add a bus (can.buses)")
        if not self.fd:
            remedies.append("use CAN FD (can.data_bitrate_hz)")
        advice = ", or ".join(remedies)
        return f"can: bus {bus} would be {load:.0%} full, and max_load is {limit:.0%}; {advice}"
