"""Bundles, stages and programs; and that a compiled run decides bit for bit as a user's own loop does."""

import copy
import dataclasses

import numpy as np
import pytest

from multipack.models.compiled.bundle import Bundle
from multipack.models.compiled.stage import Program, in_python, stage
from multipack.scenarios import Scenario, run
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor import Supervisor
from tests.support.faulty import scenario


class Counter(Bundle):
    counts: np.ndarray
    step: float
    is_on: bool


class Pair(Bundle):
    counter: Counter
    table: np.ndarray


@stage
def count(pair, other):
    """Returns whether the count is a multiple of 3."""
    pair.counter.counts[0] += pair.counter.step * pair.counter.is_on
    other.counts[0] += pair.table[1, 2]
    return pair.counter.counts[0] % 3 == 0


def bundles():
    table = np.arange(12.0).reshape(3, 4).T  # not contiguous
    return Pair(Counter(np.zeros(1), 1.0, True), table), Counter(np.zeros(1), 0.0, False)


def test_a_program_does_what_the_function_that_it_recorded_does():
    def logged(repeat):
        (pair, other), log = bundles(), []

        def period():
            in_python(lambda: log.append(("before", pair.counter.counts[0])))()
            count.then(lambda: log.append(("third", other.counts[0])))(pair, other)
            count(pair, other)

        repeat(period)
        return log, pair.counter.counts[0], other.counts[0]

    by_hand = logged(lambda period: [period() for _ in range(5)])
    assert by_hand == logged(lambda period: Program(period).run(5))
    assert by_hand[1:] == (10, 90) and ("third", 27) in by_hand[0]


def test_an_exception_ends_a_program_and_the_next_run_starts_at_the_top():
    pair, other = bundles()
    program = Program(lambda: [count.then(lambda: 1 / 0)(pair, other)])
    with pytest.raises(ZeroDivisionError):
        program.run(100)
    assert pair.counter.counts[0] == 3
    program.run(2)
    assert pair.counter.counts[0] == 5


def test_the_copy_of_a_bundle_points_at_its_own_arrays():
    pair, other = bundles()
    count(pair, other)
    copied = copy.deepcopy(pair)
    count(copied, other)
    assert (pair.counter.counts[0], copied.counter.counts[0]) == (1, 2)


def test_a_supervisor_refuses_to_be_copied():
    with pytest.raises(TypeError, match="save_state"):
        copy.deepcopy(Supervisor(Scenario.open("two-packs")))


def own_loop(site, controller):
    """Only `step` is called, on measurements and decisions that pass through Python."""
    loop, period_s, rows = ClosedLoop(site), site.control.period_s, []
    link, plant, supervisor = loop.system.link, loop.system.plant, Supervisor(site, controller=controller)
    count, ahead = round(site.load.duration_s / period_s), 104
    currents_a, powers_w = loop.load.means(np.arange(count + ahead + 1) * period_s)
    setpoint = site.setpoint.setpoint()
    for n in range(count):
        if site.load.preview:
            setpoint = dataclasses.replace(setpoint, preview_a=np.append(0.0, currents_a)[n : n + ahead + 1])
        link.send(supervisor.step(link.read(), setpoint))
        assert plant.advance(currents_a[n], powers_w[n])
        rows.append([plant.link["voltage_v"][0], *plant.branches["current_a"]])
    return np.array(rows), supervisor


def loaded(duration_s, rate_a, **keys):
    random = np.random.default_rng(0)
    steps = [
        {"duration_s": duration_s / 20, "current_a": rate_a * each} for each in random.uniform(-1, 2, 20)
    ]
    return {"steps": steps, "duration_s": duration_s, "at_limit": "ignore", **keys}


@pytest.mark.parametrize(
    ("example", "controller", "overrides"),
    [
        ("two-packs", "mpc", {"load": loaded(25.0, 80.0)}),
        ("two-packs", "threshold", {"load": loaded(5.0, 80.0), "plant.sensors.preset": "field"}),
        ("two-packs", "mpc", {"load": loaded(3.0, 80.0, preview=True)}),
        ("site-rack", "mpc", {"load": loaded(2500.0, 150.0), "plant.sensors.module_age_told": True}),
        ("site-vehicle-modules", "mpc", {"load": loaded(300.0, 30.0), "plant.cells": {}}),
        ("sub-cell", "mpc", {"load": loaded(5.0, 60.0), "events": []}),
    ],
)
def test_a_run_is_bit_for_bit_a_users_own_loop(example, controller, overrides):
    site = Scenario.open(example, overrides)
    loop = ClosedLoop(site, controller)
    result, (rows, supervisor) = loop.run(), own_loop(site, controller)
    columns = ["link_voltage_v", *(f"{pack.name}_current_a" for pack in site.packs)]
    assert result.summary["switches_per_module_s"] > 0
    np.testing.assert_array_equal(result.timeseries[columns], rows)
    for own, compiled in zip(supervisor.state(), loop.system.controller.state(), strict=True):
        np.testing.assert_equal(dataclasses.asdict(own), dataclasses.asdict(compiled))


def test_batches_of_any_size_give_the_same_run():
    site = scenario([{"kind": "module_failed", "time_s": 0.3, "pack": "a", "module": 1}])
    loop = ClosedLoop(site)
    assert list(loop.periods()) == pytest.approx(0.01 * np.arange(1, 101))
    stepped, whole = loop.result(), run(site)
    assert stepped.timeseries.equals(whole.timeseries) and stepped.modules.equals(whole.modules)
    assert stepped.events == whole.events != ()


def test_a_plain_run_calls_python_only_now_and_then():
    assert all(call.stage for call in ClosedLoop(Scenario.open("two-packs")).program.calls)
