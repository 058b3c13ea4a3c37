"""Catches a sketch in the middle of a call by another thread."""

import sys
import threading
from contextlib import contextmanager

import numpy as np


@contextmanager
def updating_in_a_thread(sketch):
    """Run the block while another thread is inside `sketch.update`, and holds the sketch's lock.

    Threads are not made to take turns, so the block can run only while `update` has released the
    GIL. If `update` never does, the thread finishes first, and that is an error.
    """
    ids, weights = np.arange(100_000, dtype=np.uint64), np.ones(100_000)
    done = threading.Event()

    def update():
        for _ in range(10_000):
            sketch.update(ids, weights)
            if done.is_set():
                break

    thread, interval = threading.Thread(target=update), sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread.start()
        assert thread.is_alive()
        yield
    finally:
        done.set()
        thread.join()
        sys.setswitchinterval(interval)
