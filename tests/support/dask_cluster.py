"""A Dask scheduler and workers on loopback, started as a user would start them."""

import contextlib
import json
import subprocess
import sys
import time

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextlib.contextmanager
def dask_cluster(folder, workers=2):
    """Yields the scheduler's address, and the workers' processes. They work in `folder`."""
    processes = []

    def start(command, *options):
        arguments = [sys.executable, "-m", f"distributed.cli.dask_{command}", *options, *LOOPBACK]
        with (folder / f"{command}-{len(processes)}.log").open("w") as log:
            processes.append(subprocess.Popen(arguments, cwd=folder, stdout=log, stderr=log))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(workers):
            start("worker", "--scheduler-file", "scheduler.json", "--nthreads", "1", "--no-nanny")
        address = None
        while address is None:
            assert processes[0].poll() is None, (folder / "scheduler-0.log").read_text()
            time.sleep(0.05)
            with contextlib.suppress(OSError, ValueError):
                address = json.loads((folder / "scheduler.json").read_text())["address"]
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
