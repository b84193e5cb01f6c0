"""The table of the packs' CAN frames and their signals.

`codec` encodes and decodes by this table, and `dbc_text` writes it as a DBC file through cantools. The
comment strings in the table become the comments of that file.
"""

from collections.abc import Sequence
from typing import NamedTuple

from cantools.database.can import Database, Message, Signal
from cantools.database.can import Node as DbcNode
from cantools.database.conversion import BaseConversion

from .wiring import ITEM_BITS, PROTOCOL, Kind, Node, Trip, Wiring

SUPERVISOR = "Supervisor"
NOBODY = 255  # the value of `VoltagesFrom` that asks no node for its voltages


class Field(NamedTuple):
    """One signal. Signals are packed in order from bit 0, little-endian.

    A field without a name stays zero.
    """

    name: str
    bits: int
    comment: str = ""
    scale: float = 1
    offset: float = 0
    unit: str | None = None
    signed: bool = False
    choices: dict[int, str] | None = None


def _reading(name: str, bits: int, comment: str, scale: float, offset: float, unit: str) -> Field:
    """Make the field of a reading.

    Its highest raw value means no sensor, and the next means a faulty sensor.
    """
    codes = {(1 << bits) - 1: "Absent", (1 << bits) - 2: "Faulty"}
    return Field(name, bits, comment, scale, offset, unit, choices=codes)


CURRENT = _reading("Current", 22, "Of the pack, positive on discharge.", 0.002, -4194, "A")
LINK_VOLTAGE = _reading("LinkVoltage", 20, "Of the DC link, also in Disable.", 0.002, -20, "V")
VOLTAGE = _reading("Voltage", 16, "The module's voltage over its number of cells.", 0.00025, 0, "V")
TEMPERATURE = _reading("Temperature", 10, "Of the module.", 0.25, -70, "degC")
BELOW = _reading("Below", 9, "From the module's mean cell down to its lowest.", 0.004, 0, "V")
ABOVE = _reading("Above", 9, "From the module's mean cell up to its highest.", 0.004, 0, "V")
DISCHARGE_LIMIT = Field("DischargeLimit", 24, "What the load may draw.", 0.01, 0, "A")
CHARGE_LIMIT = Field("ChargeLimit", 24, "What the load may feed.", 0.01, 0, "A")

_CRC = Field("Crc", 8, "CRC-8/SAE-J1850 of the identifier (two bytes, low first) and of bytes 1 onwards.")
_COUNTER = Field("Counter", 7, "Rises by one with each Sample. The period's other frames repeat it.")
_SPARE = Field("", 1)
_FIRST = Field("First", 8, "The module that item 0 stands for, counted from 0.")
_STATE = Field("State", 2, signed=True, choices={0: "Bypassed", 1: "Inserted", -1: "Reversed"})

# For each kind of frame: its comment, its fixed signals, and the signals that it repeats for each module.
FRAMES: dict[Kind, tuple[str, tuple[Field, ...], tuple[Field, ...]]] = {
    Kind.SAMPLE: (
        "Every pack takes its readings at the end of this frame, and reports them.",
        (_CRC, _COUNTER, _SPARE, Field("VoltagesFrom", 8, "The node that adds its Voltages; 255 for none.")),
        (),
    ),
    Kind.COMMAND: (
        "Latch this; it acts on the Sync with the same counter, if all of its blocks have come.",
        (_CRC, _COUNTER, Field("Enable", 1, "0 is Disable: every switch off.")),
        (_STATE,),
    ),
    Kind.SYNC: (
        "Every pack applies its latched command at the end of this frame.",
        (_CRC, _COUNTER, _SPARE, DISCHARGE_LIMIT, CHARGE_LIMIT),
        (),
    ),
    Kind.STATUS: (
        "The head of a pack's report.",
        (
            _CRC,
            _COUNTER,
            Field("Enabled", 1, "0 in Disable, whoever chose it."),
            CURRENT,
            LINK_VOLTAGE,
            Field("Acknowledged", 1, "A command was accepted since the last report."),
            Field("HasFaults", 1, "Faults frames belong to this report."),
            Field("HasVoltages", 1, "Voltages frames belong to this report."),
            Field(
                "Trip", 3, "Why the pack disabled itself.", choices={t.value: t.name.title() for t in Trip}
            ),
        ),
        (),
    ),
    Kind.STATES: ("What the modules were doing at the Sample.", (_CRC, _COUNTER, _SPARE), (_STATE,)),
    Kind.FAULTS: (
        "In every report, for as long as any module has failed.",
        (_CRC, _COUNTER, _SPARE),
        (Field("Failed", 1),),
    ),
    Kind.VOLTAGES: (
        "All modules' voltages, read at the Sample that asked for them.",
        (_COUNTER, _SPARE, _FIRST),
        (VOLTAGE,),
    ),
    Kind.DETAILS: ("Slow readings: all modules once a second.", (_FIRST,), (TEMPERATURE, BELOW, ABOVE)),
    Kind.IDENTITY: (
        "Once a second. A pack whose identity is not the site file's gets no commands.",
        (
            Field("Protocol", 8, f"The version of this protocol: {PROTOCOL}."),
            Field("Modules", 16, "How many the pack has."),
            Field("Layout", 32, "CRC-32 (zlib's) of each module's number of cells, as two bytes, low first."),
        ),
        (),
    ),
}
# A block is the run of modules that fits in one frame. These kinds have an identifier for each block.
# Voltages and Details have one identifier, and give their first module in a signal.
BLOCKED = (Kind.COMMAND, Kind.STATES, Kind.FAULTS)
BROADCAST = (Kind.SAMPLE, Kind.SYNC)


def modules_of(node: Node, kind: Kind, block: int) -> range:
    """Return the module numbers that are appended to the names of a frame's repeated signals."""
    if kind not in ITEM_BITS:
        return range(0)
    first = block * node.room(kind)
    return range(first, min(first + node.room(kind), len(node.cells)))


def frame_id_of(node: Node, kind: Kind, block: int) -> int:
    return int(kind) if kind in BROADCAST else node.frame_id(kind, block)


def message(node: Node, kind: Kind, block: int = 0, nodes: Sequence[Node] = ()) -> Message:
    """Return one frame as a cantools message. `nodes` are all nodes of the bus, which receive broadcasts."""
    comment, fixed, repeated = FRAMES[kind]
    items = [
        field._replace(name=f"{field.name}{n}") for n in modules_of(node, kind, block) for field in repeated
    ]
    pack, name = f"Pack{node.number}", kind.name.title()
    if kind not in BROADCAST:
        name = f"{pack}_{name}{block if kind in BLOCKED else ''}"
    down = kind in (*BROADCAST, Kind.COMMAND)
    packs = [f"Pack{each.number}" for each in nodes] if kind in BROADCAST else [pack]
    receivers = packs if down else [SUPERVISOR]
    signals, start = [], 0
    for field in (*fixed, *items):
        if field.name:
            signals.append(_signal(field, start, receivers))
        start += field.bits
    return Message(
        frame_id_of(node, kind, block),
        name,
        node.length(kind),
        signals,
        comment=comment,
        senders=[SUPERVISOR if down else pack],
        is_fd=node.fd,
    )


def frames_of(nodes: list[Node]) -> list[tuple[Node, Kind, int]]:
    """List all frames of the bus that has these nodes. The broadcasts are listed under the first node."""
    return [
        (node, kind, block)
        for kind in Kind
        for node in (nodes[:1] if kind in BROADCAST else nodes)
        for block in range(node.blocks(kind) if kind in BLOCKED else 1)
    ]


def dbc_text(wiring: Wiring, bus: int) -> str:
    """Return the text of the DBC file for one bus."""
    nodes = wiring.on_bus(bus)
    database = Database()
    # From these attributes, cantools marks each frame as classic or FD.
    database.add_dbc_string(
        f'VERSION "multipack protocol {PROTOCOL}"\n'
        'BA_DEF_ "BusType" STRING;\nBA_DEF_ "Baudrate" INT 0 1000000;\n'
        'BA_DEF_DEF_ "BusType" "CAN";\nBA_DEF_DEF_ "Baudrate" 1000000;\n'
        f'BA_ "BusType" "{"CAN FD" if wiring.fd else "CAN"}";\nBA_ "Baudrate" {wiring.site.can.bitrate_hz};\n'
    )
    database.nodes.append(DbcNode(SUPERVISOR))
    database.nodes.extend(
        DbcNode(
            f"Pack{node.number}", f"{node.modules} modules" + ", and a sub-cell stage" * node.has_sub_cell
        )
        for node in nodes
    )
    database.messages.extend(message(*frame, nodes) for frame in frames_of(nodes))
    return database.as_dbc_string().replace("\r\n", "\n")


def _signal(field: Field, start: int, receivers: list[str]) -> Signal:
    low, high = (-1, 1) if field.signed else (0, (1 << field.bits) - 1)
    return Signal(
        field.name,
        start,
        field.bits,
        "little_endian",
        field.signed,
        conversion=BaseConversion.factory(field.scale, field.offset, field.choices),  # type: ignore[arg-type]
        minimum=round(low * field.scale + field.offset, 6),
        maximum=round(high * field.scale + field.offset, 6),
        unit=field.unit,
        comment=field.comment or None,
        receivers=receivers,
    )
