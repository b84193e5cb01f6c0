"""The process that keeps a real-time loop's core from sleeping."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from multipack.supervisor.hardware.awake import has_quota


@pytest.mark.parametrize(
    ("file", "text", "limited"),
    [
        ("a/cpu.max", "50000 100000\n", True),
        ("a/b/cpu.max", "max 100000\n", False),
        ("other/cpu.max", "50000 100000\n", False),
        ("cpu/cpu.cfs_quota_us", "50000\n", True),
        ("cpu/cpu.cfs_quota_us", "-1\n", False),
    ],
)
def test_a_quota_is_found_in_either_version_of_control_groups(file, text, limited, tmp_path):
    (tmp_path / "groups").write_text("0::/a/b\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(text)
    assert has_quota(tmp_path, tmp_path / "groups") == limited


def until(condition):
    end_s = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < end_s
        time.sleep(0.02)


@pytest.mark.skipif(sys.platform != "linux" or has_quota(), reason="it spins only on Linux, with no quota")
def test_the_spinner_yields_to_everything_and_does_not_outlive_a_kill():
    script = """
import sys
from multipack.supervisor.hardware import awake
class Told(awake.subprocess.Popen):
    def __enter__(self):
        print(self.pid, flush=True)
        return self
awake.subprocess.Popen = Told
with awake.core_kept_awake(0.01):
    sys.stdin.read()
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as loop:
        spinner = int(loop.stdout.readline())
        until(lambda: os.sched_getscheduler(spinner) == os.SCHED_IDLE)
        loop.kill()

    def ended():
        try:
            return ") Z " in Path(f"/proc/{spinner}/stat").read_text()
        except OSError:
            return True

    until(ended)
