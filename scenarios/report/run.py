"""What a run's report holds, and in what order."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import plotly.graph_objects as go

from ...supervisor.messages import Event
from ..headlines import HEADLINES, flat
from ..system import Chart
from . import page
from .lines import Line, peaks
from .modules import Modules
from .panel import Panel, stacked
from .signals import Signals
from .style import LOG, colour, plain

if TYPE_CHECKING:
    from ..result import Result

_FINISHED = "load finished"
_ENDINGS = {
    _FINISHED: "The load ran to its end.",
    "empty": "The battery ran empty: too little charge was left to carry the load.",
    "full": "The battery became full: it could take no more of the charge that the load fed in.",
    "charged": "The charge is complete.",
    "charge stopped": "The charge ended with a module far from full: the packs could take no more.",
    "overload": "The load asked for more than the battery could carry within its limits.",
    "cycle timed out": "A half of the cycle was cut off: the stated limit did not fall to nothing in time.",
    "worn out": "Service ended when the weakest module's health fell to lifetime.end_soh.",
    "duty not met": "Service ended when the battery could no longer carry all of its duty.",
    "recording ended": "This is a recorded run.",
    "interrupted": "The run was interrupted. These are the results so far.",
}
_MOST_EVENTS, _MOST_BARS = 1000, 1000
_ZOOM = (
    "Drag across a plot to zoom all of them in time; double-click to go back. "
    "Long series are thinned to their lowest and highest values, so every peak is there."
)


def report_html(result: "Result") -> str:
    """One page that needs no network."""
    summary = result.summary
    over_time, charts = panels_over_time(result), [_chart(chart) for chart in result._charts if len(chart.x)]
    parts = [
        *_verdict(summary),
        page.folded("All of the summary", page.table(("Key", "Value"), flat(summary))),
    ]
    if result.events:
        parts.append(_event_table(result.events))
    parts.append(page.paragraph(_ZOOM if over_time else "No period was run, so there are no plots.", "note"))
    for index, panel in enumerate(panels := over_time + charts):
        linked = index < len(over_time)
        figure = panel.figure(len(panels), _span(result) if linked else None)
        parts += [page.heading(panel.title), page.paragraph(panel.note, "note"), page.plot(figure, linked)]
    return page.page(_title(summary), parts)


def summary_html(result: "Result") -> str:
    """A few lines for a notebook."""
    summary = result.summary
    table = page.table((_title(summary), ""), _headlines(summary).items())
    return table + "".join(page.paragraph(text) for text in (_ending(summary), *summary.get("notes", ())))


def overview(result: "Result") -> go.Figure:
    """The report's plots over time, as one figure."""
    return stacked(panels_over_time(result), _span(result))


def panels_over_time(result: "Result") -> list[Panel]:
    if "life_years" in result.summary:
        from .life import life_panels

        return life_panels(result._snapshots)
    signals, modules = Signals(result._series), Modules(result._snapshots)
    if not (electrical := signals.electrical()):
        return []
    events = [_event_strip(result.events)] if result.events else []
    return [*events, *electrical, *modules.truth(), *modules.estimates(), *signals.step_times()]


def _span(result: "Result") -> tuple[float, float]:
    return 0.0, result.summary.get("years", result.summary["duration_s"]) or 1.0


def _title(summary: Mapping[str, Any]) -> str:
    return f"{summary['scenario']} ({summary['controller']})"


def _ending(summary: Mapping[str, Any]) -> str:
    return _ENDINGS.get(summary["end_reason"], f"The run ended early: {summary['end_reason']}.")


def _headlines(summary: Mapping[str, Any]) -> dict[str, str]:
    return {
        label: form.format(summary[key]) for key, label, form in HEADLINES if summary.get(key) is not None
    }


def _verdict(summary: Mapping[str, Any]) -> Iterator[str]:
    yield page.paragraph(
        _ending(summary),
        "" if summary["end_reason"] in (_FINISHED, "charged", "recording ended") else "warning",
    )
    if summary.get("limit_violations"):
        counts = summary.get("violations_by_limit", {})
        which = ", ".join(f"{limit.replace('_', ' ')}: {count:,}" for limit, count in counts.items() if count)
        text = f"Periods in which a limit was broken: {summary['limit_violations']:,}"
        yield page.paragraph(f"{text} ({which})." if which else f"{text}.", "warning")
    yield page.tiles(_headlines(summary))
    for note in summary.get("notes", ()):
        yield page.paragraph(note, "note")


def _event_table(events: Sequence[Event]) -> str:
    label = f"Events: {len(events):,}" + f", of which the first {_MOST_EVENTS:,}" * (
        len(events) > _MOST_EVENTS
    )
    rows = ((f"{event.time_s:.3f}", event) for event in events[:_MOST_EVENTS])
    return page.folded(label, page.table(("Time (s)", "Event"), rows))


def _event_strip(events: Sequence[Event]) -> Panel:
    by_kind: dict[str, list[Event]] = {}
    for event in events:
        by_kind.setdefault(event.kind, []).append(event)
    marks = []
    for row, (kind, alike) in enumerate(by_kind.items()):
        alike = alike[:: -(-len(alike) * len(by_kind) // _MOST_EVENTS)]
        symbols = ["circle" if event.active else "circle-open" for event in alike]
        marks.append(
            go.Scatter(
                x=[event.time_s for event in alike],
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
