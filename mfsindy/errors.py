"""The errors that users are expected to meet."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """The data or the settings cannot be used. The message names the cause and the fix."""


class SaveError(OSError):
    """The discovery succeeded but its files could not be written. `result` still holds it."""

    result: Any = None


class JobError(RuntimeError):
    """A job of a sweep was stopped by its scheduler."""


def describe_choices(name: str, known: Iterable[str]) -> str:
    """Return the end of an error about an unknown name: the closest known one, and a list of them."""
    names = [str(k) for k in known]
    close = get_close_matches(name, names, n=1)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    suggestion = f"Did you mean {close[0]!r}? " if close else ""
    return f"{suggestion}Available: {listed or 'none'}."
