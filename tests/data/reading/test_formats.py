"""Every format gives the same observations as the plain table."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import heat, oscillator
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from mfsindy import InputError
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read

TABLE, ODE = heat().round(9), oscillator()
T, X = TABLE.t.unique(), TABLE.x.unique()
U = TABLE.u.to_numpy().reshape(len(T), len(X))
DATASET = xarray.Dataset({"u": (("x", "t"), U.T)}, {"t": T, "x": X})


def opened(source, **options):
    return read([source], [], ReadOptions(**options))


def hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, value in arrays.items():
            file[name] = value


def matlab_complex(values):
    return np.rec.fromarrays([values, 1e-12 * values], names="real,imag")


WRITERS = {
    "a.tsv": lambda p: TABLE.to_csv(p, sep="\t", index=False),
    "a.xlsx": lambda p: TABLE.to_excel(p, startrow=2, startcol=1, index=False),
    "a.parquet": lambda p: TABLE.to_parquet(p),
    "grid.npz": lambda p: np.savez(p, t=T, x=X, u=U),
    "mdbench.npz": lambda p: np.savez(p, t=T, x=X, u=U.T[..., None], du=U.T[..., None]),
    "columns.npz": lambda p: np.savez(p, **TABLE),
    "meshgrid.npz": lambda p: np.savez(p, **dict(zip("xt", np.meshgrid(X, T))), u=U),
    "complex.mat": lambda p: savemat(
        p, {"t": T[:, None], "x": X, "usol": U.T + 1e-12j, "nu": 0.1, "about": "heat"}
    ),
    "struct.mat": lambda p: savemat(p, {"data": {"tt": T, "x": X, "uu": U}}),
    "v73.mat": lambda p: hdf5(p, {"t": T[None], "x": X[:, None], "u": matlab_complex(U)}, userblock_size=512),
    "a.h5": lambda p: hdf5(p, {"grid/t": T, "grid/x": X, "fields/u": U}),
    "v3.nc": lambda p: DATASET.to_netcdf(p, engine="scipy"),
    "v4.nc": lambda p: DATASET.to_netcdf(p, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_equals_the_table(name):
    WRITERS[name](name)
    assert opened(name).digest == opened(TABLE).digest


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.tsv"])
def test_a_truncated_file_is_refused(name):
    WRITERS[name](name)
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    with pytest.raises(InputError, match=f"Cannot use {name}"):
        opened(name)


@pytest.mark.parametrize(
    "source", [DATASET, DATASET.u, {"t": list(T), "x": X, "u": U.T}, TABLE.to_records(index=False)], ids=type
)
def test_an_object_equals_the_table(source):
    assert opened(source).digest == opened(TABLE).digest


@given(st.permutations(range(4)))
def test_any_order_of_axes_is_inferred_from_their_lengths(order):
    t, x, y = np.arange(5.0), np.arange(6.0), np.arange(7.0)
    u = np.random.default_rng(0).standard_normal((5, 6, 7, 2))
    states = opened({"t": t, "x": x, "y": y, "u": u.transpose(order)}).runs[0].states
    assert np.array_equal([states["u0"].values, states["u1"].values], u.reshape(-1, 2).T)


def test_equal_lengths_ask_for_the_axes():
    square = {"t": T, "x": X[:21], "u": U[:, :21].T}
    with pytest.raises(InputError, match="--axes t,x or --axes x,t"):
        opened(square)
    assert opened(square, axes=["x", "t"]).digest == opened(TABLE[TABLE.x <= X[20]]).digest


def cells(*arrays):
    column = np.empty((len(arrays), 1), object)
    for i, array in enumerate(arrays):
        column[i, 0] = array
    return column


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_cells_are_runs_whose_rows_can_be_named(version):
    runs = [ODE, ODE[:90]]
    arrays = {
        "Time_id": [r[["t"]].to_numpy() for r in runs],
        "Y_id": [r[["x", "v"]].to_numpy().T for r in runs],
    }
    if version == 5:
        savemat("runs.mat", {name: cells(*value) for name, value in arrays.items()})
    else:
        with h5py.File("runs.mat", "w", userblock_size=512) as file:
            for name, value in arrays.items():
                refs = [
                    file.create_dataset(f"#refs#/{name}{i}", data=array.T).ref
                    for i, array in enumerate(value)
                ]
                file.create_dataset(name, data=[refs], dtype=h5py.ref_dtype)
    both, one = opened("runs.mat", states=["x", "v"]), opened("runs.mat", states=["speed=Y_id1"])
    assert [len(run.states["x"]) for run in both.runs] == [150, 90]
    assert np.array_equal(one.runs[0].states["speed"].values, ODE.v)


def test_xarray_runs_components_and_dates():
    coords = {
        "run": ["a", "b"],
        "time": pd.date_range("2024-01-01", periods=150, freq="h"),
        "species": ["x", "v"],
    }
    observations = opened(xarray.DataArray(np.stack([ODE[["x", "v"]]] * 2), coords))
    assert (observations.states, [run.label for run in observations.runs]) == (("x", "v"), ["a", "b"])
    assert (observations.units["time"], observations.runs[1].box[1, 0]) == ("h", 149)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("name", ["objects.npz", "a.pkl", "renamed.npy"])
def test_nothing_is_unpickled(name):
    if name == "objects.npz":
        np.savez(name, t=T, u=np.array([Trap()]))
    else:
        Path(name).write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError):
        opened(name)
    assert not Path("unpickled").exists()


def test_two_sheets_of_numbers_ask_which():
    with pd.ExcelWriter("book.xlsx") as book:
        ODE.to_excel(book, sheet_name="cold", index=False)
        TABLE.to_excel(book, sheet_name="warm", index=False)
    with pytest.raises(InputError, match="cold, warm .* --sheet"):
        opened("book.xlsx")
    assert opened("book.xlsx", sheet="warm").states == ("u",)
