"""Read tables in long format, where each row has one value and labels that say what the value is.

The rows with the same labels form a series. Each series is given its own column, so that the rest of the
reader sees an ordinary table.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from ...models.errors import InputError
from .candidates import Candidate, find_candidates, listed, terms
from .header import Header, Row, is_number
from .options import MAX_ROWS, TableOptions
from .titles import meanings, role, same_title, unit_in

_Instant = tuple[str, ...]  # the cells of a row that give its time
_LABELS = ("series", "kind", "unit")
_MOST_FLOWS = 12  # enough for import and export under each of a few tariffs


def side_by_side(
    source: str, options: TableOptions, header: Header, rows: Iterable[Row]
) -> tuple[Header, Iterable[Row]]:
    """Give each series a column that is titled with its name and unit. Other tables are returned
    unchanged."""
    roles = [role(title) for title in header.titles]
    found = find_candidates(header, TableOptions(), source)
    value = _column_of_values(header, options, roles, found)
    worded = [at for at, cell in enumerate(header.first[: len(roles)]) if cell.strip()[:1].isalpha()]
    if value is None or (set(_LABELS).isdisjoint(roles) and not worded):
        return header, rows
    width, titled = len(roles), roles[value] != "value"
    clocks = [column.index for column in (*found.get("time", []), *found.get("calendar", []))]
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in islice(rows, MAX_ROWS + 1)]
    records = [row for row in padded if any(c.isdigit() for index in clocks for c in row[1][index][:12])]
    # Values without a sign take their direction from a column of imports and exports, whatever its title.
    unsigned = not any("-" in cells[value][:2] for _, cells in records)
    directions = [at for at in worded if unsigned and _are_directions({c[at].strip() for _, c in records})]
    roles = [each or ("kind" if at in directions else None) for at, each in enumerate(roles)]
    if not records or set(_LABELS).isdisjoint(roles):
        return header, padded
    varying = [
        at for at, each in enumerate(roles) if each in _LABELS and len({c[at] for _, c in records}) > 1
    ]
    telling = [at for at, each in enumerate(roles) if each in _LABELS[:2] and _demand(records[0][1][at])]
    names = _names(header, roles, value, records, varying or ([] if titled else telling[:1]))
    series = list(dict.fromkeys(names))
    instants = [tuple(cells[index] for index in clocks) for _, cells in records]
    titles, raw = list(header.titles), header.raw[:width]
    if len(series) == 1:
        titles[value] = series[0]
        return replace(header, titles=titles), padded
    # A kind such as "estimated" or "discharge" only comments on the rows of a single series.
    is_state = any(unit_in("power", name).flow == "discharge" for name in series)
    remarks = titled and all(roles[at] == "kind" for at in varying) and not (directions or _are_flows(series))
    if remarks and (is_state or len(set(instants)) == len(instants)):
        titles[value] = _titled(header, roles, value, records[0][1], "")
        return replace(header, titles=titles), padded

    series = _chosen(source, options, series)
    titles[value] = raw[value] = ""
    bare = [name.partition(" [")[0] for name in series]
    readings = [each for each in zip(records, names, instants, strict=True) if each[1] in series]
    return replace(header, titles=titles + series, raw=raw + bare), _merged(readings, series, value, width)


def _merged(
    readings: list[tuple[Row, str, _Instant]], series: list[str], value: int, width: int
) -> Iterable[Row]:
    """Return one row for each instant, with the series in new columns after the first `width` columns."""
    merged: dict[tuple[_Instant, int], Row] = {}
    seen: Counter[tuple[_Instant, str]] = Counter()  # A clock change repeats an hour.
    for (line, cells), name, instant in readings:
        seen[instant, name] += 1
        _, row = merged.setdefault((instant, seen[instant, name]), (line, cells[:width] + [""] * len(series)))
        row[width + series.index(name)] = cells[value]
    return merged.values()


def _column_of_values(
    header: Header, options: TableOptions, roles: list[str | None], found: dict[str, list[Candidate]]
) -> int | None:
    """Return the index of the only column of values, or None if the table measures anything else."""
    values = [column.index for name in ("power", "energy") for column in found.get(name, [])]
    values = values or [index for index, each in enumerate(roles) if each == "value"]
    if len(values) != 1:
        return None
    named = {name for name in options.columns if not options.leaves_out(name)}
    others = [title for index, title in enumerate(header.titles) if index != values[0]]
    elsewhere = any(same_title(str(options.columns[q]), title) for q in named - {"time"} for title in others)
    return None if elsewhere or found.keys() & {"current", "voltage", "speed", "frequency"} else values[0]


def _names(
    header: Header, roles: list[str | None], value: int, records: list[Row], labels: list[int]
) -> list[str]:
    """Return the title of each row's series, from the columns `labels` and from any column of units."""
    used = [index for index in labels if roles[index] != "unit"]
    names: dict[tuple[str, ...], str] = {}
    keyed = [*used, *(index for index, each in enumerate(roles) if each == "unit")]
    keys = [tuple(cells[index] for index in keyed) for _, cells in records]
    for key, (_, cells) in zip(keys, records, strict=True):
        if key not in names:
            label = " ".join(cells[index].strip() for index in used)
            names[key] = _titled(header, roles, value, cells, f"#{label}" if is_number(label) else label)
    return [names[key] for key in keys]


def _titled(header: Header, roles: list[str | None], value: int, cells: list[str], label: str) -> str:
    name = label or header.titles[value]
    if _unit(name):
        return name
    unit = cells[roles.index("unit")].strip() if "unit" in roles else _unit(header.titles[value])
    return f"{name} [{unit}]" if unit else name


def _unit(title: str) -> str | None:
    return unit_in("energy", title).unit or unit_in("power", title).unit


def _demand(title: str) -> bool:
    return not meanings(title).keys().isdisjoint(("power", "energy"))


def _are_directions(labels: set[str]) -> bool:
    if not all(labels) or not 1 < len(labels) <= _MOST_FLOWS:
        return False
    flows = {unit_in("energy", label).flow for label in labels}
    return "export" in flows or flows >= {"home", "solar"}


def _are_flows(series: list[str]) -> bool:
    flows = {unit_in("energy", name).flow for name in series}
    both_ways = "export" in flows and flows <= {"intake", "export", "home"}
    return len(series) <= _MOST_FLOWS and (
        both_ways or all(unit_in("energy", name).tariff for name in series)
    )


def _chosen(source: str, options: TableOptions, series: list[str]) -> list[str]:
    """Return the series that the user named, or else all series if they are one meter's flows or tariffs."""
    asked = [str(options.columns[name]) for name in options.columns if not options.leaves_out(name)]
    wanted = [term for each in asked for term, _ in terms(each, series)]
    named = [
        name
        for name in series
        if any(same_title(term, title) for term in wanted for title in (name, name.partition(" [")[0]))
    ]
    if named or (_are_flows(series) and all(map(_demand, series))):
        return named or series
    known = [name for name in ("power", "energy") if all(unit_in(name, each).unit for each in series)]
    remedies = [
        f"{options.spell(f'columns.{name}', 'NAME')} for its {name}" for name in known or ("power", "energy")
    ]
    cause = f"the rows belong to {len(series)} series, {listed(series)}"
    raise InputError(f"{source}: {cause}; choose one with {' or '.join(remedies)}")
