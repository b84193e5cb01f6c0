"""The grid: the cells of the candidate columns, collected from the rows of a file or a sheet."""

import re
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import SupportsIndex

import numpy as np

from ...models.errors import InputError
from .candidates import Candidate, find_candidates
from .header import Header, Row, impedance_column, is_number
from .options import MAX_COLUMNS, MAX_ROWS, TableOptions
from .series import side_by_side

_CHUNK_ROWS = 20_000
_TOTALS = ("total", "totals", "sum", "summe", "mean", "average", "min", "max")
# A spreadsheet's errors, such as #DIV/0!, begin like comments.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|//|~|%)")


@dataclass
class Grid:
    """The cells that may be needed, and the notes that the reader has made so far.

    `columns` maps a column's index to its numbers, or to its text with one cell per line. Such a text takes a
    tenth of the memory of a list. `lines` has each row's line number in the source.
    """

    source: str
    options: TableOptions
    header: Header
    candidates: dict[str, list[Candidate]]
    columns: dict[int, str | np.ndarray]
    lines: np.ndarray
    notes: list[str]
    separator: str | None = None
    row_word: str = "line"

    def place(self, row: SupportsIndex) -> str:
        """Name a row for a message, by its number in the source, such as "line 12"."""
        return f"{self.row_word} {self.lines[row]}"

    def error(self, row: SupportsIndex | None, column: Candidate, text: str) -> InputError:
        """Return an error about one cell or, if `row` is None, about a whole column."""
        place = "" if row is None else f"{self.place(row)}, "
        return InputError(f"{self.source}: {place}column {column.title!r}: {text}")


def wanted_columns(header: Header, candidates: dict[str, list[Candidate]]) -> list[int]:
    """Return the indices of the columns that a grid needs."""
    wanted = {candidate.index for each in candidates.values() for candidate in each}
    impedance = impedance_column(header)
    return sorted(wanted if impedance is None else wanted | {impedance})


def too_many_rows(source: str) -> InputError:
    """Return the error for a table that is too long."""
    return InputError(
        f"{source}: the table has more than the limit of {MAX_ROWS:,} rows; split it or thin it out"
    )


def time_along_rows(source: str) -> InputError:
    """Return the error for a table that has a row for each day or each series, not for each time."""
    return InputError(
        f"{source}: time runs along the rows, with a column for each interval; "
        "rearrange the table to one row for each time"
    )


def gather(
    source: str, options: TableOptions, header: Header, rows: Iterable[Row], separator: str | None
) -> Grid:
    """Collect the rows of data below a header, and skip all other rows. `separator` is None for a sheet."""
    header, rows = side_by_side(source, options, header, rows)
    width = len(header.titles)
    if width > MAX_COLUMNS:
        raise InputError(f"{source}: {width} columns are more than the limit of {MAX_COLUMNS}; remove some")
    candidates = find_candidates(header, options, source)
    wanted = wanted_columns(header, candidates)
    word = "line" if separator else "row"
    # The two extra items make the result a tuple, however few columns are wanted.
    pick = itemgetter(*wanted, 0, 0)
    chunks: list[list[str]] = [[] for _ in wanted]
    picked: list[tuple[str, ...]] = []
    lines = array("q")
    skipped: dict[str, list[int]] = {}
    last_length = length = width
    first_time = candidates["time"][0].index if "time" in candidates else 0

    def flush() -> None:
        for chunk, cells in zip(chunks, zip(*picked, strict=True), strict=False):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            chunk.append(text)
        picked.clear()

    def skip(reason: str, line: int) -> None:
        skipped.setdefault(reason, [0, line])[0] += 1

    for line, cells in rows:
        count = len(cells)
        if count < width:
            cells = cells + [""] * (width - count)
        if header.indent and any(cells[: header.indent]):
            skip("summaries of a cycle or step", line)
            continue
        if not (
            cells[first_time][:1].isdigit() and count == width and cells[0][:1] not in ("#", "/", "~", "%")
        ):
            if not "".join(cells).strip():
                continue
            if _COMMENT.match(cells[0]) or _is_text(cells, wanted, first_time):
                skip("text", line)
                continue
            if any(map(is_number, cells[width:])) or (separator == " " and count != width):
                if options.skip_bad_rows:
                    skip("not matching the titles", line)
                    continue
                cause = "quote numbers with a decimal comma" if separator == "," else "title every column"
                raise InputError(
                    f"{source}: {word} {line}: {count} cells under {width} titles; {cause}, or use "
                    f"{options.spell('separator', 'CHARACTER')} or {options.spell('skip_bad_rows')}"
                )
        last_length, length = length, count
        if len(picked) == _CHUNK_ROWS:
            flush()
            if len(lines) > MAX_ROWS:
                raise too_many_rows(source)
        picked.append(pick(cells))
        lines.append(line)

    notes = [f"skipped {n} rows as {reason}, the first at {word} {at}" for reason, (n, at) in skipped.items()]
    if (
        separator
        and len(lines) > 2
        and length < min(last_length, width)
        and length <= max(wanted, default=0) + 1
    ):
        picked.pop()
        notes.append(f"left out line {lines.pop()}, the last, which is cut short")
    if not lines:
        raise InputError(f"{source}: there is no data below the titles in {word} {header.line}; add rows")
    flush()
    columns: dict[int, str | np.ndarray] = {
        index: "\n".join(chunk) for index, chunk in zip(wanted, chunks, strict=True)
    }
    return Grid(source, options, header, candidates, columns, np.array(lines), notes, separator, word)


def _is_text(cells: list[str], wanted: list[int], time: int) -> bool:
    """Return whether a row is a remark, a total or a repeat of the titles."""
    label = cells[time].strip().lower()
    if label.rstrip(":") in _TOTALS or (not label and cells[0].strip().lower().rstrip(":") in _TOTALS):
        return True
    return bool(wanted) and not label[:1].isdigit() and not any(is_number(cells[index]) for index in wanted)
