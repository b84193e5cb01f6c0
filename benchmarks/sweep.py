"""Time a sweep of 100 runs in one process, on two cores, and on a Dask cluster that loses a worker.

    python -m benchmarks.sweep [REPEATS]

Each time covers the whole command, with its start-up and its report. REPEATS sets the length of a run in half
minutes, and is 8 by default. The exit status is 1 if the three sweeps' rows differ.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.dask_cluster import dask_cluster

HERE = Path(__file__).resolve().parent
SWEEP = (sys.executable, "-m", "multipack.scenarios.cli", "sweep", HERE / "three-lfp-packs.toml")
KILLED_AFTER = 30  # runs


def timed_sweep(*options: str, victim: "subprocess.Popen[bytes] | None" = None) -> tuple[float, str]:
    """The seconds that it took, and results.csv."""
    with tempfile.TemporaryDirectory() as folder:
        began, journal = time.perf_counter(), Path(folder, "runs.jsonl")
        with subprocess.Popen([*SWEEP, "--out", folder, *options], stdout=subprocess.DEVNULL) as sweep:
            while victim and victim.poll() is None and sweep.poll() is None:
                time.sleep(0.05)
                if journal.exists() and journal.read_bytes().count(b"\n") >= KILLED_AFTER:
                    victim.kill()
        return time.perf_counter() - began, Path(folder, "results.csv").read_text(encoding="utf-8")


def main(repeats: str = "8") -> None:
    vary = ("--vary", "control.switching_weight=0.5,2", "--samples", "50", "--set", f"load.repeat={repeats}")
    timed_sweep("--samples", "1", "--workers", "1")  # compiles the kernels
    one_s, one = timed_sweep(*vary, "--workers", "1")
    print(f"one process: {one_s:.1f} s, {one.count('load finished')} runs finished")
    two_s, two = timed_sweep(*vary, "--workers", "2")
    print(f"two cores:   {two_s:.1f} s, {one_s / two_s:.2f} times as fast, same rows: {two == one}")
    with tempfile.TemporaryDirectory() as folder, dask_cluster(Path(folder)) as (address, workers):
        dask_s, dask = timed_sweep(*vary, "--scheduler", address, victim=workers[0])
        print(
            f"Dask:        {dask_s:.1f} s, worker killed: {bool(workers[0].poll())}, same rows: {dask == one}"
        )
    sys.exit(not one == two == dask)


if __name__ == "__main__":
    main(*sys.argv[1:])
