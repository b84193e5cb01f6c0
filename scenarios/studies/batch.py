"""Run jobs in this process, on local cores or on a cluster, and never run the same job twice."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, Self

from ...models.errors import InputError
from .cluster import Cluster
from .job import Job, Outcome
from .journal import Journal
from .local import LocalCores, ThisProcess, usable_cores

INTERRUPTED = "interrupted"
_MOST_WORKERS = 1024


class Pool(Protocol):
    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
        """Run the jobs, and yield them with their outcomes in the order in which they finish."""
        ...

    def close(self) -> None: ...


class Batches:
    """A context in which to run batches of jobs. `progress` is called with the runs done and `planned`."""

    def __init__(
        self,
        folder: Path | None,
        workers: int | None,
        scheduler: str | None,
        progress: Callable[[float, float], None] | None,
        planned: int,
    ) -> None:
        if workers is not None:
            check_count("workers", workers, 1, _MOST_WORKERS)
            if scheduler is not None:
                raise InputError(
                    "give workers or a scheduler, not both, because a cluster has its own workers"
                )
        self._workers, self._scheduler = workers or usable_cores(), scheduler
        self._journal = Journal(folder)
        # Failed jobs are not written to the journal, so that the next study tries them again.
        self._failed: dict[str, Outcome] = {}
        self._pool: Pool | None = None
        self._progress, self._done, self._planned = progress, 0, planned

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def run(self, jobs: Sequence[Job]) -> list[Outcome]:
        known = self._journal.figures
        new = {job.key: job for job in jobs if job.key not in known and job.key not in self._failed}
        if len(new) < len(jobs):
            self._count(len(jobs) - len(new))
        if new:
            self._pool = self._pool or self._open()
            for job, outcome in self._pool.run(list(new.values())):
                if outcome.error:
                    self._failed[job.key] = outcome
                else:
                    self._journal.add(job.key, outcome.figures)
                self._count(1)
        return [self.outcome(job) for job in jobs]

    def outcome(self, job: Job) -> Outcome:
        """Return a job's outcome. A job that has not finished has the error "interrupted"."""
        if job.key in self._journal.figures:
            return Outcome(self._journal.figures[job.key])
        return self._failed.get(job.key, Outcome(error=INTERRUPTED))

    def _open(self) -> Pool:
        if self._scheduler is not None:
            return Cluster(self._scheduler)
        return ThisProcess() if self._workers == 1 else LocalCores(self._workers)

    def _count(self, runs: int) -> None:
        self._done += runs
        if self._progress:
            self._progress(self._done, self._planned)


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, got {value!r}")
