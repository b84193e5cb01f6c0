"""Compressed recordings, folders of parts and their checkpoints, and the report of a recording."""

import copy
import errno
import gzip
import json
import os
import random
import shutil
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from multipack.scenarios.commands._recorded import result_of
from multipack.scenarios.simulation.parallel import ParallelSystem
from multipack.supervisor import InputError, Setpoint, Supervisor
from multipack.supervisor.hardware.recording import recorder, stores
from multipack.supervisor.hardware.recording.checkpoint import Checkpoints, pieces_of
from multipack.supervisor.hardware.recording.lines import dumps
from multipack.supervisor.hardware.recording.recorder import Recorder
from multipack.supervisor.hardware.recording.replay import replay
from multipack.supervisor.hardware.recording.stores import Folder, parts_in
from tests.support import SAMPLES
from tests.support.racks import GROUPS, Bench, scenario

STEPS = [{"current_a": current_a, "duration_s": 0.13} for current_a in (20, 200, -100, 150)]
FAILED = {"time_s": 0.45, "kind": "module_failed", "pack": "a", "module": 3}
SMALL = {
    "packs": [{"name": name, "groups": [{"modules": 4, "cells": 4}]} for name in "ab"],
    "link": {"voltage_v": 45.0, "max_voltage_v": 60.0},
}


def record(path, periods, cut_every=None, site=None, most_mb=None):
    """A new part begins every so many periods. Returns the bench and the notes."""
    site = site or scenario(load={"steps": STEPS, "repeat": 99}, events=[FAILED])
    bench, supervisor, notes, asked = Bench(site), Supervisor(site), [], Setpoint(shares=[0.6, 0.4])
    own = Recorder(path, supervisor, None, notes.append, most_mb=most_mb or (cut_every and 100.0))
    for period in range(1, periods + 1):
        ((measurement, decision),) = bench.run(supervisor, 1, asked)
        if cut_every and period % cut_every == 0 and period < periods:
            own._part_due_s = 0.0
        own.add(measurement, asked, decision)
    own.close()
    return bench, notes


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts") / "recording"
    return folder, record(folder, 90, cut_every=30)[0]


@pytest.fixture
def folder(recorded, tmp_path):
    return Path(shutil.copytree(recorded[0], tmp_path / "recording"))


@pytest.mark.parametrize(("packs", "preview"), [(2, False), (3, True), (26, False)])
def test_a_supervisor_that_is_given_a_checkpoint_decides_as_the_first_does(packs, preview):
    """Above 24 packs a search goes on over several periods."""
    names = ["a", *(f"p{n}" for n in range(1, packs))]
    site = scenario(
        packs=[{"name": name, "groups": GROUPS} for name in names],
        plant={"sensors": {"preset": "field"}},
        events=[FAILED | {"time_s": 0.1}],
    )
    system, first, chance, copies = ParallelSystem(site, "mpc", 1), Supervisor(site), random.Random(packs), []
    for period in range(90):
        if period % 12 == 0:
            asked = Setpoint(
                chance.uniform(700, 730), preview_a=[0, chance.uniform(-99, 99), 0] if preview else None
            )
        if period % 17 == 1:
            copies.append(other := Supervisor(site))
            other._loop.ask(asked)
            Checkpoints(other._loop).restore(list(pieces_of(Checkpoints(first._loop).take())))
        decision = first.step(measurement := system.link.read(), asked)
        assert {dumps(other.step(measurement, asked)) for other in copies} <= {dumps(decision)}
        system.link.send(decision)
        system.plant.advance(packs * 60 * np.sin(period / 7))


def test_each_part_replays_alone_and_one_with_a_fault_is_named(folder):
    names = sorted(path.name for path in folder.iterdir())
    assert names == ["part-000001.jsonl.gz", "part-000002-fault.jsonl.gz", "part-000003.jsonl.gz"]
    for path, steps in (*((folder / name, 30) for name in names), (folder, 90)):
        outcome = replay(path)
        assert (outcome["steps"], outcome["mismatches"], outcome["torn"]) == (steps, 0, False)


def test_a_checkpoint_of_another_release_gives_way_to_the_saved_state(folder):
    path = folder / "part-000003.jsonl.gz"
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()).replace(b'"layout":"', b'"layout":"x')))
    outcome = replay(folder)
    assert (outcome["steps"], outcome["inexact_parts"], outcome["first_mismatch"]["part"]) == (
        90,
        1,
        path.name,
    )
    soc = result_of(folder).modules.pivot(index="time_s", columns=["pack", "module"], values="soc")
    assert np.abs(soc.iloc[-1] - soc.iloc[58]).max() < 0.02


def test_the_sample_of_format_2_opens():
    assert replay(SAMPLES / "recording-2.jsonl.gz")["steps"] == 5
    for name, steps in (("recording-1.jsonl", 7), ("recording-2.jsonl.gz", 5)):
        assert result_of(SAMPLES / name).summary["steps"] == steps


def test_one_compressed_file_holds_the_plain_ones_steps_in_a_fifth_of_the_room(tmp_path):
    for name in ("run.jsonl", "run.gz", "run.gz"):
        record(tmp_path / name, 60)
    plain, compressed = ((tmp_path / name).read_bytes() for name in ("run.jsonl", "run.gz"))
    assert gzip.decompress(compressed).splitlines()[1:] == plain.splitlines()[1:]
    assert len(compressed) < len(plain) / 5 and replay(tmp_path / "run.1.gz")["mismatches"] == 0


def test_a_part_cut_anywhere_after_its_checkpoint_replays_its_whole_lines(folder):
    path = folder / "part-000002-fault.jsonl.gz"
    data = path.read_bytes()
    for end in [*range(len(data) - 3000, len(data), 331), len(data) - 3]:
        path.write_bytes(data[:end] + bytes(end % 2 * 512))  # a power cut may leave zeros
        text = zlib.decompressobj(31).decompress(data[:end].rstrip(b"\0") if end % 2 else data[:end])
        whole = sum(line.startswith(b'{"measurement"') for line in text.split(b"\n")[:-1])
        outcome = replay(path)
        assert (outcome["steps"], outcome["mismatches"], outcome["torn"]) == (whole, 0, True)


def test_any_damage_is_an_input_error_or_harmless(tmp_path):
    record(tmp_path / "small", 6, cut_every=3, site=scenario(**SMALL))
    path, chance = sorted((tmp_path / "small").iterdir())[-1], random.Random(3)
    data = path.read_bytes()
    odd = [None, "x", -1, 1e308, 10**30, float("nan"), [], [[]], {}, True, [None, None], {"kind": 1}]

    def mutated(node):
        if isinstance(node, dict | list) and node and chance.random() < 0.85:
            keys = [key for key in node if key != "site"] if isinstance(node, dict) else range(len(node))
            key = chance.choice(keys)
            node[key] = mutated(node[key])
            return node
        return copy.deepcopy(chance.choice(odd))

    refused = 0
    for trial in range(150):
        if trial % 5:
            lines = list(map(json.loads, gzip.decompress(data).splitlines()))
            at = chance.randrange(len(lines))
            lines[at] = mutated(lines[at])
            path.write_text("".join(f"{json.dumps(line)}\n" for line in lines))
        else:
            at = chance.randrange(len(data))
            path.write_bytes(
                data[:at] + chance.randbytes(chance.randrange(3)) + data[at + chance.randrange(40) :]
            )
        try:
            result_of(path)
            replay(path)
        except InputError:
            refused += 1
    assert 30 < refused < 150


def test_a_folder_never_passes_its_size_and_keeps_the_parts_around_a_fault_longest(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    chance, faults = random.Random(1), {5}

    def fill(numbers):
        store = Folder(tmp_path, 100_000)
        for number in numbers:
            store.begin(chance.randbytes(500))
            while not store.is_full():
                store.write(chance.randbytes(1000), number in faults)
                assert sum(path.stat().st_size for path in tmp_path.glob("part*")) <= 100_000
        with pytest.raises(InputError, match="another supervisor"):
            Folder(tmp_path, 100_000)
        store.close()
        return [part.number for part in parts_in(tmp_path)]

    fill(range(1, 30))
    kept = fill(range(30, 61))  # after a restart
    assert kept[:3] == [4, 5, 6] and kept[3:] == list(range(kept[3], 61)) and len(kept) > 15
    faults.update(range(61, 99, 3))
    kept = fill(range(61, 104))
    assert kept[-2:] == [102, 103] and kept[:-2] == list(range(kept[0], 99))
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_backlog_pushes_out_no_part_and_a_full_disk_takes_ordinary_ones_only(tmp_path):
    store, chance = Folder(tmp_path, 100_000), random.Random(1)
    for number in range(1, 9):
        store.begin(b"opening")
        store.write(chance.randbytes(5000), number == 3)
    with pytest.raises(OSError, match="do not fit"):
        store.write(chance.randbytes(140_000), False)
    assert len(parts_in(tmp_path)) == 8 and store.give_back(1) and len(parts_in(tmp_path)) == 7
    assert not store.give_back(1e9) and [part.number for part in parts_in(tmp_path)] == [2, 3, 4, 7, 8]
    store.close()


def test_a_disk_that_is_full_at_the_start_is_a_gap_and_no_error(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left on device); the recording has a gap" in record(tmp_path, 3, most_mb=9.0)[1][0]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe_gets_plain_lines_whatever_the_disk_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_REVIEW_STEPS", 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        text = pool.submit(pipe.read_text)
        assert record(pipe, 9)[1] == [] and len(text.result().splitlines()) == 10


def test_a_recorder_cuts_its_own_parts_and_goes_on_after_the_disk_has_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_FLUSH_S", 0.001)
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    monkeypatch.setattr(stores, "_LARGEST_PART_BYTES", 1)
    append, writes = Folder._append, iter(range(10**9))

    def failing_once(own, data, durable=False):
        # A part's end mark is durable, and losing it leaves no gap. The second write of steps always comes
        # before the third part, however the threads take turns.
        if not durable and next(writes) == 1:
            append(own, data[: len(data) // 2])
            raise OSError(errno.EIO, "Input/output error")
        append(own, data, durable)

    monkeypatch.setattr(Folder, "_append", failing_once)
    site, notes, end_s = scenario(**SMALL), [], time.monotonic() + 120
    bench, supervisor = Bench(site), Supervisor(site)
    own = Recorder(tmp_path, supervisor, None, notes.append, most_mb=9.0)
    while len(parts_in(tmp_path)) < 3 and time.monotonic() < end_s:
        ((measurement, decision),) = bench.run(supervisor, 1, asked := Setpoint())
        own.add(measurement, asked, decision)
    own.close()
    outcome = replay(tmp_path)
    assert (outcome["parts"], outcome["mismatches"], outcome["torn"]) == (3, 0, True)
    assert "the recording has a gap" in notes[0]


def test_the_report_agrees_with_the_plant(recorded):
    folder, bench = recorded
    result = result_of(folder)
    summary, series = result.summary, result.timeseries
    assert (summary["steps"], summary["faults"], summary["mismatches"]) == (90, 1, 0)
    assert summary["energy_out_wh"] == pytest.approx(bench.rack.summary()["energy_out_wh"], rel=0.05)
    assert series["a_current_a"].iloc[-1] + series["b_current_a"].iloc[-1] == pytest.approx(-100, abs=2)
    assert [(event.kind, event.pack, event.module) for event in result.events] == [("module_failed", "a", 3)]
    last = result.modules.tail(44)
    assert last["soc"].to_numpy() == pytest.approx(bench.plant.circuits["soc"], abs=0.03)


def test_the_report_places_parts_by_the_clock_and_keeps_what_is_whole(folder):
    second, third = folder / "part-000002-fault.jsonl.gz", folder / "part-000003.jsonl.gz"
    first = json.loads(gzip.decompress((folder / "part-000001.jsonl.gz").read_bytes()).splitlines()[0])
    header, rest = gzip.decompress(third.read_bytes()).split(b"\n", 1)
    later = json.dumps(json.loads(header) | {"unix_s": first["unix_s"] + 3600})
    third.write_bytes(gzip.compress(later.encode() + b"\n" + rest))
    second.write_bytes(b"not a recording")
    result = result_of(folder)
    assert result.summary["steps"] == 60 and result.summary["duration_s"] == pytest.approx(3600.3, abs=0.02)
    assert second.name in result.summary["notes"][0] and result.timeseries["link_voltage_v"].isna().sum() == 1
    assert abs(result.summary["energy_out_wh"]) < 30
