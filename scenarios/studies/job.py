"""A job: one run, packed with all that it needs, so that any process on any machine gives the same
figures."""

import hashlib
import os
import pickle
import tempfile
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from ...models.errors import InputError, MultipackError, unreadable
from ..controllers import OwnController, resolve
from ..definition.scenario import Scenario
from ..runner import run

_FOLDERS = ("models", "estimators", "supervisor", "scenarios")
_NO_PART_IN_A_RUN = ("commands", "report")


@dataclass(frozen=True)
class Outcome:
    """A run's summary without its timings, or the error that kept it from having one."""

    figures: dict[str, Any] = field(default_factory=dict)
    error: str = ""


@dataclass(frozen=True)
class Job:
    """One run. Jobs with the same `key` give the same outcome.

    `controller` is a built-in controller's name, or the user's own controller, pickled. `load` holds the
    contents of the load's files, and `code` is the digest of multipack's source.
    """

    scenario: Scenario
    controller: str | bytes
    load: tuple[bytes, ...]
    code: str
    key: str


class Packer:
    """Makes jobs, and reads each load's file only once."""

    def __init__(self) -> None:
        self._files: dict[Path, tuple[bytes, str]] = {}
        self._study = uuid.uuid4().hex

    def job(self, name: str | Path, overrides: Mapping[str, Any]) -> Job:
        """Pack a run. Besides the scenario's own keys, `overrides` may have the key `controller`."""
        scenario = Scenario.open(
            name, {key: value for key, value in overrides.items() if key != "controller"}
        )
        chosen = resolve(overrides.get("controller", "mpc"), scenario)
        controller = chosen if isinstance(chosen, str) else _pickled(chosen)
        files = [self._read(scenario.folder / Path(file).expanduser()) for file in scenario.load.files]
        load, digests = tuple(contents for contents, _ in files), [digest for _, digest in files]
        # A user's controller may import or read anything. Its key therefore includes this study's random ID,
        # so that a later study never takes its runs as done.
        identity = controller if isinstance(controller, str) else (_digest(controller), self._study)
        facts = repr((_with_load_in(scenario, Path()), identity, digests, code_digest()))
        return Job(scenario, controller, load, code_digest(), _digest(facts.encode()))

    def _read(self, path: Path) -> tuple[bytes, str]:
        if path not in self._files:
            try:
                contents = path.read_bytes()
            except OSError as error:
                raise unreadable(path, error) from None
            self._files[path] = contents, _digest(contents)
        return self._files[path]


def execute(job: Job) -> Outcome:
    """Run a job. Any error is returned as an outcome, and only KeyboardInterrupt is raised."""
    if job.code != code_digest():
        return Outcome(error="a worker has another version of multipack; install the same version everywhere")
    with tempfile.TemporaryDirectory(prefix="multipack-") as folder:
        scenario = _with_load_in(job.scenario, Path(folder))
        try:
            for file, contents in zip(scenario.load.files, job.load, strict=True):
                Path(file).parent.mkdir(exist_ok=True)
                Path(file).write_bytes(contents)
            controller = job.controller if isinstance(job.controller, str) else pickle.loads(job.controller)
            summary = run(scenario, controller).summary
        except Exception as error:
            return Outcome(error=described(error).replace(folder + os.sep, ""))
    if summary["end_reason"] == "interrupted":
        raise KeyboardInterrupt
    return Outcome({key: value for key, value in summary.items() if _is_repeatable(key)})


def described(error: BaseException) -> str:
    """Describe an error in one line."""
    kind = "" if isinstance(error, MultipackError) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).splitlines())


@cache
def code_digest() -> str:
    """Return a hash of the source that a run depends on. A version number would miss edits to a working
    copy."""
    root = Path(__file__).parents[2]
    files = sorted(
        path.relative_to(root).parts for folder in _FOLDERS for path in (root / folder).rglob("*.py")
    )
    texts = (root.joinpath(*parts).read_text("utf-8") for parts in files if parts[1] not in _NO_PART_IN_A_RUN)
    return _digest("".join(texts).encode())


def _pickled(controller: OwnController) -> bytes:
    """Pickle a controller. A class from a script or a notebook is sent whole, as a worker cannot import
    it."""
    try:
        return cloudpickle.dumps(controller)
    except Exception as error:
        raise InputError(
            f"{controller.name} cannot be sent to a worker ({described(error)}); give it as FILE.py:CLASS"
        ) from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _is_repeatable(key: str) -> bool:
    is_timing = key == "real_time_factor" or (key.startswith("step_") and key.endswith("_s"))
    return not is_timing and key not in ("format", "scenario")


def _with_load_in(scenario: Scenario, folder: Path) -> Scenario:
    files = [str(folder / ("pv" * n) / Path(file).name) for n, file in enumerate(scenario.load.files)]
    return scenario.model_copy(update={"load": scenario.load.with_files(files)})
