"""Compiling a function with Numba. Its cache on disk only saves time, so a fault of it costs only time."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """Numba's own raises if the disk is full or a file is corrupt, and a bad pickle can raise anything."""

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
    options: dict[str, Any] = {
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
        "no_cfunc_wrapper": True,
    }
    dispatcher: Any = numba.njit(function, **options)
    try:
        dispatcher._cache = _ForgivingCache(function)  # `cache=True` does this with the plain class
    except (RuntimeError, OSError) as error:
        if isinstance(error, RuntimeError) and "cannot cache" not in str(error):
            raise
    return cast(F, dispatcher)
