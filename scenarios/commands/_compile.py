"""On a first run, share the compiling of a program's stages among several processes.

Each goes through the same list, and takes the stages that no other has taken. The machine code arrives
through the cache on disk. Whatever does not, the program compiles when it runs.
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

_MOST_PROCESSES = 4  # the longest stage takes about a quarter of the time of all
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
    os._exit(0)  # freeing the compiler's objects would take seconds
