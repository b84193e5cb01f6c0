"""The stores to which a recording is written: one file, or a folder of parts with a size limit.

A failure of the disk raises `OSError`.
"""

import contextlib
import errno
import gzip
import os
import re
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ....models.errors import InputError
from ...saved import set_aside
from .lines import OPENING

GZIP_MAGIC = b"\x1f\x8b"
_PART_NAME = re.compile(r"part-(\d{6,})(-fault)?\.jsonl\.gz")
_DRAFT_NAME = ".part.new"  # a new part has this name until its opening is completely written
# A folder's size limit is divided into _PARTS parts, or into more if a part would exceed _LARGEST_PART_BYTES.
_PARTS, _LARGEST_PART_BYTES = 20, 32_000_000


class Store(Protocol):
    written_bytes: int

    @property
    def folder(self) -> Path | None:
        """The folder that is written to, or None for a pipe."""
        ...

    def begin(self, opening: bytes) -> None:
        """Start a file or a part with its header and its checkpoint."""
        ...

    def write(self, lines: bytes, has_fault: bool) -> None: ...

    def is_full(self) -> bool:
        """Whether the next part is due."""
        ...

    def give_back(self, wanted_bytes: float) -> bool:
        """Try to free `wanted_bytes` of the disk by removing old parts. Returns whether that succeeded."""
        ...

    def close(self) -> None: ...


class _Deflater:
    """A gzip stream that can be read up to the end of any `flushed` block, even if `end` is never written."""

    def __init__(self) -> None:
        self._stream = zlib.compressobj(wbits=16 + zlib.MAX_WBITS)

    def flushed(self, data: bytes) -> bytes:
        return self._stream.compress(data) + self._stream.flush(zlib.Z_SYNC_FLUSH)

    def end(self) -> bytes:
        return self._stream.flush()


class OneFile:
    """A recording in one file, which is compressed unless it is a pipe or its name ends in .json or .jsonl.

    An existing recording of the same name is renamed, and `earlier` is its new path.
    """

    def __init__(self, path: Path) -> None:
        self.written_bytes, self.earlier = 0, None
        if path.is_dir():
            raise InputError(
                f"{path}: is a folder; add --record-max-mb to record to a folder, or give the name of a file"
            )
        if path.is_file() and path.stat().st_size:
            if not _is_recording(path):
                raise InputError(f"{path}: exists, and is not a recording; choose another name")
            self.earlier = set_aside(path, "")
        self._file = path.open("wb")
        self.folder = path.resolve().parent if path.is_file() else None
        is_plain = path.suffix.lower() in (".jsonl", ".json") or not self.folder
        self._deflater = None if is_plain else _Deflater()

    def begin(self, opening: bytes) -> None:
        self.write(opening, False)

    def write(self, lines: bytes, has_fault: bool) -> None:
        self.written_bytes += self._file.write(self._deflater.flushed(lines) if self._deflater else lines)
        self._file.flush()

    def is_full(self) -> bool:
        return False

    def give_back(self, wanted_bytes: float) -> bool:
        return False

    def close(self) -> None:
        with self._file as file:
            file.write(self._deflater.end() if self._deflater else b"")
            file.flush()
            if self.folder:
                os.fsync(file.fileno())


def _is_recording(path: Path) -> bool:
    with path.open("rb") as file:
        if (start := file.read(len(OPENING))).startswith(GZIP_MAGIC):
            with contextlib.suppress(EOFError, gzip.BadGzipFile, zlib.error), gzip.open(path) as inflated:
                start = inflated.read(len(OPENING))
    return start == OPENING


@dataclass
class Part:
    number: int
    has_fault: bool
    size_bytes: int

    @property
    def name(self) -> str:
        return f"part-{self.number:06d}{'-fault' * self.has_fault}.jsonl.gz"


def parts_in(folder: Path) -> list[Part]:
    """Return the parts in a folder, oldest first."""
    parts = []
    for entry in os.scandir(folder):
        if found := _PART_NAME.fullmatch(entry.name):
            with contextlib.suppress(FileNotFoundError):  # a recorder has just removed or renamed it
                parts.append(Part(int(found[1]), bool(found[2]), entry.stat().st_size))
    return sorted(parts, key=lambda part: part.number)


class Folder:
    """A recording in a folder. Its parts, including those of earlier runs, never exceed `most_bytes`.

    A part gets its name only once its opening is completely written, and it is renamed with "-fault" before a
    fault is written to it. So after a kill at any moment, every part can be read, and the names show which
    parts have a fault.
    """

    def __init__(self, folder: Path, most_bytes: int) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(
                f"{folder}: is a file, but with --record-max-mb the recording is a folder; "
                "choose another name"
            )
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.written_bytes, self._most_bytes = folder, 0, most_bytes
        self._lock = _lock(folder)
        self._parts: list[Part] = []
        self._deflater: _Deflater | None = None
        self._total_bytes = self._full_bytes = 0

    def begin(self, opening: bytes) -> None:
        with contextlib.suppress(OSError):  # if the old part cannot be finished, the new part still begins
            self._finish()
        last = self._parts[-1].number if self._parts else 0
        self.folder.mkdir(parents=True, exist_ok=True)
        self._parts, deflater = parts_in(self.folder), _Deflater()  # a user may have removed some parts
        data = deflater.flushed(opening)
        part = Part(max([last, *(part.number for part in self._parts)]) + 1, False, 0)
        self._total_bytes = sum(part.size_bytes for part in self._parts)
        self._parts.append(part)
        self._make_room(len(data))
        with (draft := self.folder / _DRAFT_NAME).open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.folder / part.name)
        self._deflater = deflater
        self._full_bytes = max(min(self._most_bytes // _PARTS, _LARGEST_PART_BYTES), 2 * len(data))

    def write(self, lines: bytes, has_fault: bool) -> None:
        part, deflater, self._deflater = self._parts[-1], self._deflater, None  # a failure ends the stream
        assert deflater is not None
        if has_fault and not part.has_fault:
            path, part.has_fault = self.folder / part.name, True
            path.rename(self.folder / part.name)
        data = deflater.flushed(lines)
        if part.size_bytes + len(data) > self._most_bytes / 2:  # this part would push out all the other parts
            raise OSError(errno.EFBIG, "the steps that waited for the disk do not fit in a part")
        self._append(data)
        self._deflater = deflater

    def is_full(self) -> bool:
        return self._parts[-1].size_bytes >= self._full_bytes

    def give_back(self, wanted_bytes: float) -> bool:
        return self._shrink_to(self._total_bytes - wanted_bytes, ordinary_only=True)

    def close(self) -> None:
        try:
            self._finish()
        finally:
            if self._lock is not None:
                os.close(self._lock)

    def _finish(self) -> None:
        if deflater := self._deflater:
            self._deflater = None
            self._append(deflater.end(), durable=True)

    def _append(self, data: bytes, durable: bool = False) -> None:
        self._make_room(len(data))
        with (self.folder / self._parts[-1].name).open("r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())

    def _make_room(self, more_bytes: int) -> None:
        """Add `more_bytes` to the size of the newest part, and remove older parts until the folder fits."""
        self._parts[-1].size_bytes += more_bytes
        self._total_bytes += more_bytes
        self.written_bytes += more_bytes
        self._shrink_to(self._most_bytes, ordinary_only=False)

    def _shrink_to(self, most_bytes: float, ordinary_only: bool) -> bool:
        """Remove parts until the folder has at most `most_bytes`. Returns whether that was reached.

        Ordinary parts go first, oldest first. Parts with a fault and their neighbours go next. The part
        before the newest goes last, because a fault may come at any moment and make it a neighbour. The
        newest part is never removed.
        """
        if self._total_bytes > most_bytes:
            near = {part.number + step for part in self._parts if part.has_fault for step in (-1, 0, 1)}
            ordinary = [part for part in self._parts[:-2] if part.number not in near]
            others = [*(part for part in self._parts[:-2] if part.number in near), *self._parts[-2:-1]]
            for part in ordinary if ordinary_only else ordinary + others:
                (self.folder / part.name).unlink(missing_ok=True)
                self._parts.remove(part)
                self._total_bytes -= part.size_bytes
                if self._total_bytes <= most_bytes:
                    break
        return self._total_bytes <= most_bytes


def _lock(folder: Path) -> int | None:
    """Lock the folder, since two recorders would remove each other's parts. Returns the lock's descriptor.

    The lock is released when the process ends, however it ends.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{folder}: another supervisor is recording there; choose another folder") from None
    except OSError:  # some network file systems have no locks
        pass
    return descriptor
