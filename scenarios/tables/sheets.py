"""Read tables whose cells have types: xlsx workbooks and DataFrames."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.errors import InputError, suggestion
from .candidates import find_candidates
from .grid import Grid, gather, too_many_rows, wanted_columns
from .header import Header, Row, find_header
from .options import MAX_BYTES, MAX_HEADER_LINE, MAX_ROWS, TableOptions


def read_workbook(path: Path, options: TableOptions) -> Grid:
    """Read the sheet of an xlsx file that holds the data, judged by its titles and its length."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of {MAX_BYTES >> 20} MB; split it"
                )
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns only about styles and extensions.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _read_book(path, {sheet.title: sheet for sheet in book.worksheets}, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no base exception, so a damaged file can raise anything.
        cause = " ".join(str(error).split())[:80]
        raise InputError(
            f"{path}: this is not a readable xlsx workbook ({cause}); save it as xlsx or CSV"
        ) from None


def _read_book(path: Path, sheets: dict[str, Any], options: TableOptions) -> Grid:
    if options.sheet is not None:
        if options.sheet not in sheets:
            raise InputError(
                f"{path}: no sheet is named {options.sheet!r}; {suggestion(options.sheet, sheets)}"
            )
        sheets = {options.sheet: sheets[options.sheet]}
    found = []
    for name, sheet in sheets.items():
        rows = _rows(sheet)
        head = list(islice(rows, MAX_HEADER_LINE + 50))
        if header := find_header(head, options):
            found.append((header, name, head, rows))
    if not found:
        remedy = options.spell("header_line", "NUMBER")
        raise InputError(
            f"{path}: no sheet has a row of titles above rows of numbers; add one, or set {remedy}"
        )
    # A cycler's summary sheets name the same quantities as its sheet of data, but they are shorter.
    found.sort(key=lambda each: (each[0].score > 1, len(each[2]), each[0].score), reverse=True)
    header, name, head, rows = found[0]
    for other, other_name, *_ in found[1:]:
        if other.score > 1 and (other.titles == header.titles or other.score >= header.score):
            remedy = options.spell("sheet", "NAME")
            raise InputError(
                f"{path}: sheets {name!r} and {other_name!r} both hold data; choose with {remedy}"
            )
    grid = gather(str(path), options, header, chain(head[header.last_line :], rows), None)
    grid.notes.insert(
        0, f"sheet {name!r}, with " + (f"titles in row {header.line}" if header.line else "no titles")
    )
    return grid


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs write a wrong extent.
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [_text(value) for value in values]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():.6f}"
    if isinstance(value, datetime):
        return value.isoformat(" ")
    return str(value)


def from_frame(frame: pd.DataFrame, options: TableOptions, source: str) -> Grid:
    """Make a grid from a DataFrame's columns, and from its index if that holds times or has a name."""
    if len(frame) > MAX_ROWS:
        raise too_many_rows(source)
    if len(frame) == 0:
        raise InputError(f"{source}: the table has no rows")
    series = [column for _, column in frame.items()]
    titles = [" ".join(map(str, t)) if isinstance(t, tuple) else str(t) for t in frame.columns]
    if frame.index.name is not None or frame.index.dtype.kind in "mM":
        series.append(frame.index.to_series())
        name = str(frame.index.name or "timestamp")
        titles.append("" if name in titles else name)
    header = Header(0, 0, titles, 0, first=[_text(column.iloc[0]) for column in series])
    candidates = find_candidates(header, options, source)
    columns = {index: _column(series[index]) for index in wanted_columns(header, candidates)}
    return Grid(source, options, header, candidates, columns, np.arange(len(frame)), [], None, "row")


def _column(series: pd.Series) -> str | np.ndarray:
    if series.dtype.kind in "iuf":
        return series.to_numpy(np.float64, na_value=np.nan, copy=True)
    missing = series.isna().to_numpy()
    cells = ("" if gap else _text(value) for value, gap in zip(series, missing, strict=True))
    return "\n".join(cell.replace("\n", " ") for cell in cells)
