"""Which pack is on which bus, the frames that it needs, and whether they fit in a period."""

import math
from dataclasses import dataclass
from enum import IntEnum

from ...models.errors import InputError
from ...models.site.site import MAX_MODULES, Site

PROTOCOL = 1
NODES = 16  # packs on one bus
COUNTS = 128  # the alive counter has seven bits
MAX_LINK_V, MAX_CURRENT_A, MAX_CELL_V = 2000.0, 4000.0, 16.0  # what the signals can carry

_FD_LENGTHS = (8, 12, 16, 20, 24, 32, 48, 64)
_TIMEOUT_S, _TIMEOUT_PERIODS = 0.3, 3
_LONG_TIMEOUT_S = 1.0  # beyond this the operator is warned
_DETAILS_S = 1.0  # a pack sends all of its details in this time


class Kind(IntEnum):
    """The base of each identifier, so also the order of priority. Add 16 x node, and the block."""

    SAMPLE = 0x080
    COMMAND = 0x100
    SYNC = 0x200  # below the commands, so that it never overtakes one in a transmit queue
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


# For the frames with an item for each module: the bits before the first item, and those of one item.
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
    number: int  # on its bus
    cells: tuple[int, ...]  # of each item: the modules, and then 0 for a sub-cell stage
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
        """In bytes: on CAN FD, the shortest that holds all modules. Details are in no hurry."""
        if not self.fd or kind not in ITEM_BITS or kind is Kind.DETAILS:
            return 8
        head, item = ITEM_BITS[kind]
        return next((n for n in _FD_LENGTHS if 8 * n >= head + item * len(self.cells)), _FD_LENGTHS[-1])

    def room(self, kind: Kind) -> int:
        """The modules that one frame holds."""
        head, item = ITEM_BITS[kind]
        return (8 * self.length(kind) - head) // item

    def blocks(self, kind: Kind) -> int:
        return math.ceil(len(self.cells) / self.room(kind))


class Wiring:
    """Raises `InputError` for a site that its buses cannot serve."""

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
        # Packs take turns to send their module voltages, so that one period has one pack's at most.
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
        """The identity takes its turn among them."""
        frames = node.blocks(Kind.DETAILS) + 1
        return min(math.ceil(frames * self.period_s / _DETAILS_S), frames)

    def frame_s(self, length: int) -> float:
        """The longest that a frame holds the bus: with every stuff bit, and the gap that follows."""
        can = self.site.can
        if can.data_bitrate_hz is None:
            return (55 + 10 * length) / can.bitrate_hz
        return 34 / can.bitrate_hz + ((33 if length <= 16 else 38) + 10 * length) / can.data_bitrate_hz

    def load(self, bus: int) -> float:
        """The share of its busiest period that a bus is taken, with a failed module in every pack."""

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
                f"give {math.ceil(packs / NODES)} to {packs}"
            )
        if self.timeout_s < 2 * self.period_s:
            return f"can.timeout_s: must cover two periods; give at least {2 * self.period_s:g}"
        if site.link.max_voltage_v > MAX_LINK_V:
            return f"link.max_voltage_v: the CAN frames carry at most {MAX_LINK_V:g} V; lower it"
        for index, pack in enumerate(site.packs):
            cells = [site.cell_of(pack, group) for group in pack.groups]
            if max(cell.max_voltage_v for cell in cells) > MAX_CELL_V:
                return f"packs[{index}]: the CAN frames carry {MAX_CELL_V:g} V a cell; describe single cells"
            if len(self.nodes[index].cells) > MAX_MODULES:
                return (
                    f"packs[{index}].sub_cell: on CAN it counts as a module, and the limit is {MAX_MODULES}"
                )
            for key in ("max_discharge_a", "max_charge_a"):
                if min(getattr(pack, key) or math.inf, max(getattr(c, key) for c in cells)) > MAX_CURRENT_A:
                    return (
                        f"packs[{index}].{key}: the CAN frames carry {MAX_CURRENT_A:g} A; give at most that"
                    )
        return None

    def _overloaded(self) -> str | None:
        load, bus = max((self.load(bus), bus) for bus in range(self.buses))
        limit = self.site.can.max_load
        if load <= limit:
            return None
        mends = [f"raise control.period_s to {math.ceil(1050 * self.period_s * load / limit) / 1000:g}"]
        if len(self.on_bus(bus)) > 1:
            mends.append("add a bus (can.buses)")
        if not self.fd:
            mends.append("use CAN FD (can.data_bitrate_hz)")
        return f"can: bus {bus} would be {load:.0%} full, and max_load is {limit:.0%}; {', or '.join(mends)}"
