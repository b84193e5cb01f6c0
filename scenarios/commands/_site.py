"""The SITE argument, for commands that need a site but no load."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..definition.overrides import parse_settings, with_overrides
from ..examples import read_file_or_example

if TYPE_CHECKING:
    from ...models.site.site import Site

SiteArgument = Annotated[
    str,
    typer.Argument(metavar="SITE", help="A site or scenario file (TOML), or the name of a built-in example."),
]


def open_site(name: str, settings: list[str] | None) -> tuple["Site", dict[str, Any]]:
    """Return the site, and all the tables of its file with the --set options applied."""
    from ...models.site.site import Site

    tables, folder = read_file_or_example(name)
    tables = with_overrides(tables, parse_settings(settings or ()))
    return Site.from_dict(tables, folder=folder, source=name), tables
