"""What ends a run from outside: a scheduler's signal, or a lack of memory. Neither may pass for a result."""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_TIME_LIMITS = ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGTERM")
_NO_MEMORY = re.compile(
    r"(?i)out of memory|(can't|cannot) allocate memory|not enough memory|bad_alloc|ALLOC_FAILED"
)


class OutOfMemory(MemoryError, RuntimeError):
    """With advice. It is still the error that NumPy or torch would have raised."""


class _Signalled(BaseException):
    """Carries a signal handler's error past every `except Exception`, ours or a library's."""


@contextmanager
def signals_uncaught() -> Iterator[None]:
    """An error that the caller's signal handler raises, such as submitit's time-out, reaches the caller.

    It can arise at any line, where a guard for a full disk or a failing logger would take it for its own.
    """

    def carried(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except Exception as error:
            raise _Signalled from error

    known = [getattr(signal, name) for name in _TIME_LIMITS if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    handlers = {number: handler for number in known if main and callable(handler := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(carried, handler))
        yield
    except _Signalled as signalled:
        assert signalled.__cause__ is not None
        raise signalled.__cause__ from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def memory_errors() -> Iterator[None]:
    """torch reports a lack of memory as a RuntimeError, on the CPU with no class of its own."""
    try:
        yield
    except OutOfMemory:
        raise
    except (MemoryError, RuntimeError) as error:
        if not (
            isinstance(error, MemoryError)
            or type(error).__name__ == "OutOfMemoryError"
            or _NO_MEMORY.search(str(error))
        ):
            raise
        if re.search("CUDA|CUBLAS|CUSOLVER", str(error)):
            raise OutOfMemory(
                "The GPU ran out of memory. Train on the CPU with trainer=cpu, or lower trainer.subsample."
            ) from error
        raise OutOfMemory(
            "The machine ran out of memory. Use a part of the data, fewer states or a smaller library."
        ) from error
