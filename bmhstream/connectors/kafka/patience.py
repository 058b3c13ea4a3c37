"""Waits for a server's answer: through troubles that pass, but never past a call to stop."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from bmhstream.connectors.kafka.errors import StoppedError, UnreachableError

Answer = TypeVar("Answer")

_TICK_SECONDS = 0.02
_LONGEST_PAUSE = 1.0


class RetryPolicy:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.is_stopping = False

    def answer(
        self, question: Callable[[], Answer], meanwhile: Callable[[], None] = lambda: None
    ) -> Answer:
        """Ask again for as long as `question` raises `UnreachableError`, up to the timeout."""
        deadline, pause = time.monotonic() + self.timeout, _TICK_SECONDS
        while True:
            asked = _on_a_thread(question)
            self._wait(asked, math.inf, meanwhile)
            if not isinstance(asked.exception(), UnreachableError) or time.monotonic() >= deadline:
                return asked.result()
            self._wait(Future(), min(time.monotonic() + pause, deadline), meanwhile)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _wait(self, future: Future[Any], until: float, meanwhile: Callable[[], None]) -> None:
        while not future.done() and time.monotonic() < until:
            if not wait([future], _TICK_SECONDS).done and self.is_stopping:
                raise StoppedError
            meanwhile()


def _on_a_thread(question: Callable[[], Answer]) -> Future[Answer]:
    """Unlike a pool's thread, it does not keep the process from ending."""
    future: Future[Answer] = Future()

    def ask() -> None:
        try:
            future.set_result(question())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    return future
