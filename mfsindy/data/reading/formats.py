"""Opening a file as a table, a container's variables or NetCDF's groups. Nothing is ever unpickled."""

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
from mfsindy.data.netcdf.opening import CLASSIC, open_netcdf
from mfsindy.data.reading.dependencies import reading
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.roles import HEAD_ROWS, check_head, from_frame
from mfsindy.data.tables.spreadsheets import read_sheet
from mfsindy.data.tables.text import Table, decode, parse_text
from mfsindy.errors import InputError

log = logging.getLogger(__name__)

_SLOW_BYTES = 2e7
_HEAD_BYTES = 2**20
_TEXT_EXPANSION = 15  # bytes of memory for a byte of text, while it is parsed
_UNREAD = {
    b"\x0e\x03\x13\x01": "It is an HDF4 file",
    b"\xcd\xf3\x00\x01": "It is in NASA's Common Data Format",
    b"\xd0\xcf\x11\xe0": "It is an .xls workbook, or one with a password",
    b"# Created by Octave": "It is in Octave's text format",
}

Opener = Callable[[Path, ReadOptions, ExitStack], Any]


@contextmanager
def open_file(path: Path, options: ReadOptions) -> Iterator[Any]:
    """Arrays are read when they are first used, so the file stays open until the context ends."""
    if not path.is_file():
        raise InputError(
            "It is a folder; name the files in it." if path.is_dir() else "There is no such file."
        )
    if (size := path.stat().st_size) > _SLOW_BYTES:
        log.info("Reading %s (%.0f MB).", path, size / 1e6)
    with ExitStack() as files:
        with reading("It", ["h5py"] * (path.suffix.lower() in _SELF_DESCRIBING)):
            opener, libraries = _format(path)
        with reading(f"This {path.suffix.lower() or 'text'} file", libraries):
            content = opener(path, options, files)
        yield content


def _format(path: Path) -> tuple[Opener, list[str]]:
    """The opener and the libraries that it needs. Binary formats say what they are, whatever their name."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(520)
    unread = f"{suffix} files are not read" if suffix in (".pkl", ".pickle", ".xls") else None
    if suffix in _BY_SUFFIX or suffix in _SELF_DESCRIBING:
        unread = next(
            (f"{it}, which is not read" for mark, it in _UNREAD.items() if head.startswith(mark)), None
        )
    if unread:
        raise InputError(f"{unread}. Save the data as CSV, .xlsx, Parquet, .npz, .mat or NetCDF.")
    hdf5 = HDF5 in (head[:8], head[512:])
    if (
        head.startswith(CLASSIC)
        or (hdf5 and is_netcdf(path, suffix in _NETCDF))
        or (suffix in _NETCDF and not hdf5)
    ):
        return lambda path, _, files: open_netcdf(path, files), ["xarray", "h5py", "h5netcdf", "netCDF4"]
    if hdf5 or suffix in _HDF5:
        matlab = suffix == ".mat" or head.startswith(b"MATLAB")
        return lambda path, _, files: open_hdf5(path, files, matlab=matlab), ["h5py"]
    return _BY_SUFFIX.get(suffix, (_text, []))


def _text(path: Path, options: ReadOptions, files: ExitStack) -> Table:
    if path.stat().st_size > 2 * MOST_VALUES:  # a value takes a digit and a separator
        _check_lines(path, options)
    check_memory(_TEXT_EXPANSION * path.stat().st_size)
    notes: list[str] = []
    return parse_text(decode(path.read_bytes(), options.encoding, notes), options, notes)


def _check_lines(path: Path, options: ReadOptions) -> None:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        end = b"\n" if b"\n" in head else b"\r"
        rest = sum(block.count(end) for block in iter(lambda: file.read(_HEAD_BYTES), b""))
    table = None
    with suppress(InputError):  # the whole file will tell
        text = decode(head, options.encoding, [])
        table = parse_text(text[: text.rfind(end.decode())], options, [])
    if table is not None:
        check_head(table, len(table.frame) * (head.count(end) + rest) // max(head.count(end), 1), options)


def _parquet(path: Path, options: ReadOptions, files: ExitStack) -> pd.DataFrame:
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
    **dict.fromkeys((".parquet", ".pq"), (_parquet, ["pyarrow"])),
    **dict.fromkeys((".npz", ".npy"), (lambda path, _, files: open_numpy(path, files), [])),
    ".mat": (lambda path, *_: open_matlab(path), ["scipy"]),
}
