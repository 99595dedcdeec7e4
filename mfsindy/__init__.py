"""Find the differential equation behind noisy, sparse, multi-fidelity data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfsindy.errors import InputError, SaveError

if TYPE_CHECKING:
    from mfsindy.api import discover
    from mfsindy.result import Result, load

__version__ = "0.2.0"
__all__ = ["InputError", "Result", "SaveError", "discover", "load"]

_MODULE_OF = {"discover": "api", "Result": "result", "load": "result"}


def __getattr__(name: str) -> Any:
    """Return a public name, imported on first use so that `--help` does not wait for numerical libraries."""
    if name in _MODULE_OF:
        return getattr(import_module(f"mfsindy.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'mfsindy' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
