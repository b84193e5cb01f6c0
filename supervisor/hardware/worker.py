"""Runs work that may be slow, such as writing to a terminal or a disk, on a separate thread."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(Generic[T]):
    """Calls `work` on its own thread for each item that is `put`, and passes any exception to `on_error`.

    `put` never waits. If more than `backlog` items are waiting, the oldest are dropped.
    """

    def __init__(
        self, work: Callable[[T], None], backlog: int, on_error: Callable[[Exception], None]
    ) -> None:
        self._work, self._on_error = work, on_error
        self._items: deque[T] = deque(maxlen=backlog)
        self._wake, self._is_closing = threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def put(self, item: T) -> None:
        self._items.append(item)
        self._wake.set()

    def close(self, patience_s: float = 10.0) -> None:
        """Finish the items that are waiting and end the thread, but wait no longer than `patience_s`."""
        self._is_closing = True
        self._wake.set()
        self._thread.join(patience_s)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            self._wake.wait()
            self._wake.clear()
            is_last = self._is_closing
            while self._items:
                try:
                    self._work(self._items.popleft())
                except Exception as error:
                    self._on_error(error)
