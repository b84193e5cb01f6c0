"""The exceptions that multipack raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class MultipackError(Exception):
    """The root of every error that multipack raises on purpose."""


class InputError(MultipackError, ValueError):
    """A file or an argument is wrong. The message is one line that gives the place, the cause and the fix."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a hint for an error message: the known name nearest to `name`, or a list of them all."""
    names = list(known)
    longer = [candidate for candidate in names if candidate.startswith(f"{name.lower()}_")]
    nearest = longer or get_close_matches(name.lower(), names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {', '.join(names)}" if names else "none is defined"


def unreadable(path: object, error: OSError) -> InputError:
    """Return the error for a file that the operating system could not read."""
    return InputError(f"{path}: cannot be read ({error.strerror}); check the path")
