"""Run jobs on a Dask cluster. The cluster needs no access to this machine's files."""

import dataclasses
import logging
import pickle
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from importlib import import_module
from typing import Any

from ...models.errors import InputError, MultipackError
from ...models.optional import require
from .job import Job, Outcome, described, execute

_CONNECT_S, _FIRST_WORKER_S = 10, 120  # how long to wait for the scheduler, and for a worker


class Cluster:
    def __init__(self, address: str) -> None:
        require("studies", "distributed")
        self._dask = import_module("distributed")
        self._address = address
        try:
            self._client = self._dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, RuntimeError):
            raise InputError(
                f"{address}: no Dask scheduler answers there; give the address that `dask scheduler` prints"
            ) from None
        self._loads: dict[bytes, Any] = {}

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise InputError(
                f"{self._address}: no worker has joined; start one with `dask worker {self._address}`"
            ) from None
        futures = {self._submit(job): job for job in jobs}
        for future in self._dask.as_completed(futures, loop=self._client.loop):
            try:
                outcome = future.result()
            except CancelledError:
                raise MultipackError(
                    f"{self._address}: the connection to the scheduler was "
                    "lost; restart the scheduler, and run the study again"
                ) from None
            except Exception as error:  # for example, a run that killed every worker that took it
                outcome = Outcome(error=described(error))
            yield futures[future], outcome

    def close(self) -> None:
        """Close quietly. If the scheduler has gone, Dask would log a traceback as it tries to reconnect."""
        before = logging.root.manager.disable
        logging.disable(logging.ERROR)
        try:
            self._client.close()
        finally:
            logging.disable(before)

    def _submit(self, job: Job) -> Any:
        """Submit a job. Each file of a load is sent only once.

        The file is sent as a task's result, because that survives the loss of a worker and scattered data
        does not.
        """
        for contents in job.load:
            if contents not in self._loads:
                self._loads[contents] = self._client.submit(bytes, contents)
        load = [self._loads[contents] for contents in job.load]
        packed = pickle.dumps(dataclasses.replace(job, load=()))  # Dask would otherwise take the job apart
        return self._client.submit(_execute, packed, *load, key=f"multipack-{uuid.uuid4().hex}")


def _execute(packed: bytes, *load: bytes) -> Outcome:
    return execute(dataclasses.replace(pickle.loads(packed), load=load))
