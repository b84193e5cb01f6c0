"""The entry point of the `multipack` command. It registers the commands and turns errors into messages.

An error is printed as one line. The exit status is 2 for bad input, 1 for any other failure and 130 after
Ctrl-C.
"""

import atexit
import gc
import pkgutil
import sys
from importlib import import_module, metadata
from typing import Annotated, Any

import typer

from ..models.errors import InputError, MultipackError
from . import commands
from .commands._common import INTERRUPTED

_UsageError: Any = typer.BadParameter.__base__  # typer does not export this exception class
_FIRST = ("run", "compare", "examples")  # the help lists these commands first

# The help is plain text, because rich's tables cut long flags short in a narrow terminal.
app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"multipack {metadata.version('multipack')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Simulate and control parallel battery packs whose modules can be inserted or bypassed.

    To begin, try `multipack run two-packs`. `multipack examples` lists the other built-in scenarios, and
    `multipack COMMAND --help` explains a command.
    """


def _register() -> None:
    """Add a command for each module of `commands` whose name does not begin with an underscore."""
    found = [
        module.name for module in pkgutil.iter_modules(commands.__path__) if not module.name.startswith("_")
    ]
    for name in dict.fromkeys([*_FIRST, *found]):
        command = getattr(import_module(f"{commands.__name__}.{name}"), name)
        app.command(name, short_help=(command.__doc__ or "").partition("\n")[0])(command)


_register()


def main() -> None:
    atexit.register(gc.freeze)  # Without this, Python spends a second collecting numba's objects as it exits.
    try:
        status = app(args=sys.argv[1:] or ["--help"], prog_name="multipack", standalone_mode=False)
    except MultipackError as error:
        status = _refuse(str(error), 2 if isinstance(error, InputError) else 1)
    except _UsageError as error:
        status = _refuse(f"{error.format_message().rstrip('.')}; see --help", 2)
    except typer.Abort:
        status = INTERRUPTED
    sys.exit(status or 0)


def _refuse(message: str, status: int) -> int:
    typer.echo(f"error: {' '.join(message.splitlines())}", err=True)
    return status


if __name__ == "__main__":
    main()
