"""The points of each SunSpec model in register order, and the conversion of a value to registers.

A point is one named value. It is written here as `NAME[:TYPE][*SCALE_FACTOR]`, and its type is `uint16` by
default. A point whose name ends in `_SF` is a scale factor, which is a power of ten. For example, `A:int16*A`
is the signed point `A`, whose register is to be multiplied by 10 ** `A_SF`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

BASE = 40000  # the address of the first register
VENDOR_MODEL = 64900  # the number of multipack's own model

# For each type: its number of registers, and the value that means "not implemented".
_TYPES = {
    "uint16": (1, 0xFFFF),
    "int16": (1, 0x8000),
    "pad": (1, 0x8000),
    "uint32": (2, 0xFFFFFFFF),
    "text8": (8, 0),
    "text16": (16, 0),
}


class Point(NamedTuple):
    name: str
    type: str
    scale_factor: str


def _points(text: str) -> tuple[Point, ...]:
    points = []
    for word in text.split():
        word, _, scale = word.partition("*")
        name, _, kind = word.partition(":")
        default = "int16" if name.endswith("_SF") else "pad" if name == "Pad" else "uint16"
        points.append(Point(name, kind or default, scale and f"{scale}_SF"))
    return tuple(points)


COMMON = _points("Mn:text16 Md:text16 Opt:text8 Vr:text8 SN:text16 DA Pad")
BATTERY = _points("""
    AHRtg*AHRtg WHRtg*WHRtg WChaRteMax*WChaDisChaMax WDisChaRteMax*WChaDisChaMax DisChaRte
    SoCMax*SoC SoCMin*SoC SocRsvMax SoCRsvMin SoC*SoC DoD*DoD SoH*SoH NCyc:uint32 ChaSt LocRemCtl
    Hb CtrlHb AlmRst Typ State StateVnd WarrDt:uint32 Evt1:uint32 Evt2:uint32 EvtVnd1:uint32 EvtVnd2:uint32
    V*V VMax*V VMin*V CellVMax*CellV CellVMaxStr CellVMaxMod CellVMin*CellV CellVMinStr CellVMinMod
    CellVAvg*CellV A:int16*A AChaMax*AMax ADisChaMax*AMax W:int16*W ReqInvState ReqW:int16 SetOp SetInvState
    AHRtg_SF WHRtg_SF WChaDisChaMax_SF DisChaRte_SF SoC_SF DoD_SF SoH_SF V_SF CellV_SF A_SF AMax_SF W_SF
""")
BANK = _points("""
    NStr NStrCon ModTmpMax:int16*ModTmp ModTmpMaxStr ModTmpMaxMod ModTmpMin:int16*ModTmp ModTmpMinStr
    ModTmpMinMod ModTmpAvg:int16*ModTmp StrVMax*V StrVMaxStr StrVMin*V StrVMinStr StrVAvg*V
    StrAMax:int16*A StrAMaxStr StrAMin:int16*A StrAMinStr StrAAvg:int16*A NCellBal
    CellV_SF ModTmp_SF A_SF SoH_SF SoC_SF V_SF
""")
# The standard's names in the two repeating groups begin with `Str` and `Mod`.
BANK_STRING = _points("""
    NMod St:uint32 ConFail SoC*SoC SoH*SoH A:int16*A CellVMax*CellV CellVMaxMod CellVMin*CellV CellVMinMod
    CellVAvg*CellV ModTmpMax:int16*ModTmp ModTmpMaxMod ModTmpMin:int16*ModTmp ModTmpMinMod
    ModTmpAvg:int16*ModTmp DisRsn ConSt:uint32 Evt1:uint32 Evt2:uint32 EvtVnd1:uint32 EvtVnd2:uint32
    SetEna SetCon Pad Pad
""")
STRING = _points("""
    Idx NMod St:uint32 ConFail NCellBal SoC*SoC DoD*DoD NCyc:uint32 SoH*SoH A:int16*A V*V
    CellVMax*CellV CellVMaxMod CellVMin*CellV CellVMinMod CellVAvg*CellV ModTmpMax:int16*ModTmp ModTmpMaxMod
    ModTmpMin:int16*ModTmp ModTmpMinMod ModTmpAvg:int16*ModTmp Pad ConSt:uint32 Evt1:uint32 Evt2:uint32
    EvtVnd1:uint32 EvtVnd2:uint32 SetEna SetCon SoC_SF SoH_SF DoD_SF A_SF V_SF CellV_SF ModTmp_SF Pad Pad Pad
""")
STRING_MODULE = _points("""
    NCell SoC*SoC SoH*SoH CellVMax*CellV CellVMaxCell CellVMin*CellV CellVMinCell CellVAvg*CellV
    CellTmpMax:int16*ModTmp CellTmpMaxCell CellTmpMin:int16*ModTmp CellTmpMinCell CellTmpAvg:int16*ModTmp
    Pad Pad Pad
""")
CONTROL = _points("Version NStr V_SF Share_SF Overruns:uint32 VTgt*V VSet*V ShareMode")
CONTROL_SHARE = _points("Share:int16*Share")

Values = Mapping[str, float | str | None]


def size(points: tuple[Point, ...]) -> int:
    return sum(_TYPES[point.type][0] for point in points)


def offset(points: tuple[Point, ...], name: str) -> int:
    return size(points[: [point.name for point in points].index(name)])


def registers(points: tuple[Point, ...], values: Values, factors: Mapping[str, int]) -> list[int]:
    """Encode the points' values as registers.

    A point without a finite value is encoded as "not implemented". A value beyond its type's range saturates.
    """
    words: list[int] = []
    for name, kind, scale_factor in points:
        count, raw = _TYPES[kind]
        value = factors.get(name) if name in factors else values.get(name)
        if isinstance(value, str):
            raw = int.from_bytes(value.encode()[: 2 * count].ljust(2 * count, b"\0"), "big")
        elif value is not None and math.isfinite(value):
            scaled = round(value / 10.0 ** factors[scale_factor] if scale_factor else value)
            raw = (
                min(max(scaled, -0x7FFF), 0x7FFF) & 0xFFFF
                if kind == "int16"
                else min(max(scaled, 0), raw - 1)
            )
        if count == 1:
            words.append(raw)
        else:
            words += [raw >> 16 * n & 0xFFFF for n in reversed(range(count))]
    return words


def factor_for(largest: float) -> int:
    """Return the smallest scale factor at which a signed register can hold the value `largest`."""
    return max(math.ceil(math.log10(largest / 0x7FFF)), -10)
