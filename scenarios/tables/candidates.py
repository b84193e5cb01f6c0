"""Find the candidates for each quantity: the columns that the user named, or whose titles suggest it."""

import re
from dataclasses import dataclass

from ...models.errors import InputError, suggestion
from .clocks import is_date
from .header import Header
from .options import TableOptions
from .titles import WEAK, Meaning, meanings, role, same_title, unit_in

# The most columns that are kept in memory for one quantity. A pack's log may have hundreds of voltages.
_MOST, _MOST_OF = 6, {"power": 32, "energy": 32, "calendar": 12}


@dataclass(frozen=True)
class Candidate:
    """A column that may hold a quantity. `named` says that the user chose it, and `factor` is its sign in a
    sum."""

    index: int
    title: str
    meaning: Meaning
    named: bool = False
    factor: int = 1


def find_candidates(header: Header, options: TableOptions, source: str) -> dict[str, list[Candidate]]:
    """Return the columns that may hold each quantity, with the likeliest first.

    The key "calendar" lists all columns of dates and times, whether the user named them or not. They can
    complete the chosen time column, or show its unit.
    """
    named = {
        quantity: _named(header, quantity, str(wanted), source)
        for quantity, wanted in options.columns.items()
        if not options.leaves_out(quantity)
    }
    taken = {candidate.index for candidates in named.values() for candidate in candidates}
    found: dict[str, list[Candidate]] = {}
    for index, title in enumerate(header.titles):
        known, cell = meanings(title), header.first[index] if index < len(header.first) else ""
        if "time" not in known and not any(each.unit for each in known.values()) and is_date(cell):
            known, title = {"time": Meaning(WEAK)}, title or f"column {index + 1}"
        for quantity, meaning in known.items():
            if quantity not in options.columns and index not in taken:
                found.setdefault(quantity, []).append(Candidate(index, title, meaning))
        is_part = role(title) in ("year", "month", "day", "hour", "minute")
        if "time" in known or is_part or re.match(r"\W*\d\d?:\d\d", cell):
            found.setdefault("calendar", []).append(Candidate(index, title, known.get("time", Meaning(WEAK))))
    return named | {
        quantity: sorted(candidates, key=lambda each: each.meaning.rank)[: _MOST_OF.get(quantity, _MOST)]
        for quantity, candidates in found.items()
    }


def terms(wanted: str, titles: list[str]) -> list[tuple[str, int]]:
    """Split a sum such as "A + B - C" into titles and signs. A title that itself looks like a sum is kept
    whole."""
    if any(same_title(title, wanted) for title in titles):
        return [(wanted, 1)]
    parts = re.split(r" ([-+]) ", wanted)
    return [(part, int(f"{sign}1")) for part, sign in zip(parts[::2], ["+", *parts[1::2]], strict=True)]


def _named(header: Header, quantity: str, wanted: str, source: str) -> list[Candidate]:
    adds_up = quantity in ("current", "power", "energy")
    candidates = []
    for term, factor in terms(wanted, header.titles + header.raw) if adds_up else [(wanted, 1)]:
        index = _locate(header, term, source)
        title = header.titles[index]
        meaning = meanings(title).get(quantity) or unit_in(quantity, title)
        candidates.append(Candidate(index, title, meaning, named=True, factor=factor))
    return candidates


def _locate(header: Header, wanted: str, source: str) -> int:
    for titles in (header.titles, header.raw):
        matches = [index for index, title in enumerate(titles) if same_title(title, wanted)]
        if len(matches) > 1:
            numbers = " and ".join(str(index + 1) for index in matches)
            raise InputError(
                f"{source}: columns {numbers} are all titled {wanted!r}; give the column's number instead"
            )
        if matches:
            return matches[0]
    if not wanted.isdecimal():
        hint = suggestion(wanted, header.titles[:40])
        raise InputError(f"{source}: no column is titled {wanted!r}; {hint}")
    if not 1 <= int(wanted) <= len(header.titles):
        raise InputError(f"{source}: there is no column {wanted}; choose from 1 to {len(header.titles)}")
    return int(wanted) - 1


def listed(titles: list[str], most: int = 12) -> str:
    """Quote titles for a message, as in "'a', 'b' and 'c'"."""
    quoted = [repr(title[:60]) for title in titles[:most]]
    if len(titles) > most:
        quoted.append(f"{len(titles) - most} more")
    return " and ".join(filter(None, (", ".join(quoted[:-1]), *quoted[-1:])))
