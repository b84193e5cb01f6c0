"""Between bytes and the raw values of a frame's signals, with the CRC; and between those and readings."""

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
EXTENDED = 1 << 31  # added to an identifier of 29 bits, as in SocketCAN


def _crc_entry(byte: int) -> int:
    for _ in range(8):
        byte = (byte << 1 ^ 0x1D if byte & 0x80 else byte << 1) & 0xFF
    return byte


_CRC_TABLE = bytes(map(_crc_entry, range(256)))


def crc(frame_id: int, data: bytes) -> int:
    """CRC-8/SAE-J1850. It covers the identifier, so that a frame cannot pass for another pack's."""
    value = _CRC_TABLE[_CRC_TABLE[0xFF ^ frame_id & 0xFF] ^ frame_id >> 8]
    for byte in data[1:]:
        value = _CRC_TABLE[value ^ byte]
    return value ^ 0xFF


class Form:
    """One frame of the DBC. Values are raw: the fixed signals by name, and the repeated ones in order.

    It packs the bits itself, since cantools takes ten times as long. Most frames repeat the items of the one
    before, so the last ones are remembered in each direction.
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
        """Signals that are left out are 0, and items beyond the frame's are ignored."""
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
        """None if the length or the CRC is wrong."""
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
    """Each field's first bit and mask, and its sign bit or 0."""
    starts = accumulate((field.bits for field in fields), initial=0)
    return [
        (start, (1 << field.bits) - 1, field.signed << field.bits - 1)
        for field, start in zip(fields, starts, strict=False)
    ]


class Codec:
    """The frames of one bus."""

    def __init__(self, wiring: Wiring, bus: int) -> None:
        self.by_id: dict[int, Form] = {}
        self._forms: dict[tuple[int, Kind], list[Form]] = {}
        for node, kind, block in frames_of(wiring.on_bus(bus)):
            form = Form(node, kind, block)
            self.by_id[form.frame_id] = form
            self._forms.setdefault((node.number, kind), []).append(form)
        self.sample, self.sync = (self.by_id[kind] for kind in BROADCAST)

    def forms(self, node: Node) -> dict[Kind, list[Form]]:
        """A node's own frames, block by block."""
        return {kind: self._forms[node.number, kind] for kind in Kind if kind not in BROADCAST}


def identity(node: Node) -> dict[str, int]:
    layout = zlib.crc32(struct.pack(f"<{len(node.cells)}H", *node.cells))
    return {"Protocol": PROTOCOL, "Modules": len(node.cells), "Layout": layout}


def to_raw(field: Field, value: float | None) -> int:
    """A reading's code. None is absent, NaN is faulty, and what is out of range saturates."""
    absent = (1 << field.bits) - 1
    if value is None:
        return absent
    if not math.isfinite(value):
        return absent - 1
    return round(min(max((value - field.offset) / field.scale, 0), absent - 2))


def from_raw(field: Field, raw: int) -> float:
    """NaN for a reading that is faulty or absent."""
    return math.nan if raw >= (1 << field.bits) - 2 else round(raw * field.scale + field.offset, 6)


def all_from_raw(field: Field, raws: Sequence[int], absent: float | None = None) -> list[float] | None:
    """None if no module has the sensor. One that lacks it takes `absent`, or else the mean of the others."""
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
    """What `from_raw` gives for each code of a signal."""
    return [*(np.arange((1 << bits) - 2) * scale + offset).round(6).tolist(), math.nan, math.nan]
