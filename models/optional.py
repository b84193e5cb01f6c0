"""The check for libraries that only one of the package's extras installs."""

from importlib.util import find_spec

from .errors import InputError


def require(extra: str, *modules: str) -> None:
    """Raise `InputError` unless all of `modules` are installed. `extra` is the extra that installs them."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise InputError(
            f"this feature needs {', '.join(missing)}, which Python cannot find; run: pip install "
            f"'multipack[{extra}]'"
        )
