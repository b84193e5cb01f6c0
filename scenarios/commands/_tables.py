"""The options of the table reader, which are added to every command that reads a table."""

import functools
from collections.abc import Callable
from inspect import Parameter, signature
from typing import Annotated, Any

import typer

from ...models.errors import InputError
from ...models.schema import parse
from ..tables import TableOptions

# For each key of TableOptions: the flag, its type, its placeholder and its help.
_FLAGS: dict[str, tuple[str, Any, str | None, str]] = {
    "columns": (
        "--column",
        list[str],
        "QUANTITY=TITLE",
        "Name the column that holds a quantity, such as current=Amps. Give a title, a column number from "
        "1, or none to ignore the quantity. Repeat the option for more quantities.",
    ),
    "units": (
        "--unit",
        list[str],
        "QUANTITY=UNIT",
        "Give the unit of a quantity, such as current=mA or time=min. Repeat the option for more quantities.",
    ),
    "sign": (
        "--sign",
        str,
        "SIGN",
        "Say which direction is positive in the file: discharge-positive or charge-positive.",
    ),
    "separator": (
        "--separator",
        str,
        "CHARACTER",
        "The separator between columns: one character, or the word tab or space.",
    ),
    "decimal": ("--decimal", str, "MARK", "The decimal mark: '.' or ','."),
    "encoding": ("--encoding", str, "NAME", "The encoding of a text file, such as cp1252."),
    "header_line": (
        "--header-line",
        int,
        "NUMBER",
        "The number of the line that holds the column titles, counted from 1. Give 0 if there are no titles.",
    ),
    "sheet": ("--sheet", str, "NAME", "The sheet to read from an xlsx workbook."),
    "date_order": (
        "--date-order",
        str,
        "ORDER",
        "The order of day, month and year in a date such as 01/02/03: dmy, mdy or ymd.",
    ),
    "energy": (
        "--energy",
        str,
        "KIND",
        "How to read a meter's energy: counter for a running total, or interval-start or interval-end for "
        "the energy of the interval that starts or ends at each row's time.",
    ),
    "skip_bad_rows": (
        "--skip-bad-rows",
        bool,
        None,
        "Treat unreadable values as empty, instead of stopping at them.",
    ),
}


def table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add the reader's options to a typer command, which receives them as `options: TableOptions`."""
    own = signature(command, eval_str=True)
    parameters = [parameter for name, parameter in own.parameters.items() if name != "options"]
    for key, (flag, kind, metavar, text) in _FLAGS.items():
        option = typer.Option(flag, metavar=metavar, help=text)
        annotation = Annotated[kind | None, option]
        parameters.append(Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=annotation))

    @functools.wraps(command)
    def with_flags(*arguments: Any, **keywords: Any) -> None:
        given = {key: value for key in _FLAGS if (value := keywords.pop(key, None)) is not None}
        for key in given.keys() & {"columns", "units"}:
            given[key] = _pairs(key, given[key])
        command(*arguments, options=parse(TableOptions, given, "command line"), **keywords)

    with_flags.__dict__["__signature__"] = own.replace(parameters=parameters)
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _pairs(key: str, items: list[str]) -> dict[str, str]:
    flag, _, metavar, _ = _FLAGS[key]
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag} {item}: the = is missing; write it as {metavar}")
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items)}
