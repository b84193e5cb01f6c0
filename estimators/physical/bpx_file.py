"""Reading a file in the Battery Parameter eXchange (BPX) format, and making its expressions safe to run.

The `bpx` package writes each expression into a Python function and runs it. Its grammar accepts a call of
any name, including Python's built-in functions, so a file could run any code. Here an expression must be
arithmetic before that package sees it.
"""

import ast
import json
import math
from pathlib import Path
from typing import Any

from ...models.errors import InputError, unreadable

_FUNCTIONS = ("exp", "tanh", "cosh")  # the functions that both `bpx` and PyBaMM define for an expression
_MINUS_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")  # as pasted from a paper
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub)


def read_bpx(path: Path) -> dict[str, Any]:
    """Return the file's contents without its measurements. The `bpx` package later checks the schema."""
    try:
        contents = _load(path)
        if not isinstance(contents, dict) or not all(
            isinstance(contents.get(key), dict) for key in ("Header", "Parameterisation")
        ):
            raise InputError(
                f"{path}: this is not a BPX file, because it lacks the section Header or Parameterisation; "
                "check that this is the right file"
            )
        contents.pop("Validation", None)
        return {
            key: section if key == "Header" else _checked(section, f"{path}: {key}")
            for key, section in contents.items()
        }
    except RecursionError:
        raise InputError(
            f"{path}: the JSON is nested too deeply for a BPX file; export the file again"
        ) from None


def _load(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        section: dict[str, Any] = {}
        for key, value in pairs:
            if section.setdefault(key, value) != value and section[key] is not value:
                raise InputError(f"{path}: {key!r} has two values in one section; keep one")
        return section

    try:
        data = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        try:
            return json.loads(data, object_pairs_hook=without_repeats)
        except UnicodeDecodeError:  # Only the descriptions can have letters beyond ASCII.
            return json.loads(data.decode("cp1252", "replace"), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: line {error.lineno}, column {error.colno}: is not valid JSON ({error.msg}); "
            "correct it, or export the BPX file again as JSON"
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{path}: the file has a number with too many digits; export the BPX file again"
        ) from None


def _checked(value: Any, place: str) -> Any:
    if isinstance(value, dict):
        return {
            key: item
            if key == "description" and isinstance(item, str)
            else _checked(item, f"{place} > {key}")
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_checked(item, place) for item in value]
    if isinstance(value, str):
        return (
            _checked(number, place) if (number := _number(value)) is not None else _arithmetic(value, place)
        )
    if isinstance(value, bool) or (isinstance(value, float) and not math.isfinite(value)):
        raise InputError(f"{place}: the value is {json.dumps(value)}; give a finite number")
    return value


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _arithmetic(text: str, place: str) -> str:
    plain = " ".join(text.translate(_MINUS_SIGNS).split())
    try:
        return ast.unparse(_rebuilt(ast.parse(plain, mode="eval").body))
    except (SyntaxError, ValueError, OverflowError, MemoryError):
        raise InputError(
            f"{place}: {text!r:.60} is not a BPX expression; "
            f"write it with numbers, x, + - * / ** and {', '.join(_FUNCTIONS)} only"
        ) from None


def _rebuilt(node: ast.expr) -> ast.expr:
    """Return a copy of an expression, or raise `ValueError` if it is not plain arithmetic.

    Whole numbers become floats, so that a tower of powers overflows at once instead of using all the memory.
    """
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return ast.Constant(float(number))
        case ast.Name(id="x"):
            return node
        case ast.UnaryOp(op, operand) if isinstance(op, _OPERATORS):
            return ast.UnaryOp(op, _rebuilt(operand))
        case ast.BinOp(left, op, right) if isinstance(op, _OPERATORS):
            return ast.BinOp(_rebuilt(left), op, _rebuilt(right))
        case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
            return ast.Call(ast.Name(name), [_rebuilt(argument)], [])
    raise ValueError("not arithmetic")
