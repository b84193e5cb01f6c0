"""The service in lock step, its recordings, and the state that it saves."""

import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from multipack.supervisor import InputError, Setpoint, Supervisor, saved
from multipack.supervisor.hardware import Service, service
from multipack.supervisor.hardware.recording import recorder
from multipack.supervisor.hardware.recording.replay import replay
from tests.support import SAMPLES
from tests.support.racks import GROUPS, Bench, Stepped, scenario

STEPS = [{"current_a": current_a, "duration_s": 0.1} for current_a in (0, 200, -100, 150)]
WORN = {"load": {"steps": STEPS, "repeat": 20}, "plant": {"resistance_growth": 1.6}}


@pytest.fixture(autouse=True)
def _unhurried(monkeypatch):
    monkeypatch.setattr(service, "warm_up", lambda site, recorded: None)
    monkeypatch.setattr(service, "_STOP_S", 60.0)
    monkeypatch.setattr(service.gc, "collect", lambda: None)


def served(site, periods, **options):
    own, bench = Service(site, **options), Bench(site, shadow=options.get("shadow", False))
    asked = [Setpoint(shares=[0.6, 0.4]), Setpoint(voltage_v=700.0, currents_a=[10, -10], preview_a=[0, 5])]
    own.setpoints = lambda _: asked[own.steps > periods / 2]
    return own.run(Stepped(bench, own, periods)), bench


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture
def recorded(tmp_path):
    served(scenario(), 8, record=tmp_path / "run.jsonl")
    return tmp_path / "run.jsonl"


def test_a_run_with_faults_and_a_restored_state_replays_bit_for_bit(tmp_path):
    state, path = tmp_path / "state.json", tmp_path / "run.jsonl"
    served(scenario(**WORN), 45, state=state)
    failed = {"time_s": 0.1, "kind": "module_failed", "pack": "a", "module": 3}
    silent = [{"time_s": 0.3, "kind": "pack_silent", "pack": name, "duration_s": 0.05} for name in "ab"]
    summary, bench = served(scenario(**WORN, events=[failed, *silent]), 60, state=state, record=path)
    assert summary["disable_acknowledged"] and not bench.plant.enabled.any()
    assert summary["faults"] > 0 and summary["missed_reports"] >= 8 and "NaN" in path.read_text()
    outcome = replay(path)
    assert (outcome["steps"], outcome["mismatches"]) == (summary["steps"], 0)

    header, *steps = lines_of(path)
    path.write_text("\n".join(map(json.dumps, [header | {"learned": None}, *steps])))
    assert replay(path)["mismatches"] > 0


def test_a_shadow_records_and_sends_nothing(tmp_path):
    summary, bench = served(scenario(), 20, shadow=True, record=tmp_path / "run.jsonl")
    assert not bench.buses[0].sent and not bench.rack.started
    assert (summary["steps"], summary["missed_reports"], summary["disable_acknowledged"]) == (20, 0, None)
    assert replay(tmp_path / "run.jsonl")["mismatches"] == 0


def test_the_status_is_what_the_packs_report(monkeypatch):
    monkeypatch.setattr(service, "_STOP_S", 0.0)
    site = scenario()
    own, bench = Service(site), Bench(site)
    bench.buses[0].tamper = lambda frame: [] if frame[0] == 0x110 else [frame]  # pack b hears no command
    summary = own.run(Stepped(bench, own, 10))
    assert (summary["disable_acknowledged"], summary["packs"]["b"]) == (False, "on")
    own = Service(site)
    assert own.run(Stepped(bench, own, 40))["status"] == "degraded"


def test_an_exception_disables_the_packs_before_it_goes_on():
    own, bench = Service(scenario()), Bench(scenario())
    own.setpoints = lambda _: Setpoint(voltage_v=720.0 if own.steps < 3 else 9999.0)
    with pytest.raises(InputError, match="9999"):
        own.run(Stepped(bench, own, 100))
    assert set(bench.rack.states().values()) == {"disabled (by command)"}


def test_overruns_count_late_periods_and_those_that_are_skipped(monkeypatch):
    class Clock:
        now_s = 0.0

        def monotonic(self):
            return self.now_s

        def sleep(self, span_s):
            self.now_s += max(span_s, 1e-9)

    def costly(_):
        clock.now_s += {2: 0.012, 5: 0.037}.get(own.steps, 0.002)
        return Setpoint()

    monkeypatch.setattr(service, "time", clock := Clock())
    own, bench = Service(scenario(), shadow=True), Bench(scenario(), shadow=True)
    own.setpoints = costly
    summary = own.run(Stepped(bench, own, 100), duration_s=0.2)
    assert (summary["steps"], summary["overruns"]) == (20 - 3, 2 + 3)


def test_one_changed_bit_is_a_mismatch(recorded):
    lines = lines_of(recorded)
    decision = lines[5]["decision"]
    decision["predicted_voltage_v"] = float(np.nextafter(decision["predicted_voltage_v"], 0))
    recorded.write_text("\n".join(map(json.dumps, lines)))
    outcome = replay(recorded)
    assert outcome["mismatches"] == 1
    assert outcome["first_mismatch"] == {"step": 4, "time_s": 0.04, "fields": ["predicted_voltage_v"]}


def test_a_recording_cut_anywhere_replays_its_whole_lines(recorded):
    text = recorded.read_bytes()
    for end in [*range(text.index(b"\n") + 1, len(text), 1733), len(text)]:
        recorded.write_bytes(text[:end] + bytes(end % 2 * 512))  # a power cut may leave zeros
        outcome = replay(recorded)
        assert (outcome["steps"], outcome["mismatches"]) == (text[:end].count(b"\n") - 1, 0)


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        (b'"kind":"multipack recording"', b'"kind":1', "not a recording"),
        (b'"format":1', b'"format":3', "upgrade"),
        (b'"time_s":0.03,', b'"time_s":\x00', "line 5: damaged"),
        (b'"time_s":0.03,', b'"times":0.03,', "line 5: damaged"),
        (b'"capacitance_f":0.002', b'"capacitance_f":-1', "capacitance_f"),
    ],
)
def test_a_damaged_recording_is_explained(recorded, old, new, told):
    recorded.write_bytes(recorded.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=told):
        replay(recorded)


def test_recording_destroys_no_file(recorded):
    earlier, other = recorded.read_bytes(), recorded.with_name("site.toml")
    served(scenario(), 2, record=recorded)
    assert recorded.with_name("run.1.jsonl").read_bytes() == earlier
    other.write_text("format = 1\n")
    with pytest.raises(InputError, match="not a recording"):
        served(scenario(), 2, record=other)
    assert other.read_text() == "format = 1\n"


def test_a_disk_that_lags_ends_the_recording_and_not_the_control(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_BACKLOG", 0)
    summary, _ = served(scenario(), 5, record=tmp_path / "run.jsonl")
    assert summary["disable_acknowledged"] and "the recording has ended" in summary["notes"][0]


def test_a_recording_tells_its_growth(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_REVIEW_STEPS", 10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=21e9))
    monkeypatch.setattr(recorder, "_FLUSH_S", 600.0)
    summary, _ = served(scenario(), 15, record=str(tmp_path / "run.jsonl"))
    lines = (tmp_path / "run.jsonl").read_bytes().splitlines(keepends=True)
    hourly = sum(map(len, lines[1:])) / len(lines[1:]) * 360_000
    assert (
        f"{hourly / 1e6:.1f} MB an hour; the disk has room for {20e9 / hourly:.1f} hours"
        in summary["notes"][0]
    )


def test_a_recording_ends_whole_before_the_disk_is_full(tmp_path, monkeypatch):
    free = [5e8]
    monkeypatch.setattr(recorder, "_REVIEW_STEPS", 10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free.pop() if free else 4e7))
    summary, _ = served(scenario(), 15, record=tmp_path / "run.jsonl")
    assert summary["disable_acknowledged"] and "nearly full" in summary["notes"][0]
    outcome = replay(tmp_path / "run.jsonl")
    assert outcome["steps"] >= 10 and not outcome["torn"] and not outcome["mismatches"]


def test_the_samples_of_format_1_open():
    assert replay(SAMPLES / "recording-1.jsonl")["steps"] == 7
    learned, damage = saved.load(SAMPLES / "state-1.json")
    assert damage is None and [len(pack.soh) for pack in learned.packs] == [22, 22]
    assert saved.restore(Supervisor(scenario())._loop.estimator, learned) == []


def test_what_was_learned_is_known_at_the_next_start(tmp_path):
    site, path = scenario(**WORN), tmp_path / "state.json"
    first, second, unaided = (Supervisor(site) for _ in range(3))
    Bench(site).run(first, 300)
    saved.save(path, saved.learned_by(first._loop.estimator))
    assert saved.restore(second._loop.estimator, saved.load(path)[0]) == []
    for before, after, afresh in zip(first.state(), second.state(), unaided.state(), strict=True):
        assert np.median(after.resistance_growth) == pytest.approx(1.6, abs=0.1)
        assert (after.soh.tolist(), after.resistance_ohm) == (before.soh.tolist(), before.resistance_ohm)
        # Medians, since a module that was never inserted has learned nothing.
        stds = [np.median(state.resistance_growth_std) for state in (before, after, afresh)]
        assert stds[0] < stds[1] < stds[2] / 2

    rebuilt = scenario(packs=[{"name": "b", "groups": GROUPS}, {"name": "a", "groups": GROUPS[::-1]}])
    assert saved.restore(Supervisor(rebuilt)._loop.estimator, saved.load(path)[0]) == ["a"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: b"",
        lambda text: bytes(len(text)),
        lambda text: b"\xff" + text,
        lambda text: text.replace(b'"soh": [', b'"soh": [NaN, '),
        lambda text: text.replace(b'"soh": [', b'"soh": [1.0, '),
    ],
)
def test_a_damaged_state_is_reported_and_kept(tmp_path, damage):
    path, text = tmp_path / "state.json", damage((SAMPLES / "state-1.json").read_bytes())
    path.write_bytes(text)
    (note,) = Service(scenario(), state=path).notes
    assert "kept as state.damaged.1.json" in note
    assert (tmp_path / "state.damaged.1.json").read_bytes() == text
    assert saved.load(path)[0] is not None


def test_a_later_releases_state_is_left_alone(tmp_path):
    (tmp_path / "state.json").write_text('{"format": 3}')
    with pytest.raises(InputError, match="upgrade"):
        Service(scenario(), state=tmp_path / "state.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"format": 3}']


def test_a_save_that_fails_leaves_the_old_state(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(SAMPLES / "state-1.json", tmp_path))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        saved.save(path, saved.learned_by(Supervisor(scenario())._loop.estimator))
    assert path.read_bytes() == (SAMPLES / "state-1.json").read_bytes()
