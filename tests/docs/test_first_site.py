"""The tutorial's commands, run in order as its reader would, but on free ports and with an earlier fault."""

import gzip
import json
import re
import shlex
import signal
import socket
import sys
import tempfile
from pathlib import Path

import pytest
import typer.main

from multipack.scenarios.cli import app
from multipack.supervisor import saved
from multipack.supervisor.hardware import socketcan
from tests.support.processes import commands_in, fetch_until, wait_for
from tests.support.tutorial import VIRTUAL_ENVIRONMENT, assert_shown, blocks_of

BLOCKS = {
    language: "".join(text for _, own, text in blocks_of("first-site.md") if own == language)
    for language in ("sh", "toml", "python", "text")
}
SHELL = BLOCKS["sh"].removeprefix(VIRTUAL_ENVIRONMENT).replace("\\\n", " ")
PIP, EMULATE, SERVE, CURL, REPORT, REPLAY, DBC, *IP_LINK, SERVE_REAL = map(shlex.split, SHELL.splitlines())


@pytest.fixture
def systemd(monkeypatch):
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
        own.bind(f"{folder}/notify")
        own.settimeout(120)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{folder}/notify")
        yield own


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_from_a_site_file_to_the_page_and_a_report_with_a_kill_between(
    tmp_path, monkeypatch, capsys, systemd
):
    (tmp_path / "site.toml").write_text(BLOCKS["toml"].replace("time_s = 90", "time_s = 1"))
    monkeypatch.chdir(tmp_path)
    with commands_in(tmp_path) as start:
        emulator, told = start("emulate", *EMULATE[1:-1], "0"), tmp_path / "emulate.out"
        port = re.search(r":(\d+)/inverter", wait_for(emulator, told, lambda text: "/inverter" in text))[1]

        def serving(name):
            process = start(
                name, *(word.replace(EMULATE[-1], port).replace("8080", "0") for word in SERVE[1:])
            )
            text = wait_for(process, tmp_path / f"{name}.err", lambda text: "status: " in text)
            return process, re.search(r"http://127.0.0.1:\d+/", text)[0]

        first, url = serving("first")
        assert systemd.recv(999).startswith(b"READY=1\nWATCHDOG=1\n")
        fetch_until(
            url, lambda page: "Module failed: pack left, module 3" in page and "discharging, 5" in page
        )
        metrics = fetch_until(CURL[1].replace("http://127.0.0.1:8080/", url), lambda text: "heard 1" in text)
        assert 'multipack_fault{kind="module_failed",module="3",pack="left"} 1' in metrics
        wait_for(
            first,
            tmp_path / "learned.json",
            lambda text: max(json.loads(text)["packs"][0]["charge"]["worked_soc"]) > 0,
        )
        first.kill()
        text = wait_for(
            emulator, told, lambda text: text.endswith("the inverter is waiting for the battery\n")
        )
        assert all(
            "(timeout)" in text.rpartition(f"pack {name}: ")[2].splitlines()[0] for name in ("left", "right")
        )
        with pytest.raises(OSError):
            fetch_until(url, lambda page: False)  # the page's process ends with the supervisor
        kept = saved.read(tmp_path / "learned.json")

        second, url = serving("second")
        fetch_until(url, lambda page: "Packs on: 2 of 2" in page and "discharging" in page)
        second.send_signal(signal.SIGINT)
        assert second.wait(600) == 0
        wait_for(emulator, told, lambda text: "stopped by the battery" in text.rpartition("is running")[2])

    header = json.loads(
        gzip.decompress(Path("recording/part-000002-fault.jsonl.gz").read_bytes()).splitlines()[0]
    )
    assert header["learned"]["packs"] == kept.model_dump(mode="json")["packs"]
    for words in (REPORT, REPLAY, DBC[:-2]):
        assert not app(words[1:], standalone_mode=False)
    assert "0 mismatches, in 2 parts" in capsys.readouterr().out
    assert "module failed in pack left, module 3" in Path("report/report.html").read_text("utf-8")


def test_the_supervisor_in_the_readers_own_loop(tmp_path, monkeypatch, capsys):
    (tmp_path / "site.toml").write_text(BLOCKS["toml"], "utf-8")
    monkeypatch.chdir(tmp_path)
    exec(BLOCKS["python"], {})
    assert_shown(BLOCKS["text"], capsys.readouterr().out)


def test_the_commands_for_real_buses_are_those_that_serve_asks_for(monkeypatch):
    assert PIP == ["pip", "install", ".[hardware]"]
    asked = typer.main.get_command(app).commands["serve"].make_context("serve", SERVE_REAL[2:]).params
    monkeypatch.setattr(socketcan, "_describe", lambda name: {"linkinfo": {"info_kind": "can"}})
    for address, words in zip((asked["addresses"], asked["inverter"]), IP_LINK, strict=True):
        remedy = socketcan.check_interface({"channel": address.partition(":")[2], "bitrate": 500_000}, False)
        assert remedy.endswith(shlex.join(words))
