"""Opening a NetCDF file of any version as xarray datasets, whose arrays are read on first use."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy.data.containers.hdf5 import HDF5, refuse_outside_storage

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
# Each kind of decoding is turned off by name, because `open_groups` ignores `decode_cf=False`.
_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"), False
)


@dataclass(frozen=True)
class Groups:
    """The groups of a NetCDF file, each as an xarray dataset."""

    datasets: Mapping[str, Any]  # by path; the root's is empty


def open_netcdf(path: Path, files: ExitStack) -> Groups:
    """Return the groups of a NetCDF file, whose arrays can be loaded until `files` is closed."""
    import h5py
    import xarray

    with path.open("rb") as stream:
        head = stream.read(520)
    ragged: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of attributes that contradict each other, in any variable
        if HDF5 in (head[:8], head[512:]):
            with h5py.File(path, "r") as file:
                refuse_outside_storage(file)
                ragged = _ragged_names(file)
            raw = xarray.open_groups(
                path, engine="h5netcdf", phony_dims="sort", drop_variables=ragged, **_RAW
            )
        elif head.startswith(CLASSIC[2]):
            raw = {"/": xarray.open_dataset(_open_cdf5(path), **_RAW)}
        else:
            raw = {"/": xarray.open_dataset(path, engine="scipy", **_RAW)}
        datasets = {
            name.strip("/"): _decode(files.enter_context(group), ragged) for name, group in raw.items()
        }
    for name, dataset in datasets.items():  # parents come first, and their coordinates hold for a group too
        parent = datasets[name.rpartition("/")[0]]
        shared = [d for d in dataset.dims if d in parent.coords and d not in dataset.variables]
        datasets[name] = dataset.assign_coords(
            {d: parent[d].variable for d in shared if parent.sizes[d] == dataset.sizes[d]}
        )
    return Groups(datasets)


def _ragged_names(file: Any) -> list[str]:
    """Return the names of the variables at which xarray would fail to open the file.

    They have rows of several lengths, or hold text that ends before the file's last record.
    """
    import h5py

    datasets: list[Any] = []
    file.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
    records = {dataset: len(dataset) for dataset in datasets if dataset.maxshape[:1] == (None,)}
    most = max(records.values(), default=0)
    return [
        dataset.name.rpartition("/")[2]
        for dataset in datasets
        if dataset.dtype.kind == "O"
        and (not h5py.check_string_dtype(dataset.dtype) or records.get(dataset, most) < most)
    ]


def _decode(raw: Any, dropped: list[str]) -> Any:
    """Return a dataset with its values unpacked and masked. Times are left to `conventions`.

    The `dropped` variables, and those that use a dimension twice, cannot be held by xarray. Each becomes a
    scalar NaN, so that its name is still listed as left out.
    """
    import xarray

    square = [name for name, variable in raw.variables.items() if len(set(variable.dims)) < variable.ndim]
    names = {name: np.nan for name in (*dropped, *square) if name not in raw.dims}
    return xarray.decode_cf(raw.drop_vars(square).assign(names), decode_times=False, decode_timedelta=False)


def _open_cdf5(path: Path) -> Any:
    """Return an xarray store for a file in the 64-bit classic format, which SciPy cannot read."""
    import netCDF4
    import xarray

    # From a path, the library would read zeros past the end of a file that is cut short.
    return xarray.backends.NetCDF4DataStore(netCDF4.Dataset("mapped", memory=np.memmap(path, mode="r").data))
