"""Telling a file that is damaged from one that this installation cannot open."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module, metadata

from packaging.requirements import Requirement

from mfsindy.errors import InputError

_NOT_DAMAGE = {
    "plugin": "It is compressed with an HDF5 filter that is not installed. Save it with gzip, or name the "
    "filter's folder in HDF5_PLUGIN_PATH",
    "unable to lock": "Another program has it open for writing. Close it there",
}


@contextmanager
def reading(what: str, libraries: Sequence[str] = ()) -> Iterator[None]:
    """Whatever the libraries raise inside becomes an InputError that blames the right party."""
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
        if fault := next(filter(None, map(_fault, libraries)), isinstance(error, ImportError) and cause):
            raise InputError(
                f"The installation cannot read it: {fault.rstrip('.')}. Mend that with pip install --upgrade "
                f"{' '.join(libraries)}".rstrip()
                + "."
            ) from error
        raise InputError(f"{what} cannot be read, and may be damaged or cut short ({cause}).") from error


def _fault(library: str) -> str | None:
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
