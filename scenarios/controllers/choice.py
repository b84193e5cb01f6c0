"""Find the controller for a run: a built-in controller by its name, or a class that the user wrote."""

import contextlib
import inspect
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ...models.errors import InputError, suggestion, unreadable
from ...models.site.site import Site
from ..definition.scenario import Scenario

# A built-in controller's name, "FILE.py:Mine", or a class or function that makes a controller for a site.
ControllerChoice = str | Callable[[Site], Any]


@dataclass(frozen=True)
class OwnController:
    """A user's controller: its name in results, and the class or function that makes it for a site."""

    name: str
    make: Callable[[Site], Any]

    def __call__(self, site: Site) -> Any:
        """Make a new controller. It is given only the site, so it cannot see the scenario's plant or load."""
        bare = Site.model_construct(**{key: getattr(site, key) for key in Site.model_fields})
        with exit_refused(f"{self.name}(site)"):
            made = self.make(bare)
        if not callable(getattr(made, "step", None)):
            raise InputError(
                f"{self.name}(site) returned {type(made).__name__}, which has no method step; add "
                "step(self, measurement, setpoint)"
            )
        _check_call(made.step, f"{self.name}.step", "measurement", "setpoint")
        return made


@dataclass(frozen=True)
class _InFile:
    """Makes a controller from a file. It holds the file's text, so a sweep's workers do not need the file."""

    path: Path
    text: bytes
    name: str

    def __call__(self, site: Site) -> Any:
        return getattr(_module(self.path, self.text), self.name)(site)


def resolve(choice: ControllerChoice, scenario: Scenario) -> str | OwnController:
    """Return a built-in controller's name or an `OwnController`. Raise `InputError` if it cannot run here."""
    if isinstance(choice, str) and ":" not in choice and not choice.endswith(".py"):
        if choice not in scenario.controllers:
            raise InputError(
                f"{scenario.source} has no controller {choice!r}; {suggestion(choice, scenario.controllers)}"
            )
        return choice
    own = _own(choice)
    if scenario.lifetime or scenario.architecture != "parallel":
        table = "lifetime" if scenario.lifetime else scenario.architecture
        raise InputError(
            f"{scenario.source}: {own.name} can control only a switched run of parallel packs; "
            f"remove [{table}], or choose a built-in controller"
        )
    return own


def controller_name(choice: ControllerChoice) -> str:
    """Return the name under which a controller appears in summaries and tables."""
    if isinstance(choice, str):
        return choice.rpartition(":")[2]
    if isinstance(choice, OwnController):
        return choice.name
    inner = getattr(choice, "func", choice)  # unwrap a functools.partial
    return getattr(inner, "__name__", type(inner).__name__).strip("<>")


@contextlib.contextmanager
def exit_refused(name: str) -> Iterator[None]:
    """Turn `sys.exit` in a user's code into an error. It would otherwise end a command or a study
    silently."""
    try:
        yield
    except SystemExit as end:
        raise InputError(f"{name} called sys.exit({end.code!r}); raise an exception instead") from None


def _own(choice: ControllerChoice) -> OwnController:
    if isinstance(choice, OwnController):
        return choice
    if isinstance(choice, str):
        return _from_file(choice)
    name = controller_name(choice)
    if not callable(choice):
        if hasattr(choice, "step"):
            raise InputError(
                f"give the class {name} itself, not an object of it, because each run makes a new controller"
            )
        raise InputError(
            f"a controller must be a built-in name, 'FILE.py:CLASS' or a class; got {choice!r:.60}"
        )
    _check_call(choice, name, "site")
    return OwnController(name, choice)


def _from_file(choice: str) -> OwnController:
    file, _, name = choice.rpartition(":")
    if not (file.endswith(".py") and name.isidentifier()):
        raise InputError(f"controller {choice!r}: write it as FILE.py:CLASS, such as mine.py:Mine")
    path = Path(file).expanduser()
    try:
        text = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    module = _module(path.absolute(), text)
    if not callable(make := getattr(module, name, None)):
        own = [
            key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
        ]
        hint = suggestion(name, own) if own else "add it"
        raise InputError(f"{path}: the file has no class {name!r}; {hint}")
    _check_call(make, name, "site")
    return OwnController(name, _InFile(path.absolute(), text, name))


@cache
def _module(path: Path, text: bytes) -> types.ModuleType:
    """Run a file as a module. Like a script, it can import the files beside it."""
    try:
        code = compile(text, str(path), "exec")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path}: the file is not valid Python: {error}") from None
    module = types.ModuleType(f"_controller_{len(sys.modules)}_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pickle look for the module here
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    with exit_refused(str(path)):
        exec(code, vars(module))
    return module


def _check_call(function: Callable[..., Any], name: str, *arguments: str) -> None:
    """Raise `InputError` unless `function` can be called with these positional arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may have no signature to check
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        taken = ", ".join(signature.parameters) or "nothing"
        raise InputError(
            f"{name} is called with {' and '.join(arguments)}, but takes {taken}; change its arguments"
        ) from None
