"""Converts between the bytes of a CAN frame, the raw values of its signals, and physical readings.

A raw value is the whole number that a signal carries. A frame starts with fixed signals, and may then repeat
some signals for each module. The repeated values are called items. `dbc` defines the frames.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import accumulate

import numpy as np

from .dbc import BROADCAST, FRAMES, Field, frame_id_of, frames_of, modules_of
from .wiring import PROTOCOL, Kind, Node, Wiring

Frame = tuple[int, bytes]  # the identifier and the data
EXTENDED = 1 << 31  # this bit marks a 29-bit identifier, as in SocketCAN


def _crc_entry(byte: int) -> int:
    for _ in range(8):
        byte = (byte << 1 ^ 0x1D if byte & 0x80 else byte << 1) & 0xFF
    return byte


_CRC_TABLE = bytes(map(_crc_entry, range(256)))


def crc(frame_id: int, data: bytes) -> int:
    """Return a frame's CRC-8/SAE-J1850, over its identifier and all of its data after the first byte.

    The identifier is included so that one pack's frame cannot be mistaken for another pack's.
    """
    value = _CRC_TABLE[_CRC_TABLE[0xFF ^ frame_id & 0xFF] ^ frame_id >> 8]
    for byte in data[1:]:
        value = _CRC_TABLE[value ^ byte]
    return value ^ 0xFF


class Form:
    """Encodes and decodes one frame of the DBC, in raw values: fixed signals by name, and items in order.

    This class packs the bits itself, because cantools takes ten times as long. Most frames have the same
    items as the previous frame, so the last encoded and the last decoded items are cached.
    """

    def __init__(self, node: Node, kind: Kind, block: int) -> None:
        _, fixed, repeated = FRAMES[kind]
        self.node, self.kind, self.block = node, kind, block
        self.frame_id, self._length = frame_id_of(node, kind, block), node.length(kind)
        self.modules = modules_of(node, kind, block)
        self._guarded, self._head_bits = fixed[0].name == "Crc", sum(field.bits for field in fixed)
        self._fixed = {
            field.name: place for field, place in zip(fixed, _places(fixed), strict=True) if field.name
        }
        self._items = _places(repeated * len(self.modules))
        self._encoded: tuple[list[int], int] = ([], 0)
        self._decoded: tuple[int, list[int]] = (0, [0] * len(self._items))

    def encode(self, items: Iterable[int] = (), **fixed: int) -> Frame:
        """Return the frame. Signals that are not given are 0, and items that do not fit are ignored."""
        items = list(items)
        if items != self._encoded[0]:
            pairs = zip(items, self._items, strict=False)
            self._encoded = items, sum((int(item) & mask) << shift for item, (shift, mask, _) in pairs)
        word = self._encoded[1] << self._head_bits
        for name, value in fixed.items():
            shift, mask, _ = self._fixed[name]
            word |= (int(value) & mask) << shift
        data = word.to_bytes(self._length, "little")
        return self.frame_id, bytes([crc(self.frame_id, data)]) + data[1:] if self._guarded else data

    def decode(self, data: bytes) -> tuple[dict[str, int], list[int]] | None:
        """Return the fixed signals and the items, or None if the length or the CRC is wrong."""
        if len(data) != self._length or (self._guarded and data[0] != crc(self.frame_id, data)):
            return None
        word = int.from_bytes(data, "little")
        if (bits := word >> self._head_bits) != self._decoded[0]:
            self._decoded = (
                bits,
                [((bits >> shift & mask) ^ sign) - sign for shift, mask, sign in self._items],
            )
        values = {name: word >> shift & mask for name, (shift, mask, _) in self._fixed.items()}
        return values, self._decoded[1].copy()


def _places(fields: Sequence[Field]) -> list[tuple[int, int, int]]:
    """Return each field's first bit, its mask, and its sign bit (0 for an unsigned field)."""
    starts = accumulate((field.bits for field in fields), initial=0)
    return [
        (start, (1 << field.bits) - 1, field.signed << field.bits - 1)
        for field, start in zip(fields, starts, strict=False)
    ]


class Codec:
    """The `Form` of every frame on one bus."""

    def __init__(self, wiring: Wiring, bus: int) -> None:
        self.by_id: dict[int, Form] = {}
        self._forms: dict[tuple[int, Kind], list[Form]] = {}
        for node, kind, block in frames_of(wiring.on_bus(bus)):
            form = Form(node, kind, block)
            self.by_id[form.frame_id] = form
            self._forms.setdefault((node.number, kind), []).append(form)
        self.sample, self.sync = (self.by_id[kind] for kind in BROADCAST)

    def forms(self, node: Node) -> dict[Kind, list[Form]]:
        """Return the forms of one node's frames, with a list of blocks for each kind."""
        return {kind: self._forms[node.number, kind] for kind in Kind if kind not in BROADCAST}


def identity(node: Node) -> dict[str, int]:
    """Return the signals that the Identity frame of a node must have."""
    layout = zlib.crc32(struct.pack(f"<{len(node.cells)}H", *node.cells))
    return {"Protocol": PROTOCOL, "Modules": len(node.cells), "Layout": layout}


def to_raw(field: Field, value: float | None) -> int:
    """Return a reading's raw value. None becomes Absent, NaN becomes Faulty, and other values saturate."""
    absent = (1 << field.bits) - 1
    if value is None:
        return absent
    if not math.isfinite(value):
        return absent - 1
    return round(min(max((value - field.offset) / field.scale, 0), absent - 2))


def from_raw(field: Field, raw: int) -> float:
    """Return the reading for a raw value, or NaN if the value is Faulty or Absent."""
    return math.nan if raw >= (1 << field.bits) - 2 else round(raw * field.scale + field.offset, 6)


def all_from_raw(field: Field, raws: Sequence[int], absent: float | None = None) -> list[float] | None:
    """Return the readings of all modules, or None if no module has the sensor.

    If only some modules lack the sensor, they are given `absent`, or by default the mean of the other
    modules.
    """
    code, table = (1 << field.bits) - 1, _readings(field.bits, field.scale, field.offset)
    lacking, values = raws.count(code), [table[raw] for raw in raws]
    if lacking in (0, len(raws)):
        return None if lacking else values
    if absent is None:
        known = [value for value in values if not math.isnan(value)]
        absent = sum(known) / len(known) if known else math.nan
    return [absent if raw == code else value for raw, value in zip(raws, values, strict=True)]


@cache
def _readings(bits: int, scale: float, offset: float) -> list[float]:
    """Return a look-up table of what `from_raw` gives for each raw value of a signal."""
    return [*(np.arange((1 << bits) - 2) * scale + offset).round(6).tolist(), math.nan, math.nan]
