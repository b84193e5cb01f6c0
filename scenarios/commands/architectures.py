from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from ...models.design.usable import MOST_MODULES, usable_fractions
from ...models.errors import InputError
from ..results.writing import replace_files
from ._common import AsJson, console, print_json

_BAR = 40  # the length of a full bar, in characters


def architectures(
    spread: Annotated[
        float | None,
        typer.Option(
            help="Spread the modules' capacities evenly by this fraction "
            "above and below their mean, such as 0.3 for ±30 %."
        ),
    ] = None,
    capacities_ah: Annotated[
        str | None,
        typer.Option(
            metavar="AH,AH,...", help="List each module's capacity in Ah, instead of giving --spread."
        ),
    ] = None,
    modules: Annotated[
        int, typer.Option(min=2, max=MOST_MODULES, help="The number of modules, when --spread is given.")
    ] = 20,
    efficiency: Annotated[
        float, typer.Option(help="The efficiency of each DC/DC converter, from 0 to 1.")
    ] = 0.9,
    rating: Annotated[
        list[float] | None,
        typer.Option(
            help="The current rating of a parallel converter, as a fraction of the "
            "string's current. Repeat the option to compare several ratings."
        ),
    ] = None,
    voltages_v: Annotated[
        str,
        typer.Option(
            metavar="MIN,BATTERY,MAX,TERMINAL",
            help="Four voltages per module: the lowest of the bank's output, that of the battery itself, "
            "the highest of the bank's output, and the highest at one converter's terminals.",
        ),
    ] = "9,12,14,20",
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a chart to this file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare architectures by how much charge they can use.

    A bank is a string of modules in series. When their capacities differ, the weakest module limits a plain
    string. This command calculates the fraction of the bank's charge that is usable with each arrangement of
    switches or converters. Give either --spread or --capacities-ah.
    """
    if (spread is None) == (capacities_ah is None):
        raise InputError("give either --spread, such as 0.3, or --capacities-ah, such as 95,100,70")
    if spread is not None and not 0 <= spread <= 1:
        raise InputError(f"--spread {spread:g}: give a fraction from 0 to 1, such as 0.3 for ±30 %")
    if plot and plot.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--plot {plot}: the chart is a web page; end its name in .html")
    bank = (
        _even(spread or 0.0, modules) if capacities_ah is None else _listed("--capacities-ah", capacities_ah)
    )
    converters: dict[str, Any] = {"efficiency": efficiency, "voltages_v": _listed("--voltages-v", voltages_v)}
    usable_of = partial(usable_fractions, **converters, **({"ratings": rating} if rating else {}))

    usable = usable_of(bank)
    if plot:
        replace_files(plot.parent, {plot.name: _chart_html(usable, len(bank), usable_of)})
    if as_json:
        print_json(usable)
        return
    table = Table("Architecture", "Usable", "", box=box.SIMPLE_HEAD)
    for name, fraction in usable.items():
        table.add_row(name, f"{fraction:6.1%}", "#" * round(_BAR * fraction))
    console().print(table)
    if plot:
        console().print(f"Chart: {plot}", soft_wrap=True)


def _even(spread: float, modules: int) -> list[float]:
    return [1 + spread * (2 * n / max(modules - 1, 1) - 1) for n in range(modules)]


def _listed(flag: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} {text:.40}: expected numbers separated by commas") from None


def _chart_html(
    usable: dict[str, float], modules: int, usable_of: Callable[[list[float]], dict[str, float]]
) -> str:
    """Return a page that shows this bank's usable charge beside each architecture's curve over the spread."""
    from plotly.subplots import make_subplots

    spreads = [n / 20 for n in range(19)]
    curves = [usable_of(_even(spread, modules)) for spread in spreads]
    titles = ("This bank", f"{modules} modules, spread evenly")
    figure = make_subplots(cols=2, shared_yaxes=True, subplot_titles=titles, column_widths=[0.35, 0.65])
    figure.add_bar(x=list(usable), y=list(usable.values()), marker_color="grey", showlegend=False)
    for name in usable:
        figure.add_scatter(x=spreads, y=[curve[name] for curve in curves], name=name, row=1, col=2)
    figure.update_xaxes(title="Capacity spread, ±", tickformat=".0%", col=2)
    figure.update_yaxes(title="Usable charge", tickformat=".0%", col=1)
    figure.update_layout(template="plotly_white")
    return figure.to_html()
