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
    from fake_adapters import Clock, SocketCan

    from multipack.supervisor.hardware import link, port

    clock = Clock()
    for module in (link, port):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(SocketCan, "clock", clock)
    return clock
