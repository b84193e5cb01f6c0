"""The recorder, which takes each step from the loop and writes it on a separate thread.

The loop only puts lines in a queue, so a slow disk cannot delay a period.
"""

import contextlib
import errno
import math
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from ....models.errors import InputError
from ....models.site.site import Site
from ....models.units import HOUR_S
from ...messages import Decision, Measurement, Setpoint
from ...saved import Learned, learned_by
from ...supervisor import Supervisor
from .checkpoint import Checkpoints, pieces_of
from .lines import common_header, dumps, header_line, step_line
from .stores import Folder, OneFile, Store

_FLUSH_S = 0.2  # the time between writes; a kill loses the steps since the last write
_BACKLOG = 10_000  # the number of steps that may wait for the disk
_REVIEW_STEPS = 500  # the number of steps between checks of the disk's free space
_RETRY_S = 60.0  # the time after a failure until a folder is tried again with a new part
# The part has gone or is too large, so a new part can begin at once.
_OF_ONE_PART = (errno.ENOENT, errno.EFBIG)
# The recorder leaves the smaller of these free for other programs: this many bytes, or this fraction of the
# space that was free at the start.
_RESERVE_BYTES, _RESERVE_FRACTION = 10**9, 0.1
# A compressed checkpoint takes at most _MODULE_BYTES for each module plus _PACK_BYTES for each pack. A
# folder's size limit must have room for _LEAST_CHECKPOINTS checkpoints.
_MODULE_BYTES, _PACK_BYTES, _LEAST_CHECKPOINTS = 4500, 20_000, 10


class _Step(NamedTuple):
    line: str
    has_fault: bool


class _Opening(NamedTuple):
    """What a file or a part starts with."""

    learned: Learned | None
    unix_s: float
    setpoint: Setpoint | None = None
    checkpoint: list[bytes] | None = None


def check_size(site: Site, path: str | Path | None, most_mb: float | None) -> None:
    """Raise `InputError` if a size limit is given without a recording, or is too small for this site."""
    if most_mb is None:
        return
    if not path:
        raise InputError("--record-max-mb: there is no recording to limit; add --record FOLDER")
    checkpoint_bytes = sum(_PACK_BYTES + _MODULE_BYTES * pack.modules for pack in site.packs)
    least_mb = math.ceil(_LEAST_CHECKPOINTS * checkpoint_bytes / 1e6)
    if not least_mb <= most_mb < math.inf:
        raise InputError(
            f"--record-max-mb {most_mb:g}: each part of this site's recording begins with a checkpoint of "
            f"up to {checkpoint_bytes / 1e6:.2g} MB, and the folder must have room for "
            f"{_LEAST_CHECKPOINTS} of them; give at least {least_mb}"
        )


class Recorder:
    """Records a supervisor's steps to the file `path`, or with `most_mb`, to a folder of parts of that size.

    `learned` is the saved state from which the supervisor started. If the disk fails, is too slow or is
    nearly full, `note` is called with the reason. A single file then ends. A folder continues with a new part
    as soon as it can.
    """

    def __init__(
        self,
        path: Path,
        supervisor: Supervisor,
        learned: Learned | None,
        note: Callable[[str], None],
        *,
        shadow: bool = False,
        most_mb: float | None = None,
    ) -> None:
        self._path, self._loop, self._note, self._most_mb = path, supervisor._loop, note, most_mb
        self._common = common_header(supervisor.site, shadow)
        self._period_s = supervisor.site.control.period_s
        self._checkpoints = Checkpoints(self._loop)
        self._setpoint: Setpoint | None = None
        self._waiting: deque[_Step | _Opening] = deque()
        self._part_due_s = math.inf  # when the next part begins, on the monotonic clock
        self._is_taking = self._is_writing = True  # the loop queues its steps; the thread writes them
        self._is_part_asked = False
        self._steps = 0
        try:
            self._store: Store = OneFile(path) if most_mb is None else Folder(path, round(1e6 * most_mb))
            self._reserve_bytes = min(_RESERVE_BYTES, _RESERVE_FRACTION * self._free_bytes())
            self._begin(_Opening(learned, time.time()))
        except OSError as error:
            if error.errno != errno.ENOSPC or most_mb is None or not path.is_dir():
                raise InputError(f"{path}: cannot be written ({error.strerror}); check the path") from None
            self._failed(error)  # a full disk must not keep a site from starting
        if isinstance(self._store, OneFile) and self._store.earlier:
            note(f"{path}: the earlier recording is now {self._store.earlier.name}")
        self._opening_bytes, self._closing = self._store.written_bytes, threading.Event()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def add(self, measurement: Measurement, setpoint: Setpoint, decision: Decision) -> None:
        """Queue one step. Call this after each step of the supervisor, and before the next."""
        if self._is_taking and len(self._waiting) >= _BACKLOG:
            self._is_taking = False
            self._fail("the disk cannot keep up", _RETRY_S)
        if self._is_taking:
            line = step_line(measurement, decision, None if setpoint is self._setpoint else setpoint)
            self._waiting.append(_Step(line, any(event.active for event in decision.events)))
            self._setpoint = setpoint
        if time.monotonic() >= self._part_due_s and len(self._waiting) < _BACKLOG / 2:
            self._part_due_s, self._is_taking, self._setpoint = math.inf, True, setpoint
            learned = learned_by(self._loop.estimator)
            self._waiting.append(_Opening(learned, time.time(), setpoint, self._checkpoints.take()))

    def close(self) -> None:
        self._closing.set()
        self._writer.join(timeout=30.0)

    def _write(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._closing.wait(_FLUSH_S)
            steps: list[_Step] = []
            for item in [self._waiting.popleft() for _ in range(len(self._waiting))]:
                if isinstance(item, _Step):
                    steps.append(item)
                    continue
                self._attempt(self._append, steps)
                steps, self._is_writing, self._is_part_asked = [], True, False
                self._attempt(self._begin_again, item)
            self._attempt(self._append, steps)
            if self._is_writing and not self._is_part_asked and self._store.is_full():
                self._is_part_asked, self._part_due_s = True, 0.0
        # Closing only adds the end mark, and the file is readable without it.
        with contextlib.suppress(OSError):
            self._store.close()

    def _attempt(self, work: Callable[[Any], None], item: Any) -> None:
        if self._is_writing and item:
            try:
                work(item)
            except OSError as error:
                self._failed(error)

    def _failed(self, error: OSError) -> None:
        self._is_writing = False
        self._fail(
            f"cannot be written ({error.strerror})", _FLUSH_S if error.errno in _OF_ONE_PART else _RETRY_S
        )

    def _begin(self, opening: _Opening) -> None:
        pieces = (
            [dumps({"piece": piece}) for piece in pieces_of(opening.checkpoint)] if opening.checkpoint else []
        )
        about = {"layout": self._checkpoints.layout, "pieces": len(pieces), "setpoint": opening.setpoint}
        header = header_line(self._common, opening.learned, opening.unix_s, **(about if pieces else {}))
        self._store.begin("\n".join([header, *pieces, ""]).encode())

    def _begin_again(self, opening: _Opening) -> None:
        self._room_bytes()
        self._begin(opening)

    def _append(self, steps: list[_Step]) -> None:
        lines = "".join(f"{step.line}\n" for step in steps).encode()
        self._store.write(lines, any(step.has_fault for step in steps))
        before, self._steps = self._steps, self._steps + len(steps)
        if self._steps // _REVIEW_STEPS > before // _REVIEW_STEPS:
            room = self._room_bytes()
            if before < _REVIEW_STEPS and self._store.folder:
                self._forecast(room)

    def _free_bytes(self) -> float:
        with contextlib.suppress(OSError):  # the folder may have been moved, which does not stop the writing
            if self._store.folder:
                return shutil.disk_usage(self._store.folder).free
        return math.inf

    def _room_bytes(self) -> float:
        """Return the free space beyond the reserve, after removing old parts if there is none.

        Raises `OSError` if there is still none, because a full disk would also stop the saving of the state
        and other programs.
        """
        room = self._free_bytes() - self._reserve_bytes
        if room <= 0 and not self._store.give_back(1 - room):
            raise OSError(errno.ENOSPC, "the disk is nearly full")
        return max(room, 0.0)

    def _forecast(self, room: float) -> None:
        """Tell the operator how fast the recording grows, and for how many hours there is room."""
        hourly = HOUR_S * (self._store.written_bytes - self._opening_bytes) / (self._steps * self._period_s)
        limit, room = min(
            ("its size limit", 1e6 * (self._most_mb or math.inf)), ("the disk", room), key=itemgetter(1)
        )
        self._note(
            f"{self._path}: grows by {hourly / 1e6:,.1f} MB an hour; "
            f"{limit} has room for {room / hourly:,.1f} hours"
        )

    def _fail(self, cause: str, retry_s: float) -> None:
        if self._most_mb is None:
            self._note(f"{self._path}: {cause}; the recording has ended")
        else:
            self._note(f"{self._path}: {cause}; the recording has a gap, and goes on when it can")
            self._part_due_s = time.monotonic() + retry_s
