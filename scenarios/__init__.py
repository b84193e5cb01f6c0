"""Simulation and the command line: run a site under a load, judge the run, and report on it.

A scenario is a site together with a load and a plant, which is the simulated hardware. `Scenario.open` reads
a scenario, and `run` simulates it and returns a `Result`. `sweep` runs a scenario many times with different
settings. `tune` searches for better controller settings and returns a `Tuning`.
"""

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

# The module that defines each public name. A name is imported on first use, so that `multipack --help` does
# not wait for numba to load.
_MODULE_OF = {
    "Result": "result",
    "Scenario": "definition.scenario",
    "Tuning": "studies.tuning",
    "run": "runner",
    "sweep": "studies.sweep",
    "tune": "studies.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
