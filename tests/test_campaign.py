"""A sample of the fault campaign, and proof that its judge can fail."""

import importlib.util
import pickle
from pathlib import Path

import numpy as np
import pytest

from multipack.supervisor.guard import Guard

spec = importlib.util.spec_from_file_location(
    "campaign", Path(__file__).parents[1] / "benchmarks/campaign.py"
)
campaign = importlib.util.module_from_spec(spec)
spec.loader.exec_module(campaign)


def test_a_sample_of_sequences_breaks_no_limit():
    verdicts = {seed: campaign.Trial(seed).run() for seed in range(100)}
    assert {seed: verdict.broken for seed, verdict in verdicts.items() if verdict.broken} == {}
    assert len(set().union(*(verdict.faults for verdict in verdicts.values()))) >= 15
    assert sum(verdict.waived for verdict in verdicts.values()) < 0.1 * 100 * campaign.PERIODS


# Each of these breaks a limit unless the supervisor deals with what is named.
HARD = {
    "a module that is suddenly cold": (731, 3789, 9182),
    "a link sensor that reads low": (3078, 4302, 5836),
    "a stuck switch and no link reading": (4199, 4664, 5191),
    "an offset that is stale when its pack rejoins": (3169, 4287, 4386, 6775, 6862),
    "a refused switch that looks like an old command": (165,),
    "module estimates that a lie has spoilt": (1036, 2686, 5385),
    "modules that were never read": (2555, 3969),
    "a lost report as another pack leaves": (1524, 4526),
    "a prediction at the link's very limit": (3266,),
    "two refused switches in one pack": (8984,),
    "a stuck switch that gets a sound link sensor rejected": (2669, 11739),
}


@pytest.mark.parametrize("kind", HARD)
def test_a_hard_sequence_breaks_no_limit(kind):
    assert [seed for seed in HARD[kind] if campaign.Trial(seed).run().broken] == []


@pytest.mark.parametrize("seed", [2, 753])
def test_the_others_do_not_move_the_link_away_from_a_silent_pack(seed):
    verdict = campaign.Trial(seed).run()
    assert verdict.waived and not verdict.excused and not verdict.broken


def test_a_switch_that_no_command_has_reached_cannot_be_told_from_a_sound_one():
    """Commands to its pack are lost up to period 35, and without the fault the readings are the same."""
    faulty, sound = campaign.Trial(9840), campaign.Trial(9840)
    coming = sound.link._coming
    coming[:] = [fault for fault in coming if fault.event.kind != "switch_refused"]
    faulty.run(), sound.run()
    same = [
        pickle.dumps(one[0]) == pickle.dumps(other[0])
        for one, other in zip(faulty.rows, sound.rows, strict=True)
    ]
    assert same.index(False) == np.argmax(campaign.History(faulty).stuck.any((1, 2))) > 35


def test_without_the_guard_limits_are_broken(monkeypatch):
    def accept(self, plan, *stages):
        for own, planned in zip(self.command, plan, strict=True):
            own[:] = planned
        return self.command

    monkeypatch.setattr(Guard, "first_safe", accept)
    broken = {name for seed in range(30) for _, name in campaign.Trial(seed).run().broken}
    assert "surge" in broken


@pytest.mark.parametrize(
    ("spoil", "name"),
    [
        (lambda decision: [config.fill(1) for config in decision.configs], "link voltage"),
        (lambda decision: decision.configs[0].fill(0), "current"),
        (lambda decision: decision.configs[0].fill(0), "cell voltage"),
        (lambda decision: decision.configs[0].fill(2), "no such state"),
        (lambda decision: decision.target_currents_a.fill(float("nan")), "not finite"),
    ],
)
def test_the_judge_sees_a_spoilt_command(spoil, name):
    trial = campaign.Trial(0)
    trial.events = []
    trial.run()
    for _, decision, *_ in trial.rows:
        spoil(decision)
    assert name in {broken for _, broken in trial.judge().broken}
