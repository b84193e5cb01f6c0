"""The inner loop's problem as a mixed-integer quadratic program (MIQP), for any solver that cvxpy supports.

This is far too slow for real-time control. It serves offline studies, and as a reference for the search.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled.kernel import States
from ...models.compiled.stage import in_python
from ...models.errors import InputError, suggestion
from .problem import Outcome, Problem, new_problem
from .search import Search


@dataclass(frozen=True)
class Answer:
    """The result of one call of a general solver."""

    plan: States | None  # None unless the solver gave a plan that meets every constraint
    proven: bool  # whether the solver proved that plan optimal
    seconds: float  # the time spent in the solver itself
    error: str = ""  # the solver's message, if it could not work on the problem at all


def _cvxpy() -> Any:
    import cvxpy  # The import takes a second, so it is made only when needed.

    return cvxpy


def _options(solver: str, limit_s: float) -> dict[str, Any]:
    """Return the solver's options for a time limit and, where they are set, one thread and a tight gap."""
    return {
        "SCIP": {"scip_params": {"limits/time": limit_s}},
        "GUROBI": {"TimeLimit": limit_s, "Threads": 1, "MIPGap": 1e-6},
        "CPLEX": {"cplex_params": {"timelimit": limit_s, "threads": 1}},
        "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": limit_s}},
    }.get(solver, {})


def solve_exactly(problem: Problem, solver: str = "SCIP", limit_s: float = 10.0) -> Answer:
    cp = _cvxpy()
    miqp, states = _write(cp, problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cvxpy warns of the time limit, which the status also reports.
        try:
            miqp.solve(solver=solver, **_options(solver, limit_s))
        except Exception as error:  # Each solver's library has its own exceptions, such as for a licence.
            return Answer(None, False, math.nan, " ".join(str(error).split()) or type(error).__name__)
    seconds = getattr(miqp.solver_stats, "solve_time", None) or math.nan
    if miqp.status not in cp.settings.SOLUTION_PRESENT or states.value is None:
        return Answer(None, False, seconds)
    plan = np.rint(states.value).astype(np.int8)
    if math.isinf(problem.cost(plan)):
        return Answer(None, False, seconds)
    return Answer(plan, miqp.status == cp.OPTIMAL, seconds)


def _write(cp: Any, problem: Problem) -> tuple[Any, Any]:
    """Return the MIQP, and the expression for its module states.

    The binary variables are flips from the present states. The all-zero solution is therefore the plan that
    changes nothing, and the cost of the first horizon stage's switches is linear.
    """
    head, modules = problem.head[0], problem.modules
    packs = problem.packs[problem.packs["share"] > 0]
    stages, share = problem.stages, packs["share"]
    low, high, price = (modules[name].T[:stages].astype(float) for name in ("low", "high", "price"))
    voltages = np.zeros((len(packs), len(modules)))
    for row, pack in zip(voltages, packs, strict=True):
        row[pack["start"] : pack["stop"]] = modules["voltage_v"][pack["start"] : pack["stop"]]
    on_line = voltages.any(axis=0)

    flips = cp.Variable((stages, len(modules)), boolean=True)
    unchanged = np.clip(modules["previous"], low, high)
    plan = unchanged + cp.multiply(low + high - 2 * unchanged, flips)
    constraints = [flips <= high - low]
    cost = head["switch_cost"] * (on_line @ (np.abs(unchanged[0] - modules["previous"]) + flips[0]))
    for k in range(stages):
        states = plan[k]
        link, apart = cp.Variable(), cp.Variable(len(packs))
        constraints += [apart + link == voltages @ states + packs["offset_v"][:, k], share @ apart == 0]
        constraints += [link <= head["high_v"][k]] if np.isfinite(head["high_v"][k]) else []
        constraints += [link >= head["low_v"][k]] if np.isfinite(head["low_v"][k]) else []
        for sign, bounds in ((1, packs["high_v"][:, k]), (-1, packs["low_v"][:, k])):
            constraints += [sign * apart[n] <= sign * bounds[n] for n in np.flatnonzero(np.isfinite(bounds))]
        tracking = head["voltage_weight"] * cp.square(link) + head["current_weight"] * (
            share @ cp.square(apart)
        )
        floor = np.minimum(price[k] * low[k], price[k] * high[k]) @ on_line
        cost += head["length_s"][k] * (tracking + (price[k] * on_line) @ states - floor)
        cost += head["switch_cost"] * (on_line @ cp.abs(states - plan[k - 1])) if k else 0
    return cp.Problem(cp.Minimize(cost), constraints), plan


def _why_unusable(name: str) -> str:
    """Return why an installed solver cannot solve a tiny MIQP, or an empty string if it can."""
    problem = new_problem(np.array([0]), np.array([2]), np.ones(1))
    problem.head["voltage_weight"] = problem.head["current_weight"] = problem.packs["share"] = 1.0
    problem.modules["voltage_v"], problem.packs["offset_v"] = (1.0, 2.0), -1.2
    answer = solve_exactly(problem, name.upper())
    return "" if answer.plan is not None else answer.error or "it gave no answer"


def _check_solver(name: str) -> None:
    installed = [solver.lower() for solver in _cvxpy().installed_solvers()]
    if name.lower() not in installed:
        cause = "is not installed"
    elif reason := _why_unusable(name):
        cause = f"cannot solve a mixed-integer quadratic problem ({reason})"
    else:
        return
    if name.lower() == "scip" and "scip" not in installed:
        remedy = "run: pip install 'multipack[exact]'"
    else:
        remedy = suggestion(name, ["search", *(other for other in installed if not _why_unusable(other))])
    raise InputError(f"control.solver: {name!r} {cause}; {remedy}")


class ExactSolver:
    """A solver that calls a general MIQP solver every period.

    The search runs first, and its plan is kept unless the general solver gives a feasible plan that is at
    least as good.
    """

    def __init__(self, problem: Problem, name: str, limit_s: float) -> None:
        _check_solver(name)
        self.failure = ""  # the reason for the last failed solve
        self._name, self._limit_s = name.upper(), limit_s
        self._search = Search(problem)

    @in_python
    def solve(self, problem: Problem) -> None:
        problem.head["outcome"] = self._solve(problem)

    def _solve(self, problem: Problem) -> Outcome:
        self._search.forget()
        self._search.solve(problem)
        if not problem.packs["share"].any():
            return Outcome.HELD
        answer = solve_exactly(problem, self._name, self._limit_s)
        if answer.plan is not None and problem.cost(answer.plan) <= problem.cost():
            problem.plan[: problem.stages] = answer.plan
        problem.cost()  # This leaves the plan's cost terms in `head`.
        if answer.plan is None:
            self.failure = (
                answer.error or f"{self._name} found no plan within the limits in {self._limit_s:g} s"
            )
            return Outcome.FAILED
        return Outcome.SOLVED if answer.proven else Outcome.OUT_OF_BUDGET
