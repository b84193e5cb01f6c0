"""Parse the arguments of `multipack design`, and work out its results as plain data.

A level is the number of cells that a pack has in series. The alternatives of a level are the different ways
to reach it, each given as the number of modules inserted from each group.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...models.cells.cell import Cell
from ...models.cells.chemistry import CHEMISTRIES
from ...models.design import levels
from ...models.design.levels import Bridges, Span
from ...models.design.propose import propose
from ...models.design.window import fit_window
from ...models.errors import InputError, suggestion
from ...models.site.site import MAX_MODULES

_MOST_CELLS = 40_000
# Limits on how many numbers the list of alternatives holds. Up to _WHOLE_LIST the list is complete, and a
# longer list is cut to _CUT_LIST. With --limit it may hold up to _LONGEST_LIST.
_WHOLE_LIST, _CUT_LIST, _LONGEST_LIST = 500_000, 100_000, 20_000_000


@dataclass(frozen=True)
class Conditions:
    """The conditions under which a layout is assessed: the cell, the voltage range and the current."""

    cell: Cell
    range_v: tuple[float, float] | None
    current_a: float
    switch_ohm: float

    @property
    def full_v(self) -> float:
        return self.cell.ocv.voltage_v[-1]

    @property
    def span(self) -> Span | None:
        """The levels that cover the voltage range from full to empty, or None if no range was given."""
        return self.range_v and levels.span_for(*self.range_v, self.cell.ocv.voltage_v[0], self.full_v)


def parse_groups(words: Sequence[str]) -> list[Bridges]:
    groups = []
    for word in " ".join(words).replace(",", " ").replace("+", " ").split():
        match = re.fullmatch(r"([0-9]{1,6})[x*\u00d7]([0-9]{1,6})(f?)", word.lower())
        if not match or not int(match[1]) or not int(match[2]):
            raise InputError(
                f"{word}: this is not a group; write MODULESxCELLS "
                "with both numbers at least 1, such as 13x15"
            )
        groups.append(Bridges(int(match[1]), int(match[2]), bool(match[3])))
    modules, cells = sum(group.modules for group in groups), sum(g.modules * g.cells for g in groups)
    if modules > MAX_MODULES or cells > _MOST_CELLS:
        raise InputError(
            f"the layout has {modules} modules and {cells} cells; "
            f"keep within {MAX_MODULES} modules and {_MOST_CELLS} cells"
        )
    return groups


def parse_range(text: str) -> tuple[float, float]:
    try:
        low_v, high_v = map(float, re.split(r":|\.\.|(?<=[0-9])-", text) * (1 + _is_number(text)))
    except ValueError:
        low_v = high_v = math.nan
    if not 0 <= low_v <= high_v < 1e6 or high_v == 0:
        raise InputError(f"--voltage-v {text}: expected one voltage, or a rising range such as 600:800")
    return low_v, high_v


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[0-9]+(\.[0-9]*)?", text.strip()) is not None


def open_cell(name: str) -> Cell:
    if name.endswith(".toml"):
        return Cell.from_file(name)
    if name.lower() not in CHEMISTRIES:
        raise InputError(
            f"--cell {name}: this is neither a chemistry nor a .toml file; {suggestion(name, CHEMISTRIES)}"
        )
    return Cell.model_validate({"chemistry": name})


def describe(groups: Sequence[Bridges], conditions: Conditions, limit: int | None) -> dict[str, Any]:
    """Return all results for one layout. At most `limit` alternatives are listed for each level."""
    counts, reached = levels.count_alternatives(groups), levels.reachable(groups)
    if limit is None:
        fits = sum(counts.values()) * len(groups) <= _WHOLE_LIST
        limit = max(counts.values()) if fits else max(_CUT_LIST // (len(counts) * len(groups)), 1)
    elif sum(min(count, limit) for count in counts.values()) * len(groups) > _LONGEST_LIST:
        raise InputError(
            f"--limit {limit}: the list of alternatives would not fit in memory; give a lower limit"
        )
    limit = min(limit, max(counts.values()))
    failures = {}
    for group in set(groups):
        left = levels.reachable(levels.without_one(groups, groups.index(group)))
        failures[group] = {
            "group": str(group),
            **_resolution(left, conditions),
            "levels_lost": len(reached) - len(left),
        }
    return {
        **_outline(groups, conditions),
        "gaps": levels.gaps(reached),
        "failures": [failures[group] for group in groups],
        "alternatives": {str(level): count for level, count in counts.items()},
        "cut": limit < max(counts.values()),
        "listed_per_level": limit,
        "levels": {str(level): rows for level, rows in levels.list_alternatives(groups, limit).items()},
    }


def proposals(conditions: Conditions, resolution_v: float, largest: int, spare: bool) -> dict[str, Any]:
    """Return the layouts with the fewest bridges that cover the voltage range at this resolution."""
    span = conditions.span
    if span is None:
        raise InputError(
            "--resolution-v needs the range of voltages to cover; add one such as --voltage-v 600:800"
        )
    step = math.floor(min(resolution_v / conditions.full_v + 1e-9, largest))
    if step < 1:
        raise InputError(
            f"--resolution-v {resolution_v:g}: a step cannot be smaller than the voltage of one full cell; "
            f"give at least {conditions.full_v:g}"
        )
    if span.high > min(MAX_MODULES * largest, _MOST_CELLS):
        raise InputError(
            f"--voltage-v: this range needs {span.high} cells, which is more than {MAX_MODULES} modules can "
            "hold; lower the voltage, or raise --largest"
        )
    found = propose(span, step, largest, spare=spare)
    layouts = [_outline(layout, conditions) for layout in found.layouts]
    return {"proven_fewest": found.proven, "proposals": layouts}


def _outline(groups: Sequence[Bridges], conditions: Conditions) -> dict[str, Any]:
    """Return the figures that are shown both for a given layout and for a proposed layout."""
    # In every state, the current flows through one switch of each half bridge and two of each full bridge.
    in_path = sum(group.modules * (1 + group.full) for group in groups)
    cells = sum(group.modules * group.cells for group in groups)
    loss_w = in_path * conditions.switch_ohm * conditions.current_a**2
    link_v = sum(conditions.range_v) / 2 if conditions.range_v else cells * conditions.cell.nominal_voltage_v
    return {
        "layout": " ".join(map(str, groups)),
        "bridges": sum(group.modules for group in groups),
        "switches": 2 * in_path,
        "cells": cells,
        "range_v": conditions.range_v,
        "needed_levels": conditions.span,
        **_resolution(levels.reachable(groups), conditions),
        "switch_loss_w": loss_w,
        "switch_loss_share": loss_w / (link_v * conditions.current_a),
    }


def _resolution(reached: Any, conditions: Conditions) -> dict[str, Any]:
    """Return the resolution of the levels `reached`, which is the widest step between two of them.

    It is measured over the voltage range. If no range was given, it is measured over the longest run of
    levels that has the finest step.
    """
    finest, span = levels.finest_span(reached)
    step = levels.widest_step(reached, conditions.span) if conditions.span else finest or None
    return {
        "finest_step_cells": finest,
        "finest_levels": span,
        "resolution_cells": step,
        "resolution_v": step and step * conditions.full_v,
        "highest_empty_v": max(int(reached[-1]), 0) * conditions.cell.ocv.voltage_v[0],
        "window": _window(reached, conditions),
    }


def _window(reached: Any, conditions: Conditions) -> dict[str, Any] | None:
    """Check whether some level lies within the voltage range at every SoC, as an inverter's window needs.

    Returns None if no range was given, or only a single voltage.
    """
    if conditions.range_v is None or conditions.range_v[0] == conditions.range_v[1]:
        return None
    fit = fit_window(reached, conditions.cell, *conditions.range_v)
    return {
        "works": not fit.gaps_soc,
        "soc_share": 1 - sum(end - start for start, end in fit.gaps_soc),
        "gaps_soc": fit.gaps_soc,
        "full_levels": Span(fit.full_levels[0], fit.full_levels[-1]) if fit.full_levels else None,
        "empty_levels": Span(fit.empty_levels[0], fit.empty_levels[-1]) if fit.empty_levels else None,
        "spare_cells": int(reached[-1]) - fit.empty_levels[0] if fit.empty_levels else 0,
    }
