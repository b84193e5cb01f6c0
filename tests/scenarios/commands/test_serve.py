"""`serve` and `emulate` as processes. Periods are long, and each step waits for the last, not for a time."""

import configparser
import json
import signal
import socket
import subprocess
import sys
import threading

import pytest
import typer.main
from typer.testing import CliRunner

from multipack.scenarios.cli import app
from multipack.scenarios.commands._live import view
from multipack.supervisor import InputError, Setpoint, saved
from multipack.supervisor.hardware import Service
from multipack.supervisor.hardware.recording.replay import replay
from multipack.supervisor.hardware.systemd import watchdog_warning
from multipack.supervisor.hardware.warm import period_warning
from tests.support import ROOT
from tests.support.processes import commands_in, wait_for
from tests.support.racks import Bench, Stepped, scenario

SERVE = ["serve", "two-packs", "--can", "virtual:0"]
SITE = """
cells.nmc = { capacity_ah = 100.0, r0_ohm = 0.0005 }
link = { voltage_v = 720.0, max_voltage_v = 770.0 }
control.period_s = 0.05
can.buses = 2
setpoint.shares = [0.6, 0.4]
load.steps = [{ duration_s = 3600, current_a = 80 }]
""" + "".join(
    f'[[packs]]\nname = "{name}"\n'
    "groups = [{ modules = 13, cells = 15 }, { modules = 3, cells = 6 }, { modules = 6, cells = 4 }]\n"
    for name in "ab"
)


@pytest.fixture
def start(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    with commands_in(tmp_path) as start:
        yield start


def latest(text, start):
    """What the last line with `start` in it says."""
    return text.rpartition(start)[2].partition("\n")[0]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_sigterm_stops_cleanly_and_the_emulator_may_be_killed(start, tmp_path):
    """The tutorial's test kills the supervisor."""
    emulator, told = start("emulate", "emulate", "site.toml", "--port", "0"), tmp_path / "emulate.out"
    first = wait_for(emulator, told, lambda text: "\n" in text).splitlines()[0]
    assert first.startswith("can: socketcand:127.0.0.1:")
    record = tmp_path / "run.jsonl"

    def serving(name):
        record.unlink(missing_ok=True)
        files = ("--record", "run.jsonl", "--state", "state.json")
        process = start(name, "serve", "site.toml", "--can", first.removeprefix("can: "), "--json", *files)
        wait_for(process, record, lambda text: text.count('"enabled":true,"bad') > 40)
        return process

    def ended(process, name):
        process.send_signal(signal.SIGTERM)
        return process.wait(600), json.loads((tmp_path / f"{name}.out").read_text())

    status, summary = ended(serving("stopped"), "stopped")
    assert (status, summary["disable_acknowledged"], summary["end_reason"]) == (0, True, "stopped")
    assert summary["voltage_rms_error_v"] < 20 and summary["current_rms_error_a"] < 20
    outcome = json.loads(CliRunner().invoke(app, ["replay", str(record), "--json"]).stdout)
    assert (outcome["steps"], outcome["mismatches"]) == (summary["steps"], 0)
    assert saved.load(tmp_path / "state.json")[0] is not None

    orphan = serving("orphan")
    emulator.kill()
    wait_for(
        orphan,
        record,
        lambda text: (
            '"enabled":[false,false]' in text.splitlines()[-2]
            and '"packs":[null,null]' in text.splitlines()[-2]
        ),
    )
    wait_for(orphan, tmp_path / "orphan.err", lambda text: latest(text, "status: ") == "lost")
    status, summary = ended(orphan, "orphan")
    assert (status, summary["status"], summary["disable_acknowledged"]) == (1, "lost", False)
    assert replay(record)["mismatches"] == 0


def test_nothing_compiles_after_the_warm_up():
    script = """
import gc
from tests.support import racks
from numba.core.dispatcher import Dispatcher
from multipack.supervisor import Setpoint, Supervisor
from multipack.supervisor.hardware.warm import warm_up
kernels = lambda: [own for own in gc.get_objects() if isinstance(own, Dispatcher)]
count = lambda: sum(len(own.signatures) for own in kernels() if "scenarios" not in own.__module__)
failed = {"time_s": 0.3, "kind": "module_failed", "pack": "a", "module": 0}
site = racks.scenario(events=[failed, {"time_s": 0.6, "kind": "pack_silent", "pack": "b"}])
bench = racks.Bench(site)
warm_up(site)
supervisor, before = Supervisor(site), count()
bench.run(supervisor, 150)
bench.ticks += 1000
bench.run(supervisor, 20, Setpoint(voltage_v=600.0, currents_a=[0, 0], preview_a=[0, 9]))
bench.run(supervisor, 5, Setpoint(enabled=False))
supervisor.state()
print(before, count())
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    before, after = map(int, done.stdout.split() or pytest.fail(done.stderr))
    assert 0 < before == after


def test_the_live_view_shows_what_the_packs_report():
    failed = {"time_s": 0.0, "kind": "module_failed", "pack": "b", "module": 2}
    site, snapshots = scenario(control={"period_s": 0.02}, events=[failed]), []
    service, bench = Service(site), Bench(site)
    service.listeners.append(snapshots.append)
    service.run(Stepped(bench, service, 3))
    first, last = (view(snapshot, shadow=False).splitlines() for snapshot in (snapshots[0], snapshots[-1]))
    assert first[2].startswith("a on") and first[2].count("█") == sum(snapshots[0].packs[0].reading.config)
    assert last[0].startswith("OFF") and last[3].startswith("b off")
    assert [n for n, mark in enumerate(last[3].split()[-1]) if mark == "X"] == [2] and "X" not in last[2]


def test_a_listener_that_hangs_holds_up_neither_the_loop_nor_the_saving_nor_another(tmp_path, monkeypatch):
    monkeypatch.setattr("multipack.supervisor.hardware.service._FIRST_SAVE_S", 0.02)
    state, seen, release = tmp_path / "state.json", [], threading.Event()
    service, bench = Service(scenario(), state=state), Bench(scenario())
    service.listeners += [lambda _: release.wait(), seen.append]
    state.unlink()

    def asked(_):
        if seen and state.exists():
            release.set()
            service.stop()
        return Setpoint()

    service.setpoints = asked
    service.run(Stepped(bench, service, 6000))
    assert release.is_set()


def test_a_watchdog_that_is_too_short_for_the_period_is_warned_of(monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "5000000")
    assert watchdog_warning(0.01) is None
    assert watchdog_warning(10.0).endswith("raise WatchdogSec to at least 20")


def test_the_units_command_is_one_of_serves():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string((ROOT / "docs" / "multipack.service").read_text().replace("\\\n", " "))
    _, name, *arguments = unit["Service"]["ExecStart"].split()
    assert typer.main.get_command(app).commands[name].make_context(name, arguments).params["record_max_mb"]
    assert unit["Service"]["Type"] == "notify" and int(unit["Service"]["WatchdogSec"]) > 2 * 10


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["serve", "two-pack", "--can", "virtual:0"], "did you mean 'two-packs'"),
        (["serve", "two-packs", "--can", "virtual:0", "--duration-s", "nan"], "above 0"),
        (["serve", "two-packs", "--can", "virtual:0", "--record", "x", "--state", "x"], "the same file"),
        (["serve", "two-packs", "--can", "virtual:0", "--sunspec-writable"], "add --sunspec"),
        (["serve", "two-packs", "--can", "virtual:0", "--sunspec", "modbus"], "HOST:PORT"),
        (["serve", "two-packs", "--can", "virtual:0", "--set", "setpoint.shares=[1]"], "two-packs: setpoint"),
        (["serve", "two-packs", "--can", "virtual:0", "--set", "can.bitrate_hz=125000"], "216% full"),
        ([*SERVE, "--http", "web"], "--http web: expected PORT or HOST:PORT"),
        ([*SERVE, "--record-max-mb", "50"], "add --record"),
        ([*SERVE, "--record", "x", "--record-max-mb", "1"], "give at least 3"),
        ([*SERVE, "--inverter", "virtual:1"], "there is no .can.inverter"),
        ([*SERVE, "--set", "can.inverter.protocol=pylontech-hv"], "give its bus with --inverter"),
        (
            [*SERVE, "--set", "can.inverter.protocol=pylontech-hv", "--inverter", "virtual:0"],
            "a bus of its own",
        ),
        (["emulate", "two-packs", "--set", "can.inverter.protocol=pylontech-lv"], "at most 327.67 V"),
        (["report", "no-such-recording"], "cannot be read"),
        (["emulate", "two-packs", "--set", "control.period_s=0.001"], "270% full"),
        (["dbc", "two-packs", "--bus", "1"], "can.buses = 1"),
        (["replay", "no-such-recording"], "cannot be read"),
    ],
)
def test_bad_input_is_explained(arguments, told):
    with pytest.raises(InputError, match=told):
        CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_a_port_that_is_taken_or_closed_is_explained():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        port = own.getsockname()[1]
        with pytest.raises(InputError, match="cannot be opened"):
            arguments = ["serve", "two-packs", "--can", f"socketcand:127.0.0.1:{port}/can0"]
            CliRunner().invoke(app, arguments, catch_exceptions=False)
        own.listen()
        with pytest.raises(InputError, match="choose another"):
            CliRunner().invoke(app, ["emulate", "two-packs", "--port", str(port)], catch_exceptions=False)
        with pytest.raises(InputError, match=r"in use.*choose a free port"):
            CliRunner().invoke(app, [*SERVE, "--http", str(port)], catch_exceptions=False)


def test_a_period_that_cannot_be_kept_is_named_with_one_that_can():
    assert period_warning(0.01, 0.002, 0.006) is None
    warning = period_warning(0.01, 0.004, 0.008)
    assert "cannot keep the period of 10 ms" in warning and warning.endswith("control.period_s to 0.02")


def test_serve_says_that_it_is_too_slow_before_it_opens_the_bus(monkeypatch, capsys):
    monkeypatch.setattr("multipack.supervisor.hardware.rehearsal._WITH_THE_DRIVER", 1e6)
    with socket.socket() as own, pytest.raises(InputError, match="cannot be opened"):
        own.bind(("127.0.0.1", 0))
        address = f"socketcand:127.0.0.1:{own.getsockname()[1]}/can0"
        app(["serve", "two-packs", "--can", address], standalone_mode=False)
    assert "warning: this computer cannot keep the period of 10 ms" in capsys.readouterr().err
