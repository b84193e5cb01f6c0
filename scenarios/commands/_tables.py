"""The reader's flags, for any command that reads tables."""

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
    "columns": ("--column", list[str], "QUANTITY=TITLE", "A quantity's column: a title, a number, or none."),
    "units": ("--unit", list[str], "QUANTITY=UNIT", "A column's unit, such as current=mA or time=min."),
    "sign": ("--sign", str, "SIGN", "The file's convention: discharge-positive or charge-positive."),
    "separator": ("--separator", str, "CHARACTER", "What stands between cells: a character, tab or space."),
    "decimal": ("--decimal", str, "MARK", "The decimal mark: '.' or ','."),
    "encoding": ("--encoding", str, "NAME", "The text's encoding, such as cp1252."),
    "header_line": ("--header-line", int, "NUMBER", "The line of the titles, from 1; 0 if there are none."),
    "sheet": ("--sheet", str, "NAME", "The sheet of a workbook."),
    "date_order": ("--date-order", str, "ORDER", "How to read 01/02/03: dmy, mdy or ymd."),
    "energy": ("--energy", str, "KIND", "A meter's rows: counter, interval-start or interval-end."),
    "skip_bad_rows": ("--skip-bad-rows", bool, None, "Treat unreadable cells as empty, and go on."),
}


def table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a typer command the reader's flags. It receives them in its parameter `options: TableOptions`."""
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
            raise InputError(f"{flag} {item}: write it as {metavar}")
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items)}
