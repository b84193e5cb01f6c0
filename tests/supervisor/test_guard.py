"""The guard against solvers that are wrong, judged by what its commands do to an independent plant."""

import dataclasses

import numpy as np
import pytest

from multipack.models.compiled.stage import in_python
from multipack.supervisor.mpc.problem import Outcome
from tests.support.rig import CHARGE_A, COARSE, DISCHARGE_A, Rig


class Wrong:
    """A solver that spoils the true one's first stage."""

    def __init__(self, rig, spoil):
        self.solver, self.spoil = rig.supervisor._loop.solver, spoil
        rig.supervisor._loop.solver = self
        vars(rig.supervisor._loop).pop("program", None)  # so that it is recorded again

    @in_python
    def solve(self, problem):
        self.solver.solve(problem)
        self.spoil(problem.plan[0].reshape(-1, problem.packs["stop"][0]))
        problem.head["outcome"] = Outcome.SOLVED


def flip(states, pack, count, to):
    states[pack, np.flatnonzero(states[pack] != to)[:count]] = to


SPOILS = {
    "all bypassed": lambda states: states.fill(0),
    "all inserted": lambda states: states.fill(1),
    "no such state": lambda states: states.fill(-1),
    "one pack low": lambda states: flip(states, 0, 3, 0),
    "all packs low": lambda states: [flip(states, pack, 6, 0) for pack in range(len(states))],
}


@pytest.mark.parametrize("packs", [1, 2])
@pytest.mark.parametrize("spoil", SPOILS)
def test_an_unsafe_plan_gives_way_to_the_states_that_the_packs_have(spoil, packs):
    rig = Rig(packs=packs, delay=0)
    rig.run([100] * 4)
    before = rig.configs.copy()
    Wrong(rig, SPOILS[spoil])
    assert abs(rig.run([100] * 2)).max() < 3
    assert rig.decision.status == "fallback" and (rig.configs == before).all() and rig.enabled.all()


@pytest.mark.parametrize("seed", range(4))
def test_no_random_plan_gets_a_limit_broken(seed):
    rig, random = Rig(packs=3, delay=0, noise=0.0, seed=seed), np.random.default_rng(seed)
    rig.run([0, 100, -100, 50])

    def scramble(states):
        states ^= random.random(states.shape) < random.choice([0.0, 0.02, 0.1, 0.5])

    Wrong(rig, scramble)
    for _ in range(40):
        rig.step(150)
        assert rig.currents_a.min() > -CHARGE_A and rig.currents_a.max() < DISCHARGE_A
        assert rig.link_v < rig.max_voltage_v
    assert rig.statuses >= {"ok", "fallback"}


def test_a_plan_just_over_a_rating_is_refused_and_the_cost_is_that_of_the_command_that_goes_out():
    rig = Rig(delay=0, noise=0.0, soc_spread=0.0, rc=())
    rig.run([0] * 5 + [330] * 30)
    Wrong(rig, lambda states: flip(states[:, 19:], 0, 1, 1 - states[0, 19]))  # four cells drive about 75 A
    before = rig.configs.copy()
    rig.step(660)
    assert rig.decision.status == "fallback" and (rig.configs == before).all()
    assert rig.decision.cost["switching"] == 0 and rig.decision.cost["current"] < 50


def test_a_flagged_module_stays_out_whatever_the_solver_says():
    rig = Rig(delay=0)
    failed = np.arange(22) == np.argmin(rig.configs[0])

    def flag(measurement):
        packs = [dataclasses.replace(measurement.packs[0], module_fault=failed), measurement.packs[1]]
        return dataclasses.replace(measurement, packs=packs)

    Wrong(rig, lambda states: states.__setitem__((0, failed), 1))
    rig.step(100, spoil=flag)
    assert rig.decision.status == "fallback" and not rig.configs[0, failed].any()


@pytest.mark.parametrize(("soc", "load_a"), [(0.0, 100), (1.0, -100)])
def test_a_module_at_its_voltage_limit_is_not_put_in(soc, load_a):
    rig = Rig(packs=1, delay=0, soc=0.5)
    rig.socs[0, 21] = soc
    rig.run([load_a] * 3)
    assert not rig.configs[0, 21]
    Wrong(rig, lambda states: states.__setitem__((0, 21), 1))
    rig.broken.clear()
    rig.run([load_a])
    assert rig.decision.status == "fallback" and not rig.configs[0, 21] and not rig.broken


@pytest.mark.parametrize("spoil", ["all bypassed", "one pack low"])
def test_a_pack_does_not_join_at_another_voltage_than_the_links(spoil):
    rig = Rig(delay=0, start="zero")
    Wrong(rig, SPOILS[spoil])
    rig.run([0] * 3)
    assert not rig.enabled[0] and abs(rig.link_v - 720) < 3
    assert rig.enabled[1] == (spoil == "one pack low")


def test_a_joining_pack_gives_way_to_one_that_it_would_overload():
    rig = Rig(delay=0, packs=2, soc=0.9)
    rig.run([100] * 3)
    rig.supervisor._loop.monitor.health.packs["enabled"][0] = rig.enabled[0] = False
    rig.currents_a[:] = 0.0, 390.0
    rig.link_v -= 29.0
    Wrong(rig, lambda states: states.__setitem__((0, slice(None)), rig.configs[0] * (np.arange(22) > 0)))
    rig.step(390)
    assert rig.enabled.tolist() == [False, True] and not rig.broken


def test_a_coarse_pack_joins_a_link_that_none_holds_as_near_as_it_can():
    rig = Rig(packs=1, groups=COARSE, start="zero", delay=0, soc=0.5, soc_spread=0.0, voltage_v=688.0)
    assert abs(rig.run([0] * 3)).max() < 23 and rig.enabled.all()


def test_a_joining_pack_waits_while_a_running_one_is_at_fault():
    rig = Rig(delay=0)
    rig.run([0] * 3)
    rig.supervisor._loop.monitor.health.packs["enabled"][1] = rig.enabled[1] = False
    Wrong(rig, lambda states: rig.supervisor._loop.estimator.model.outlook["emf_v"].fill(np.nan))
    rig.step(0)
    assert not rig.enabled.any() and rig.events == [(0.03, "guard trip in pack p0")]
