"""Replay: gives a new supervisor the recorded inputs, and finds the decisions that differ in any bit."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ....models.errors import InputError, unreadable
from ....models.schema import parse, without_format
from ....models.site.site import Site
from ...messages import Measurement, Setpoint
from ...saved import Learned, restore
from ...supervisor import Supervisor
from .checkpoint import Checkpoints
from .lines import KIND, RECORDING_FORMAT, dumps, measurement_of, plain
from .reader import Lines, files_of

Progress = Callable[[float, float], None]
# The exceptions that a line with wrong values can cause.
_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, InputError)
_PROGRESS_STEPS = 200  # the number of lines between two reports of progress


class Step(NamedTuple):
    """One replayed step.

    `decision` is the recorded decision, as read from JSON. `differing` names its fields that came out
    differently in the replay.
    """

    measurement: Measurement
    setpoint: Setpoint
    decision: dict[str, Any]
    differing: list[str]


class Playback:
    """The replay of one file of a recording. Iterating over it runs `supervisor` through the file's steps.

    `is_exact` is False if the file's checkpoint does not suit this release. The supervisor then starts from
    the saved state in the header, so its decisions will differ from the recorded decisions.
    """

    def __init__(self, lines: Lines, on_progress: Callable[[], None]) -> None:
        self.lines, self._on_progress, source = lines, on_progress, lines.source
        header = next(lines, None)
        if header is None or header.get("kind") != KIND:
            raise InputError(f"{source}: not a recording in UTF-8; make one with `multipack serve --record`")
        self.header = header = without_format(header, RECORDING_FORMAT, source)
        site = parse(Site, header.get("site", {}), f"{source}: site")
        self.supervisor = Supervisor(site, shadow=bool(header.get("shadow")))
        self._setpoint, self.is_exact = Setpoint(), True
        if checkpoint := header.get("checkpoint"):
            self._resume(checkpoint)
        if header.get("learned") and not (checkpoint and self.is_exact):
            restore(self.supervisor._loop.estimator, parse(Learned, header["learned"], f"{source}: learned"))

    def __iter__(self) -> Iterator[Step]:
        for step in self.lines:
            with self.reading():
                self._setpoint = Setpoint(**step["setpoint"]) if "setpoint" in step else self._setpoint
                measurement, recorded = measurement_of(step), step["decision"]
                decided = plain(self.supervisor.step(measurement, self._setpoint))
                differing = [key for key in ("configs", "enabled") if key not in recorded]
                if dumps(recorded) != dumps(decided):
                    differing += [key for key in recorded if dumps(recorded[key]) != dumps(decided.get(key))]
            yield Step(measurement, self._setpoint, recorded, differing)
            if self.lines.number % _PROGRESS_STEPS == 0:
                self._on_progress()

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Report an error that wrong values cause in the `with` block as damage to the last line read."""
        try:
            yield
        except _DAMAGE as error:
            raise self.lines.damaged(f"{type(error).__name__}: {error}") from None

    def _resume(self, checkpoint: Any) -> None:
        loop = self.supervisor._loop
        with self.reading():
            self._setpoint, rest = (
                Setpoint(**checkpoint["setpoint"]),
                islice(self.lines, checkpoint["pieces"]),
            )
            loop.ask(self._setpoint)  # before the restore, which overwrites the request with the recorded one
        pieces, checkpoints = list(rest), Checkpoints(loop)
        self.is_exact = checkpoint.get("layout") == checkpoints.layout
        if self.is_exact:
            with self.reading():
                checkpoints.restore([piece["piece"] for piece in pieces])


@contextlib.contextmanager
def playing(path: Path, done: float, total: float, progress: Progress | None) -> Iterator[Playback]:
    """Open one of the files that `files_of` gives."""
    try:
        with path.open("rb") as file:

            def on_progress() -> None:
                if progress and total:
                    progress(done + file.tell(), total)

            yield Playback(Lines(file, str(path)), on_progress)
    except OSError as error:
        raise unreadable(path, error) from None


def replay(recording: Path, progress: Progress | None = None) -> dict[str, Any]:
    """Replay a recording, and return a summary of the differences.

    Each part of a folder is replayed alone.
    """
    steps = mismatches = parts = inexact = 0
    first, torn, recorded_by = None, False, None
    for path, done, total in files_of(recording):
        with playing(path, done, total, progress) as playback:
            for step in playback:
                if step.differing and first is None:
                    first = {"step": steps, "time_s": step.measurement.time_s, "fields": step.differing}
                    first |= {"part": path.name} if path != recording else {}
                    recorded_by = playback.header.get("multipack")
                steps, mismatches = steps + 1, mismatches + bool(step.differing)
        parts, inexact, torn = parts + 1, inexact + (not playback.is_exact), torn or playback.lines.torn
        recorded_by = recorded_by if first else playback.header.get("multipack")
    return {
        "steps": steps,
        "mismatches": mismatches,
        "first_mismatch": first,
        "torn": torn,
        "recorded_by": recorded_by,
        "parts": parts,
        "inexact_parts": inexact,
    }
