from typing import Annotated

import typer
from rich.table import Table

from ...models.errors import InputError, suggestion
from ..examples import example_files
from ._common import AsJson, console, print_json


def examples(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="The example to print. Leave it out to list all examples."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the built-in scenarios, or print one of them.

    To start a file of your own, run `multipack examples two-packs > site.toml`.
    """
    texts = {known: path.read_text(encoding="utf-8") for known, path in example_files().items()}
    if name is not None and name not in texts:
        raise InputError(f"{name}: no such example; {suggestion(name, texts)}")
    titles = {known: text.partition("\n")[0].removeprefix("# ") for known, text in texts.items()}
    if as_json:
        print_json(titles if name is None else {name: texts[name]})
    elif name is not None:
        typer.echo(texts[name], nl=False)
    else:
        table = Table(box=None, show_header=False)
        table.add_column(no_wrap=True)
        for row in titles.items():
            table.add_row(*row)
        console().print(table)
