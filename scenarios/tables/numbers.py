"""Parse numbers in any locale, with a decimal point or a decimal comma and any separator of thousands."""

import re
import unicodedata

import numpy as np

from .candidates import Candidate
from .grid import Grid
from .header import is_number
from .units import OFFSETS, UNITS, find_unit

MISSING = frozenset(
    ("", "-", "--", "?", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "#nv", "unavailable", "unknown")
)

_CELL = re.compile(r"([-+(]?) ?([\d.,][\d.,' ]*?)((?:[eE][-+]?\d+)?)([-)]?) ?([^\d.,]*)")
_MARK_NAMES = {".": "point", ",": "comma"}


def _proof(mark: str, other: str) -> re.Pattern[str]:
    """Return a pattern that proves `mark` to be the decimal mark, by a use that cannot separate thousands."""
    m, o = re.escape(mark), re.escape(other)
    return re.compile(
        rf"{m}(?:\d{{1,2}}(?!\d)|\d{{4}}|\d{{3}}[eE])"
        rf"|(?:(?<![\d.,])0?|\d{{4}}|[{o}' \xa0\u202f]\d{{3}}(?<=\d.\d{{3}})){m}\d|{o}\d{{3}}{o}\d{{3}}"
    )


_PROOFS = {".": _proof(".", ","), ",": _proof(",", ".")}
_PLAIN = {
    mark: re.compile(
        rf"(?:\d*|\d{{1,3}}(?:[{other}' ]\d{{3}})+|\d\d?(?:{other}\d\d)+{other}\d{{3}})(?:[{mark}]\d*)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}


def holds_numbers(column: str | np.ndarray) -> bool:
    """Return whether a column begins with plain numbers, as opposed to dates, clock times or words."""
    if not isinstance(column, str):
        return True
    cells = [cell for cell in column[:4000].split("\n")[:20] if cell.strip().lower() not in MISSING]
    plain = sum(
        is_number(cell) and not re.search(r"(?i)\d\.\d\d?\.\d|\d ?[ap]\.?m\b", cell) for cell in cells
    )
    return 2 * plain > len(cells)


def read_numbers(grid: Grid, column: Candidate, quantity: str) -> tuple[np.ndarray, str | None]:
    """Return a column's numbers, with NaN for an empty cell, and their unit if the cells themselves have
    one."""
    text = grid.columns[column.index]
    unit = None
    if isinstance(text, str):
        mark = _decimal_mark(grid, column, text)
        try:
            if "_" in text or (mark == "," and "." in text):
                raise ValueError
            values = np.array((text.replace(",", ".") if mark == "," else text).split("\n"), dtype=np.float64)
        except ValueError:
            values, unit = _read_cells(grid, column, quantity, text.split("\n"), mark)
    else:
        values = text.copy()
    huge = np.abs(values) > 1e30
    if huge.any() and not grid.options.skip_bad_rows:
        row = int(huge.argmax())
        remedy = grid.options.spell("skip_bad_rows")
        raise grid.error(
            row, column, f"{values[row]:g} is so large that it is no measurement; correct it, or use {remedy}"
        )
    values[huge] = np.nan
    return values, unit


def _decimal_mark(grid: Grid, column: Candidate, text: str) -> str:
    if grid.options.decimal:
        return grid.options.decimal
    present = [mark for mark in ".," if mark in text]
    if not present or (present == ["."] and grid.separator in (",", None)):
        return "."
    proven = [mark for mark in ".," if _PROOFS[mark].search(text)]
    if not proven and grid.separator:
        others = [each for each in grid.columns.values() if isinstance(each, str) and holds_numbers(each)]
        proven = [mark for mark in ".," if any(_PROOFS[mark].search(each[:200_000]) for each in others)]
        if len(proven) == 1 and proven != present:
            note = f"in {column.title!r}, the {_MARK_NAMES[present[0]]} separates thousands"
            grid.notes.append(f"{note} (or set {grid.options.spell('decimal', repr(present[0]))})")
    elif len(proven) == 2:
        # The rarer mark is taken to be the mistake, and reading the cells will report where it is.
        proven = [max(proven, key=text.count)]
    if len(proven) != 1:
        # Every mark stands before exactly three digits. If some cells have no mark, it may separate
        # thousands.
        everywhere = text.count(present[0]) > text.count("\n")
        whole = column.meaning.unit == "Wh"  # Meters seldom count thousandths of a Wh.
        if present == ["."] and (everywhere or grid.separator != ";") and not whole:
            return "."
        if whole or not (present == [","] and everywhere and grid.separator == ";"):
            at = text.index(present[0])
            row = text.count("\n", 0, at)
            cell = text.split("\n", row + 1)[row]
            point, comma = (grid.options.spell("decimal", repr(mark)) for mark in ".,")
            cause = f"the {_MARK_NAMES[present[0]]} in {cell!r:.40} may mark decimals or thousands"
            raise grid.error(row, column, f"{cause}; set {point} or {comma}")
        proven = [","]
    if proven == [","] and "decimal commas" not in grid.notes:
        grid.notes.append("decimal commas")
    return proven[0]


def _read_cells(
    grid: Grid, column: Candidate, quantity: str, cells: list[str], mark: str
) -> tuple[np.ndarray, str | None]:
    values = np.full(len(cells), np.nan)
    units: dict[str | None, list[int]] = {}
    for row, cell in enumerate(cells):
        cell = cell.strip().strip("=\"'\x1a\0\ufeff\u200b")
        if cell.lower() in MISSING:
            continue
        parsed = _read_cell(cell, quantity, mark)
        if parsed is not None:
            values[row] = parsed[0]
            units.setdefault(parsed[1], []).append(row)
        elif not grid.options.skip_bad_rows:
            remedy = grid.options.spell("skip_bad_rows")
            cause = f"{cell!r:.40} is not a number with a decimal {_MARK_NAMES[mark]}"
            raise grid.error(row, column, f"{cause}; correct it, or use {remedy}")
    bare = units.pop(None, [])
    if units and values[bare].any() and set(units) != {column.meaning.unit}:
        row = bare[int(np.flatnonzero(values[bare])[0])]
        raise grid.error(row, column, f"{cells[row]!r:.40} has no unit, though other cells have; add it")
    if len(units) <= 1:
        return values, next(iter(units), None)
    for unit, rows in units.items():
        values[rows] = convert(values[rows], quantity, str(unit))
    return values, next(iter(UNITS[quantity]))


def _read_cell(cell: str, quantity: str, mark: str) -> tuple[float, str | None] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    match = _CELL.fullmatch(cell) if len(cell) < 64 else None
    if match is None:
        return None
    before, digits, exponent, after, suffix = match.groups()
    digits = digits.strip()
    unit = find_unit(quantity, suffix) if suffix else None
    paired = (before == "(") == (after == ")") and not (before and after == "-")
    if (suffix and not unit) or not paired or digits == mark or not _PLAIN[mark].fullmatch(digits):
        return None
    value = float(re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + exponent)
    return -value if before in ("-", "(") or after else value, unit


def convert(values: np.ndarray, quantity: str, unit: str) -> np.ndarray:
    """Convert values from `unit` to the quantity's standard unit."""
    return values * UNITS[quantity][unit] + OFFSETS.get(unit, 0.0)
