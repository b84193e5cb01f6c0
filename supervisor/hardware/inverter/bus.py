"""Serves the inverter's bus on a separate thread, which continues if the loop stalls and never delays it."""

import contextlib
import threading
import time
from collections.abc import Iterator

from ..adapters import Adapter
from ..port import NOISE, Port, send_in_step
from .speaker import Speaker

_TURN_S = 0.05  # the longest wait for a frame, which is also the longest delay before a new limit is sent
_NAP_S = 0.002  # a pause after each frame, so that a babbling bus cannot keep the interpreter from the loop
_SEND_S = 0.1  # how long frames may wait for a full transmit queue before they are dropped
# Only sending shows that an adapter has broken, so an adapter that has sent nothing for this long is
# reopened.
_UNPOLLED_S = 10.0


@contextlib.contextmanager
def speaking(speaker: Speaker, adapter: Adapter) -> Iterator[None]:
    """Serve the inverter for the duration of the `with` block, and send zero limits at its end."""
    done = threading.Event()
    with contextlib.closing(Port(adapter)) as port:
        thread = threading.Thread(target=_speak, args=(speaker, port, done), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join(timeout=5.0)


def _speak(speaker: Speaker, port: Port, done: threading.Event) -> None:
    sent_s = time.monotonic()
    while not done.wait(_NAP_S if port.is_open else _TURN_S):
        heard = port.receive(time.monotonic() + _TURN_S)
        if frames := speaker.speak(time.monotonic(), None if heard is NOISE else heard):
            errors = port.errors
            send_in_step([port], [[frames]], _SEND_S)
            speaker.is_behind = port.errors > errors
            sent_s = time.monotonic()
        elif time.monotonic() - sent_s > _UNPOLLED_S:
            port.reopen()
            sent_s = time.monotonic()
    send_in_step([port], [[speaker.final_frames()]], _SEND_S)
    time.sleep(_TURN_S)  # closing an adapter may drop what it has not yet sent
