"""On a first run, compile the search on a second core while the rest compiles on the first."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from ...models.kernel import is_cached
from ...supervisor.mpc.problem import new_problem
from ...supervisor.mpc.search import solver


@contextlib.contextmanager
def compiling_search(needed: bool) -> Iterator[None]:
    """The result arrives through the cache on disk. If it does not, the run compiles the search itself."""
    if not needed or (os.cpu_count() or 1) < 2 or is_cached(solver._search):
        yield
        return
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


if __name__ == "__main__":
    problem = new_problem(np.array([0]), np.array([1]), np.array([1.0]))
    solver.Search(problem).solve(problem)
