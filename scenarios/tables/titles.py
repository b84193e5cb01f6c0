"""Work out what a column's title says: which quantity it names, in which unit, and how certainly."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from . import vocabulary
from .options import Sign
from .units import CANONICAL, UNITS, find_unit

# A meaning's rank says how certain it is, and the lowest rank wins. From WEAK on, the title has words that
# the reader does not know.
WEAK = 5

_RANKS = {
    quantity: {name: rank for rank, names in enumerate(ranks) for name in names.split()}
    for quantity, ranks in vocabulary.NAMES.items()
}
_FLOW_ORDER = list(dict.fromkeys(vocabulary.FLOWS.values()))
_COMMON_WORDS = vocabulary.NEUTRAL.union(
    vocabulary.FILLERS, vocabulary.ENERGY, vocabulary.TARIFFS, vocabulary.FLOWS, _RANKS["power"]
)
_SIGNS: dict[str | None, Sign] = {
    "charge": "charge-positive",
    "export": "charge-positive",
    "discharge": "discharge-positive",
    "intake": "discharge-positive",
    "home": "discharge-positive",
}
# A meter's OBIS code: 1 for import or 2 for export, 8 for a counter, and the tariff or 0.
_OBIS = re.compile(r"(?<![\d.])([12])\.(8|29)\.(\d)(?![\d.])")
# The Battery Data Format counts charge as positive.
_BDF = ("current / a", "current_ampere", "power / w", "power_watt")
_IMPEDANCE = re.compile(
    r"\W*(z_?(re|real|im|img|imag|mod)\d*\b|(re|im)\s*\(z\)|z['\"]|\|z\||(real|imaginary).imp)"
)
# A magnitude such as |I|, or a piece of a row of data that was split at the wrong separator.
_NO_TITLE = re.compile(r"\|\w+\||\d.*(\d:\d\d|;)")
_BRACKETS = re.compile(r"(.*)[(\[{]([^()\[\]{}]*)[)\]}]\W*")
_TAIL = re.compile(r"(.+?)(?:/|,| in )(.+)")
_CLOCK_FORMAT = re.compile(r"(?:[dhmsy]+|min|sec)(?:[-:./ ]+(?:[dhmsy]+|min|sec|[0fx]+))+")


@dataclass(frozen=True)
class Meaning:
    """One possible meaning of a title.

    `unit_text` is the text in the place of a unit, whether it was understood or not. `flow` is a value of
    `vocabulary.FLOWS`. `meter` holds the words that name neither the quantity, the flow nor a tariff, so it
    is equal for columns of the same meter. `edge` says that a time is the "start" or the "end" of an
    interval.
    """

    rank: int
    unit: str | None = None
    unit_text: str = ""
    sign: Sign | None = None
    flow: str | None = None
    tariff: bool = False
    meter: frozenset[str] = frozenset()
    edge: str | None = None


def same_title(a: str, b: str) -> bool:
    """Compare two titles, ignoring case and spaces."""
    return "".join(a.casefold().split()) == "".join(b.casefold().split())


def is_impedance(title: str) -> bool:
    """Return whether a title names a part of a complex impedance."""
    return _IMPEDANCE.match(title.lower()) is not None


@lru_cache(maxsize=8192)
def meanings(title: str) -> dict[str, Meaning]:
    """Return the quantities that a title may stand for. Only a title such as `t` or `v` has more than one."""
    if len(title) > 120 or _NO_TITLE.match(title):
        return {}
    found = {quantity: meaning for quantity in _RANKS if (meaning := _read(quantity, title))}
    if (energy := _read_energy(title)) and (energy.unit or not found):
        return {"energy": _with_flow(energy, title)}
    found |= {name: _with_flow(found[name], title) for name in ("current", "power") if name in found}
    if bound := _read_edge(title):
        return {"time": bound}
    if any(meaning.unit for meaning in found.values()):
        best = min(meaning.rank for meaning in found.values() if meaning.unit)
        return {quantity: each for quantity, each in found.items() if each.unit and each.rank == best}
    if title.strip() == "T":
        found = {"time": Meaning(WEAK - 1), "temperature": Meaning(1)}
    elif "time" in found:
        found.pop("temperature", None)
    if "voltage" in found:
        found.pop("speed", None)
    return found


def unit_in(quantity: str, title: str) -> Meaning:
    """Return the meaning of a column that the user chose. The title gives its unit, whatever its name."""
    _, unit, unit_text = _split(quantity, title)
    meaning = Meaning(0, unit, unit_text)
    return _with_flow(meaning, title) if quantity in ("power", "energy") else meaning


def words_of(title: str) -> list[str]:
    """Return a title's words, in the spelling of `vocabulary`."""
    return [word.lower() for word in _words(title)]


def role(title: str) -> str | None:
    """Return the value of `vocabulary.ROLES` that a title stands for, or None."""
    return vocabulary.ROLES.get("".join(words_of(title[:120].partition("(")[0])))


def is_consumption(title: str) -> bool:
    """Return whether a title names a household's consumption."""
    words = words_of(title)
    return _flow(words) == "home" or (_flow(words) is None and not {"load", "demand"}.isdisjoint(words))


def says_counter(title: str) -> bool:
    """Return whether a title says that its energy is a running total."""
    obis = _OBIS.search(title)
    return obis[2] == "8" if obis else not vocabulary.COUNTER.isdisjoint(words_of(title))


def _flow(words: list[str]) -> str | None:
    phrases = (*words, *map("".join, pairwise(words)))
    flows = [vocabulary.FLOWS[phrase] for phrase in phrases if phrase in vocabulary.FLOWS]
    return min(flows, key=_FLOW_ORDER.index, default=None)


def _with_flow(meaning: Meaning, title: str) -> Meaning:
    words = words_of(title)
    flow = _flow(words)
    metered = flow in ("intake", "export", "home") or meaning.unit in UNITS["energy"]
    tariff = metered and not vocabulary.TARIFFS.isdisjoint(words)
    if obis := _OBIS.search(title):
        flow, tariff = ("intake", "export")[obis[1] == "2"], obis[3] != "0"
    meter = frozenset(
        word
        for word in words
        if (word in vocabulary.PLACES or word not in _COMMON_WORDS)
        and not (word.isdigit() and (tariff or obis))
        and word not in words_of(meaning.unit_text)
    )
    return replace(meaning, sign=meaning.sign or _SIGNS.get(flow), flow=flow, tariff=tariff, meter=meter)


def _read_energy(title: str) -> Meaning | None:
    written, unit, unit_text = _split("energy", title)
    words = [word.lower() for word in written]
    if vocabulary.NOT_ENERGY.intersection(words + words_of(unit_text)):
        return None
    if unit:
        return Meaning(0, unit, unit_text)
    for word in written:
        if unit := find_unit("energy", word):
            return Meaning(0, unit, word)
    if unit_text and unit_text.lower() != "mwh":
        return None
    only_flow = _flow(words) in ("home", "intake", "export") and not _with_flow(Meaning(0), title).meter
    return Meaning(0, None, unit_text) if only_flow or vocabulary.ENERGY.intersection(words) else None


def _read_edge(title: str) -> Meaning | None:
    """Read a title such as "Start time" or "bis". A plain time ranks before a start, and a start before an
    end."""
    words = words_of(title)
    edges = {vocabulary.EDGES[word] for word in words if word in vocabulary.EDGES}
    rest = [word for word in words if word not in vocabulary.EDGES and word not in vocabulary.TIME_WORDS]
    if len(edges) != 1 or not all(find_unit("time", word) for word in rest):
        return None
    edge = edges.pop()
    return Meaning(3 if edge == "start" else 4, _split("time", title)[1], edge=edge)


def _words(text: str) -> list[str]:
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))


def _split(quantity: str, title: str) -> tuple[list[str], str | None, str]:
    """Split a title into the words of its name, its unit, and the unit as it was written."""
    title = re.sub(r"(?<=[)\]])[_. ]\d+$", "", unicodedata.normalize("NFKC", title).strip())
    if quantity == "state":
        return _words(title), None, ""
    if marked := _BRACKETS.fullmatch(title) or _TAIL.fullmatch(title):
        name, text = marked[1], marked[2].strip()
        if quantity == "time" and (text.lower().startswith(("utc", "local", "time")) or " " in text):
            units = (find_unit("time", word) for word in text.split())
            return _words(name), next(filter(None, units), None), ""
        if quantity == "time" and _CLOCK_FORMAT.fullmatch(text.lower()):
            return _words(name), {"h": "h", "m": "min"}.get(text[0].lower()) if ":" in text else None, text
        if unit := find_unit(quantity, text.rpartition(" in ")[2] if quantity == "energy" else text):
            return _words(name), unit, text
        if quantity != "speed" or "/" not in title or not find_unit(quantity, " ".join(_words(title)[-2:])):
            words, unit, _ = _split(quantity, name) if name.strip() else ([], None, "")
            return (words, unit, "") if unit and words and "/" not in title else (_words(name), None, text)
    if lost := re.fullmatch(r"(.+)[ _]([?\ufffd]\w+)", title):
        return _words(lost[1]), find_unit(quantity, lost[2]), lost[2]
    words = _words(title)
    for count in (3, 2, 1):
        if count > 1 and quantity not in ("speed", "ah", "energy") and len("".join(words[-count:-1])) < 3:
            continue  # "U_V" is a voltage in volts, not microvolts.
        if len(words) >= count and (unit := find_unit(quantity, text := "".join(words[-count:]))):
            return words[:-count], unit, text
    return words, None, ""


def _read(quantity: str, title: str) -> Meaning | None:
    written, unit, unit_text = _split(quantity, title)
    words = [word.lower() for word in written]
    ranks = _RANKS[quantity]
    sign: Sign | None = "charge-positive" if title.strip().lower() in _BDF else None
    core = [word for word in words if word not in vocabulary.NEUTRAL]
    rank = ranks.get("".join(words), ranks.get("".join(core)))
    if rank is not None:
        # A single letter with an unrelated unit is another quantity, such as "P (bar)".
        foreign = unit_text and not unit and not find_unit(quantity, unit_text[-1])
        if foreign and len("".join(core)) <= 2 and quantity != "temperature":
            return None
        if not unit and "".join(core) in ("aux", "aux1", "cyc", "test"):
            return None
        # A measurement at the load ranks after a measurement at the battery.
        return Meaning(rank + ("load" in words), unit, unit_text, sign)
    flow = _flow(words) if quantity in ("current", "power") else None
    if quantity == "state" or vocabulary.FOREIGN.intersection(words) - ({"interval"} if flow else set()):
        return None
    if not core and unit:
        # The title is a bare unit, such as "Amps" or "km/h". "C" or "Ns" says too little.
        if quantity == "time":
            return Meaning(3, unit, unit_text) if len(unit_text) > 3 or unit == "s" else None
        sure = len(unit_text) > 1 or bool(words) or unit in ("A", "V", "W", "s")
        return Meaning(0 if quantity == "ah" else 1, unit, unit_text) if sure else None
    if quantity == "ah":
        return None
    if flow in ("charge", "discharge") and "".join(w for w in core if w not in vocabulary.FLOWS) in ranks:
        return Meaning(2, unit, unit_text)
    if quantity == "temperature" and unit_text and any(re.fullmatch(r"t\d+", word) for word in core):
        return Meaning(WEAK, unit, unit_text) if unit or not unit_text.strip("?\ufffd") else None
    if any(len(word) > 3 and word.rstrip("0123456789") in ranks for word in core):
        return Meaning(WEAK, unit, unit_text, sign)
    named_otherwise = any(len(word) > 3 and word in _RANKS[other] for other in CANONICAL for word in core)
    bracketed = not title.rstrip()[-1:].isalnum() and quantity != "temperature"
    spelled = len(unit_text) > 1 and unit not in ("degF", "ns")
    if unit and not named_otherwise and (bracketed or spelled or (flow and quantity == "power")):
        return Meaning(WEAK + 1, unit, unit_text, sign)
    return None
