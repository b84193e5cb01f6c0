"""What a run's report holds, and in what order."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import plotly.graph_objects as go

from ...supervisor.messages import Event
from ..headlines import flat, headline_rows
from ..quantities import Unit, time_unit
from ..system import Chart
from ..verdict import verdict_on
from . import page
from .life import life_panels
from .lines import Line, peaks
from .modules import Modules
from .panel import Panel, stacked, time_label
from .signals import Signals
from .style import LOG, colour, plain

if TYPE_CHECKING:
    from ..result import Result

_MOST_EVENTS, _MOST_BARS = 1000, 1000
_ZOOM = (
    "Drag across a plot to zoom all of them in time; double-click to go back. "
    "Long series are thinned to their lowest and highest values, so every peak is there."
)


def report_html(result: "Result") -> str:
    """One page that needs no network."""
    summary, verdict, read = result.summary, verdict_on(result), result._context.load_notes
    over_time, charts = panels_over_time(result), [_chart(chart) for chart in result._charts if len(chart.x)]
    parts = [page.verdict(verdict), page.tiles(_headlines(summary))]
    if result.events:
        parts.append(_event_table(result.events))
    parts.append(page.paragraph(_ZOOM if over_time else "No period was run, so there are no plots.", "note"))
    for index, panel in enumerate(panels := over_time + charts):
        linked = index < len(over_time)
        figure = panel.figure(len(panels), _span(result) if linked else None)
        parts += [page.heading(panel.title), page.paragraph(panel.note, "note"), page.plot(figure, linked)]
    general = [note for note in summary.get("notes", ()) if note not in (*read, *verdict.findings)]
    parts += page.notes(general, read)
    parts.append(page.folded("All of the summary", page.table(("Key", "Value"), flat(summary))))
    return page.page(_title(summary), parts)


def summary_html(result: "Result") -> str:
    """A few lines for a notebook."""
    summary, verdict = result.summary, verdict_on(result)
    table = page.table((_title(summary), ""), _headlines(summary).items())
    texts = dict.fromkeys((verdict.headline, *verdict.findings, *summary.get("notes", ())))
    return table + "".join(map(page.paragraph, texts))


def overview(result: "Result") -> go.Figure:
    """The report's plots over time, as one figure."""
    return stacked(panels_over_time(result), _span(result))


def panels_over_time(result: "Result") -> list[Panel]:
    unit, context = time_unit(result.summary["duration_s"]), result._context
    if "life_years" in result.summary:
        panels = life_panels(result.summary, result._snapshots, unit)
    else:
        signals, modules = (
            Signals(result._series, unit, context),
            Modules(result._snapshots, unit, context.limits),
        )
        if not (electrical := signals.electrical()):
            return []
        events = [_event_strip(result.events, unit)] if result.events else []
        panels = [*events, *electrical, *modules.truth(), *modules.estimates(), *signals.step_times()]
    return [dataclasses.replace(panel, x_label=time_label(unit)) for panel in panels]


def _span(result: "Result") -> tuple[float, float]:
    span_s = result.summary["duration_s"] or 1.0
    return 0.0, span_s / time_unit(span_s).size


def _title(summary: Mapping[str, Any]) -> str:
    return f"{summary['scenario']} ({summary['controller']})"


def _headlines(summary: Mapping[str, Any]) -> dict[str, str]:
    return {label: text for _, label, (text,) in headline_rows([summary])}


def _event_table(events: Sequence[Event]) -> str:
    label = f"Events: {len(events):,}" + f", of which the first {_MOST_EVENTS:,}" * (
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
    note = "A full dot is a fault that began, and an open one a recovery."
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
