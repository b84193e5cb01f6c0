"""The colours, fonts and axes that all plots have in common."""

from html import escape
from typing import Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c8c3c")
INK, GREY, LIMIT = "#1c2530", "#9aa5b1", "#b3261e"

AXIS: dict[str, Any] = {"gridcolor": "#e9edf2", "zerolinecolor": "#cdd4dc", "exponentformat": "power"}
LOG: dict[str, Any] = {"type": "log", "tickformat": "~g"}
LEGEND: dict[str, Any] = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"}
LAYOUT: dict[str, Any] = {
    "template": "none",
    "height": 290,
    "margin": {"l": 68, "r": 8, "t": 30, "b": 42},
    "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
    "legend": LEGEND,
    "hoverlabel": {"namelength": -1},
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(text: str) -> str:
    """Escape text, so that plotly takes it neither for markup nor for TeX."""
    return escape(text, quote=False).replace("$", "&#36;")


def shortened(text: str, length: int) -> str:
    """Shorten text by cutting out its middle, because names tend to differ at their ends."""
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"


def axis(label: str, **more: Any) -> dict[str, Any]:
    return {**AXIS, "title": {"text": plain(label), "standoff": 6}, **more}
