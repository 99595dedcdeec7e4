"""Opening a NetCDF file of any version as xarray datasets, whose arrays are read on first use."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy.data.containers.hdf5 import HDF5

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}  # times are left to `cf`


@dataclass(frozen=True)
class Groups:
    datasets: Mapping[str, Any]  # by path; the root's is empty


def open_netcdf(path: Path, files: ExitStack) -> Groups:
    import xarray

    with path.open("rb") as file:
        head = file.read(520)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of attributes that contradict each other, in any variable
        if HDF5 in (head[:8], head[512:]):
            groups = xarray.open_groups(path, engine="h5netcdf", phony_dims="sort", **_DECODING)
        elif head.startswith(CLASSIC[2]):
            groups = {"/": xarray.open_dataset(_cdf5(path), **_DECODING)}
        else:
            groups = {"/": xarray.open_dataset(path, engine="scipy", **_DECODING)}
    datasets = {name.strip("/"): files.enter_context(dataset) for name, dataset in groups.items()}
    for name, dataset in datasets.items():  # parents come first, and their coordinates hold for a group too
        parent = datasets[name.rpartition("/")[0]]
        shared = [d for d in dataset.dims if d in parent.coords and d not in dataset.variables]
        datasets[name] = dataset.assign_coords(
            {d: parent[d].variable for d in shared if parent.sizes[d] == dataset.sizes[d]}
        )
    return Groups(datasets)


def _cdf5(path: Path) -> Any:
    import netCDF4
    import xarray

    # From a path, the library would read zeros past the end of a file that is cut short.
    return xarray.backends.NetCDF4DataStore(netCDF4.Dataset("mapped", memory=np.memmap(path, mode="r").data))
