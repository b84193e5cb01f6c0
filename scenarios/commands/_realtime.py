"""The options and the signal handling that `emulate` and `serve` have in common."""

import contextlib
import logging
import math
import signal
from collections.abc import Callable, Iterator
from typing import Annotated

import typer

from ...models.errors import InputError

Duration = Annotated[
    float | None,
    typer.Option(
        "--duration-s", metavar="N", help="Stop after this many seconds. By default, run until interrupted."
    ),
]
KeepAwake = Annotated[
    bool,
    typer.Option(
        help="Keep a processor core busy at idle priority, because "
        "a sleeping core may wake too late for the next period."
    ),
]


def seconds(duration_s: float | None) -> float:
    """Check --duration-s and return it. Without the option, the duration is infinite."""
    if duration_s is not None and not duration_s > 0:
        raise InputError(f"--duration-s: the duration must be above 0, got {duration_s:g}")
    return duration_s or math.inf


@contextlib.contextmanager
def stopped_by_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on SIGTERM, on Ctrl-C, and when the terminal is closed (except under nohup)."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGHUP") if hasattr(signal, name)]
    heeded = [
        signal.SIGTERM,
        *(n for n in numbers if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN),
    ]
    before = {number: signal.signal(number, lambda *_: stop()) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def awake(wanted: bool, period_s: float) -> contextlib.AbstractContextManager[None]:
    from ...supervisor.hardware.awake import core_kept_awake

    return core_kept_awake(period_s) if wanted else contextlib.nullcontext()


def quiet_libraries() -> None:
    """Silence python-can and pymodbus. They log from inside the loop, and the summary counts those events."""
    for name in ("can", "pymodbus"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
