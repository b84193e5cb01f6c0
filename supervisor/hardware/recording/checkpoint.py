"""All of a supervisor's memory between two steps, so that a replay can start there.

It is the bytes of the arrays that the loop's stages work on. So it suits only a release with the same arrays,
which `layout` tells. For any other there is the saved state, which every release reads.
"""

import base64
import hashlib
import sys
import zlib
from collections.abc import Iterator

import numpy as np

from ...loop import Loop

_PIECE_BYTES = 1 << 17  # encoding one holds the interpreter for a fraction of a millisecond


class Checkpoints:
    def __init__(self, loop: Loop) -> None:
        bundles = [bundle for call in loop.program.calls for bundle in call.arguments]
        arrays = (array for bundle in bundles for array in bundle.lasting_arrays())
        self._arrays: list[np.ndarray] = list({id(array): array for array in arrays}.values())
        shapes = repr([sys.byteorder, *((array.dtype.descr, array.shape) for array in self._arrays)])
        self.layout = hashlib.sha256(shapes.encode()).hexdigest()[:16]

    def take(self) -> list[bytes]:
        """A plain copy, which is quick enough for the loop's own thread."""
        return [array.tobytes() for array in self._arrays]

    def restore(self, pieces: list[str]) -> None:
        """Raises `ValueError` if the pieces are damaged, and then changes nothing."""
        size, inflater = sum(array.nbytes for array in self._arrays), zlib.decompressobj()
        try:
            data = inflater.decompress(b"".join(map(base64.b64decode, pieces)), size + 1)
        except zlib.error as error:
            raise ValueError(str(error)) from None
        if len(data) != size or not inflater.eof:
            raise ValueError("the checkpoint is not whole")
        start = 0
        for array in self._arrays:
            array[...] = np.frombuffer(data, array.dtype, array.size, start).reshape(array.shape)
            start += array.nbytes


def pieces_of(taken: list[bytes]) -> Iterator[str]:
    """Compressed, and as text."""
    deflater = zlib.compressobj()
    data = b"".join([*map(deflater.compress, taken), deflater.flush()])
    for start in range(0, len(data), _PIECE_BYTES):
        yield base64.b64encode(data[start : start + _PIECE_BYTES]).decode()
