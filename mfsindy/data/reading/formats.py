"""Recognising a file's format and opening it. Nothing is ever unpickled.

Text, spreadsheets and Parquet give a table. MATLAB, HDF5 and NumPy files give a container of named arrays,
and NetCDF gives its groups.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from mfsindy.data.checks import MOST_VALUES, check_memory
from mfsindy.data.containers.hdf5 import HDF5, is_netcdf, open_hdf5
from mfsindy.data.containers.matlab import open_matlab
from mfsindy.data.containers.npz import open_numpy
from mfsindy.data.netcdf.netcdf_files import CLASSIC, open_netcdf
from mfsindy.data.reading.file_errors import explain_failures
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.spreadsheets import read_sheet
from mfsindy.data.tables.table import Table
from mfsindy.data.tables.table_reader import HEAD_ROWS, check_head, from_frame
from mfsindy.data.tables.text import decode, parse_text
from mfsindy.errors import InputError

log = logging.getLogger(__name__)

_ANNOUNCED_BYTES = 2e7  # a larger file is slow to read, so the log says that it is being read
_HEAD_BYTES = 2**20
_TEXT_EXPANSION = 15  # bytes of memory for a byte of text, while it is parsed
_UNSUPPORTED_SIGNATURES = {
    b"\x0e\x03\x13\x01": "It is an HDF4 file",
    b"\xcd\xf3\x00\x01": "It is in NASA's Common Data Format",
    b"\xd0\xcf\x11\xe0": "It is an .xls workbook, or one with a password",
    b"# Created by Octave": "It is in Octave's text format",
}

Opener = Callable[[Path, ReadOptions, ExitStack], Any]


@contextmanager
def open_file(path: Path, options: ReadOptions) -> Iterator[Any]:
    """Yield the content of a file. Arrays are loaded on first use, so it stays open in the context."""
    if not path.is_file():
        raise InputError(
            "It is a folder; name the files in it." if path.is_dir() else "There is no such file."
        )
    if (size := path.stat().st_size) > _ANNOUNCED_BYTES:
        log.info("Reading %s (%.0f MB).", path, size / 1e6)
    with ExitStack() as files:
        with explain_failures("It", ["h5py"] if path.suffix.lower() in _SELF_DESCRIBING else []):
            opener, libraries = _choose_opener(path)
        with explain_failures(f"This {path.suffix.lower() or 'text'} file", libraries):
            content = opener(path, options, files)
        yield content


def _choose_opener(path: Path) -> tuple[Opener, list[str]]:
    """Return the function that opens a file, and the libraries that it needs.

    HDF5 and NetCDF are known by their first bytes, whatever the suffix. An unknown suffix is taken for text.
    """
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(520)
    _refuse_unsupported(suffix, head)
    is_hdf5 = HDF5 in (head[:8], head[512:])  # MATLAB puts 512 bytes of its own first
    has_netcdf_suffix = suffix in _NETCDF
    if head.startswith(CLASSIC) or (is_netcdf(path, has_netcdf_suffix) if is_hdf5 else has_netcdf_suffix):
        return lambda path, _, files: open_netcdf(path, files), ["xarray", "h5py", "h5netcdf", "netCDF4"]
    if is_hdf5 or suffix in _HDF5:
        matlab = suffix == ".mat" or head.startswith(b"MATLAB")
        return lambda path, _, files: open_hdf5(path, files, matlab=matlab), ["h5py"]
    return _BY_SUFFIX.get(suffix, (_open_text, []))


def _refuse_unsupported(suffix: str, head: bytes) -> None:
    """Raise an InputError for a format that is not read, also where it has the suffix of one that is."""
    advice = "Save the data as CSV, .xlsx, Parquet, .npz, .mat or NetCDF."
    if suffix in (".pkl", ".pickle", ".xls"):
        raise InputError(f"{suffix} files are not read. {advice}")
    if suffix in _BY_SUFFIX or suffix in _SELF_DESCRIBING:
        for signature, description in _UNSUPPORTED_SIGNATURES.items():
            if head.startswith(signature):
                raise InputError(f"{description}, which is not read. {advice}")


def _open_text(path: Path, options: ReadOptions, files: ExitStack) -> Table:
    """Return the table in a text file, unless it is too large to parse."""
    if path.stat().st_size > 2 * MOST_VALUES:  # a value takes a digit and a separator
        _check_size_from_head(path, options)
    check_memory(_TEXT_EXPANSION * path.stat().st_size)
    notes: list[str] = []
    return parse_text(decode(path.read_bytes(), options.encoding, notes), options, notes)


def _check_size_from_head(path: Path, options: ReadOptions) -> None:
    """Raise an InputError if a text file has too many values, judged by its first lines and their count."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        line_end = b"\n" if b"\n" in head else b"\r"
        later_lines = sum(block.count(line_end) for block in iter(lambda: file.read(_HEAD_BYTES), b""))
    table = None
    with suppress(InputError):  # any such error is reported when the whole file is parsed
        text = decode(head, options.encoding, [])
        table = parse_text(text[: text.rfind(line_end.decode())], options, [])
    if table is not None:
        check_head(
            table,
            len(table.frame) * (head.count(line_end) + later_lines) // max(head.count(line_end), 1),
            options,
        )


def _open_parquet(path: Path, options: ReadOptions, files: ExitStack) -> pd.DataFrame:
    """Return the frame in a Parquet file, unless its first rows show that it has too many values."""
    import pyarrow
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        if (rows := file.metadata.num_rows) > HEAD_ROWS:
            head = pyarrow.Table.from_batches([next(file.iter_batches(HEAD_ROWS))])
            check_head(from_frame(head.to_pandas()), rows, options)
    return pd.read_parquet(path)


_NETCDF, _HDF5 = (".nc", ".nc4", ".cdf"), (".h5", ".hdf5", ".hdf")
_SELF_DESCRIBING = (*_NETCDF, *_HDF5, ".mat")
_BY_SUFFIX: dict[str, tuple[Opener, list[str]]] = {
    **dict.fromkeys((".xlsx", ".xlsm"), (lambda path, options, _: read_sheet(path, options), ["openpyxl"])),
    **dict.fromkeys((".parquet", ".pq"), (_open_parquet, ["pyarrow"])),
    **dict.fromkeys((".npz", ".npy"), (lambda path, _, files: open_numpy(path, files), [])),
    ".mat": (lambda path, *_: open_matlab(path), ["scipy"]),
}
