"""Handles what ends a job from outside: a scheduler's signal, or a lack of memory.

Both have to reach the caller as errors. Neither may pass for a numerical failure that still leaves a result.
"""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_TIME_LIMIT_SIGNALS = ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGTERM")
_NO_MEMORY = re.compile(
    r"(?i)out of memory|(can't|cannot) allocate memory|not enough memory|bad_alloc|ALLOC_FAILED"
)


class OutOfMemory(MemoryError, RuntimeError):
    """A lack of memory, with advice. Handlers for NumPy's error and for torch's both catch it."""


class _Signalled(BaseException):
    """Carries a signal handler's error past every `except Exception`, ours or a library's."""


@contextmanager
def propagate_signal_errors() -> Iterator[None]:
    """Let an error from the caller's signal handler, such as submitit's time-out, reach the caller.

    It can arise at any line, where a guard for a full disk or a failing logger would otherwise swallow it.
    """

    def call_handler(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except Exception as error:
            raise _Signalled from error

    handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
        numbers = [getattr(signal, name) for name in _TIME_LIMIT_SIGNALS if hasattr(signal, name)]
        for number in numbers:
            handler = signal.getsignal(number)
            if callable(handler):
                handlers[number] = handler
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(call_handler, handler))
        yield
    except _Signalled as signalled:
        assert signalled.__cause__ is not None
        raise signalled.__cause__ from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn any lack of memory within the block into OutOfMemory.

    torch reports one as a RuntimeError, which on the CPU has no class of its own, so the message is read.
    """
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
