import math
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from ...models.errors import InputError
from ._common import AsJson, console, print_json

# The most levels, gaps and numbers in one row that the terminal shows.
_SHOWN_LEVELS, _SHOWN_GAPS, _SHOWN_NUMBERS = 400, 12, 24


def design(
    groups: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[GROUP]...",
            help="The groups of a layout, each as MODULESxCELLS. 13x15 is 13 modules of 15 cells. A "
            "final f, as in 3x4f, gives the modules full bridges, which can also reverse them.",
        ),
    ] = None,
    voltage_v: Annotated[
        str | None,
        typer.Option(
            metavar="LOW:HIGH",
            help="The voltages that the pack must cover: an inverter's "
            "window, the link's range, or a single voltage.",
        ),
    ] = None,
    cell: Annotated[
        str, typer.Option(help="The cell to use: a chemistry such as lfp, or a cell file.")
    ] = "nmc",
    resolution_v: Annotated[
        float | None, typer.Option(help="Propose layouts whose voltage steps are no larger than this.")
    ] = None,
    largest: Annotated[
        int, typer.Option(min=1, max=1000, help="The largest number of cells in a proposed module.")
    ] = 15,
    spare: Annotated[
        bool, typer.Option("--spare", help="Propose only layouts that still work after any one module fails.")
    ] = False,
    current_a: Annotated[
        float, typer.Option(help="The current at which switch losses are calculated.")
    ] = 100.0,
    switch_ohm: Annotated[
        float, typer.Option("--switch-resistance-ohm", help="The resistance of one switch.")
    ] = 0.0002,
    limit: Annotated[
        int | None, typer.Option(min=1, help="List at most this many ways to reach each level.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check a pack layout, or propose layouts.

    Give a layout, such as `13x15 3x6 3x5 3x4`, to see which levels it reaches and what the failure of a
    module costs. A level is the number of cells in series.

    Or give a requirement, such as `--voltage-v 600:800 --resolution-v 5`, to get the layouts that meet it
    with the fewest bridges. Each module has one bridge of switches.
    """
    from ._design import Conditions, describe, open_cell, parse_groups, parse_range, proposals

    numbers = {
        "--current-a": current_a,
        "--switch-resistance-ohm": switch_ohm,
        "--resolution-v": resolution_v,
    }
    for flag, value in numbers.items():
        if value is not None and not 0 < value < 1e9:
            raise InputError(f"{flag} {value:g}: give a positive number below 1e9")
    conditions = Conditions(
        open_cell(cell), None if voltage_v is None else parse_range(voltage_v), current_a, switch_ohm
    )
    layout = parse_groups(groups or ())
    if bool(layout) == (resolution_v is not None) or (layout and spare):
        raise InputError(
            "give either a layout, such as 13x15 3x6 3x5 3x4, or a requirement, such as --voltage-v "
            "600:800 --resolution-v 5 [--spare]"
        )
    if resolution_v is None:
        result, show = describe(layout, conditions, limit), _show_layout
    else:
        result, show = proposals(conditions, resolution_v, largest, spare), _show_proposals
    (print_json if as_json else show)(result)


def _show_layout(result: dict[str, Any]) -> None:
    out, needed = console(), result["needed_levels"]
    for sentence in _window_verdict(result) if result["window"] else ():
        out.print(sentence, soft_wrap=True)
    low, high = needed or (-math.inf, math.inf)
    shown = [level for level in result["levels"] if low <= int(level) <= high]
    table = Table(
        "Level (cells in series)", "Ways to make it", "Modules inserted from each group", box=box.SIMPLE_HEAD
    )
    for level in shown[-_SHOWN_LEVELS:]:
        ways, listed = result["alternatives"][level], result["levels"][level]
        listed = listed[: max(_SHOWN_NUMBERS // len(listed[0]), 1)]
        text = "  ".join(",".join(map(str, row[:_SHOWN_NUMBERS])) for row in listed)
        whole = len(listed) == ways and len(listed[0]) <= _SHOWN_NUMBERS
        table.add_row(level, f"{ways:,}" if ways < 10**9 else f"{ways:.2e}", text + ("" if whole else " ..."))
    out.print(table)
    if len(shown) > _SHOWN_LEVELS:
        out.print(
            f"These are the highest {_SHOWN_LEVELS} of {len(shown):,} levels; --json lists all of them."
        )
    if result["cut"]:
        out.print(
            f"At most {result['listed_per_level']} ways are listed for each level, but the counts are exact."
        )

    gaps = [_span(gap) for gap in result["gaps"] if gap[1] >= low and gap[0] <= high]
    more = f", and {len(gaps) - _SHOWN_GAPS:,} more" if len(gaps) > _SHOWN_GAPS else ""
    out.print(f"{result['layout']}: {result['cells']} cells in {result['bridges']} modules")
    if needed:
        out.print(f"To hold the link at any chosen voltage of the range would take levels {_span(needed)}.")
    out.print(f"Gaps between the levels that it makes: {', '.join(gaps[:_SHOWN_GAPS]) or 'none'}{more}")
    out.print(f"Switch losses at the current of --current-a: {_loss(result)}")
    titles = ("Failed module", "Levels lost", "Resolution", "Finest steps")
    table = Table(*titles, *(["In the window"] if result["window"] else []), box=box.SIMPLE_HEAD)
    for row in ({**result, "group": "none", "levels_lost": 0}, *result["failures"]):
        cells = row["finest_step_cells"]
        finest = f"{cells} cell{'s' * (cells != 1)}, from level {_span(row['finest_levels'])}"
        window = [_fraction_of_soc(row["window"])] if row["window"] else []
        table.add_row(row["group"], str(row["levels_lost"]), _resolution(row), finest, *window)
    out.print(table)


def _window_verdict(result: dict[str, Any]) -> Iterator[str]:
    """Yield sentences that say whether the layout stays within an inverter's window from full to empty."""
    window, (low_v, high_v) = result["window"], result["range_v"]
    behind = f"Behind an inverter that accepts {low_v:g} to {high_v:g} V"
    if window["works"]:
        yield (
            f"{behind}, this layout works from full to empty: with {_span(window['full_levels'])} cells in "
            f"series when full, and {_span(window['empty_levels'])} when empty."
        )
        if window["spare_cells"]:
            yield f"When empty it can still bypass {window['spare_cells']} cells, which balancing needs."
        else:
            yield "When empty it needs all of its cells, so it cannot rest a weak module; add a module."
    else:
        gaps = ", ".join(f"{start:.1%} to {end:.1%}" for start, end in window["gaps_soc"][:_SHOWN_GAPS])
        remedy = (
            "add modules" if result["highest_empty_v"] < low_v else "use smaller modules, or a wider window"
        )
        yield f"{behind}, this layout has no level within the window at a SoC of {gaps}; {remedy}."
    if window["works"] and result["resolution_v"] is None:
        yield f"A link that is held at one voltage can be at {result['highest_empty_v']:.4g} V at most."


def _fraction_of_soc(window: dict[str, Any]) -> str:
    return "every SoC" if window["works"] else f"{math.floor(1000 * window['soc_share']) / 10:g}% of SoC"


def _show_proposals(result: dict[str, Any]) -> None:
    table = Table("Layout", "Bridges", "Cells", "Resolution", "Switch losses", box=box.SIMPLE_HEAD)
    for row in result["proposals"]:
        table.add_row(row["layout"], str(row["bridges"]), str(row["cells"]), _resolution(row), _loss(row))
    console().print(table)
    proven = "No layout has fewer bridges."
    console().print(
        proven
        if result["proven_fewest"]
        else "The search was cut short, so a layout with fewer bridges may exist."
    )


def _span(span: tuple[int, int]) -> str:
    return str(span[0]) if span[0] == span[1] else f"{span[0]} to {span[1]}"


def _resolution(row: dict[str, Any]) -> str:
    if row["resolution_v"] is not None:
        return f"{row['resolution_v']:.1f} V"
    is_near = row["window"] and row["window"]["works"]
    return f"ends at {math.floor(row['highest_empty_v'])} V" if is_near else "out of reach"


def _loss(row: dict[str, Any]) -> str:
    return f"{row['switch_loss_w']:,.1f} W ({row['switch_loss_share']:.3%})"
