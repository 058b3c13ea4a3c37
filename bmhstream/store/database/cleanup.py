"""Context managers that clean up wherever a KeyboardInterrupt lands.

Python's own do not. An interrupt can cut a `finally` block short. It can also land in `__enter__`
or `__exit__`, which leaves the generator suspended with its locks held for as long as the traceback
is kept. In a notebook, that is until the next error.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def contextmanager(
    function: Callable[P, Iterator[T]],
) -> Callable[P, AbstractContextManager[T]]:
    """Like `contextlib.contextmanager`, but leaving the `with` statement always ends the generator.

    The generator should use `finishing` in place of a `finally` block.
    """

    @wraps(function)
    def manager(*arguments: P.args, **options: P.kwargs) -> Any:
        return _Manager(function(*arguments, **options))

    return manager


class _ExitProperty(property):
    def __call__(self, manager: object, *exception: object) -> Any:
        """`ExitStack` takes `__exit__` from the class, and calls it as a method."""
        return self.__get__(manager)(*exception)


class _Manager:
    """A context manager that hands ownership of its generator to the `with` statement.

    The statement looks up `__exit__` first, and drops the result however the block is left. That
    result holds the only strong reference to the generator, so Python then closes the generator.
    The frames in a traceback have only a weak reference.
    """

    __slots__ = ("_generator", "_proxy")

    def __init__(self, generator: Iterator[Any]) -> None:
        self._generator: Iterator[Any] | None = generator
        self._proxy = weakref.proxy(generator)

    def __enter__(self) -> Any:
        return next(self._proxy)

    @_ExitProperty
    def __exit__(self) -> Any:
        leave: Any = partial(_resume, self._proxy)
        leave.generator, self._generator = self._generator, None
        return leave


def _resume(generator: Any, kind: object, error: BaseException | None, traceback: Any) -> bool:
    """Run the generator to its end. Return True if it handled the block's exception."""
    if error is None:
        next(generator, None)
        return False
    try:
        generator.throw(error)
    except StopIteration:
        return True
    except BaseException as raised:
        # A generator turns a StopIteration that passes through it into a RuntimeError.
        if raised is not error and not (kind is StopIteration and raised.__cause__ is error):
            raise
        error.__traceback__ = traceback
    return False


@contextmanager
def finishing(action: Callable[[], object]) -> Iterator[None]:
    """Run `action` after the block, like a `finally` that an interrupt cannot cut short.

    After any exception, `action` is run a second time. It must therefore be safe to repeat, and
    safe to run when the block has not begun.
    """
    try:
        try:
            yield
        finally:
            action()
    except BaseException:
        action()
        raise


@contextmanager
def holding(lock: Any) -> Iterator[None]:
    """Hold a `threading.RLock`, and release it wherever an interrupt lands."""
    was_held = lock._is_owned()

    def release() -> None:
        if lock._is_owned() and not was_held:
            lock.release()

    with finishing(release):
        if not was_held:
            lock.acquire()
        yield
