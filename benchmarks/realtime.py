"""Run `serve` against `emulate` as two processes, and measure overruns, memory and tracking errors.

    python -m benchmarks.realtime [SCENARIO] [--duration-s 600] [--clients N]

With `--clients`, that many clients of the status page alternately connect for 10 s and stay away for 10 s, so
that one run gives the overruns with and without them. Each client asks for the page or the metrics ten times
a second, except for one client, which never reads its answer.

The tracking errors are compared with those of the same scenario simulated in one process. Both come from the
plant's true values. The benchmark needs the program `ps`. The exit status is 1 if it misses a goal.
"""

import argparse
import contextlib
import gzip
import json
import math
import os
import resource
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from pathlib import Path

from multipack.scenarios.runner import run
from multipack.supervisor.hardware.recording.replay import replay

MULTIPACK = [sys.executable, "-m", "multipack.scenarios.cli"]
TURN_S = 10.0
REPEATS = 1000  # of the load, so that it outlasts the run
MOST_OVERRUNS, MOST_ERROR_RATIO, MOST_GROWTH_MB = 0.001, 1.5, 5.0


def resident_mb(process: subprocess.Popen[str]) -> float:
    listed = subprocess.run(["ps", "-o", "rss=", "-p", str(process.pid)], capture_output=True, text=True)
    return int(listed.stdout.strip() or 0) / 1024


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def stolen_s() -> float:
    """The time for which a virtual machine's host has withheld its cores, or NaN if it is unknown."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")
    return math.nan


def fetch(port: int, path: str) -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as answer:
        return answer.read().decode()


def overruns_in_a_turn(port: int, clients: int) -> int:
    def overruns() -> int:
        return int(float(fetch(port, "/metrics").partition("\nmultipack_overruns_total ")[2].split()[0]))

    def ask(path: str) -> None:
        os.nice(19)  # on Linux, of this thread alone: real clients would be on other computers
        while time.monotonic() < end_s:
            fetch(port, path)
            time.sleep(0.1)

    before, end_s = overruns(), time.monotonic() + TURN_S
    threads = [threading.Thread(target=ask, args=(("/", "/metrics")[n % 2],)) for n in range(clients - 1)]
    with socket.socket() as stalled:
        if clients:
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            stalled.connect(("127.0.0.1", port))
            stalled.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        for thread in threads:
            thread.start()
        time.sleep(TURN_S)
        for thread in threads:
            thread.join()
    return overruns() - before


def two_processes(scenario: str, duration_s: float, clients: int, folder: Path) -> tuple[dict, dict, dict]:
    """The two summaries, and each process's memory after a tenth and after nine tenths of the run."""
    record = folder / "recording"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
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
            command += ["--record-max-mb", "100", "--http", str(port)]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as serve:
                while not record.exists() and serve.poll() is None:
                    time.sleep(0.2)
                if serve.poll() is not None:
                    sys.exit("serve did not start")
                memory_mb: dict[str, list[float]] = {"serve": [], "emulate": []}
                turns: dict[int, list[int]] = {0: [], clients: []}
                for share in (0.1, 0.8):
                    end_s = time.monotonic() + share * duration_s
                    while clients and share > 0.5 and time.monotonic() + 2.1 * TURN_S < end_s:
                        for count, counted in turns.items():
                            counted.append(overruns_in_a_turn(port, count))
                    time.sleep(max(end_s - time.monotonic(), 0.0))
                    memory_mb["serve"].append(resident_mb(serve))
                    memory_mb["emulate"].append(resident_mb(emulate))
                served = json.loads(serve.communicate()[0]) | {"turns": turns if clients else {}}
        finally:
            emulate.terminate()
    return served, json.loads((folder / "summary.json").read_text()), memory_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="two-packs")
    parser.add_argument("--duration-s", type=float, default=600.0)
    parser.add_argument("--clients", type=int, default=0)
    options = parser.parse_args()
    overrides = {"load.duration_s": options.duration_s, "load.repeat": REPEATS}
    in_process = run(options.scenario, overrides=overrides).summary
    with tempfile.TemporaryDirectory() as name:
        stolen = -stolen_s()
        served, emulated, memory_mb = two_processes(
            options.scenario, options.duration_s, options.clients, Path(name)
        )
        stolen += stolen_s()
        replayed, parts = replay(Path(name, "recording")), list(Path(name, "recording").iterdir())
        sizes = (
            sum(part.stat().st_size for part in parts),
            sum(len(gzip.decompress(part.read_bytes())) for part in parts),
        )

    share = served["overruns"] / served["steps"]
    checks = {
        f"overruns: {served['overruns']} in {served['steps']} steps, {share:.3%}": share < MOST_OVERRUNS,
        f"replay: {replayed['mismatches']} mismatches in {replayed['steps']} steps": not replayed[
            "mismatches"
        ],
        f"breaches: {emulated['limit_violations']}": not emulated["limit_violations"],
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
    for count, counted in served["turns"].items():
        print(f"overruns with {count} clients: {sum(counted)}, in turns of {TURN_S:g} s: {counted}")
    hourly_mb = [
        size * served["steps"] / replayed["steps"] / served["duration_s"] * 3600 / 1e6 for size in sizes
    ]
    print(f"recording: {len(parts)} parts, {hourly_mb[0]:.0f} MB an hour; unpacked, {hourly_mb[1]:.0f}")
    print(f"withheld by the host: {stolen:.1f} s of processor time")
    print(f"CPU of both processes, with spinning: {children_cpu_s() / options.duration_s:.0%} of one core")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
