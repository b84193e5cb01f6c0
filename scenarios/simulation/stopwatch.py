"""Time the controller's steps from within compiled code, and keep a histogram of the durations."""

import ctypes
import math
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Ints, Records, record_type
from ...models.compiled.stage import stage

_SHORTEST_S, _PER_BIN, _BINS = 1e-7, math.log(1.01), 2500  # the histogram's bins are 1 % wide
# Compiled code calls Python's clock, because C has no one clock that works on all systems.
_CLOCK = ctypes.CFUNCTYPE(ctypes.c_double)(time.perf_counter)

_TIMES = record_type(started_s=float, last_s=float, longest_s=float)


class Stopwatch(Bundle):
    times: Records  # one record
    counts: Ints  # the number of durations in each bin
    clock: int  # the address of the clock function

    @classmethod
    def new(cls) -> "Stopwatch":
        return cls(
            np.zeros(1, _TIMES), np.zeros(_BINS, np.int64), ctypes.cast(_CLOCK, ctypes.c_void_p).value or 0
        )

    def start(self) -> None:
        _start(self)

    def stop(self) -> None:
        _stop(self)

    def quantile_s(self, quantile: float) -> float | None:
        """Return a quantile of the durations, as the upper edge of its bin, or None if nothing was timed."""
        counts = np.cumsum(self.counts)
        if not counts[-1]:
            return None
        edge = int(np.searchsorted(counts, quantile * counts[-1])) + 1
        return min(_SHORTEST_S * math.exp(edge * _PER_BIN), self.times["longest_s"].item())


@intrinsic
def _call_clock(_: Any, address_type: Any) -> Any:
    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(
            builder.inttoptr(arguments[0], ir.FunctionType(ir.DoubleType(), []).as_pointer()), []
        )

    return types.float64(address_type), write_code


_now_s: Any = (lambda _: time.perf_counter()) if getattr(config, "DISABLE_JIT", False) else _call_clock


@stage
def _start(watch: Stopwatch) -> None:
    watch.times[0].started_s = _now_s(watch.clock)


@stage
def _stop(watch: Stopwatch) -> None:
    times = watch.times[0]
    times.last_s = _now_s(watch.clock) - times.started_s
    times.longest_s = max(times.longest_s, times.last_s)
    watch.counts[min(int(math.log(max(times.last_s / _SHORTEST_S, 1.0)) / _PER_BIN), _BINS - 1)] += 1
