"""A panel, which is one titled plot, and a way to stack several panels into one figure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import plotly.graph_objects as go

from ..results.quantities import SECONDS, Unit
from .lines import Line, traces
from .style import LAYOUT, LEGEND, axis, plain


def time_label(unit: Unit) -> str:
    return f"Time ({unit.symbol})"


TIME = time_label(SECONDS)
_POINTS = 300_000  # the most on one page; they take 3.2 MB, beside plotly's own 4.8 MB
_GAP_PX = 90  # the space between stacked panels, for ticks, a title and a legend


@dataclass(frozen=True)
class Panel:
    """One titled plot. `lines` are thinned to fit, and `marks` are plotly traces that are drawn unchanged."""

    title: str
    y_label: str
    lines: Sequence[Line] = ()
    marks: Sequence[Any] = ()
    note: str = ""
    x_label: str = TIME
    y_axis: dict[str, Any] = field(default_factory=dict)
    height_px: int = LAYOUT["height"]

    def figure(self, panels: int, span: tuple[float, float] | None = None) -> go.Figure:
        """Return the figure. `panels` is the number of panels on the page, which divide its points
        equally."""
        layout = {
            **LAYOUT,
            "height": self.height_px,
            "showlegend": True,
            "xaxis": axis(self.x_label, range=span, zeroline=False, exponentformat="none"),
            "yaxis": axis(self.y_label, **self.y_axis),
        }
        return go.Figure([*traces(self.lines, _POINTS // panels), *self.marks], layout)


def stacked(panels: Sequence[Panel], span: tuple[float, float]) -> go.Figure:
    """Return one figure with the panels above one another, on a common time axis."""
    heights_px = [panel.height_px - 130 for panel in panels]
    total_px = max(sum(heights_px) + _GAP_PX * len(panels), 1)
    figure = go.Figure(layout={**LAYOUT, "height": total_px + 72, "showlegend": True})
    top = 1.0
    for number, (panel, height_px) in enumerate(zip(panels, heights_px, strict=True), start=1):
        suffix = str(number) if number > 1 else ""
        label = panel.x_label if number == len(panels) else ""
        top -= _GAP_PX / total_px
        bottom = max(top - height_px / total_px, 0.0)
        place: dict[str, Any] = {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}", "legend": f"legend{suffix}"}
        figure.add_traces(panel.figure(len(panels)).update_traces(place).data)
        figure.update_traces({"colorbar": {"y": top}}, selector={"type": "heatmap", "yaxis": f"y{suffix}"})
        figure.update_layout(
            {
                f"yaxis{suffix}": axis(
                    panel.y_label, domain=(bottom, top), anchor=place["xaxis"], **panel.y_axis
                ),
                f"legend{suffix}": {**LEGEND, "y": top},
                f"xaxis{suffix}": axis(
                    label, range=span, anchor=place["yaxis"], matches="x" if suffix else None
                ),
            }
        )
        figure.add_annotation(
            text=f"<b>{plain(panel.title)}</b>", showarrow=False, xref="paper", yref="paper",
            x=0, y=top, xanchor="left", yanchor="bottom", yshift=32,
        )  # fmt: skip
        top = bottom
    return figure.update_xaxes(zeroline=False, exponentformat="none")
