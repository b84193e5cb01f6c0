"""Keeps the real-time loop's processor core from going to sleep between periods.

An idle core goes into a deep sleep, or on a virtual machine is handed back to the host, and it can then take
longer than a period to wake. The loop cannot simply spin, because it would lose the priority that the
scheduler gives to a task that has slept. So a second process spins on the loop's core, in the scheduling
class that yields to every other task. That process runs this file as a script.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

_LONGEST_PERIOD_S = 0.05  # with a longer period, a slow wake-up does no harm
_PROCESSOR = 36  # the index of the core's number in /proc/PID/stat, counted from after the command's name


@contextlib.contextmanager
def core_kept_awake(period_s: float) -> Iterator[None]:
    """Run the spinning process for the duration of the `with` block.

    This does nothing on systems other than Linux, or under a CPU quota, which the spinning would use up.
    """
    if period_s > _LONGEST_PERIOD_S or sys.platform != "linux" or has_quota():
        yield
        return
    command, null = [sys.executable, "-I", "-S", __file__, str(os.getpid())], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=null, stdout=null, stderr=null, start_new_session=True) as spinner:
        try:
            yield
        finally:
            spinner.kill()


def has_quota(root: Path = Path("/sys/fs/cgroup"), groups: Path = Path("/proc/self/cgroup")) -> bool:
    """Whether this process's control group (version 1 or 2), or any group above it, limits its CPU time."""
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _text(groups).splitlines()]
    folders = {Path(), *own, *(parent for path in own for parent in path.parents)}
    files = [file for f in folders for file in (root / f / "cpu.max", root / "cpu" / f / "cpu.cfs_quota_us")]
    return any(_text(file)[:1].isdigit() for file in files)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _spin(parent: int) -> None:
    """Spin on whichever core the parent process last ran on, until the parent ends."""
    if sys.platform == "linux":
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        # Linux may divide time between sessions first, so lower that priority.
        with contextlib.suppress(OSError):
            Path("/proc/self/autogroup").write_text("19")
        status = Path(f"/proc/{parent}/stat")
        while os.getppid() == parent:
            os.sched_setaffinity(0, {int(status.read_bytes().rpartition(b")")[2].split()[_PROCESSOR])})
            for _ in range(200):
                os.sched_yield()


if __name__ == "__main__":
    _spin(int(sys.argv[1]))
