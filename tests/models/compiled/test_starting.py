"""The cache of compiled code, and what a long run says at its start."""

import os
import subprocess
import sys

import pytest

from multipack.scenarios.commands._forecast import forecast

_PROGRAM = """
from multipack.models.compiled.kernel import is_cached, kernel

@kernel
def double(x):
    return 2 * x

print(double(21), is_cached(double), sum(double.stats.cache_hits.values()))
"""


def start(folder, **variables):
    (folder / "program.py").exists() or (folder / "program.py").write_text(_PROGRAM)
    variables = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache"), **variables}
    return subprocess.run(
        [sys.executable, folder / "program.py"], capture_output=True, text=True, env=variables
    )


def test_a_damaged_cache_repairs_itself(tmp_path):
    assert start(tmp_path).stdout == "42 True 0\n"
    for pattern, kept in (("*.nbi", 0), ("*.nbc", 100)):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(path.read_bytes()[:kept])
        assert start(tmp_path).stdout == "42 True 0\n"
    assert start(tmp_path).stdout == "42 True 1\n"


def test_with_no_folder_for_the_cache_a_warning_names_the_remedy(tmp_path):
    for name in ("cache", "__pycache__", "home"):  # a file where each folder would go
        (tmp_path / name).touch()
    done = start(tmp_path, HOME=str(tmp_path / "home"), XDG_CACHE_HOME=str(tmp_path / "home"))
    assert (
        done.stdout.startswith("42")
        and done.stderr.count("set the environment variable NUMBA_CACHE_DIR") == 1
    )


@pytest.mark.parametrize(
    ("left_s", "period_s", "expected"),
    [
        (3000, 0.01, "50 min. With --set control.period_s=1 it has 100 "),
        (300, 1.0, "period_s=10 "),
        (300, 10.0, "5 min."),
    ],
)
def test_a_long_run_names_the_period_that_would_shorten_it(left_s, period_s, expected):
    assert expected in forecast(left_s, period_s) and forecast(50.0, period_s) is None
