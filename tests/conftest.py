import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of measured data. It lies beside the repository and is no part of it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the measured data in ../shared/data")
    return folder


@pytest.fixture
def clock(monkeypatch):
    """A stand-in for the time that the CAN link sees. A port closes an adapter whose failed sends are slow,
    and on the real clock a busy machine would make a fake adapter look like that."""
    from multipack.supervisor.hardware import link, port
    from tests.support.fake_adapters import Clock, SocketCan

    clock = Clock()
    for module in (link, port):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(SocketCan, "clock", clock)
    return clock


@pytest.fixture
def multipack(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder. Returns the exit status, standard output and standard error."""
    from multipack.scenarios import cli

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["multipack", *arguments])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code, *capsys.readouterr()

    return call
