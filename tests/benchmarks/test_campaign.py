"""A sample of the fault campaign, and proof that its judge can fail."""

import pytest

from benchmarks import campaign
from benchmarks.sequences import KINDS, NO_FAULT, ROWS, run_sequence
from multipack.models.compiled.stage import in_python
from multipack.supervisor.guard import Guard


@pytest.mark.parametrize("kind", KINDS)
def test_a_single_fault_keeps_no_limit_passed_for_longer_than_the_table_allows(kind):
    outcomes = [run_sequence(seed, kind) for seed in range(ROWS.index(kind), 3 * len(ROWS), len(ROWS))]
    assert [outcome for outcome in outcomes if campaign.is_too_long(outcome)] == []


@pytest.mark.parametrize("kind", [NO_FAULT, *(kind for kind in KINDS if kind.startswith("one wrong"))])
def test_no_fault_and_one_wrong_sample_pass_no_limit_and_disable_no_pack(kind):
    for seed in range(100, 104):
        outcome = run_sequence(seed, kind)
        assert not outcome.periods_beyond and not outcome.healthy_pack_off, outcome
        assert kind != NO_FAULT or outcome.events == ()


def test_the_campaign_fails_a_controller_that_inserts_every_module(monkeypatch):
    @in_python
    def insert_all(plan, command):
        for own, planned in zip(command, plan, strict=True):
            own[:] = planned
        command.states[:] = 1

    def spoil(self, plan, *others):
        insert_all(plan, self.command)
        return self.command

    monkeypatch.setattr(Guard, "first_safe", spoil)
    outcomes = [run_sequence(seed, NO_FAULT) for seed in range(4)]
    assert any(outcome.periods_beyond and campaign.is_too_long(outcome) for outcome in outcomes)
