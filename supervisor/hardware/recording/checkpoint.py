"""A checkpoint: all of a supervisor's memory between two steps, from which a replay can start.

A checkpoint is the bytes of the arrays that the loop stages work on. So it suits only a release whose arrays
have the same fields, names and shapes, which the digest `layout` identifies. Any other release starts from
the saved state in the recording's header, which every release can read.
"""

import base64
import hashlib
import sys
import zlib
from collections.abc import Iterator

import numpy as np

from ...loop import Loop

# The size of a piece; encoding one blocks other threads for a fraction of a millisecond.
_PIECE_BYTES = 1 << 17


class Checkpoints:
    """Takes and restores the checkpoints of one loop."""

    def __init__(self, loop: Loop) -> None:
        bundles = [bundle for call in loop.program.calls for bundle in call.arguments]
        arrays = (array for bundle in bundles for array in bundle.lasting_arrays())
        self._arrays: list[np.ndarray] = list({id(array): array for array in arrays}.values())
        shapes = repr([sys.byteorder, *((array.dtype.descr, array.shape) for array in self._arrays)])
        self.layout = hashlib.sha256(shapes.encode()).hexdigest()[:16]

    def take(self) -> list[bytes]:
        """Return a plain copy of the arrays. This is quick enough to do on the loop's thread."""
        return [array.tobytes() for array in self._arrays]

    def restore(self, pieces: list[str]) -> None:
        """Load a checkpoint into the loop. If it is damaged, this raises `ValueError` and changes nothing."""
        size, inflater = sum(array.nbytes for array in self._arrays), zlib.decompressobj()
        try:
            data = inflater.decompress(b"".join(map(base64.b64decode, pieces)), size + 1)
        except zlib.error as error:
            raise ValueError(str(error)) from None
        if len(data) != size or not inflater.eof:
            raise ValueError("the checkpoint is incomplete or has the wrong size")
        start = 0
        for array in self._arrays:
            array[...] = np.frombuffer(data, array.dtype, array.size, start).reshape(array.shape)
            start += array.nbytes


def pieces_of(taken: list[bytes]) -> Iterator[str]:
    """Compress a checkpoint, and yield it as pieces of base64 text."""
    deflater = zlib.compressobj()
    data = b"".join([*map(deflater.compress, taken), deflater.flush()])
    for start in range(0, len(data), _PIECE_BYTES):
        yield base64.b64encode(data[start : start + _PIECE_BYTES]).decode()
