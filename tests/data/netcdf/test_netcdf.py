"""NetCDF by the CF conventions. The files are written with the format's reference library."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from files import SHORT, A, B, assert_runs, opened
from helpers import heat
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mfsindy import InputError

VERSIONS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


def put(group, name, dims, values, dtype="f8", **attributes):
    for dim, size in zip(dims, np.shape(values)):
        if dim not in group.dimensions and (group.parent is None or dim not in group.parent.dimensions):
            group.createDimension(dim, size)
    variable = group.createVariable(name, dtype, dims)
    variable.set_auto_maskandscale(False)
    variable.setncatts(attributes)
    variable[...] = values
    return variable


def series(path="a.nc", version="NETCDF4", frame=A, states="xv", time="time", **attributes):
    file = netCDF4.Dataset(path, "w", format=version)
    put(file, time, [time], frame.t.to_numpy(), **attributes)
    for name in states:
        put(file, name, [time], frame[name].to_numpy())
    return file


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_is_read_whole_or_not_at_all(version):
    series("no suffix", version).close()
    assert_runs(opened("no suffix"), A)
    Path("cut.nc").write_bytes(Path("no suffix").read_bytes()[:-16])
    with pytest.raises(InputError, match="cut short"):
        opened("cut.nc")


@pytest.mark.parametrize(
    ("units", "calendar", "unit", "days"),
    [
        ("days since 2000-01-01", "noleap", "d", 1),
        ("days since 0000-01-01", "360_day", "d", 1),
        ("hours since 1850-1-1 0:0:0", "all_leap", "h", 1 / 24),
        ("days since 1-1-1", "julian", "d", 1),
        ("days since 0001-01-01", "standard", "d", 1),
        ("days since 2000-01-01", "none", "d", 1),
        ("months since 1960-01-01", "standard", "month", 365.25 / 12),
        ("months since 1960-01", "360_day", "month", 30),
        ("years since 1950", "noleap", "yr", 365),
    ],
)
def test_model_calendars_months_and_years_keep_the_files_unit(units, calendar, unit, days):
    series(units=units, calendar=calendar).close()
    assert opened("a.nc").units["time"] == unit
    assert_runs(opened("a.nc"), A)
    assert_runs(opened("a.nc", time_unit="d"), A, scale=days)


def test_ordinary_dates_are_as_in_a_table():
    series(units="days since 2000-01-01").close()
    assert opened("a.nc").units["time"] == "h"
    assert_runs(opened("a.nc"), A, scale=24)


def test_levels_with_other_reference_dates_line_up():
    series("top.nc", units="days since 2001-01-01", calendar="noleap").close()
    series("low.nc", frame=B.assign(t=B.t + 365), units="days since 2000-01-01", calendar="365_day").close()
    (low,), _ = opened("top.nc", "low.nc").levels
    assert low.states["x"].coords[:, 0] == pytest.approx(B.t.to_numpy())
    series("low.nc", frame=B, units="days since 2001-01-01", calendar="360_day").close()
    with pytest.raises(InputError, match="years of 360 days"):
        opened("top.nc", "low.nc")


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_a_dataset_that_xarray_has_decoded(calendar):
    series(units="days since 2000-02-27", calendar=calendar).close()
    with xarray.open_dataset("a.nc", engine="h5netcdf") as dataset:
        assert_runs(opened(dataset), A)


def test_a_temperature_called_t_is_a_state():
    with series(states="x", time="valid_time", units="days since 2000-01-01", calendar="noleap") as file:
        put(file, "t", ["valid_time"], A.v.to_numpy(), units="K")
    assert_runs(opened("a.nc"), A, names={"x": "x", "t": "v"})


def test_bounds_flags_and_coordinates_are_no_states():
    with series(bounds="edges") as file:
        put(file, "edges", ["time", "nv"], np.c_[A.t - 0.05, A.t + 0.05])
        put(file, "nv", ["nv"], [0, 1])
        put(file, "error", ["time"], B.x.to_numpy())
        put(file, "height", ["time"], B.v.to_numpy())
        put(file, "quality", ["time"], np.arange(60) % 2, "i1", flag_meanings="good bad")
        file["x"].setncatts({"ancillary_variables": "error", "coordinates": "height"})
    assert_runs(opened("a.nc"), A)
    assert opened("a.nc", states=["x", "height"]).states == ("x", "height")


@pytest.mark.parametrize("version", VERSIONS[::2])
@pytest.mark.parametrize(
    ("dtype", "bad", "attributes"),
    [
        ("f8", netCDF4.default_fillvals["f8"], {}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("i4", netCDF4.default_fillvals["i4"], {"missing_value": np.int32(-999)}),
        (
            "i2",
            netCDF4.default_fillvals["i2"],
            {"scale_factor": np.float32(0.01), "add_offset": np.float32(5)},
        ),
        ("f4", 999, {"valid_range": np.float32([-300, 300])}),
        ("f8", -999, {"valid_min": -300.0}),
        ("i2", 301, {"valid_max": np.int16(300), "scale_factor": 0.01}),
    ],
)
def test_missing_values_are_those_that_the_reference_library_masks(version, dtype, bad, attributes):
    values = np.round(100 * A.v.to_numpy())
    values[[3, 40, 41]] = bad, 300, bad
    with series(version=version, states="x") as file:
        put(file, "v", ["time"], values.astype(dtype), dtype, **attributes)
    with netCDF4.Dataset("a.nc") as file:
        expected = file["v"][:].compressed()
    assert len(expected) == 58
    assert opened("a.nc").runs[0].states["v"].values == pytest.approx(expected, rel=1e-6)


def test_a_valid_range_in_unpacked_units():
    with series(states="x") as file:
        packed = np.int16([999, *range(59)])
        put(file, "v", ["time"], packed, "i2", scale_factor=0.5, valid_range=[0.0, 100.0])
    assert opened("a.nc").runs[0].states["v"].values.tolist() == [0.5 * i for i in range(59)]


def test_records_that_were_never_written_are_left_out():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 70)
        for name, column in {"time": "t", "x": "x", "v": "v"}.items():
            file.createVariable(name, "f8", ["time"])[:60] = A[column].to_numpy()
    assert_runs(opened("a.nc"), A)


@pytest.mark.parametrize(
    ("west", "stored"),
    [(-20, lambda lon: lon % 360), (160, lambda lon: (lon + 180) % 360 - 180), (10, lambda lon: lon)],
    ids=["prime meridian", "date line", "neither"],
)
@pytest.mark.parametrize("name", ["lon", "i"])
def test_a_region_is_one_piece_wherever_longitudes_jump(west, stored, name):
    rod = heat().assign(x=np.tile(west + np.arange(40.0), 21)).rename(columns={"x": name})
    jumping = rod.assign(**{name: stored(rod[name])})
    dataset = jumping.set_index(["t", name]).to_xarray()
    dataset[name].attrs["units"] = "degrees_east"
    dataset.to_netcdf("a.nc", engine="scipy")
    for source in ["a.nc", *[jumping] * (name == "lon")]:
        samples = opened(source, space=[name]).runs[0].states["u"]
        assert np.array_equal(np.c_[samples.coords, samples.values], rod.to_numpy())


def test_a_global_level_takes_the_regions_longitudes():
    def field(lon):
        return xarray.DataArray(np.add.outer(np.arange(5.0), np.cos(lon)), {"t": range(5), "lon": lon})

    (low,), (top,) = opened(field(np.arange(-20.0, 20) % 360), field(np.arange(360.0))).levels
    assert (top.box[:, 1].tolist(), low.box[:, 1].tolist()) == ([-20, 19], [-180, 179])
    assert opened(field(np.arange(360.0))).runs[0].box[:, 1].tolist() == [0, 359]


def test_groups_and_ensemble_members_are_runs():
    with series(states="") as file:
        for name, run in (("a", A), ("b", B)):
            group = file.createGroup(name)
            for state in "xv":
                put(group, state, ["time"], run[state].to_numpy())
        put(file.createGroup("settings"), "gain", ["n"], np.ones(3))
    assert_runs(opened("a.nc"), A, B)
    with series(states="") as file:
        put(file, "realization", ["realization"], [1, 2])
        put(file, "forcing", ["time"], np.sin(A.t.to_numpy()))
        for state in "xv":
            put(file, state, ["realization", "time"], np.stack([A[state], B[state]]))
    assert_runs(opened("a.nc"), A, B)
    assert opened("a.nc", inputs=["forcing"]).inputs == ("forcing",)


def test_variables_that_xarray_cannot_hold_do_not_cost_the_file(caplog):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", None)
        for name, column in {"time": "t", "x": "x", "v": "v"}.items():
            put(file, name, ["time"], A[column].to_numpy())
        put(file, "covariance", ["n", "n"], np.eye(3))
        file.createVariable("remarks", str, ["time"])[0] = "the only one"
        file.createVariable("rows", file.createVLType("i4", "row"), ["n"])[0] = np.int32([1, 2])
    with caplog.at_level("INFO", "mfsindy"):
        assert_runs(opened("a.nc"), A)
    assert "left out: remarks, rows, covariance" in caplog.text


def test_trajectories_with_their_own_times():
    runs = [A, SHORT.reindex(A.index)]
    columns = {name: (("trajectory", "obs"), np.stack([run[name] for run in runs])) for name in "txv"}
    assert_runs(opened(xarray.Dataset(columns)), A, SHORT)


def test_a_step_for_a_dimension_without_times():
    assert_runs(opened(xarray.Dataset({name: ("time", A[name]) for name in "xv"}), dt=0.1), A)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(VERSIONS),
    st.booleans(),
    st.dictionaries(
        st.sampled_from(["gain", "T", "y", "depth", "ts", "run"]),
        st.lists(st.sampled_from(["n", "depth", "y", "run"]), max_size=2, unique=True),
        min_size=1,
    ),
    st.sampled_from([{}, {"units": "months since 1-1-1"}, {"units": "K", "valid_range": "all"}]),
)
def test_unrelated_variables_change_nothing(version, spatial, extras, attributes):
    with series(version=version, states="" if spatial else "xv") as file:
        if spatial:
            put(file, "x", ["x"], np.arange(9.0))
            put(file, "u", ["x", "time"], np.outer(np.arange(9.0), A.x))
    clean = opened("a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        for name, dims in extras.items():
            dims = [name] if name in ("depth", "y", "run") else dims
            put(file, name, dims, np.arange(60.0 ** len(dims)).reshape([60] * len(dims)), **attributes)
    assert opened("a.nc").digest == clean.digest
