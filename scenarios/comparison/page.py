"""The report of a comparison: the verdict, the table, and plots that show why the controllers differ."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from ..report import page
from ..report.lines import Line
from ..report.panel import Panel, time_label
from ..report.signals import grid_panel
from ..report.style import GREY, INK, colour, plain
from ..results.quantities import energy_unit, time_unit
from .answer import IDEAL, Comparison


def comparison_html(comparison: Comparison) -> str:
    """Return the page. It links to each controller's own report, in a folder of that name beside the page."""
    names, rows = comparison.table()
    parts = [
        page.verdict(comparison.verdict()),
        page.table(("", *names), rows, "figures"),
        page.links(
            "The full report of each run:", {name: f"{name}/report.html" for name in comparison.results}
        ),
    ]
    for panel in _usable(comparison):
        parts += [page.heading(panel.title), page.plot(panel.figure(1))]
    span_s = max(result.summary["duration_s"] for result in comparison.results.values()) or 1.0
    for panel in (panels := list(_over_time(comparison, span_s))):
        figure = panel.figure(len(panels), (0.0, span_s / time_unit(span_s).size))
        parts += [page.heading(panel.title), page.paragraph(panel.note, "note"), page.plot(figure, True)]
    read = dict.fromkeys(
        note for result in comparison.results.values() for note in result._data.context.load_notes
    )
    parts += page.notes([note for note in comparison.notes() if note not in read], list(read))
    return page.page(f"{Path(comparison.scenario.source).name}: comparison", parts)


def _usable(comparison: Comparison) -> Iterator[Panel]:
    found = {name: each["capacity"] for name, each in comparison.summaries().items() if "capacity" in each}
    if not found:
        return
    ideal_wh = next(iter(found.values()))["window_wh"]
    unit, values_wh = energy_unit(ideal_wh), [*(each["usable_wh"] for each in found.values()), ideal_wh]
    bars = go.Bar(
        y=[plain(name) for name in (*found, IDEAL)],
        x=np.array(values_wh) / unit.size,
        text=[unit(value_wh) for value_wh in values_wh],
        marker={"color": [*map(colour, range(len(found))), GREY]},
        orientation="h",
        showlegend=False,
    )
    y_axis = {"type": "category", "autorange": "reversed", "automargin": True}
    x_label, height_px = f"Energy ({unit.symbol})", 110 + 30 * len(values_wh)
    yield Panel("Usable energy", "", marks=[bars], x_label=x_label, y_axis=y_axis, height_px=height_px)


def _over_time(comparison: Comparison, span_s: float) -> Iterator[Panel]:
    unit, results = time_unit(span_s), comparison.results
    draws = {name: result._data.context.grid for name, result in results.items() if result._data.context.grid}
    if draws:
        yield grid_panel(draws, unit)
    lines: dict[str, list[Line]] = {"soh": [], "soc": [], "spread": []}
    for index, (name, result) in enumerate(results.items()):
        time_s, values = result._data.snapshots.arrays()
        if len(time_s) == 0:
            continue
        key = "soh" if "life_years" in result.summary else "soc"
        low, high = 100 * values[key].min(axis=1), 100 * values[key].max(axis=1)
        lines[key].append(Line(name, time_s / unit.size, low, low, colour(index)))
        lines["spread"].append(Line(name, time_s / unit.size, high - low, high - low, colour(index)))
    end_soh = next(iter(results.values())).summary.get("end_soh")
    if lines["soh"] and end_soh:
        lines["soh"].append(Line.level("end of life", 100 * end_soh, span_s / unit.size, INK))
    quantity = "SoH" if lines["soh"] else "SoC"
    panels = (
        ("soh", "The weakest module", "SoH (%)", ""),
        ("soc", "The emptiest module", "SoC (%)", "Under the scenario's load."),
        (
            "spread",
            f"Spread of {quantity}",
            "Percentage points",
            "The highest module's value minus the lowest module's.",
        ),
    )
    for key, title, y_label, note in panels:
        if lines[key]:
            yield Panel(title, y_label, lines[key], note=note, x_label=time_label(unit))
