"""Compare the search with brute force, on the small random problems of `tests/support/problems.py`.

    python -m benchmarks.gaps

Half of the problems have limits that bind. A third weigh the link's error more heavily than the error between
the packs.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from multipack.supervisor.mpc.search import Search
from tests.support import problems

from .common import print_table

_COUNT = 500  # for each layout


def rows() -> Iterator[tuple[Any, ...]]:
    for stages in (1, 2, 3, 4, 8):
        random, found = np.random.default_rng([stages, 1]), []
        for sizes in (problems.ONE, problems.TWO, problems.THREE):
            for number in range(_COUNT):
                problem = problems.random_problem(random, sizes, stages, limits=number % 2 == 0)
                if np.isfinite(best := problems.brute_force(problem)):
                    Search(problem).solve(problem)
                    found.append(problem.cost() / best - 1)
        gaps = np.array(found)
        yield stages, len(gaps), f"{np.mean(gaps < 1e-6):.1%}", np.sum(gaps > 0.05), f"{gaps.max():.1%}"


if __name__ == "__main__":
    titles = ("Horizon stages", "Problems with a solution", "Solved optimally", "Gap over 5 %", "Worst gap")
    print_table(titles, rows())
