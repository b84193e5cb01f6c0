"""Measures the branch coverage of the guard and the monitor: `python -m tests.tools.branch_coverage`.

coverage.py cannot see into compiled code. So the tests' calls of the loop stages are repeated in plain
Python, on copies of their arguments. That is slow, so a call is repeated only if it starts or ends with a new
pattern of flags, or is one of a sample of the other calls. The result is therefore a lower bound. The run
fails below 100 %.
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
    """Return the same record type with its fields as attributes, which is how kernels access them."""

    def field(name):
        return property(lambda record: record[name], lambda record, value: record.__setitem__(name, value))

    return np.dtype((type("Record", (np.void,), {name: field(name) for name in dtype.names}), dtype))


@cache
def flag_fields(dtype):
    return [
        name
        for name in dtype.names
        if dtype[name].kind == "b" or name in ("faults", "timing", "reported_enabled", "given")
    ]


def pattern(arrays):
    flags = (frozenset(array[name].tolist()) for array in arrays for name in flag_fields(array.dtype))
    return (*map(len, arrays), *flags)


def arrays_in(value):
    """Return the record arrays in a call's arguments, looking inside bundles and tuples."""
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
    """Compile the kernels by taking one step, and then replace them with their plain Python functions."""
    importlib.import_module("tests.support.rig").Rig().step(0.0)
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
