"""Recordings, as JSON Lines: a header, and then a line for each step. A kill can tear only the last."""

import dataclasses
import json
import os
import queue
import shutil
import threading
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...models.errors import InputError
from ...models.schema import parse, without_format
from ...models.site import Site
from ..messages import Decision, Measurement, PackReading, Setpoint
from ..saved import Learned, restore, set_aside
from ..supervisor import Supervisor

RECORDING_FORMAT = 1
_KIND = "multipack recording"
_OPENING = json.dumps({"kind": _KIND}, separators=(",", ":")).encode()[:-1]
_BACKLOG = 10_000  # steps that may wait for the disk
_LONGEST_LINE = 64 << 20
_REVIEW_STEPS = 500  # between looks at the disk
_RESERVE_BYTES, _RESERVE_SHARE = 10**9, 0.1  # of what was free at the start; the lesser is left for others


def _plain(value: Any) -> Any:
    """For `json`: a message as its fields, less those that are None, and an array as a list."""
    if dataclasses.is_dataclass(value):
        fields = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {name: item for name, item in fields if item is not None}
    return np.asarray(value).tolist()


# Floats are written as the shortest text that reads back to the same bits.
_dumps = json.JSONEncoder(separators=(",", ":"), default=_plain, check_circular=False).encode


def step_line(measurement: Measurement, decision: Decision, new_setpoint: Setpoint | None) -> str:
    step = {"measurement": measurement, "decision": decision}
    return _dumps({**step, "setpoint": new_setpoint} if new_setpoint else step)


class Recorder:
    """A thread does the writing. If the disk fails, lags or is nearly full, the recording ends and
    `failure` says why. `forecast` tells how fast it grows, once that is known."""

    def __init__(self, path: Path, site: Site, learned: Learned | None, *, shadow: bool) -> None:
        self.failure: str | None = None
        self.forecast: str | None = None
        self.earlier: Path | None = None  # where a recording of the same name was moved to
        self._path, self._setpoint, self._period_s = path, None, site.control.period_s
        header = {
            "kind": _KIND,
            "format": RECORDING_FORMAT,
            "multipack": metadata.version("multipack"),
            "shadow": shadow,
            "site": _resolved(site),
            "learned": learned and learned.model_dump(mode="json"),
        }
        try:
            if path.is_file() and path.stat().st_size:
                with path.open("rb") as file:
                    if file.read(len(_OPENING)) != _OPENING:
                        raise InputError(f"{path}: exists, and is not a recording; choose another name")
                self.earlier = set_aside(path, "")
            self._file = path.open("wb")
            self._file.write(f"{_dumps(header)}\n".encode())
            self._file.flush()
            self._reserve_bytes = min(_RESERVE_BYTES, _RESERVE_SHARE * shutil.disk_usage(path.parent).free)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}); check the path") from None
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def add(self, measurement: Measurement, setpoint: Setpoint, decision: Decision) -> None:
        if self._lines.qsize() >= _BACKLOG:
            self.failure = self.failure or f"{self._path}: the disk cannot keep up; the recording has ended"
        if self.failure is None:
            self._lines.put(
                step_line(measurement, decision, None if setpoint is self._setpoint else setpoint)
            )
            self._setpoint = setpoint

    def close(self) -> None:
        self._lines.put(None)
        self._writer.join(timeout=30.0)

    def _write(self) -> None:
        try:
            with self._file as file:
                is_stored = self._path.is_file()  # and not a pipe
                start = file.tell() if is_stored else 0
                for steps, line in enumerate(iter(self._lines.get, None), start=1):
                    file.write(f"{line}\n".encode())
                    file.flush()
                    if is_stored and steps % _REVIEW_STEPS == 0:
                        self._review((file.tell() - start) / (steps * self._period_s))
                if is_stored:
                    os.fsync(file.fileno())
        except OSError as error:
            self.failure = f"{self._path}: cannot be written ({error.strerror}); the recording has ended"

    def _review(self, bytes_per_s: float) -> None:
        """A full disk would also end the saving of the state, and whatever else the machine does."""
        try:
            room = shutil.disk_usage(self._path.parent).free - self._reserve_bytes
        except OSError:  # its folder has been moved, which does not stop the writing
            return
        if room <= 0:
            self.failure = f"{self._path}: the disk is nearly full; the recording has ended"
        elif self.forecast is None:
            self.forecast = (
                f"{self._path}: grows by {3600 * bytes_per_s / 1e6:,.1f} MB an hour; "
                f"the disk has room for {room / bytes_per_s / 3600:,.1f} hours"
            )


def _resolved(site: Site) -> dict[str, Any]:
    """The site alone, with every cell spelled out, so that neither a file nor a default can change it."""
    tables = site.model_dump(mode="json", include=set(Site.model_fields))
    tables["cells"] = {
        group.cell or pack.cell: site.cell_of(pack, group).model_dump(mode="json")
        for pack in site.packs
        for group in pack.groups
    }
    return tables


def replay(path: Path, progress: Callable[[float, float], None] | None = None) -> dict[str, Any]:
    """Give a new supervisor the recorded inputs, and count the decisions that differ in any bit."""
    try:
        with path.open("rb") as file:
            return _replay(file, str(path), path.stat().st_size, progress)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _replay(
    file: BinaryIO, source: str, size: int, progress: Callable[[float, float], None] | None
) -> dict[str, Any]:
    lines = _lines(file, source)
    header = next(lines, None)
    if header is None or header.get("kind") != _KIND:
        raise InputError(f"{source}: not a recording in UTF-8; make one with `multipack serve --record`")
    header = without_format(header, RECORDING_FORMAT, source)
    site = parse(Site, header.get("site", {}), f"{source}: site")
    supervisor = Supervisor(site, shadow=bool(header.get("shadow")))
    if header.get("learned"):
        restore(supervisor._loop.estimator, parse(Learned, header["learned"], f"{source}: learned"))

    steps = mismatches = 0
    setpoint, first, torn = Setpoint(), None, False
    for step in lines:
        if step is None:
            torn = True
            break
        try:
            setpoint = Setpoint(**step["setpoint"]) if "setpoint" in step else setpoint
            packs = [pack and PackReading(**pack) for pack in step["measurement"]["packs"]]
            measurement = Measurement(**{**step["measurement"], "packs": packs})
            decided, recorded = _plain(supervisor.step(measurement, setpoint)), step["decision"]
            differing = [key for key, value in recorded.items() if _dumps(value) != _dumps(decided.get(key))]
            differing += [key for key in ("configs", "enabled") if key not in recorded]
        except (AttributeError, KeyError, TypeError, InputError) as error:
            raise _damaged(source, steps + 2, f"{type(error).__name__}: {error}") from None
        if differing and first is None:
            first = {"step": steps, "time_s": measurement.time_s, "fields": differing}
        steps, mismatches = steps + 1, mismatches + bool(differing)
        if progress and size and steps % 200 == 0:
            progress(file.tell(), size)
    return {
        "steps": steps,
        "mismatches": mismatches,
        "first_mismatch": first,
        "torn": torn,
        "recorded_by": header.get("multipack"),
    }


def _lines(file: BinaryIO, source: str) -> Iterator[dict[str, Any] | None]:
    """Each line's object. None stands for a first line that is none, and for a last that was cut short."""
    for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), start=1):
        if line.isspace():
            continue
        try:
            value = json.loads(line)
        except (ValueError, RecursionError):
            value = None
        if not isinstance(value, dict) and number > 1 and line.endswith(b"\n"):
            raise _damaged(source, number, "not a JSON object")
        yield value if isinstance(value, dict) else None


def _damaged(source: str, line: int, cause: str) -> InputError:
    return InputError(f"{source}: line {line}: damaged ({cause}); the lines before it replay on their own")
