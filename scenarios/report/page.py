"""The HTML parts of a report. The functions escape the text that they are given, so it stays plain text."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Integral, Real
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.utils import PlotlyJSONEncoder

from ..results.verdict import Verdict

_GRADES = {"good": "Good", "attention": "Attention", "unsafe": "Beyond a limit"}


def page(title: str, parts: Iterable[str]) -> str:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.substitute(title=escape(title), body="\n".join(parts), plotly=get_plotlyjs())


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, style: str = "") -> str:
    """Return a paragraph, or nothing for empty text. `style` may be "note" or "warning"."""
    return f'<p class="{style}">{escape(text)}</p>' if text else ""


def verdict(judged: Verdict) -> str:
    """Return the verdict's box. The grade is written out too, so that a reader need not rely on its
    colour."""
    findings = f"<ul>{_items(judged.findings)}</ul>" if judged.findings else ""
    grade = f'<span class="grade">{_GRADES[judged.grade]}</span>'
    headline = f"<p>{grade} {escape(judged.headline)}</p>"
    return f'<section class="verdict {judged.grade}">{headline}{findings}</section>'


def notes(general: Sequence[str], of_the_load: Sequence[str]) -> list[str]:
    """Return the notes at the end of a page. Those on how the load's file was read are folded away."""
    parts = [heading("Notes"), f'<ul class="note">{_items(general)}</ul>'] if general else []
    read = f'<ul class="note">{_items(of_the_load)}</ul>'
    return parts + ([folded("How the load was read", read)] if of_the_load else [])


def links(label: str, paths: Mapping[str, str]) -> str:
    """Return a paragraph of links to files beside the page."""
    each = (f'<a href="{quote(path)}">{escape(text)}</a>' for text, path in paths.items())
    return f"<p>{escape(label)} {', '.join(each)}</p>"


def _items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{escape(text)}</li>" for text in texts)


def verbatim(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def tiles(figures: Mapping[str, str]) -> str:
    items = (f"<div><dt>{escape(label)}</dt><dd>{escape(text)}</dd></div>" for label, text in figures.items())
    return f"<dl>{''.join(items)}</dl>"


def table(header: Iterable[str], rows: Iterable[Iterable[Any]], style: str = "") -> str:
    """Return a table. The `style` "figures" right-aligns the numbers, and makes a lone cell a heading."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(shown(cell))}</td>' for cell in row)}</tr>" for row in rows)
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll {style}">{whole}</div>'


def grid(parts: Iterable[str]) -> str:
    """Lay out the parts side by side, as far as the screen allows."""
    return f'<div class="grid">{"".join(parts)}</div>'


def folded(label: str, html: str) -> str:
    return f"<details><summary>{escape(label)}</summary>{html}</details>"


def plot(figure: go.Figure, over_time: bool = False) -> str:
    """Return a plot. All plots that are `over_time` zoom together."""
    text = json.dumps(figure.to_dict(), cls=PlotlyJSONEncoder, separators=(",", ":")).replace("<", "\\u003c")
    height = figure["layout"]["height"]
    return (
        f'<div class="plot{" over-time" * over_time}" style="height:{height}px"></div>'
        f'<script type="application/json">{text}</script>'
    )


def shown(value: Any) -> str:
    """Format a value for a table: six significant digits, and nothing for None or NaN."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "" if math.isnan(value) else f"{float(value):.6g}"
    return "" if value is None else str(value)
