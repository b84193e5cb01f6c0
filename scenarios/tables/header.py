"""Find the header, which is the row of column titles, among the first rows of a table."""

import re
from dataclasses import dataclass, field

from .clocks import is_date
from .options import TableOptions
from .titles import is_impedance, meanings, role, same_title
from .units import UNITS, find_unit

Row = tuple[int, list[str]]  # The number of a row's last line, and the row's cells.

_NUMBER = re.compile(
    r"[-+\u2212(='\"\s]*[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?[-)\"]?\s*[^\W\d]{0,3}(?:/[hs])?\s*"
)


@dataclass(frozen=True)
class Header:
    """A table's titles, with any row of units merged in. The data begin after `last_line`.

    `score` is the number of quantities that the titles name, and `raw` has the titles as they were written.
    `first` is the first row of data. Some cyclers put summary rows for cycles and steps between the rows of
    data. In that case, `indent` is the number of empty cells at the start of a row of data.
    """

    line: int
    last_line: int
    titles: list[str]
    score: int
    indent: int = 0
    raw: list[str] = field(default_factory=list)
    first: list[str] = field(default_factory=list)


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number in any locale."""
    return len(cell) < 64 and _NUMBER.fullmatch(cell) is not None


def find_header(rows: list[Row], options: TableOptions) -> Header | None:
    """Find the row that names the most quantities and has data below it, or else the row above the data."""
    rows = [row for row in rows if any(cell.strip() for cell in row[1])]
    if options.header_line == 0:
        width = max((len(cells) for _, cells in rows[:20]), default=0)
        titles = [f"column {number + 1}" for number in range(width)]
        numbers = sum(is_number(cell) for _, cells in rows[:20] for cell in cells)
        return Header(0, 0, titles, numbers, first=rows[0][1]) if width > 1 else None
    best = plain = None
    numeric_rows = 0
    for at, (line, cells) in enumerate(rows):
        if options.header_line is not None:
            if line >= options.header_line:
                return _header(rows, at, options) if len(cells) > 1 else None
            continue
        filled = [cell for cell in cells if cell.strip()]
        numbers = sum(map(is_number, filled))
        if numbers and (2 * numbers >= len(filled) or any(map(is_date, filled))):
            numeric_rows += 1
            if best and numeric_rows > 30:
                break
        elif len(filled) > 1 and (plain is None or at > plain[0] + 1 or _score(cells, options)):
            header = _header(rows, at, options)
            if not any(sum(map(is_number, below)) for _, below in rows[at + 1 : at + 6]):
                continue
            if header.score > 1 and (best is None or _merit(header) > _merit(best)):
                best, numeric_rows = header, 0
            if plain is None or len(header.titles) > len(plain[1].titles):
                plain = at, header
    return best or (plain[1] if plain else None)


def _merit(header: Header) -> tuple[int, bool]:
    """Rank a header. A line of settings may name as many quantities as the titles do, but it also has
    numbers."""
    return header.score, not any(map(is_number, header.titles))


def _score(titles: list[str], options: TableOptions, dated: bool = False) -> int:
    """Count the quantities that the titles name. `dated` says that a column holds dates, whatever its
    title."""
    found = {quantity for title in titles for quantity in meanings(title.strip())}
    for quantity, wanted in options.columns.items():
        if isinstance(wanted, str) and any(same_title(wanted, title) for title in titles):
            found.add(quantity)
    # A cycler's summary rows have an energy too, which must not make them score as high as its rows of data.
    if found.isdisjoint(("current", "power")) and ("energy" in found or "value" in map(role, titles)):
        found.add("power")
    found -= {"state", "energy"}
    if dated:
        found.add("time")
    return len(found) if "time" in found else min(len(found), 1)


def _header(rows: list[Row], at: int, options: TableOptions) -> Header:
    line, raw = rows[at]
    titles = [" ".join(cell.split()) for cell in raw]
    last_line = line
    for below, cells in rows[at + 1 : at + 3]:
        if _is_unit_row(cells):
            units = [cell.strip().strip("()[]{}") for cell in cells] + [""] * len(titles)
            titles = [_with_unit(title, unit) for title, unit in zip(titles, units, strict=False)]
            last_line = below
            break
        if any(map(is_number, cells)):
            break
    while titles and not titles[-1]:
        titles.pop()
    indent = next((index for index, title in enumerate(titles) if title), 0)
    outer = at > 0 and any(cell.strip() for cell in rows[at - 1][1][:indent])
    if not (outer and any(not "".join(cells[:indent]).strip() for _, cells in rows[at + 1 : at + 9])):
        indent = 0
    data = [cells for below, cells in rows[at + 1 : at + 6] if below > last_line]
    dated = len(data) > 1 and any(is_date(a) and is_date(b) for a, b in zip(*data[:2], strict=False))
    score = _score(titles, options, dated and not any(map(is_date, titles)))
    first = next((cells for cells in data if any(map(is_number, cells))), [])
    return Header(line, last_line, titles, score, indent, raw, first)


def _is_unit_row(cells: list[str]) -> bool:
    if any(is_number(cell) for cell in cells):
        return False
    units = [cell.strip().strip("()[]{}") for cell in cells if cell.strip()]
    known = sum(any(find_unit(quantity, unit) for quantity in UNITS) for unit in units)
    bracketed = any(cell.lstrip().startswith(("[", "(")) for cell in cells)
    return bracketed or (known > 0 and (2 * known >= len(units) or max(map(len, units)) <= 10))


def _with_unit(title: str, unit: str) -> str:
    if not title or unit in ("", "-") or any(meaning.unit for meaning in meanings(title).values()):
        return title
    return f"{title} [{unit}]"


def impedance_column(header: Header) -> int | None:
    """Return the index of the first column that holds a part of a complex impedance, or None."""
    return next((index for index, title in enumerate(header.titles) if is_impedance(title)), None)
