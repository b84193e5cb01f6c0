"""Read delimited text: find its encoding and its separator, and split it into rows."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from ...models.errors import InputError
from .grid import Grid, gather, time_along_rows, too_many_rows
from .header import Header, Row, find_header
from .options import MAX_HEADER_LINE, MAX_ROWS, TableOptions
from .titles import meanings

_HEAD_BYTES = 1 << 20
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Numbers read the same in all of these encodings, so the reader picks the one whose titles make most sense.
_CODE_PAGES = ("cp1252", "utf-8", "gb18030", "cp932", "cp1251")
# A word, with any unit in brackets that follows it; or a date with its time of day.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: (?:[(\[][^)\]]*[)\]]|(?<=[-./\d]{6} )\d\d?:\d\d\S*))?)')
# Titles that have lost the tabs between them: "Time, s Speed, mph".
_TITLE_WITH_UNIT = re.compile(r"\S[^,]*, \S+")


def read_text(path: Path, options: TableOptions) -> Grid:
    """Read a CSV or TSV file, or columns aligned with spaces."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        feeds, returns = head.count(b"\n"), head.count(b"\r")
        while max(feeds, returns) <= MAX_ROWS + MAX_HEADER_LINE and (block := file.read(1 << 22)):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
    if max(feeds, returns) > MAX_ROWS + MAX_HEADER_LINE:
        raise too_many_rows(str(path))
    try:
        encoding, separator, header = _layout(path, head, options)
        with path.open(encoding=encoding, errors="replace") as file:
            lines = islice(iter(lambda: file.readline(_HEAD_BYTES), ""), header.last_line, None)
            # Joined files leave byte-order marks, and fixed-width exports pad with NULs.
            lines = (line.lstrip("\ufeff").replace("\0", "") for line in lines)
            rows = _rows(path, lines, separator, header)
            grid = gather(str(path), options, header, rows, separator)
    except UnicodeError as error:
        remedy = options.spell("encoding", "NAME")
        raise InputError(f"{path}: cannot be decoded ({error}); set {remedy}") from None
    titles = f"titles in line {header.line}" if header.line else "no titles"
    parts = _SEPARATORS.get(separator, repr(separator))
    grid.notes.insert(0, f"{encoding.removesuffix('-sig')} text separated by {parts}, with {titles}")
    return grid


def _encodings(head: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return (encoding,)
    even, odd = head[:4000:2].count(0), head[1:4000:2].count(0)
    if max(even, odd) > len(head[:4000]) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ("utf-8",)


def _layout(path: Path, head: bytes, options: TableOptions) -> tuple[str, str, Header]:
    """Return the encoding and the separator under which the titles make the most sense, and the header."""
    best: tuple[str, str, Header] | None = None
    for encoding in (options.encoding,) if options.encoding else _encodings(head):
        text = head.decode(encoding, errors="replace").lstrip("\ufeff")
        if not text.strip():
            raise InputError(f"{path}: the file is empty; it needs a row of titles and rows of numbers")
        if len(re.findall("[\0-\b\x0e-\x19]", start := text[:2000].rstrip("\0"))) > len(start) / 20:
            remedy = options.spell("encoding", "NAME")
            raise InputError(f"{path}: this is not a text file; export it as CSV or xlsx, or set {remedy}")
        lines = re.split(r"\r\n|\r|\n", text, maxsplit=MAX_HEADER_LINE + 50)[: MAX_HEADER_LINE + 50]
        for separator in (options.separator,) if options.separator else _SEPARATORS:
            # Spaces would split ordinary prose too, so they are the last resort.
            if best and ((separator == " " and best[2].score > 1) or separator not in text):
                continue
            header = find_header(list(_head_rows(lines, separator)), options)
            if header and (best is None or _merit(header) > _merit(best[2])):
                best = encoding, separator, header
    if best is None and re.search(rb"\W{1,3}".join(b"%d" % hour for hour in range(1, 24)), head[:20_000]):
        raise time_along_rows(str(path))
    if best is None:
        raise InputError(
            f"{path}: found no row of titles above rows of numbers; add one such as time_s,current_a, or use "
            f"{options.spell('header_line', '0')} with {options.spell('columns.time', '1')} and "
            f"the quantity that each column holds, such as "
            f"{options.spell('columns.power', '2')}"
        )
    return best


def _merit(header: Header) -> tuple[int, int]:
    units = sum(any(meaning.unit for meaning in meanings(title).values()) for title in header.titles)
    return header.score, units if header.score > 1 else 0


def _split_spaces(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line.lstrip("#% "))]


def _head_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Split the first rows line by line, so that a stray quotation mark cannot swallow the lines after it."""
    number = 0
    while number < len(lines):
        line = lines[number]
        number += 1
        if line.count('"') % 2 and (line.startswith('"') or f'{separator}"' in line):
            # A title may hold line breaks.
            for extra, following in enumerate(lines[number : number + 12], 1):
                if following.count('"') % 2:
                    line, number = " ".join([line, *lines[number : number + extra]]), number + extra
                    break
        if separator == " ":
            yield number, _split_spaces(line)
        elif '"' in line and len(line) < csv.field_size_limit():
            yield number, _unquoted(_split_quoted(line, separator), separator)
        elif separator == "\t" and separator not in line and len(line) < 200 and line.count(", ") > 1:
            yield number, _TITLE_WITH_UNIT.findall(line)
        else:
            yield number, line.split(separator)


def _split_quoted(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _unquoted(cells: list[str], separator: str) -> list[str]:
    """Split a line again if it is one quoted cell, as a spreadsheet saves a line that it did not split."""
    whole = len(cells) == 1 and separator in cells[0] and "\n" not in cells[0]
    return _split_quoted(cells[0], separator) if whole else cells


def _rows(path: Path, lines: Iterable[str], separator: str, header: Header) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, header.last_line + 1):
            if not line.startswith(("#", "%")):
                yield number, _split_spaces(line)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    previous = header.last_line
    try:
        for cells in reader:
            number = header.last_line + reader.line_num
            if number > previous + 1 and any(
                re.search(r"\n\W?\d.*" + re.escape(separator), c) for c in cells
            ):
                raise csv.Error
            previous = number
            yield number, cells if len(cells) > 1 else _unquoted(cells, separator)
    except csv.Error:
        raise InputError(
            f"{path}: line {previous + 1}: a quoted cell never ends; close or remove its quotation mark"
        ) from None
