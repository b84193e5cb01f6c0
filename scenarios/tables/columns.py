"""Choose among the candidates for a quantity, and read the chosen columns in the quantity's standard unit.

A flow is what a power or an energy measures, such as import, export or solar. `vocabulary.FLOWS` lists them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...models.errors import InputError
from .candidates import Candidate, listed
from .grid import Grid
from .numbers import convert, read_numbers
from .titles import WEAK, meanings
from .units import UNITS

AT_A_METER = ("intake", "export", "home", "solar", "grid")
# For these quantities, a note or an error lists every candidate that was not chosen.
_LOADS = ("current", "power", "energy", "speed")
# The pairs of flows that are the two directions of one quantity. The first is positive on discharge.
_PAIRS = (("discharge", "charge"), ("intake", "export"), ("home", "export"), (None, "export"))
# For the flow of a total, the flows that its single phases or circuits may have in other columns.
_PARTS: dict[str | None, tuple[str | None, ...]] = {
    "grid": (None, "grid", "intake", "export"),
    "home": (None, "home"),
    "intake": (None, "intake"),
}


@dataclass(frozen=True)
class Part:
    """One column of a quantity. `factor` is -1 for a column that is subtracted."""

    column: Candidate
    values: np.ndarray
    unit: str
    factor: int = 1


def read_parts(grid: Grid, quantity: str, columns: list[Candidate]) -> list[Part]:
    """Read the column that holds a quantity, or the columns that add up to it. Empty if none has values."""
    if columns and columns[0].named:
        parts = [_read(grid, quantity, column, column.factor) for column in columns]
        return [part for part in parts if part]
    remedy = grid.options.spell(f"columns.{quantity}", "TITLE")
    columns = _distinct(grid, columns)
    while columns:
        best = columns[0]
        tied = [column for column in columns if _ties(quantity, best, column)]
        if len(tied) > 1 and quantity not in ("temperature", "ah"):
            parts = _added_up(grid, quantity, tied)
            if parts is None:
                raise ambiguity_error(grid, {quantity: columns if quantity in _LOADS else tied})
        else:
            parts = [part] if (part := _read(grid, quantity, best, 1)) else []
        if not parts:
            columns = columns[1:]
            continue
        used = [part.column for part in parts]
        others = [each for each in (columns if quantity in _LOADS else tied) if each not in used]
        if others:
            titles = listed([column.title for column in others])
            grid.notes.append(
                f"{quantity} is from {formula(parts)!r}, and not from {titles} (or set {remedy})"
            )
        elif len(parts) > 1:
            grid.notes.append(f"{quantity} is {formula(parts)!r} (or set {remedy})")
        elif best.meaning.rank >= WEAK:
            grid.notes.append(f"{best.title!r} is taken as the {quantity} (or set {remedy})")
        return parts
    return []


def formula(parts: list[Part]) -> str:
    """Return the parts' titles as the user would write their sum."""
    return (
        "".join(f" {'+-'[part.factor < 0]} {part.column.title}" for part in parts).removeprefix(" + ").strip()
    )


def total(parts: list[Part], values: list[np.ndarray]) -> np.ndarray:
    """Add up the parts' values. An empty cell counts as 0 where another column shows a flow."""
    if len(parts) == 1:
        return parts[0].factor * values[0]
    terms = np.array([part.factor * each for part, each in zip(parts, values, strict=True)])
    summed = np.nansum(terms, axis=0)
    unknown = np.isnan(terms[[part.factor == parts[0].factor for part in parts]]).all(axis=0)
    return np.where(unknown & (summed == 0), np.nan, summed)


def ambiguity_error(grid: Grid, tied: dict[str, list[Candidate]]) -> InputError:
    """Return the error for columns among which the reader cannot choose."""
    columns = sorted((column for each in tied.values() for column in each), key=lambda each: each.index)
    remedies = " or ".join(grid.options.spell(f"columns.{quantity}", "TITLE") for quantity in tied)
    sums = ', which may also be a sum such as "A + B - C"' if tied.keys() & {"power", "energy"} else ""
    return InputError(
        f"{grid.source}: columns {listed([column.title for column in columns])} may each be the "
        f"{' or '.join(tied)}; choose with {remedies}{sums}"
    )


def _distinct(grid: Grid, columns: list[Candidate]) -> list[Candidate]:
    """Drop empty columns, and columns that repeat another column's values for the same flow."""
    kept: list[Candidate] = []
    for column in columns:
        cells, meaning = grid.columns[column.index], column.meaning
        empty = not cells.strip() if isinstance(cells, str) else np.isnan(cells).all()
        alike = (each for each in kept if each.meaning.flow == meaning.flow and not meaning.tariff)
        if not empty and not any(np.array_equal(grid.columns[each.index], cells) for each in alike):
            kept.append(column)
    return kept


def _ties(quantity: str, best: Candidate, other: Candidate) -> bool:
    """Return whether `other` is as likely as `best`.

    Columns of the same rank tie. So do the powers of a site, unless one is plainly titled as the power or the
    load, or is the total of which the other is a part.
    """
    first, second = best.meaning, other.meaning
    at_site = quantity == "power" and (first.rank >= WEAK or first.flow in AT_A_METER)
    is_part = second.rank >= WEAK and not second.tariff and second.flow in _PARTS.get(first.flow, ())
    return second.rank == first.rank or (at_site and not is_part)


def _added_up(grid: Grid, quantity: str, columns: list[Candidate]) -> list[Part] | None:
    """Return the columns with their signs if they are the directions and tariffs of one meter, or else
    None."""
    flows = {column.meaning.flow for column in columns}
    pair = next((pair for pair in _PAIRS if flows <= set(pair)), None)
    if pair is None or len({column.meaning.meter for column in columns}) > 1:
        return None
    parts = []
    for flow, factor in zip(pair, (1, -1), strict=True):
        tariffs = [column for column in columns if column.meaning.flow == flow]
        totals = [column for column in tariffs if not column.meaning.tariff]
        if len(totals) > 1 or len({column.title for column in tariffs}) < len(tariffs):
            return None
        read = [part for each in totals or tariffs if (part := _read(grid, quantity, each, 1))]
        for column in tariffs if totals and read else ():
            whole = np.abs(read[0].values)
            tariff = _read(grid, quantity, column, 1) if column.meaning.tariff else None
            if tariff and np.any(np.abs(tariff.values) > whole + 0.05 * np.nanmax(whole)):
                return None  # A column that is smaller than one tariff cannot be the total.
        for part in read:
            # The title gives the direction, whichever sign the file writes it with.
            negative = flow is not None and np.nanmax(part.values) <= 0 and np.nanmin(part.values) < 0
            parts.append(replace(part, factor=-factor if negative else factor) if len(flows) > 1 else part)
    return parts


def _read(grid: Grid, quantity: str, column: Candidate, factor: int) -> Part | None:
    values, cell_unit = read_numbers(grid, column, quantity)
    if np.isnan(values).all():
        return None
    _refuse_other_quantity(grid, quantity, column)
    unit = cell_unit or grid.options.units.get(quantity) or column.meaning.unit
    unit = unit or _assume_unit(grid, quantity, column, values)
    values = convert(values, quantity, unit)
    if quantity == "temperature" and not column.named and _is_unconnected(values):
        remedy = grid.options.spell("columns.temperature", "TITLE")
        grid.notes.append(
            f"left out {column.title!r}, which reads {np.nanmedian(values):g} degC like a sensor that is not "
            f"connected (or set {remedy})"
        )
        return None
    return Part(column, values, unit, factor)


def _is_unconnected(temperature_c: np.ndarray) -> bool:
    """Return whether a sensor looks unconnected: it reads exactly zero, or stays at an end of its range."""
    low_c, high_c = np.nanmin(temperature_c), np.nanmax(temperature_c)
    stuck = low_c == high_c and (low_c == 0 or not -40 < low_c < 125)
    return stuck or not -60 < np.nanmedian(temperature_c) < 400


def _refuse_other_quantity(grid: Grid, quantity: str, column: Candidate) -> None:
    """Refuse a column that the user named, if its title has the unit of another quantity."""
    for other, meaning in meanings(column.title).items():
        if meaning.unit and not column.meaning.unit and other in ("current", "voltage", "power", "energy"):
            # People confuse kW and kWh in titles, so a unit that the user gives may overrule the title.
            if quantity in grid.options.units and (other != "energy" or quantity == "power"):
                return
            remedy = grid.options.spell(f"columns.{other}", "TITLE")
            cause = f"{meaning.unit} is a unit of {other}, not of {quantity}; name the column with {remedy}"
            raise grid.error(None, column, cause)


def _assume_unit(grid: Grid, quantity: str, column: Candidate, values: np.ndarray) -> str:
    remedy = grid.options.spell(f"units.{quantity}", "UNIT")
    typical = np.nanmedian(np.abs(values))
    written = column.meaning.unit_text
    if written.strip("?\ufffd-° ") or (
        quantity in ("speed", "energy")
        or (quantity == "voltage" and typical > 1600)
        or (column.meaning.rank >= WEAK and not column.named and quantity != "temperature")
    ):
        cause = f"{written!r} is not a known unit of {quantity}" if written else "the title gives no unit"
        cause += f"; set {remedy} to one of {', '.join(UNITS[quantity])}"
        if quantity == "energy" and not column.named:
            cause += f" or, if it is a power, name it with {grid.options.spell('columns.power', 'TITLE')}"
        raise grid.error(None, column, cause)
    unit = "K" if quantity == "temperature" and typical > 200 else next(iter(UNITS[quantity]))
    grid.notes.append(f"{column.title!r} has no unit; taken as {unit} (or set {remedy})")
    return unit
