"""Decorators that compile the inner loops of the Kalman filter with Numba.

Compiled code is cached on disk. The cache only saves time, so if it cannot be read or written, the function
is compiled again and no error is raised. A compiled function cannot allocate arrays, so its caller passes
those for the results and the work space.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # division by zero gives infinity
    "fastmath": {"contract", "reassoc"},  # sums may be reordered, and products fused with them
    "no_cfunc_wrapper": True,  # no entry point for callers in C
    # Numba's runtime is off, or it would update each array's reference count at each inlined call.
    "_nrt": False,
}


class _ForgivingCache(FunctionCache):
    """A cache that only logs its faults.

    Numba's own cache raises an error if the disk is full or a file is corrupt. Loading a bad pickle can raise
    any exception, so all are caught.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:
            log.debug("The compiled filter could not be read, and is compiled again: %r", error)
            with suppress(OSError):
                self.flush()  # writes an empty index, so that the next save mends the cache
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            log.debug("The compiled filter could not be kept: %r", error)


def compiled(function: F) -> F:
    """Return the function compiled at its first call, and kept on disk if there is a place for it."""
    dispatcher: Any = numba.njit(function, **_OPTIONS)
    try:
        dispatcher._cache = _ForgivingCache(function)  # `cache=True` does this with a FunctionCache
    except (RuntimeError, OSError) as error:
        if isinstance(error, RuntimeError) and "cannot cache" not in str(error):
            raise
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Return the function compiled for inlining into a `compiled` caller, so that a call costs nothing."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(function, **options))
