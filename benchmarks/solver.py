"""Compare the search with general MIQP solvers, on problems recorded from closed loops.

    python -m benchmarks.solver [--race N] [--proofs N] [--limit-s S]

Prices can be negative, so each cost is measured from the lowest total that the prices could reach. A rival
solver's time does not include the time that cvxpy takes to build the problem.
"""

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any

import cvxpy
import numpy as np

from multipack.models.compiled.stage import in_python
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor.mpc.exact import solve_exactly
from multipack.supervisor.mpc.problem import Outcome, Problem, Solver
from multipack.supervisor.mpc.search import Search

from .common import print_table, scenario

_THOROUGH = 300.0  # the effort of the search that decides whether the best plan makes a switch
_LOOPS: tuple[dict[str, Any], ...] = (
    {"load": {"duration_s": 200.0}, "plant": {"seed": 1}},
    {"load": {"duration_s": 160.0, "scale": 5.0}, "plant": {"seed": 2, "soc": 0.55}, "shares": False},
    {"load": {"duration_s": 160.0, "scale": 5.0}, "plant": {"seed": 3, "soc": 0.85}},
    {
        "load": {"duration_s": 160.0, "scale": 3.0},
        "plant": {"seed": 4, "soc_spread": 0.02},
        "voltage_v": 600.0,
    },
)


class _Tap:
    """Keeps a copy of each problem that the loop searches."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.problems: list[Problem] = []

    @in_python
    def solve(self, problem: Problem) -> None:
        before = problem.copy()
        self._solver.solve(problem)
        if problem.outcome is not Outcome.HELD:
            self.problems.append(before)


def record(count: int, stages: int) -> list[Problem]:
    """Draw equally many problems from each loop, among those in which the best known plan switches."""
    problems: list[Problem] = []
    for number, keys in enumerate(_LOOPS, 1):
        keys = {**keys, "load": {**keys["load"], "preview": stages > 1}}  # needed for several stages
        loop: Any = ClosedLoop(scenario(control={"stages": stages}, **keys))
        loop.system.loop.solver = tap = _Tap(loop.system.loop.solver)
        loop.run()
        for index in np.random.default_rng(number).permutation(len(tap.problems)):
            if len(problems) >= count * number // len(_LOOPS):
                break
            solved = tap.problems[index].copy()
            Search(solved, _THOROUGH).solve(solved)
            if (solved.plan != solved.modules["previous"]).any():
                problems.append(tap.problems[index])
    return problems


def search(problems: list[Problem]) -> tuple[np.ndarray, np.ndarray]:
    """Our cost and time for each problem, each solved once, with the loop's own budget and warm start."""
    solver, results = Search(problems[0]), []
    for problem in problems:
        solved = problem.copy()
        solver.forget()
        began = time.perf_counter()
        solver.solve(solved)
        seconds = time.perf_counter() - began
        results.append((solved.cost(), seconds))
    return tuple(np.array(results).T)


def race(count: int) -> Iterator[tuple[Any, ...]]:
    problems = record(count, stages=4)
    costs, seconds = search(problems)
    answers = [solve_exactly(p, "SCIP", 1000 * own_s) for p, own_s in zip(problems, seconds, strict=True)]
    theirs = np.array(
        [math.inf if a.plan is None else p.cost(a.plan) for p, a in zip(problems, answers, strict=True)]
    )
    yield (
        len(problems),
        1e3 * float(np.median(seconds)),
        f"{np.mean(costs <= theirs * (1 + 1e-9)):.1%}",
        f"{np.isinf(theirs).mean():.1%}",
        float(np.median((theirs / costs)[np.isfinite(theirs)])),
    )


def gaps(count: int, limit_s: float) -> Iterator[tuple[Any, ...]]:
    rivals = [("SCIP", 1)] + [
        ("GUROBI", stages) for stages in (1, 2) if "GUROBI" in cvxpy.installed_solvers()
    ]
    for rival, stages in rivals:
        problems = record(count, stages)
        costs, seconds = search(problems)
        answers = [solve_exactly(problem, rival, limit_s) for problem in problems]
        proven = [n for n, answer in enumerate(answers) if answer.proven]
        gap = np.array([costs[n] / problems[n].cost(answers[n].plan) - 1 for n in proven] or [math.nan])
        ratio = np.median([answers[n].seconds / seconds[n] for n in proven] or [math.nan])
        yield (
            rival,
            stages,
            f"{len(proven)} of {len(problems)}",
            f"{gap.mean():.3%}",
            f"{gap.max():.2%}",
            f"{ratio:.0f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--race", type=int, default=200, help="problems for the race against SCIP")
    parser.add_argument("--proofs", type=int, default=24, help="problems for each row of proven optima")
    parser.add_argument("--limit-s", type=float, default=6.0, help="time for each proof")
    arguments = parser.parse_args()
    if arguments.race:
        titles = (
            "Problems",
            "Our median, ms",
            "Ours no worse",
            "SCIP has no plan",
            "SCIP's cost / ours, median",
        )
        print_table(titles, race(arguments.race))
    if arguments.proofs:
        titles = ("Solver", "Horizon stages", "Optimum proven", "Our mean gap", "Our worst gap")
        print_table((*titles, "Solver's time / ours, median"), gaps(arguments.proofs, arguments.limit_s))


if __name__ == "__main__":
    main()
