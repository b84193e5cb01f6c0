"""Branch coverage of the guard and the fault handling: `python -m tests.tools.branch_coverage`.

Coverage cannot see into machine code, so the tests' calls of these kernels are repeated, on copies, in the
Python that they were written in. That is slow, so only calls that start or end in a new pattern of flags are
repeated, and a sample of the rest: the figure is a lower bound. It fails below 100 %.
"""

import importlib
import itertools
import sys
from functools import cache

import coverage
import numpy as np
import pytest
from numba.extending import is_jitted

from multipack.models.compiled.bundle import Bundle
from multipack.models.compiled.stage import Stage
from tests.support import ROOT

_MONITOR = (
    "faults", "frozen", "screening", "module_screening", "commands", "switches", "protection", "admission",
    "inrush", "intake", "monitor", "derating", "ends", "stale", "sub_cell", "wiring",
)  # fmt: skip
COVERED = ("guard", *(f"monitor.{name}" for name in _MONITOR))
TESTS = (
    *sorted(ROOT.glob("tests/supervisor/monitor/test_faults*.py")),
    ROOT / "tests/supervisor/test_guard.py",
)


@cache
def with_attributes(dtype):
    """The same record type, with its fields as attributes, as kernels have them."""

    def field(name):
        return property(lambda record: record[name], lambda record, value: record.__setitem__(name, value))

    return np.dtype((type("Record", (np.void,), {name: field(name) for name in dtype.names}), dtype))


@cache
def flag_fields(dtype):
    return [
        name
        for name in dtype.names
        if dtype[name].kind == "b" or name in ("faults", "timing", "says", "given")
    ]


def pattern(arrays):
    flags = (frozenset(array[name].tolist()) for array in arrays for name in flag_fields(array.dtype))
    return (*map(len, arrays), *flags)


def arrays_in(value):
    """The record arrays in a call's arguments, which are bundles of them."""
    if isinstance(value, tuple | Bundle):
        return [array for each in value for array in arrays_in(each)]
    return [value] if isinstance(value, np.ndarray) and value.dtype.names else []


def copied(value):
    if isinstance(value, Bundle):
        return type(value)(*map(copied, value))
    if not isinstance(value, np.ndarray):
        return value
    return value.copy().view(with_attributes(value.dtype)) if value.dtype.names else value.copy()


def repeated_in_python(entry):
    seen, calls = set(), itertools.count()

    def call(*args):
        copies, before = list(map(copied, args)), pattern(arrays_in(args))
        result = entry(*args)
        key = (before, pattern(arrays_in(args)))
        if key not in seen or next(calls) % 50 == 0:
            seen.add(key)
            with np.errstate(all="ignore"):
                entry.py_func(*copies)
        return result

    return call


def interpret():
    """Put the plain functions in place of the kernels, once those have been compiled."""
    importlib.import_module("rig").Rig().step(0.0)
    for name in COVERED:
        module = importlib.import_module(f"multipack.supervisor.{name}")
        for key, value in list(vars(module).items()):
            if is_jitted(value):
                setattr(module, key, value.py_func if value.__module__.endswith(COVERED) else value)
            elif isinstance(value, Stage) and value.__module__.endswith(COVERED):
                value.compiled = repeated_in_python(value.compiled)


if __name__ == "__main__":
    meter = coverage.Coverage(
        None,
        branch=True,
        include=[str(ROOT / "supervisor" / f"{name.replace('.', '/')}.py") for name in COVERED],
    )
    meter.start()
    interpret()
    failed = pytest.main(["-q", *(sys.argv[1:] or map(str, TESTS))])
    meter.stop()
    sys.exit(failed or meter.report(show_missing=True) < 100)
