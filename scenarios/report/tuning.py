"""The report of a tuning study."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from ..results.headlines import label_of
from . import page
from .style import GREY, INK, LAYOUT, LOG, axis, colour

CHECK_HEADER = ("On unseen seeds", "Present", "Best trial", "Change")
_MOST_ROWS = 1000


def tuning_html(title: str, verdict: str, trials: pd.DataFrame, objectives: Sequence[str]) -> str:
    note = (
        "Each point is a trial, measured on the seeds of the search. Lower is better on every axis. A "
        "trial is on the front if no other trial beats it when all four objectives are considered, so it "
        "may look beaten in a plot of only two."
    )
    pairs = itertools.combinations(objectives, 2)
    ranked = trials.sort_values(["best", "on_front"], ascending=False, kind="stable").head(_MOST_ROWS)
    return page.page(
        f"Tuning of {title}",
        [
            verdict,
            page.heading("Pareto front"),
            page.paragraph(note, "note"),
            page.grid(page.plot(_pair_figure(trials, objectives, pair)) for pair in pairs),
            page.heading("Trials, with the front first"),
            page.table(ranked.columns, ranked.itertuples(index=False)),
        ],
    )


def verdict_html(sentence: str, check: pd.DataFrame, block: str) -> str:
    table = page.table(CHECK_HEADER, check_rows(check)) if len(check) else ""
    return page.paragraph(sentence) + table + page.verbatim(block)


def check_rows(check: pd.DataFrame) -> list[tuple[str, str, str, str]]:
    return [
        (label_of(key), f"{present:.4g}", f"{best:.4g}", f"{change:+.1%}")
        for key, present, best, change in check.itertuples(index=False)
    ]


def front_figure(trials: pd.DataFrame, objectives: Sequence[str]) -> go.Figure:
    """Return one figure with a plot for every pair of objectives."""
    pairs = list(itertools.combinations(objectives, 2))
    rows = -(-len(pairs) // 2)
    figure = make_subplots(rows, 2, horizontal_spacing=0.14, vertical_spacing=0.09)
    figure.update_layout({**LAYOUT, "height": 290 * rows})
    for place, pair in enumerate(pairs):
        cell: dict[str, Any] = {"row": place // 2 + 1, "col": place % 2 + 1}
        for trace in _points(trials, objectives, pair):
            figure.add_trace(trace.update(showlegend=place == 0), **cell)
        figure.update_xaxes(_axis(trials, pair[0]), **cell)
        figure.update_yaxes(_axis(trials, pair[1]), **cell)
    return figure


def _pair_figure(trials: pd.DataFrame, objectives: Sequence[str], pair: tuple[str, str]) -> go.Figure:
    axes = {"xaxis": _axis(trials, pair[0]), "yaxis": _axis(trials, pair[1])}
    return go.Figure(list(_points(trials, objectives, pair)), LAYOUT | axes | {"height": 320})


def _axis(trials: pd.DataFrame, key: str) -> dict[str, Any]:
    values = trials[key].dropna().tolist()
    return axis(label_of(key), **(LOG | {"dtick": "D2"} if max(values) > 20 * min(values) else {}))


def _points(trials: pd.DataFrame, objectives: Sequence[str], pair: tuple[str, str]) -> Iterator[go.Scatter]:
    kinds = {
        "beaten": (~trials["on_front"] & (trials["flaw"] == ""), {"color": GREY, "size": 6}),
        "on the front": (trials["on_front"], {"color": colour(0), "size": 7}),
        "present": (trials["trial"] == 0, {"color": INK, "size": 12, "symbol": "diamond"}),
        "best trial": (trials["best"], {"color": colour(1), "size": 15, "symbol": "star"}),
    }
    settings = trials.columns[: list(trials.columns).index(objectives[0])]
    for name, (chosen, marker) in kinds.items():
        some = trials.loc[chosen].head(_MOST_ROWS)
        rows = some[settings].to_dict("records")
        yield go.Scatter(
            x=some[pair[0]],
            y=some[pair[1]],
            name=name,
            legendgroup=name,
            mode="markers",
            marker=marker,
            hovertext=["<br>".join(f"{key} = {value:g}" for key, value in row.items()) for row in rows],
            hoverinfo="x+y+text",
        )
