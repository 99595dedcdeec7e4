"""Tables as laboratories keep them give the samples that the plain table gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import A, B, arrays, assert_runs, opened
from helpers import heat
from hypothesis import given
from hypothesis import strategies as st

from mfsindy import InputError

TABLE, OTHER = A.round(3), B.round(3)
SAVE = {
    "frame": lambda table: table,
    "csv": lambda table: table.to_csv("a.csv", index=False) or "a.csv",
    "semicolons": lambda table: table.to_csv("a.csv", index=False, sep=";") or "a.csv",
    "xlsx": lambda table: table.to_excel("a.xlsx", index=False) or "a.xlsx",
}
in_each_format = pytest.mark.parametrize("saved", SAVE.values(), ids=SAVE)


def said(observations):
    return " ".join(observations.notes)


def with_cells(rows, cell, column="x"):
    table = TABLE.astype({column: object}) if isinstance(cell, str) else TABLE.copy()
    table.loc[rows, column] = cell
    return table


@in_each_format
@pytest.mark.parametrize("code", [-999, -9999, -99.9, 9999, "."])
def test_a_customary_code_is_a_missing_sample(saved, code):
    observations = opened(saved(with_cells([0, 4, 5, 17], code)))
    assert_runs(observations, with_cells([0, 4, 5, 17], np.nan))
    assert "x has no value in 4 rows" in said(observations)


def test_a_code_in_an_array_of_single_precision():
    t, x = np.arange(20.0), np.arange(30.0)
    u = np.sin(t[:, None] + x).astype("f4")
    u[3, 4:9] = -999.9
    assert opened({"t": t, "x": x, "u": u}).count() == 595


@in_each_format
@pytest.mark.parametrize("marker", [-1, 0, "lost"])
def test_a_stated_marker_is_missing_even_where_it_fills_the_first_row(saved, marker):
    table = with_cells([0, 9], marker).assign(v=with_cells([0], marker, "v").v)
    expected = with_cells([0, 9], np.nan).assign(v=with_cells([0], np.nan, "v").v)
    observations = opened(saved(table), missing=[str(marker)])
    assert_runs(observations, expected)
    assert observations.runs[0].start == 0


def test_an_unknown_marker_in_the_first_row_is_not_taken_for_a_row_of_units():
    table = with_cells([0], "ND").assign(v=with_cells([0], "ND", "v").v)
    with pytest.raises(InputError, match="holds 'ND' in line 2.*--missing"):
        opened(SAVE["csv"](table))


def test_a_row_of_nothing_but_codes_does_not_start_the_run():
    table = TABLE.copy()
    table.loc[7] = -999
    assert opened(table).runs[0].start == 0


def test_a_code_that_could_be_a_reading_is_kept(caplog):
    falling = TABLE.assign(x=np.linspace(999, 10, 60), F=999.0 * (TABLE.t > 3))
    assert_runs(opened(falling, inputs=["F"]), falling)
    assert_runs(opened(with_cells([3], -999), missing=[]), with_cells([3], -999))
    wide = TABLE.assign(x=np.where(TABLE.index % 3 == 0, -999, 2000 * TABLE.x))
    assert_runs(opened(wide), wide)
    assert "--missing=-999 leaves it out" in caplog.text


@in_each_format
@pytest.mark.parametrize("heading", ["x_sd", "x SD", "sigma_x", "x_err (cm)", "SD"])
def test_a_column_of_deviations_is_what_sigma_would_make_of_it(saved, heading):
    table = TABLE.copy()
    table.insert(2, heading, np.linspace(0.01, 0.069, 60).round(3))
    observations = opened(saved(table))
    assert observations.digest == opened(table.set_axis(["t", "x", "s", "v"], axis=1), sigma=["x=s"]).digest
    assert "holds the standard deviations of x" in said(observations)


def test_a_column_named_like_deviations_is_a_state_if_it_is_signed_or_asked_for():
    assert opened(TABLE.rename(columns={"v": "x_err"})).states == ("x", "x_err")
    assert opened(TABLE.assign(x_sd=TABLE.v**2), states=["x", "x_sd"]).states == ("x", "x_sd")
    assert "--sigma x=x_sd" in said(opened(TABLE.assign(x_sd=0.1), states=["x"]))


def test_a_deviation_that_is_zero_or_missing_gets_the_median():
    sigma = opened(TABLE.assign(x_sd=[0, np.nan, 0.5, *[0.1] * 57])).runs[0].states["x"].sigma
    assert sigma[:4].tolist() == [0.1, 0.1, 0.5, 0.1]


@in_each_format
@pytest.mark.parametrize("sign", [" ± ", "±", " +/- "])
def test_cells_with_their_deviations(saved, sign):
    table = TABLE.assign(x=[f"{value}{sign}0.03" for value in TABLE.x])
    assert opened(saved(table)).digest == opened(TABLE, sigma=["x=0.03"]).digest


def test_deviations_and_bounds_with_decimal_commas():
    rows = [f"{t};{x} ± 0.03;{'<0.5' if v < 0.5 else v}" for t, x, v in TABLE.to_numpy()]
    Path("a.csv").write_text("\n".join(["t;x;v", *rows]).replace(".", ","), encoding="utf-8")
    assert_runs(observations := opened("a.csv"), TABLE.assign(v=TABLE.v.clip(0.5)))
    assert set(observations.runs[0].states["x"].sigma) == {0.03}


@in_each_format
@pytest.mark.parametrize("heading", ["{}_rep{}", "{} replicate {}", "rep{1}_{0}"])
def test_replicates_side_by_side_are_repeated_samples(saved, heading):
    columns = {heading.format(s, k): run[s] for s in "xv" for k, run in enumerate((TABLE, OTHER), 1)}
    table = pd.DataFrame({"t": TABLE.t, **columns, "x_mean": (TABLE.x + OTHER.x) / 2})
    assert opened(saved(table)).digest == opened(pd.concat([TABLE, OTHER])).digest
    assert opened(saved(table), states=["v"]).count() == 120


def test_replicates_one_below_the_other_are_repeated_samples_unless_they_are_named_as_runs():
    table = pd.concat([TABLE.assign(replicate=1), OTHER.assign(replicate=2)])
    assert opened(table).digest == opened(pd.concat([TABLE, OTHER])).digest
    assert_runs(opened(table, run="replicate"), TABLE, OTHER)


def test_numbered_columns_that_differ_only_by_noise_are_pointed_out(caplog):
    opened(TABLE.set_axis(["t", "x1", "x2"], axis=1))
    assert not caplog.text
    opened(pd.DataFrame({"t": TABLE.t, "x1": TABLE.x, "x2": np.random.default_rng(0).normal(TABLE.x, 0.02)}))
    assert "head them x_rep1, x_rep2" in caplog.text


@in_each_format
def test_bounds_keep_their_limit_and_their_side(saved):
    table = TABLE.astype(object)
    table.loc[[0, 20], "x"], table.loc[21, "x"], table.loc[3, "x"] = "BLQ", "< -1.5", ">=2.5"
    table.loc[0, "v"] = "<LOD"
    x, v = opened(saved(table)).runs[0].states.values()
    assert [(i, x.values[i], x.censored[i]) for i in np.flatnonzero(x.censored)] == [
        (0, -1.5, -1),
        (3, 2.5, 1),
        (20, -1.5, -1),
        (21, -1.5, -1),
    ]
    assert (v.values[0], v.censored[0], np.count_nonzero(v.censored)) == (TABLE.v[1:].min(), -1, 1)


def test_a_bound_is_refused_in_an_input_and_left_out_of_a_field():
    with pytest.raises(InputError, match="input 'x' holds a bound in row 3"):
        opened(with_cells([3], "<0.1"), inputs=["x"])
    field = heat().astype({"u": object})
    field.loc[[5, 6], "u"] = "<0.1"
    assert (opened(field).count(), "2 samples were left out" in said(opened(field))) == (838, True)


@in_each_format
def test_a_long_table_is_found_unaided(saved):
    table = TABLE[["t", "v", "x"]].melt("t", var_name="species", value_name="conc")
    observations = opened(saved(table.assign(unit="mM", note=np.where(table.index % 9, "", "checked"))))
    assert observations.digest == opened(TABLE[["t", "v", "x"]]).digest
    assert (observations.units, "long table" in said(observations)) == ({"v": "mM", "x": "mM"}, True)


@given(st.integers(0, 10**6))
def test_a_long_table_in_any_order_with_gaps_runs_repeats_and_deviations(seed):
    rng = np.random.default_rng(seed)
    wide = pd.concat([TABLE.assign(run="a"), OTHER.assign(run="b"), OTHER[:9].assign(run="a")])
    wide = wide.assign(x=wide.x.where(rng.uniform(size=len(wide)) < 0.8), v_sd=0.2, x_sd=0.1)
    long = pd.concat(
        wide[["t", "run"]].assign(what=name, y=wide[name], sd=wide[f"{name}_sd"]).dropna() for name in "xv"
    )
    found = opened(long.sample(frac=1, random_state=seed), long="what=y")
    assert found.digest == opened(wide[["t", "run", "v", "x", "v_sd", "x_sd"]]).digest


@pytest.mark.parametrize("shift", [0, 0.01], ids=["at common times", "at their own times"])
def test_labels_that_could_be_runs_or_quantities_name_both_flags(shift):
    table = TABLE.melt("t", var_name="sample", value_name="y")
    with pytest.raises(InputError, match="--run sample.*--long sample="):
        opened(table.assign(t=table.t + shift * (table["sample"] == "v")))


def test_a_quantity_called_t_is_not_taken_for_the_time():
    table = TABLE.set_axis(["time_h", "T", "p"], axis=1)
    assert opened(table.melt("time_h")).digest == opened(table, time="time_h").digest


def test_a_quantity_in_two_units_is_refused():
    table = TABLE.melt("t", var_name="species")
    with pytest.raises(InputError, match="x comes in several units: mM, uM"):
        opened(table.assign(unit=np.where(table.index == 3, "uM", "mM")))


@in_each_format
@pytest.mark.parametrize(("corner", "unit"), [("t", ""), ("species", ""), ("", ""), ("analyte", " h")])
def test_time_along_the_header(saved, corner, unit):
    table = TABLE.set_index("t").T.rename(columns=lambda t: f"{t}{unit}" if unit else t)
    observations = opened(saved(table.rename_axis(corner).reset_index()))
    assert (observations.digest, "transposed" in said(observations)) == (opened(TABLE).digest, True)


def test_rows_of_quantities_without_a_row_of_times_need_a_flag():
    TABLE[["x", "v"]].T.to_csv("a.csv", header=False)
    with pytest.raises(InputError, match="Each of its rows seems to be a quantity.*--dt"):
        opened("a.csv")
    assert_runs(opened("a.csv", dt=0.1), TABLE)


FIELD = heat().round(3)
WIDE = FIELD.pivot(index="t", columns="x", values="u")


@in_each_format
@pytest.mark.parametrize("heading", ["{}", "{} mm", "x={}"])
def test_a_column_for_each_position(saved, heading):
    observations = opened(saved(WIDE.rename(columns=heading.format).reset_index()))
    assert (observations.digest, "one field u" in said(observations)) == (opened(FIELD).digest, True)


def test_a_wide_field_with_an_empty_corner_a_title_or_a_row_for_each_position():
    for text in (WIDE.rename_axis(None).to_csv(), "Rod, second day\n" + WIDE.to_csv(), WIDE.T.to_csv()):
        Path("a.csv").write_text(text)
        assert opened("a.csv").digest == opened(FIELD).digest


@pytest.mark.parametrize(("heading", "cell"), [("", ""), ("NaN", 1.5), ("ambient", 20.5), ("remark", "ok")])
@pytest.mark.parametrize("place", [0, len(WIDE.columns)])
def test_a_stray_column_does_not_turn_probes_into_states(heading, cell, place):
    table = WIDE.copy()
    table.insert(place, heading, cell)
    table.to_csv("a.csv")
    observations = opened("a.csv")
    assert (observations.digest, "left out" in said(observations)) == (opened(FIELD).digest, cell != "")


def test_positions_on_both_sides_of_zero():
    centred = FIELD.assign(x=np.round(np.unique(FIELD.x, return_inverse=True)[1] - 19.5, 1))
    centred.pivot(index="t", columns="x", values="u").to_csv("a.csv")
    assert opened("a.csv").digest == opened(centred).digest


@pytest.mark.parametrize(
    ("headings", "names"),
    [(["CD4+", "CD4-"], ("CD4_plus", "CD4_minus")), (["Fe(II)", "Fe(III)"], ("Fe_II", "Fe_III"))],
)
def test_names_keep_the_sign_or_bracket_that_tells_them_apart(headings, names):
    table = TABLE.set_axis(["t", *headings], axis=1)
    assert opened(table).states == opened(table.melt("t")).states == names


def sigma_of(observations, state):
    return observations.runs[0].states[state].sigma


def test_deviations_in_percent_are_relative():
    table = pd.DataFrame({"t": TABLE.t, "x (mM)": TABLE.x + 5, "x_err (%)": 2.0})
    long = table.set_axis(["t", "conc", "sd (%)"], axis=1)
    for source in (table, pd.concat([long.assign(analyte=name) for name in "xy"])):
        assert sigma_of(opened(source), "x") == pytest.approx(0.02 * (TABLE.x + 5))


@pytest.mark.parametrize(
    ("headings", "options"),
    [
        (["A (mM)", "SD (uM)"], {}),
        (["A_rep1 (mM)", "A_rep2 (uM)"], {}),
        (["T1 (C)", "T2 (K)"], {"positions": ["0", "1"]}),
    ],
)
def test_columns_of_one_quantity_in_two_units_are_refused(headings, options):
    with pytest.raises(InputError, match="differ in their units"):
        opened(TABLE.abs().set_axis(["t", *headings], axis=1), **options)


@pytest.mark.parametrize("headings", [["A_mean", "A_sd", "A_sem"], ["Mean", "S.D.", "SEM"]])
def test_a_mean_with_both_kinds_of_deviation_takes_the_standard_error(headings):
    observations = opened(pd.DataFrame({"t": TABLE.t} | dict(zip(headings, (TABLE.x, 0.3, 0.1)))))
    assert (observations.states, set(sigma_of(observations, headings[0]))) == ((headings[0],), {0.1})


def test_a_bare_mean_beside_replicates_is_no_state():
    table = pd.DataFrame({"t": TABLE.t, "A_rep1": TABLE.x, "A_rep2": OTHER.x, "Mean": TABLE.v, "SD": 0.1})
    assert opened(table).states == ("A",)


@pytest.mark.parametrize(
    "header",
    [
        "t,x,,v,\n,Mean,SD,Mean,SD",
        "Analyte,x,,v,\nTime,Mean,SD,Mean,SD",
        ",x,x,v,v\n,mean,std,mean,std\nt,,,,",
    ],
)
def test_quantities_above_their_statistics(header):
    table = TABLE.assign(a=0.1, b=0.2)[["t", "x", "a", "v", "b"]]
    Path("a.csv").write_text(f"{header}\n{table.to_csv(header=False, index=False)}")
    observations = opened("a.csv")
    assert [set(sigma_of(observations, state)) for state in observations.states] == [{0.1}, {0.2}]
    assert observations.runs[0].states[observations.states[1]].values.tolist() == TABLE.v.tolist()


@pytest.mark.parametrize(("code", "markers"), [(-999, None), (9999, None), (-1, ["-1", "0"])])
def test_a_code_in_place_of_a_time(code, markers):
    table = TABLE.assign(x=TABLE.x + 5, v=TABLE.v + 5)
    assert_runs(opened(table.assign(t=table.t.mask(table.index == 7, code)), missing=markers), table.drop(7))


def test_phases_that_follow_each_other_are_no_quantities():
    with pytest.raises(InputError, match="'state'"):
        opened(TABLE[["t", "x"]].assign(state=np.where(TABLE.t < 3, "heating", "cooling")))


def test_columns_without_a_heading_and_signs_beside_the_values_get_a_warning(caplog):
    table = TABLE.assign(flag=np.where(TABLE.x < 0, "<", ""))
    table.rename(columns={"v": ""}).to_csv("a.csv", index=False)
    assert opened("a.csv").states == ("x", "column3")
    assert "column3 had no heading" in caplog.text and "the signs in flag are not used" in caplog.text


def test_a_computed_total_is_no_state_and_a_measured_one_is():
    table = TABLE.assign(Total=TABLE.x + TABLE.v)
    for source in (table, table.assign(Total=TABLE.sum(axis=1)).set_index("t").T):
        observations = opened(source)
        assert (observations.digest, "Total is the sum" in said(observations)) == (opened(TABLE).digest, True)
    assert opened(table.assign(Total=table.Total + 0.01 * OTHER.x)).states == ("x", "v", "Total")


def test_headings_that_may_only_number_the_columns_are_states_unless_they_are_stated_as_space(caplog):
    WIDE.iloc[:, :5].set_axis(range(5), axis=1).to_csv("a.csv")
    assert (opened("a.csv").states, "--space x" in caplog.text) == (("x1", "x2", "x3", "x4", "x5"), True)
    assert opened("a.csv", space=["depth"]).axes == ("t", "depth")


@pytest.mark.parametrize("named", [True, False])
def test_the_positions_of_named_probes_are_stated(named):
    places = WIDE.columns[::8].tolist()
    table = WIDE[places].set_axis([f"probe_{i}/C" for i in range(5)], axis=1).rename_axis("timestamp/s")
    table.assign(voltage=np.cos(table.index)).to_csv("a.csv")
    positions = [f"probe_{i}={x}" if named else str(x) for i, x in enumerate(places)]
    observations = opened("a.csv", positions=positions)
    expected = opened(FIELD[FIELD.x.isin(places)].rename(columns={"t": "timestamp_s"}))
    assert (observations.digest, "left out: voltage" in said(observations)) == (expected.digest, True)
    found = opened("a.csv", positions=positions, states=["T"], inputs=["voltage"], space=["z"])
    assert (found.axes[1], found.states, found.inputs) == ("z", ("T",), ("voltage",))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": ["1", "2", "3"]}, "has 3 entries"),
        ({"positions": ["x=1", "2"]}, "in every entry or in none"),
        ({"positions": ["x=near", "v=2"]}, "'near' is none"),
        ({"positions": ["w=1"]}, "--positions names 'w'"),
        ({"long": "x"}, "takes two columns"),
        ({"long": "kind=x"}, "--long names 'kind'"),
    ],
)
def test_a_flag_that_does_not_fit_the_table_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        opened(TABLE, **options)


def test_a_name_in_axes_is_a_coordinate():
    expected = opened(FIELD.rename(columns={"x": "r"}), space=["r"]).digest
    grid = {"t": WIDE.index.to_numpy(), "r": WIDE.columns.to_numpy(), "u": WIDE.to_numpy().T}
    assert opened(grid, axes=["r", "t"]).digest == expected
    assert opened(FIELD.rename(columns={"x": "r"}), axes=["t", "r"]).digest == expected


@pytest.mark.parametrize("source", [lambda table: table, arrays])
def test_double_underscores_stay_in_names(source):
    table = TABLE.rename(columns={"x": "glc__D (mM)", "v": "glc_D"})
    assert set(opened(source(table)).states) == {"glc__D", "glc_D"}
