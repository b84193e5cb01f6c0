"""Decide which quantities to read from a table, and refuse a table that has none or has the wrong shape.

A demand is a quantity that can be a load: a current, a power or a speed.
"""

import re
from collections import Counter

import numpy as np

from ...models.errors import InputError
from ...models.units import HOUR_S
from . import vocabulary
from .candidates import Candidate, listed
from .clocks import is_date
from .columns import AT_A_METER, ambiguity_error
from .grid import Grid, time_along_rows
from .header import impedance_column
from .numbers import read_numbers
from .signs import charge_ah
from .times import Times
from .titles import WEAK, Meaning, words_of

_DEMANDS = ("current", "power", "speed")
_MAINS_V = (100, 120, 208, 230)
# The first of these that a table holds is its leading quantity. A row needs a time and that quantity.
LEADING = (*_DEMANDS, "energy", "voltage", "frequency", "temperature")


def quantities_of(grid: Grid, times: Times) -> list[str]:
    """Return the quantities to read. A doubtful demand is left out if there is a certain one.

    An energy is used only if there is no other demand, or if the user names it.
    """
    present = [quantity for quantity in (*LEADING, "ah") if quantity in grid.candidates]
    if _is_mains(grid, times):
        present = [quantity for quantity in present if quantity not in ("current", "voltage")]
        grid.notes.append(
            f"left out current: {grid.candidates['current'][0].title!r} and its voltage look like those of "
            f"the mains; if they are the battery's, set {grid.options.spell('columns.current', 'TITLE')}"
        )
    best = {quantity: grid.candidates[quantity][0] for quantity in present if quantity in _DEMANDS}
    energies = grid.candidates.get("energy", [])
    if energies and energies[0].named:
        if named := [quantity for quantity, column in best.items() if column.named]:
            raise InputError(
                f"{grid.source}: both the energy and the {named[0]} are named as the load; name only one"
            )
        return [quantity for quantity in present if quantity not in best]
    if energies and best and not any(column.named for column in best.values()):
        _name_energies(grid, energies, *next(iter(best.items())))
    doubtful = [quantity for quantity, each in best.items() if each.meaning.rank >= WEAK and not each.named]
    if len(doubtful) == len(best):
        return present
    for quantity in doubtful:
        remedy = grid.options.spell(f"columns.{quantity}", "TITLE")
        grid.notes.append(
            f"left out {quantity}: {best[quantity].title!r} may not be the battery's; set {remedy}"
        )
    return [quantity for quantity in present if quantity not in doubtful]


def _says_battery(title: str) -> bool:
    return not vocabulary.BATTERY.isdisjoint(words_of(title))


def _is_mains(grid: Grid, times: Times) -> bool:
    """Return whether the current is a mains meter's: unsigned, beside an energy or frequency, at mains
    voltage."""
    names = ("current", "voltage", "energy" if "energy" in grid.candidates else "frequency")
    if not grid.candidates.keys() >= set(names) or grid.candidates.keys().isdisjoint(("power", "energy")):
        return False
    columns = {name: grid.candidates[name][0] for name in names}
    has_charge = "ah" in grid.candidates or any("soc" in title.lower() for title in grid.header.titles)
    if has_charge or columns["current"].named or any(_says_battery(each.title) for each in columns.values()):
        return False
    try:
        table = np.array([times.seconds, *(read_numbers(grid, c, name)[0] for name, c in columns.items())])
    except InputError:
        return False
    time_s, current, voltage, metered = table[:, ~np.isnan(table).any(axis=0) & (table[2] != 0)]
    if len(time_s) == 0 or current.min() < 0:
        return False
    if metered[0] == 0 and (times.epoch is None or np.ptp(time_s) < HOUR_S):
        return False  # A cycler counts from zero, and a short test does not move the voltage.
    low_v, high_v = np.quantile(voltage, (0.05, 0.95))
    if not any(0.88 * mains_v < low_v and high_v < 1.12 * mains_v for mains_v in _MAINS_V):
        return False
    # Both voltages sag under a current, but only a battery's voltage follows the charge that has flowed.
    charge = charge_ah(time_s, current)
    terms = np.column_stack([np.ones_like(charge), current, charge])
    fit = np.linalg.lstsq(terms, voltage)[0]
    return len(time_s) < 5 or abs(fit[2]) * np.ptp(charge) < 6 * np.std(voltage - terms @ fit) + 1e-3


def _name_energies(grid: Grid, energies: list[Candidate], quantity: str, demand: Candidate) -> None:
    """Add a note on the energy columns that are not used, because a current or a power is read instead.

    If the energy is a meter's, and the other column is only PV, an export or the meter's own current, the
    choice is ambiguous and this raises an error.
    """
    flows = {column.meaning.flow for column in energies}
    if quantity == "current":
        metered = not flows.isdisjoint(("intake", "export", "grid"))
        doubtful = metered and demand.meaning.rank >= WEAK and not _says_battery(demand.title)
    else:
        metered = not flows.isdisjoint(("intake", "home", "grid"))
        doubtful = metered and demand.meaning.flow in ("solar", "export")
    if doubtful and demand.meaning.flow not in flows:
        raise ambiguity_error(grid, {quantity: grid.candidates[quantity], "energy": energies})
    if quantity == "power" or flows.intersection(AT_A_METER) or energies[0].meaning.unit == "kWh":
        titles, remedy = (
            listed([each.title for each in energies]),
            grid.options.spell("columns.energy", "TITLE"),
        )
        grid.notes.append(f"the {quantity} is read, and not the energy in {titles} (or set {remedy})")


def missing(grid: Grid, sought: list[str]) -> InputError:
    """Return the error for a table that has none of these quantities."""
    place = f"{grid.row_word} {grid.header.line}: " if grid.header.line else ""
    sought = sought[:5] or ["power"]
    what = " or ".join(filter(None, (", ".join(sought[:-1]), sought[-1])))
    if len(sought) <= 2:
        remedy = " or ".join(grid.options.spell(f"columns.{quantity}", "TITLE") for quantity in sought)
    else:
        remedy = f"{grid.options.spell('columns.QUANTITY', 'TITLE')}, where QUANTITY is the one that it holds"
        if not any(map(is_date, grid.header.first)):
            remedy += f", as in {grid.options.spell(f'columns.{sought[0]}', 'TITLE')}"
    titles = listed([title for title in grid.header.titles if title])
    return InputError(
        f"{grid.source}: {place}found no values of {what} among {titles}; name the column with {remedy}"
    )


def refuse_other_layouts(grid: Grid) -> None:
    """Raise an error if a table does not have one row for each time."""
    _refuse_impedance(grid)
    titles = grid.header.titles
    timed = [title for title in titles if re.search(r"(?<![\d-])\d\d?:\d\d", title) or is_date(title)]
    # The columns may also be numbered, such as "Hour 1" to "Hour 24", beside a date without a time of day.
    alike = Counter(re.sub(r"\d+", "#", title) for title in titles if re.search(r"\d", title))
    daily = any(is_date(cell) and ":" not in cell for cell in grid.header.first) and not any(
        ":" in cell for cell in grid.header.first
    )
    numbered = daily and grid.header.line > 0 and max(alike.values(), default=0) in (24, 25, 48, 50, 96, 100)
    if numbered or (len(timed) > 2 and len(timed) >= len(titles) / 2):
        raise time_along_rows(grid.source)


def _refuse_impedance(grid: Grid) -> None:
    index = impedance_column(grid.header)
    if index is None or "current" in grid.options.columns:
        return
    column = Candidate(index, grid.header.titles[index], Meaning(0))
    cells = grid.columns[index]
    filled = (
        [cell.strip("0.,+-eE \t") != "" for cell in cells.split("\n")]
        if isinstance(cells, str)
        else np.abs(cells) > 0
    )
    if np.mean(filled) > 0.5:
        remedy = grid.options.spell("columns.current", "TITLE")
        cause = (
            f"this is an impedance sweep, not a load log; use another file, or read it anyway with {remedy}"
        )
        raise grid.error(None, column, cause)
