"""The search against brute force, and against SCIP."""

import numpy as np
import pytest

from multipack.supervisor.mpc.exact import solve_exactly
from multipack.supervisor.mpc.problem import Outcome, new_problem
from multipack.supervisor.mpc.search import Search
from multipack.supervisor.mpc.search.bounds import GRID, _envelope
from tests.support.problems import ONE, THREE, TWO, brute_force, random_problem


def outcome(search, problem):
    search.solve(problem)
    return problem.outcome


def gaps(sizes, stages, limits, count, **keys):
    rng, found = np.random.default_rng(stages), []
    for _ in range(count):
        problem = random_problem(rng, sizes, stages, limits, **keys)
        best = brute_force(problem)
        Search(problem).solve(problem)
        if np.isfinite(best):
            found.append(problem.cost() / best - 1)
        else:
            assert np.isinf(problem.cost())
    assert len(found) > count / 2
    assert min(found) > -1e-9
    return np.array(found)


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("sizes", [ONE, TWO, THREE])
def test_one_stage_is_solved_to_its_optimum(sizes, limits):
    assert gaps(sizes, 1, limits, 60).max() < 1e-3


@pytest.mark.parametrize("sizes", [ONE, TWO, THREE])
def test_the_bottom_of_the_window_is_a_constraint_of_the_search(sizes):
    assert gaps(sizes, 1, False, 60, floor_v=0.3).max() < 1e-3  # above the target, so it always binds


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("stages", [2, 4])
@pytest.mark.parametrize("sizes", [ONE, TWO, THREE])
def test_several_stages_come_close_to_their_optimum(sizes, stages, limits):
    """These drift far more between stages than a real load does, which is hard on a local search."""
    found = gaps(sizes, stages, limits, 40)
    assert np.mean(found < 1e-9) >= 0.95
    assert found.max() < 0.05


def test_the_envelope_is_the_least_of_its_parabolas():
    rng, apart = np.random.default_rng(0), np.abs(np.subtract.outer(np.arange(GRID), np.arange(GRID)))
    for curvature in np.geomspace(1e-6, 1e3, 30):
        source, target = rng.exponential(1.0, GRID) ** 3, np.zeros(GRID)
        _envelope(source, curvature, np.zeros((3, GRID)), target)
        assert target == pytest.approx((source + curvature * np.maximum(apart - 1, 0) ** 2).min(axis=1))


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("error_v", [0.0, 1.0, -50.0])
def test_a_large_site_reaches_its_target_in_parts(stages, error_v):
    """One pack is off line, and the last part is not full. Each plan is carried out."""
    problem = random_problem(np.random.default_rng(2), [[15] * 13 + [6, 5, 4] * 3] * 29, stages, drift_v=0.0)
    problem.head["current_weight"], problem.head["switch_cost"] = 8.0, 0.005
    problem.modules["low"], problem.modules["high"], problem.modules["price"] = 0, 1, 0.0
    problem.packs["share"] = (np.arange(29) != 3) / 28
    problem.cost()
    problem.packs["offset_v"] += error_v - problem.packs["share"] @ problem.packs["error_v"][:, 0]
    before, search, outcomes = problem.plan[0].copy(), Search(problem, period_s=0.01), []
    for _ in range(30):
        outcomes.append(outcome(search, problem))
        problem.modules["previous"] = problem.plan[-1]
    problem.cost()
    switches = (problem.plan[-1] != before).reshape(29, -1).sum(axis=1)
    assert outcomes[-1] is Outcome.HELD
    assert np.abs(problem.packs["error_v"][:, stages - 1]).max() < 0.5  # an eighth of a cell
    assert switches[3] == 0 and switches.mean() < 8


@pytest.mark.parametrize("limits", [False, True])
def test_the_descent_alone_comes_close_where_all_modules_are_of_one_size(limits, monkeypatch):
    monkeypatch.setattr("multipack.supervisor.mpc.search.solver._MANY_ALIKE", 0)
    found = gaps([[2] * 7] * 2, 1, limits, 60)
    assert np.mean(found < 1e-9) >= 0.8 and found.mean() < 0.02


def test_reversed_states_are_searched_like_any_other():
    rng = np.random.default_rng(5)
    for _ in range(30):
        problem = random_problem(rng, TWO)
        reversible = rng.random(len(problem.modules)) < 0.4
        for name in ("low", "high", "previous"):
            problem.modules[name][reversible] -= 1
        for pack in problem.packs:
            pack["offset_v"] += (problem.modules["voltage_v"] * reversible)[
                pack["start"] : pack["stop"]
            ].sum()
        Search(problem).solve(problem)
        assert problem.cost() == pytest.approx(brute_force(problem), rel=1e-3)


@pytest.mark.parametrize("stages", [1, 2])
def test_the_exact_solver_finds_the_same_optimum_as_brute_force(stages):
    rng = np.random.default_rng(7)
    for _ in range(4):
        problem = random_problem(rng, [[6, 5, 4, 4], [7, 4, 2, 1]], stages, limits=True, floor_v=-3.0)
        answer, best = solve_exactly(problem), brute_force(problem)
        if np.isinf(best):
            assert answer.plan is None
        else:
            assert answer.proven
            assert problem.cost(answer.plan) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("error_v", [-400.0, -60.0, 90.0])
@pytest.mark.parametrize("sizes", [[15] * 13 + [6, 5, 4] * 3, [2] * 200 + [1] * 56])
def test_a_far_target_is_reached_in_one_search(sizes, error_v):
    problem = random_problem(np.random.default_rng(3), [sizes] * 2, 4, drift_v=0.0)
    problem.modules["previous"] = problem.plan[:] = np.arange(len(problem.modules)) % 3 == 0
    problem.modules["low"], problem.modules["high"], problem.modules["price"] = 0, 1, 0.0
    problem.head["switch_cost"] = 0.05
    held_v = np.add.reduceat(problem.modules["voltage_v"] * problem.plan[0], problem.packs["start"])
    problem.packs["offset_v"] = (error_v - held_v)[:, None]
    Search(problem).solve(problem)
    problem.cost()
    assert np.abs(problem.packs["error_v"][:, 3]).max() < 2.0  # half a cell


def test_out_of_budget_it_says_so_and_still_improves_on_holding():
    problem = random_problem(np.random.default_rng(4), [[15] * 13 + [6, 5, 4] * 3] * 2, 8)
    problem.modules["low"], problem.modules["high"] = 0, 1
    holding = problem.cost()
    assert outcome(Search(problem, effort=0.001), problem) is Outcome.OUT_OF_BUDGET
    assert problem.cost() < holding


def test_an_unchanged_problem_is_not_searched_again():
    problem = random_problem(np.random.default_rng(4), TWO, 4, drift_v=0.0)
    search = Search(problem)
    assert outcome(search, problem) is Outcome.SOLVED
    problem.modules["previous"] = problem.plan[0]
    assert outcome(search, problem) is Outcome.HELD
    problem.packs["offset_v"] += 10.0
    assert outcome(search, problem) is Outcome.SOLVED


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("records", "field"), [("packs", "offset_v"), ("modules", "voltage_v"), ("modules", "price")]
)
def test_a_problem_that_is_not_finite_fails_and_keeps_its_states(records, field, bad):
    problem = new_problem(np.array([0]), np.array([3]), np.array([0.5, 0.5]))
    problem.head["voltage_weight"] = problem.packs["share"] = 1.0
    problem.modules["voltage_v"], problem.modules["previous"] = 4.0, [1, 0, 0]
    getattr(problem, records)[field][-1] = bad
    assert outcome(Search(problem), problem) is Outcome.FAILED
    assert problem.plan.tolist() == [[1, 0, 0]] * 2
