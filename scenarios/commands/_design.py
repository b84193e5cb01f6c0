"""What `multipack design` reports, as plain data."""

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
# Numbers in the list of alternatives: if it is complete, if it is cut, and if a limit is given.
_WHOLE_LIST, _CUT_LIST, _LONGEST_LIST = 500_000, 100_000, 20_000_000


@dataclass(frozen=True)
class Duty:
    """What a layout is judged for."""

    cell: Cell
    range_v: tuple[float, float] | None
    current_a: float
    switch_ohm: float

    @property
    def full_v(self) -> float:
        return self.cell.ocv.voltage_v[-1]

    @property
    def span(self) -> Span | None:
        return self.range_v and levels.span_for(*self.range_v, self.cell.ocv.voltage_v[0], self.full_v)


def parse_groups(words: Sequence[str]) -> list[Bridges]:
    groups = []
    for word in " ".join(words).replace(",", " ").replace("+", " ").split():
        match = re.fullmatch(r"([0-9]{1,6})[x*\u00d7]([0-9]{1,6})(f?)", word.lower())
        if not match or not int(match[1]) or not int(match[2]):
            raise InputError(f"{word}: write a group as MODULESxCELLS, both 1 or more, such as 13x15")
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
        raise InputError(f"--voltage-v {text}: give a voltage, or a rising range such as 600:800")
    return low_v, high_v


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[0-9]+(\.[0-9]*)?", text.strip()) is not None


def open_cell(name: str) -> Cell:
    if name.endswith(".toml"):
        return Cell.from_file(name)
    if name.lower() not in CHEMISTRIES:
        raise InputError(f"--cell {name}: not a chemistry or a .toml file; {suggestion(name, CHEMISTRIES)}")
    return Cell.model_validate({"chemistry": name})


def describe(groups: Sequence[Bridges], duty: Duty, limit: int | None) -> dict[str, Any]:
    """Everything about one layout. `limit` caps the alternatives that are listed for each level."""
    counts, reached = levels.count_alternatives(groups), levels.reachable(groups)
    if limit is None:
        fits = sum(counts.values()) * len(groups) <= _WHOLE_LIST
        limit = max(counts.values()) if fits else max(_CUT_LIST // (len(counts) * len(groups)), 1)
    elif sum(min(count, limit) for count in counts.values()) * len(groups) > _LONGEST_LIST:
        raise InputError(f"--limit {limit}: the list would not fit in memory; lower it")
    limit = min(limit, max(counts.values()))
    failures = {}
    for group in set(groups):
        left = levels.reachable(levels.without_one(groups, groups.index(group)))
        failures[group] = {
            "group": str(group),
            **_resolution(left, duty),
            "levels_lost": len(reached) - len(left),
        }
    return {
        **_outline(groups, duty),
        "gaps": levels.gaps(reached),
        "failures": [failures[group] for group in groups],
        "alternatives": {str(level): count for level, count in counts.items()},
        "cut": limit < max(counts.values()),
        "listed_per_level": limit,
        "levels": {str(level): rows for level, rows in levels.list_alternatives(groups, limit).items()},
    }


def proposals(duty: Duty, resolution_v: float, largest: int, spare: bool) -> dict[str, Any]:
    span = duty.span
    if span is None:
        raise InputError("--resolution-v needs a range to hold over; add one such as --voltage-v 600:800")
    step = math.floor(min(resolution_v / duty.full_v + 1e-9, largest))
    if step < 1:
        raise InputError(
            f"--resolution-v {resolution_v:g}: finer than one full cell; give at least {duty.full_v:g}"
        )
    if span.high > min(MAX_MODULES * largest, _MOST_CELLS):
        raise InputError(
            f"--voltage-v: that takes {span.high} cells, more than {MAX_MODULES} modules hold; "
            "lower it, or raise --largest"
        )
    found = propose(span, step, largest, spare=spare)
    layouts = [_outline(layout, duty) for layout in found.layouts]
    return {"proven_fewest": found.proven, "proposals": layouts}


def _outline(groups: Sequence[Bridges], duty: Duty) -> dict[str, Any]:
    # The current passes one switch of each half bridge, and two of each full bridge, in any state.
    in_path = sum(group.modules * (1 + group.full) for group in groups)
    cells = sum(group.modules * group.cells for group in groups)
    loss_w = in_path * duty.switch_ohm * duty.current_a**2
    link_v = sum(duty.range_v) / 2 if duty.range_v else cells * duty.cell.nominal_voltage_v
    return {
        "layout": " ".join(map(str, groups)),
        "bridges": sum(group.modules for group in groups),
        "switches": 2 * in_path,
        "cells": cells,
        "range_v": duty.range_v,
        "needed_levels": duty.span,
        **_resolution(levels.reachable(groups), duty),
        "switch_loss_w": loss_w,
        "switch_loss_share": loss_w / (link_v * duty.current_a),
    }


def _resolution(reached: Any, duty: Duty) -> dict[str, Any]:
    """Over the range that was asked for, or else over the longest one with the finest step."""
    finest, span = levels.finest_span(reached)
    step = levels.widest_step(reached, duty.span) if duty.span else finest or None
    return {
        "finest_step_cells": finest,
        "finest_levels": span,
        "resolution_cells": step,
        "resolution_v": step and step * duty.full_v,
        "highest_empty_v": max(int(reached[-1]), 0) * duty.cell.ocv.voltage_v[0],
        "window": _window(reached, duty),
    }


def _window(reached: Any, duty: Duty) -> dict[str, Any] | None:
    """The range as an inverter's window, in which any voltage will do. One voltage is no window."""
    if duty.range_v is None or duty.range_v[0] == duty.range_v[1]:
        return None
    fit = fit_window(reached, duty.cell, *duty.range_v)
    return {
        "works": not fit.gaps_soc,
        "soc_share": 1 - sum(end - start for start, end in fit.gaps_soc),
        "gaps_soc": fit.gaps_soc,
        "full_levels": Span(fit.full_levels[0], fit.full_levels[-1]) if fit.full_levels else None,
        "empty_levels": Span(fit.empty_levels[0], fit.empty_levels[-1]) if fit.empty_levels else None,
        "spare_cells": int(reached[-1]) - fit.empty_levels[0] if fit.empty_levels else 0,
    }
