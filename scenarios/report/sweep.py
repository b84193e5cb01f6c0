"""The report of a sweep: its main figures against each key that was varied."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..results.headlines import HEADLINES, label_of
from . import page
from .style import COLOURS, LAYOUT, LOG, axis, colour, plain, shortened

_POINTS = 100_000  # the most points in all plots together
_MOST_KEYS, _MOST_CELLS, _MOST_ERRORS, _MOST_NOTES = 8, 30_000, 100, 10


def sweep_html(title: str, table: pd.DataFrame, keys: Sequence[str]) -> str:
    """Return the page. `table` has a row for each run, and `keys` names the columns that were varied."""
    table = table.astype(object).where(table.notna(), np.nan)  # so that counts stay whole numbers
    done: pd.DataFrame = table.loc[table["error"] == ""].infer_objects()
    # Rounding errors such as 3e-13 A would otherwise be plotted as if they were differences between runs.
    done = done.round({key: 9 for key, *_ in HEADLINES})
    endings = Counter(f"Ended: {reason}" for reason in done["end_reason"])
    counts = {"Runs": len(table), **endings, "Without a result": len(table) - len(done)}
    known = [key for key, *_ in HEADLINES if key in done and len(done[key].dropna())]
    figures = [key for key in known if pd.api.types.is_numeric_dtype(done[key])]
    spread = (
        (label_of(key), done[key].mean(), *np.nanquantile(done[key], [0, 0.05, 0.5, 0.95, 1]))
        for key in figures
    )
    shown = table.head(_MOST_CELLS // len(table.columns))
    parts = [
        page.tiles({label: f"{count:,}" for label, count in counts.items()}),
        *(page.paragraph(note, "note") for note in list(dict.fromkeys(done["notes"]))[:_MOST_NOTES]),
        *_errors(table),
        page.heading("Over all runs"),
        page.table(("", "Mean", "Lowest", "5 %", "Median", "95 %", "Highest"), spread),
        *_plots(done, keys[:_MOST_KEYS], [key for key in figures if len(set(done[key].dropna())) > 1]),
        page.heading("Runs" if len(shown) == len(table) else f"The first {len(shown):,} runs of results.csv"),
        page.table(shown.columns, shown.itertuples(index=False)),
    ]
    return page.page(f"Sweep of {title}", parts)


def _errors(table: pd.DataFrame) -> Iterator[str]:
    errors = Counter(error for error in table["error"] if error)
    if errors:
        yield page.heading("Runs without a result")
        yield page.table(("Runs", "Why"), ((count, why) for why, count in errors.most_common(_MOST_ERRORS)))


def _plots(done: pd.DataFrame, keys: Sequence[str], figures: Sequence[str]) -> Iterator[str]:
    most = min(_POINTS // max(len(keys) * len(figures), 1), 2000)
    for key in keys if figures else ():
        few = [other for other in keys if other != key and 1 < len(set(done[other])) <= len(COLOURS)]
        by = few[0] if few else None
        note = (
            "Each point is one run"
            if len(done) <= most
            else "The points are a sample of the runs that includes the extremes"
        )
        yield page.heading(f"Against {key}")
        yield page.paragraph(note + (f", coloured by {by}." if by else "."), "note")
        yield page.grid(page.plot(_scatter(_thinned(done, name, most), key, name, by)) for name in figures)


def _thinned(done: pd.DataFrame, figure: str, most: int) -> pd.DataFrame:
    """Return at most `most` runs, evenly spaced by rank from the figure's lowest value to its highest."""
    ranked = done.dropna(subset=figure).sort_values(figure)
    return ranked.iloc[
        np.linspace(0, len(ranked) - 1, min(len(ranked), most)).round().astype(int)
    ].sort_index()


def _scatter(runs: pd.DataFrame, key: str, name: str, by: str | None) -> go.Figure:
    x: Any = runs[key]
    x_axis: dict[str, Any] = {}
    if x.dtype.kind not in "iuf" or x.isna().any():
        x, x_axis = x.map(lambda value: plain(_named(value))), {"type": "category", "automargin": True}
        x_axis |= {"labelalias": {plain(text): plain(shortened(text, 20)) for text in map(_named, runs[key])}}
    elif 0 < 10 * x.min() <= x.max() and x.drop_duplicates().median() < 0.35 * x.max():
        x_axis = LOG
    layout = {
        "height": 260,
        "xaxis": axis(key, **x_axis),
        "yaxis": axis(label_of(name)),
        "showlegend": bool(by),
    }
    figure = go.Figure(layout=LAYOUT | layout)
    groups = runs[by].map(_named) if by else pd.Series("", runs.index)
    for index, group in enumerate(dict.fromkeys(groups)):
        members = groups == group
        figure.add_scatter(
            x=x[members], y=runs.loc[members, name], customdata=runs.loc[members, "run"],
            name=plain(shortened(group, 30)), mode="markers", marker={"color": colour(index), "opacity": 0.7},
            hovertemplate="run %{customdata}: %{x}, %{y}<extra></extra>",
        )  # fmt: skip
    return figure


def _named(value: Any) -> str:
    return page.shown(value) or "none"
