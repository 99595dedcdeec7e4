"""Files that are too large are refused unread, and a valid file is never called damaged."""

import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from files import CONTAINERS, A, arrays, container, opened
from helpers import heat

from mfsindy import InputError
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_an_array_larger_than_memory_is_refused_from_its_shape_or_left_unread(name):
    sizes = {"t": 60, "x": 200_000, "y": 300_000}
    with h5py.File(name, "w") if name == "a.h5" else netCDF4.Dataset(name, "w") as file:
        for axis, size in sizes.items():
            if name == "a.h5":
                file[axis] = np.arange(float(size))
            else:
                file.createDimension(axis, size)
                file.createVariable(axis, "f8", [axis])[:] = np.arange(float(size))
        if name == "a.h5":
            file.create_dataset("u", tuple(sizes.values()), float, chunks=(1, 100, 100))
            file["w"] = A.x
        else:
            file.createVariable("u", "f8", tuple(sizes), chunksizes=(1, 100, 100))
            file.createVariable("w", "f8", ["t"])[:] = A.x.to_numpy()
    with pytest.raises(InputError, match="3,600,000,000,000 values, and the limit is 20,000,000"):
        opened(name)
    assert opened(name, states=["w"]).count() == 60


@pytest.fixture
def limit(monkeypatch):
    """Lowers the limit on values, and gives the lengths of the samples that are built."""
    from mfsindy.data.observations import Samples

    def lower(most):
        for name, module in list(sys.modules.items()):
            if name.startswith("mfsindy.data") and hasattr(module, "MOST_VALUES"):
                monkeypatch.setattr(module, "MOST_VALUES", most)
            if name.startswith("mfsindy.data") and hasattr(module, "HEAD_ROWS"):
                monkeypatch.setattr(module, "HEAD_ROWS", 200)
        monkeypatch.setattr("mfsindy.data.reading.formats._HEAD_BYTES", 10_000)
        built, build = [], Samples.of
        monkeypatch.setattr(Samples, "of", lambda x, y, *more: built.append(np.size(y)) or build(x, y, *more))
        return built

    return lower


def sources(frame):
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")
    return [frame, "a.csv", "a.parquet", *(container(kind, arrays(frame)) for kind in CONTAINERS)]


def test_a_long_table_is_refused_before_it_is_expanded(limit):
    t, built = np.arange(1000.0), limit(2500)
    for source in sources(pd.DataFrame({"t": t, "x": np.sin(t), "y": np.cos(t), "z": np.sin(2 * t)})):
        with pytest.raises(InputError, match="the limit is 2,500"):
            opened(source)
        assert max(built, default=0) <= 200
        assert opened(source, states=["x", "y"]).count() == 2000
        built.clear()


def test_coordinates_do_not_count_as_values(limit):
    limit(850)
    assert [opened(source).count() for source in sources(heat())] == [840] * 8


def test_reading_stops_at_the_file_that_passes_the_limit(limit):
    limit(200)
    with pytest.raises(InputError, match="240 values"):
        read([A, A, "never opened.csv"], [], ReadOptions())


def test_a_library_that_does_not_import_is_blamed(monkeypatch):
    name = container("a.h5", arrays(A))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="installation .* h5py does not import .* pip install"):
        opened(name)


def test_a_library_that_is_too_old_is_blamed(monkeypatch):
    A.to_excel("a.xlsx", index=False)
    monkeypatch.setattr("openpyxl.load_workbook", lambda *_, **__: [][0])
    with pytest.raises(InputError, match="damaged"):
        opened("a.xlsx")
    monkeypatch.setattr("importlib.metadata.version", lambda name: "3.0.1")
    with pytest.raises(InputError, match="openpyxl is at 3.0.1, and mfsindy needs openpyxl>="):
        opened("a.xlsx")


def test_a_missing_compression_filter_is_blamed():
    with h5py.File("a.h5", "w") as file:
        file["t"] = A.t
        packed = file.create_dataset(
            "x", (60,), float, chunks=(60,), compression=40000, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0,), b"as that filter wrote it")
    with pytest.raises(InputError, match="filter that is not installed"):
        opened("a.h5")


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [("a.hdf", b"\x0e\x03\x13\x01", "HDF4"), ("a.mat", b"# Created by Octave 9", "Octave's text format")],
)
def test_a_format_that_is_not_read_is_named(name, start, message):
    Path(name).write_bytes(start + bytes(600))
    with pytest.raises(InputError, match=message):
        opened(name)


def test_plain_hdf5_under_another_name():
    Path(container("a.h5", arrays(A))).rename("a.nc")
    assert opened("a.nc").count() == 120
