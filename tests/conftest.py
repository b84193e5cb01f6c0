import sys

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of public measured data, which is no part of the repository."""
    from benchmarks.common import DATA, DATA_HELP

    if not DATA.is_dir():
        pytest.skip(f"needs the measured data. {DATA_HELP}")
    return DATA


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
