"""`serve` against `emulate`, as two processes: overruns, memory, and tracking beside the in-process run.

    python benchmarks/realtime.py [SCENARIO] [--duration-s 600]

Both tracking errors are on the plant's truth. It needs `ps`, and exits with 1 if a target is missed.
"""

import argparse
import contextlib
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from multipack.scenarios.runner import run
from multipack.supervisor.hardware.recording.replay import replay

MULTIPACK = [sys.executable, "-m", "multipack.scenarios.cli"]
REPEATS = 1000  # of the load, so that it outlasts the run
MOST_OVERRUNS, MOST_ERROR_RATIO, MOST_GROWTH_MB = 0.001, 1.5, 5.0


def resident_mb(process: subprocess.Popen[str]) -> float:
    listed = subprocess.run(["ps", "-o", "rss=", "-p", str(process.pid)], capture_output=True, text=True)
    return int(listed.stdout.strip() or 0) / 1024


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def stolen_s() -> float:
    """The time for which a virtual machine's host has withheld its cores. NaN where that is not told."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")
    return math.nan


def two_processes(scenario: str, duration_s: float, folder: Path) -> tuple[dict, dict, dict]:
    """The two summaries, and each process's memory after a tenth and after nine tenths of the run."""
    record = folder / "run.jsonl"
    command = [*MULTIPACK, "emulate", scenario, "--out", str(folder), "--set", f"load.repeat={REPEATS}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulate:
        try:
            assert emulate.stdout is not None
            address = emulate.stdout.readline().removeprefix("can: ").strip()
            command = [
                *MULTIPACK,
                "serve",
                scenario,
                "--can",
                address,
                "--duration-s",
                str(duration_s),
                "--json",
            ]
            command += ["--record", str(record), "--state", str(folder / "state.json"), "--sunspec", "0"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as serve:
                while not record.exists() and serve.poll() is None:
                    time.sleep(0.2)
                if serve.poll() is not None:
                    sys.exit("serve did not start")
                memory_mb: dict[str, list[float]] = {"serve": [], "emulate": []}
                for share in (0.1, 0.8):
                    time.sleep(share * duration_s)
                    memory_mb["serve"].append(resident_mb(serve))
                    memory_mb["emulate"].append(resident_mb(emulate))
                served = json.loads(serve.communicate()[0])
        finally:
            emulate.terminate()
    return served, json.loads((folder / "summary.json").read_text()), memory_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="two-packs")
    parser.add_argument("--duration-s", type=float, default=600.0)
    options = parser.parse_args()
    overrides = {"load.duration_s": options.duration_s, "load.repeat": REPEATS}
    in_process = run(options.scenario, overrides=overrides).summary
    with tempfile.TemporaryDirectory() as name:
        stolen = -stolen_s()
        served, emulated, memory_mb = two_processes(options.scenario, options.duration_s, Path(name))
        stolen += stolen_s()
        replayed = replay(Path(name, "run.jsonl"))

    share = served["overruns"] / served["steps"]
    checks = {
        f"overruns: {served['overruns']} in {served['steps']} steps, {share:.3%}": share < MOST_OVERRUNS,
        f"replay: {replayed['mismatches']} mismatches in {replayed['steps']} steps": not replayed[
            "mismatches"
        ],
        f"periods beyond a limit: {emulated['limit_violations']}": not emulated["limit_violations"],
    }
    for key in ("voltage_rms_error_v", "current_rms_error_a"):
        if emulated[key] is not None:
            ratio = emulated[key] / in_process[key]
            line = f"{key}: {emulated[key]:.3f}, in process {in_process[key]:.3f}, ratio {ratio:.2f}"
            checks[line] = ratio <= MOST_ERROR_RATIO
    for process, (early_mb, late_mb) in memory_mb.items():
        checks[f"memory of {process}: {early_mb:.1f} MB, then {late_mb:.1f} MB"] = (
            late_mb - early_mb < MOST_GROWTH_MB
        )
    for line, met in checks.items():
        print("ok    " if met else "MISSED", line)
    mean_ms, most_ms = 1e3 * served["cycle_mean_s"], 1e3 * served["cycle_max_s"]
    print(f"read, step and send: {mean_ms:.2f} ms, at most {most_ms:.1f} ms")
    print(f"missed reports: {served['missed_reports']}; faults: {served['faults']}")
    print(f"withheld by the host: {stolen:.1f} s of processor time")
    print(f"both, with start and spinning: {children_cpu_s() / options.duration_s:.0%} of one core")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
