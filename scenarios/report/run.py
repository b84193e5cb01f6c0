"""Assemble the report of one run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from ...supervisor.messages import Event
from ..results.headlines import flat, headline_rows
from ..results.quantities import Unit, time_unit
from ..results.run_data import Chart, RunData
from ..results.verdict import verdict_on
from . import page
from .life import life_panels
from .lines import Line, peaks
from .modules import Modules
from .panel import Panel, stacked, time_label
from .signals import Signals
from .style import LOG, colour, plain

_MOST_EVENTS, _MOST_BARS = 1000, 1000
_ZOOM = (
    "Drag across a plot to zoom all plots in time, and double-click to go back. Long series are thinned to "
    "their lowest and highest values, so every peak is still shown."
)


def report_html(run: RunData) -> str:
    """Return the report as one page that needs no network."""
    summary, verdict, read = run.summary, verdict_on(run), run.context.load_notes
    over_time, charts = panels_over_time(run), [_chart(chart) for chart in run.charts if len(chart.x)]
    parts = [page.verdict(verdict), page.tiles(_headlines(summary))]
    if run.events:
        parts.append(_event_table(run.events))
    parts.append(page.paragraph(_ZOOM if over_time else "No period was run, so there are no plots.", "note"))
    for index, panel in enumerate(panels := over_time + charts):
        linked = index < len(over_time)
        figure = panel.figure(len(panels), _span(run) if linked else None)
        parts += [page.heading(panel.title), page.paragraph(panel.note, "note"), page.plot(figure, linked)]
    general = [note for note in summary.get("notes", ()) if note not in (*read, *verdict.findings)]
    parts += page.notes(general, read)
    parts.append(page.folded("The full summary", page.table(("Key", "Value"), flat(summary))))
    return page.page(_title(summary), parts)


def summary_html(run: RunData) -> str:
    """Return the main figures, the verdict and the notes, for display in a notebook."""
    summary, verdict = run.summary, verdict_on(run)
    table = page.table((_title(summary), ""), _headlines(summary).items())
    texts = dict.fromkeys((verdict.headline, *verdict.findings, *summary.get("notes", ())))
    return table + "".join(map(page.paragraph, texts))


def overview(run: RunData) -> go.Figure:
    """Return the report's plots over time as one figure."""
    return stacked(panels_over_time(run), _span(run))


def panels_over_time(run: RunData) -> list[Panel]:
    unit, context = time_unit(run.summary["duration_s"]), run.context
    if "life_years" in run.summary:
        panels = life_panels(run.summary, run.snapshots, unit)
    else:
        signals, modules = (
            Signals(run.series, unit, context),
            Modules(run.snapshots, unit, context.limits),
        )
        if not (electrical := signals.electrical()):
            return []
        events = [_event_strip(run.events, unit)] if run.events else []
        panels = [*events, *electrical, *modules.truth(), *modules.estimates(), *signals.step_times()]
    return [dataclasses.replace(panel, x_label=time_label(unit)) for panel in panels]


def _span(run: RunData) -> tuple[float, float]:
    span_s = run.summary["duration_s"] or 1.0
    return 0.0, span_s / time_unit(span_s).size


def _title(summary: Mapping[str, Any]) -> str:
    return f"{summary['scenario']} ({summary['controller']})"


def _headlines(summary: Mapping[str, Any]) -> dict[str, str]:
    return {label: text for _, label, (text,) in headline_rows([summary])}


def _event_table(events: Sequence[Event]) -> str:
    label = f"Events: {len(events):,}" + f", of which the first {_MOST_EVENTS:,} are listed" * (
        len(events) > _MOST_EVENTS
    )
    rows = ((f"{event.time_s:.3f}", event) for event in events[:_MOST_EVENTS])
    return page.folded(label, page.table(("Time (s)", "Event"), rows))


def _event_strip(events: Sequence[Event], unit: Unit) -> Panel:
    by_kind: dict[str, list[Event]] = {}
    for event in events:
        by_kind.setdefault(event.kind, []).append(event)
    marks = []
    for row, (kind, alike) in enumerate(by_kind.items()):
        alike = alike[:: -(-len(alike) * len(by_kind) // _MOST_EVENTS)]
        symbols = ["circle" if event.active else "circle-open" for event in alike]
        marks.append(
            go.Scatter(
                x=[event.time_s / unit.size for event in alike],
                y=[-row] * len(alike),
                name=plain(kind.replace("_", " ")),
                mode="markers",
                marker={"color": colour(row + 1), "size": 9, "symbol": symbols},
                hovertext=[plain(str(event)) for event in alike],
                hoverinfo="x+text",
            )
        )
    note = "A filled dot marks the start of a fault, and an open dot marks a recovery."
    return Panel(
        "Events", "", marks=marks, note=note, y_axis={"visible": False}, height_px=150 + 14 * len(marks)
    )


def _chart(chart: Chart) -> Panel:
    x, lines, bars = np.asarray(chart.x, float), [], []
    for index, (name, values) in enumerate(chart.lines.items()):
        y = np.asarray(values, float)
        if chart.kind == "lines":
            lines.append(Line(name, x, y, y, colour(index)))
        else:
            at, heights = peaks(x, y, y, _MOST_BARS)
            bars.append(go.Bar(x=at, y=heights, name=plain(name), marker={"color": colour(index)}))
    y_axis = LOG if chart.log_y else {}
    return Panel(chart.title, chart.y_label, lines, bars, x_label=chart.x_label, y_axis=y_axis)
