"""Work that may be slow, such as a terminal or a disk, on a thread of its own."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(Generic[T]):
    """`put` never waits. If `work` falls more than `backlog` items behind, the oldest are dropped."""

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
        """Finish what is waiting."""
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
