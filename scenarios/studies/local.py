"""Run jobs on this machine's cores.

Each core has a plain child process that receives its jobs through a pipe. Unlike a `multiprocessing` pool,
this does not import the user's script again, and a process that dies does not affect the other jobs.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import IO, cast

from .job import Job, Outcome, execute

_ATTEMPTS = 2  # a job whose process dies is tried once more
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThisProcess:
    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
        return ((job, execute(job)) for job in jobs)

    def close(self) -> None:
        pass


class LocalCores:
    def __init__(self, count: int) -> None:
        self._workers = [_Worker() for _ in range(count)]
        # last in, first out, so that a few jobs start only a few processes
        self._idle = queue.LifoQueue[_Worker]()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count)

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
        futures = {self._threads.submit(self._run_one, job): job for job in jobs}
        return ((futures[future], future.result()) for future in as_completed(futures))

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.retire()
        self._threads.shutdown()
        for worker in self._workers:
            worker.reap()

    def _run_one(self, job: Job) -> Outcome:
        worker = self._idle.get()
        try:
            return worker.run(job)
        finally:
            self._idle.put(worker)


class _Worker:
    """A process that is started when it is first needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._retired = False
        self._starting = threading.Lock()

    def run(self, job: Job) -> Outcome:
        status = None
        for _ in range(_ATTEMPTS):
            with self._starting:
                if self._retired:
                    break
                process = self._process = self._process or _start()
            try:
                _send(job, cast(IO[bytes], process.stdin))
                return pickle.load(cast(IO[bytes], process.stdout))
            except (OSError, EOFError, pickle.UnpicklingError):
                status = self.reap()
        return Outcome(
            error=f"the run's process died with status {status}; if memory ran out, use fewer workers"
        )

    def retire(self) -> None:
        """Kill the process, and start no other."""
        with self._starting:
            self._retired = True
            if process := self._process:
                process.kill()

    def reap(self) -> int | None:
        """Kill the process, wait for it, and return its exit status."""
        process, self._process = self._process, None
        if process is None:
            return None
        with contextlib.suppress(OSError), process:
            process.kill()
        return process.wait()


def _start() -> "subprocess.Popen[bytes]":
    """Start a worker with this process's module path. It has its own session, so Ctrl-C does not reach it."""
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**dict.fromkeys(_THREAD_LIMITS, "1"), **os.environ, "PYTHONPATH": paths},
        start_new_session=True,
    )


def _serve() -> None:
    """Run jobs in the child process until the pipe closes. If the parent is killed, this ends after one
    run."""
    with contextlib.suppress(EOFError, BrokenPipeError), os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # what a solver prints must not get into the pipe
        while True:
            _send(execute(pickle.load(sys.stdin.buffer)), answers)


def _send(message: Job | Outcome, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
