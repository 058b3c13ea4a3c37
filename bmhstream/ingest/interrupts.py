"""Let Ctrl-C take effect between blocks, where events and position agree."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def handled_by(handler: Any, numbers: Iterable[int]) -> Iterator[None]:
    """Only the main thread has signals."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if on_main_thread}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


class DeferredInterrupts:
    def __init__(self) -> None:
        self._has_come = False

    def check(self) -> None:
        if self._has_come:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Holds back the signals that raise KeyboardInterrupt. A program's own handlers stay."""
        raising = [n for n in STOP_SIGNALS if signal.getsignal(n) is signal.default_int_handler]
        with handled_by(self._note, raising):
            try:
                yield
            except pa.ArrowCancelled:
                raise KeyboardInterrupt from None
        self.check()

    def _note(self, *_: Any) -> None:
        self._has_come = True
