"""Simulated plants, loads, the runner, reports, studies and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .definition.scenario import Scenario
    from .result import Result
    from .runner import run
    from .studies.sweep import sweep
    from .studies.tune import tune
    from .studies.tuning import Tuning

__all__ = ["Result", "Scenario", "Tuning", "run", "sweep", "tune"]

# Imported on first use, so that `multipack --help` does not wait for the compiler to load.
_HOMES = {
    "Result": "result",
    "Scenario": "definition.scenario",
    "Tuning": "studies.tuning",
    "run": "runner",
    "sweep": "studies.sweep",
    "tune": "studies.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
