"""Speed up a first run by compiling a program's loop stages in several processes.

Every process goes through the same list of stages, and claims a stage by creating a folder for it. The
machine code reaches the main process through numba's cache on disk. If a stage is missing from the cache, the
program compiles it when it runs.
"""

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ...models.compiled.kernel import is_cached, quick_compiling
from ...models.compiled.stage import Program

# The slowest stage takes about a quarter of the total time, so more processes would not finish sooner.
_MOST_PROCESSES = 4
_JOBS = "jobs.pickle"


def compile_on_all_cores(program: Program) -> None:
    jobs = [
        (call.stage.__module__, call.stage.compiled.__name__, call.signature)
        for call in program.calls
        if call.stage and not is_cached(call.stage.compiled)
    ]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    helpers = min(cores, _MOST_PROCESSES, len(jobs)) - 1
    if helpers < 1:
        return
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="multipack-")))
        (folder / _JOBS).write_bytes(pickle.dumps(jobs))
        command, processes = [sys.executable, "-P", "-m", __name__, str(folder)], []
        for _ in range(helpers):
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        _compile_untaken(folder, jobs)
        for process in processes:
            process.wait()


def _compile_untaken(folder: Path, jobs: list[tuple[str, str, tuple[Any, ...]]]) -> None:
    """Compile each stage that no other process has claimed."""
    with quick_compiling():
        for number, (module, name, signature) in enumerate(jobs):
            try:
                (folder / str(number)).mkdir()
            except FileExistsError:
                continue
            getattr(importlib.import_module(module), name).compiled.compile(signature)


if __name__ == "__main__":
    shared = Path(sys.argv[1])
    _compile_untaken(shared, pickle.loads((shared / _JOBS).read_bytes()))
    os._exit(0)  # a normal exit would spend seconds on freeing the compiler's objects
