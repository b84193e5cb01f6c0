"""Reads the JSON objects in a recording's files, which may be plain or compressed, and whole or cut short."""

import gzip
import io
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ....models.errors import InputError, unreadable
from .stores import GZIP_MAGIC, parts_in

_LONGEST_LINE = 64 << 20  # in bytes; a longer line counts as damage
_GZIP_TRAILER_BYTES = 8  # a whole gzip file ends with a trailer of this size, which may be all zeros
_BLOCK_BYTES = 1 << 16


def files_of(recording: Path) -> Iterator[tuple[Path, float, float]]:
    """Yield the recording's file, or a folder's parts in order.

    For showing progress, each path comes with the number of bytes before that file, and the total number of
    bytes.
    """
    try:
        if not recording.is_dir():
            yield recording, 0, recording.stat().st_size
            return
        parts, done = parts_in(recording), 0
    except OSError as error:
        raise unreadable(recording, error) from None
    if not parts:
        raise InputError(
            f"{recording}: this folder holds no part of a recording; "
            "give the path that was given to `serve --record`"
        )
    total = sum(part.size_bytes for part in parts)
    for part in parts:
        if not (recording / part.name).exists():  # a running recorder has renamed or removed the part
            part.has_fault = True
        if (recording / part.name).exists():
            yield recording / part.name, done, total
        done += part.size_bytes


class Lines:
    """An iterator over the JSON objects in one file.

    `number` is the number of the last line that was read. Once the iterator has ended, `torn` says whether
    the file was cut short.
    """

    def __init__(self, file: io.BufferedReader, source: str) -> None:
        self.source, self.number, self.torn = source, 0, False
        is_compressed = file.peek(len(GZIP_MAGIC)).startswith(GZIP_MAGIC)
        self._text = gzip.GzipFile(fileobj=_WithoutPadding(file)) if is_compressed else file

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> dict[str, Any]:
        while (line := self._line()).isspace():
            pass
        try:
            value = json.loads(line)
        except (ValueError, RecursionError):
            value = None
        if isinstance(value, dict):
            return value
        if self.number > 1 and (line.endswith(b"\n") or len(line) == _LONGEST_LINE):
            raise self.damaged("not a JSON object")
        self.torn |= bool(line)
        raise StopIteration

    def damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self.source}: line {self.number}: damaged ({cause}); the lines before it are whole"
        )

    def _line(self) -> bytes:
        self.number += 1
        try:
            return self._text.readline(_LONGEST_LINE)
        except EOFError:
            self.torn = True
            return b""
        except (zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self.source}: damaged at or before line {self.number} ({error})") from None


class _WithoutPadding(io.RawIOBase):
    """A file without its trailing zeros.

    A power cut can leave such zeros, which would decompress to nonsense.
    """

    def __init__(self, file: io.BufferedReader) -> None:
        self._file, self._end = file, None
        if file.seekable():
            end = size = file.seek(0, os.SEEK_END)
            kept = b""
            while end and not kept:
                start = file.seek(max(end - _BLOCK_BYTES, 0))
                kept = file.read(end - start).rstrip(b"\0")
                end = start + len(kept)
            self._end = size if size - end <= _GZIP_TRAILER_BYTES else end
            file.seek(0)

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size if self._end is None else min(size, self._end - self._file.tell()))
