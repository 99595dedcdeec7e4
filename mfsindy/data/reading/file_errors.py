"""Messages for a file that fails to open, which tell damage from a fault of this installation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module, metadata

from packaging.requirements import Requirement

from mfsindy.errors import InputError

# Words in a library's error that show a cause other than damage, each with its advice.
_NOT_DAMAGE = {
    "plugin": "It is compressed with an HDF5 filter that is not installed. Save it with gzip, or name the "
    "filter's folder in HDF5_PLUGIN_PATH",
    "unable to lock": "Another program has it open for writing. Close it there",
}


@contextmanager
def explain_failures(what: str, libraries: Sequence[str] = ()) -> Iterator[None]:
    """Turn any error inside the context into an InputError that names its likely cause.

    `what` is the subject of the message, and `libraries` are those to check for a broken installation.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = " ".join(str(error).split())[:150]
        if isinstance(error, PermissionError):
            raise InputError(f"It cannot be opened: {error.strerror}.") from error
        if advice := next((text for sign, text in _NOT_DAMAGE.items() if sign in str(error)), None):
            raise InputError(f"{advice} ({cause}).") from error
        fault = next(filter(None, map(_installation_fault, libraries)), None)
        if fault is None and isinstance(error, ImportError):
            fault = cause
        if fault:
            command = " ".join(["pip install --upgrade", *libraries])
            raise InputError(
                f"The installation cannot read it: {fault.rstrip('.')}. Mend that with {command}."
            ) from error
        raise InputError(f"{what} cannot be read, and may be damaged or cut short ({cause}).") from error


def _installation_fault(library: str) -> str | None:
    """Return why a library cannot be used, if it does not import or has the wrong version."""
    try:
        import_module(library)
    except Exception as error:  # one built for another NumPy raises a ValueError
        return f"{library} does not import ({' '.join(str(error).split())[:150]})"
    with suppress(metadata.PackageNotFoundError):
        installed = metadata.version(library)
        for needed in map(Requirement, metadata.requires("mfsindy") or []):
            if needed.name.lower() == library.lower() and not needed.specifier.contains(installed, True):
                return f"{library} is at {installed}, and mfsindy needs {needed}"
    return None
