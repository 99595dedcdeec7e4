"""Opening a file as a table, named arrays or an xarray dataset. Nothing is ever unpickled."""

import datetime
import logging
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from mfsindy.data.arrays import Arrays
from mfsindy.data.names import require
from mfsindy.data.observations import Array
from mfsindy.data.options import ReadOptions
from mfsindy.data.text import Table, decode, find_table, parse_text
from mfsindy.errors import InputError

log = logging.getLogger(__name__)

_SLOW_BYTES = 2e7
_HDF5 = b"\x89HDF"
_TEXT_EXPANSION = 15  # bytes of memory for a byte of text, while it is parsed
_ARRAY_EXPANSION = 12


def open_file(path: Path, options: ReadOptions) -> Any:
    if not path.is_file():
        raise InputError(
            "It is a folder; name the files in it." if path.is_dir() else "There is no such file."
        )
    suffix = path.suffix.lower()
    if suffix in (".pkl", ".pickle", ".xls"):
        raise InputError(
            f"{suffix} files are not read. Save the data as CSV, .xlsx, Parquet, .npz or NetCDF."
        )
    if (size := path.stat().st_size) > _SLOW_BYTES:
        log.info("Reading %s (%.0f MB).", path, size / 1e6)
    try:
        return _OPENERS.get(suffix, _text)(path, options)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = error.strerror if isinstance(error, PermissionError) else " ".join(str(error).split())[:150]
        raise InputError(
            f"It cannot be read as a {suffix or 'text'} file, and may be damaged or cut short ({cause})."
        ) from error


def _check_memory(needed: float) -> None:
    if needed > (available := psutil.virtual_memory().available):
        raise InputError(
            f"Reading it would take about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} "
            "GB are free. "
            "Average neighbouring samples, or keep a part of the domain."
        )


def _text(path: Path, options: ReadOptions) -> Table:
    _check_memory(_TEXT_EXPANSION * path.stat().st_size)
    notes: list[str] = []
    return parse_text(decode(path.read_bytes(), options.encoding, notes), options.time, notes)


def _excel(path: Path, options: ReadOptions) -> Table:
    with pd.ExcelFile(path, engine="openpyxl") as book:
        names = [require(options.sheet, book.sheet_names, "--sheet")] if options.sheet else book.sheet_names
        sheets = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False) for name in names
        }
    # A cover sheet of remarks is common; a second sheet of numbers is not ours to choose from.
    filled = {
        name: s
        for name, s in sheets.items()
        if (s.map(lambda c: isinstance(c, float | int)).sum(axis=1) > 0).sum() > 3
    }
    if len(filled) > 1:
        raise InputError(f"The sheets {', '.join(filled)} all hold numbers. Choose one with --sheet.")
    sheet = next(iter(filled.values())) if filled else max(sheets.values(), key=len)

    def text(cell: object) -> str:
        if isinstance(cell, datetime.timedelta):
            return _duration(cell)
        return (
            f"{cell:.17e}" if isinstance(cell, float) else str(int(cell) if isinstance(cell, bool) else cell)
        )

    rows = [(number, [text(cell) for cell in row]) for number, row in enumerate(sheet.to_numpy(), 1)]
    return find_table(rows, options.time, [])


def _duration(span: datetime.timedelta) -> str:
    minutes, seconds = divmod(span.total_seconds(), 60)
    return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"


def _numpy(path: Path, options: ReadOptions) -> Arrays | Array:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_memory(_ARRAY_EXPANSION * sum(entry.file_size for entry in archive.infolist()))
    elif not _head(path).startswith(b"\x93NUMPY"):
        raise ValueError("it is not a NumPy archive")
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return dict(loaded)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError(
            "It holds pickled objects, which are never loaded. Save plain numeric arrays."
        ) from None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(516)


def _matlab(path: Path, options: ReadOptions) -> Arrays:
    if _head(path)[512:] == _HDF5 or _head(path).startswith(_HDF5):
        return _hdf5(path, options, matlab=True)
    from scipy.io import loadmat

    def walk(name: str, value: Any) -> Iterator[tuple[str, Array | list[Array]]]:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names:  # a struct, or an array of them with one for each run
            for key in value.dtype.names:
                yield from walk(key, value[key].item() if value.size == 1 else value[key])
        elif value.dtype.kind == "O":
            if all(isinstance(cell, np.ndarray) and cell.dtype.kind in "biufc" for cell in value.flat):
                yield name, list(value.flat)
        elif value.dtype.kind in "biufc":
            yield name, value

    return {key: array for name, value in loadmat(path).items() for key, array in walk(name, value)}


def _hdf5(path: Path, options: ReadOptions, *, matlab: bool = False) -> Any:
    """Datasets of one name in several groups are runs."""
    import h5py

    def array(dataset: Any) -> Array:
        values = np.asarray(dataset[()])
        if set(values.dtype.names or ()) == {"real", "imag"}:
            values = values["real"] + 1j * values["imag"]
        return values.T if matlab else values  # MATLAB stores the first axis fastest

    found: dict[str, list[Array]] = {}
    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return _netcdf(path, options)
        datasets: list[Any] = []
        file.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
        # External storage could name any file on this machine.
        if any(dataset.external or dataset.is_virtual for dataset in datasets):
            raise InputError("Its data is stored in other files. Save it as one self-contained file.")
        _check_memory(_ARRAY_EXPANSION * sum(dataset.nbytes for dataset in datasets))
        for dataset in datasets:
            if dataset.name.startswith("/#") or dataset.attrs.get("MATLAB_class") == b"char":
                continue
            cells = h5py.check_ref_dtype(dataset.dtype)
            for values in [array(file[ref]) for ref in dataset[()].flat] if cells else [array(dataset)]:
                columns = {n: values[n] for n in values.dtype.names or ()} or {
                    dataset.name.rpartition("/")[2]: values
                }
                for name, column in columns.items():
                    found.setdefault(name, []).extend([column] if column.dtype.kind in "biufc" else [])
    return {name: runs[0] if len(runs) == 1 else runs for name, runs in found.items() if runs}


def _netcdf(path: Path, options: ReadOptions) -> Any:
    import xarray

    engine = "h5netcdf" if _head(path).startswith(_HDF5) else "scipy"
    # Durations stay in the file's own unit.
    with xarray.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        _check_memory(_ARRAY_EXPANSION * dataset.nbytes)
        return dataset.load()


_OPENERS: dict[str, Any] = {
    **dict.fromkeys((".xlsx", ".xlsm"), _excel),
    **dict.fromkeys((".parquet", ".pq"), lambda path, _: pd.read_parquet(path)),
    **dict.fromkeys((".npz", ".npy"), _numpy),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), _netcdf),
    ".mat": _matlab,
}
