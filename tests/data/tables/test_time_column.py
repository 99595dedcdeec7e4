"""Time in tables: steps, durations, serial dates, fine steps, and columns that only restate it."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files import SHORT, A, B, assert_runs, opened
from helpers import heat

from mfsindy import InputError

STATES = A[["x", "v"]]
ROWS = np.arange(60)
HOURLY = pd.date_range("2024-02-28", periods=60, freq="h")
SERIAL = 45350 + ROWS / 24  # the same dates in a spreadsheet


def saved(frame, name="a.csv", **options):
    {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[Path(name).suffix](
        name, index=False, **options
    )
    return name


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (STATES, {"dt": 0.1}),
        (STATES.assign(Ts=[0.1] + [None] * 59), {}),
        (STATES.assign(Ts=[7.0] + [None] * 59), {"dt": 0.1}),
        (STATES.assign(dt=0.1), {}),
        (STATES.assign(sample_rate=10), {}),
        (STATES.assign(sample=ROWS), {"dt": 0.1}),
        (A, {"dt": 0.1}),
    ],
)
def test_a_step_stands_in_for_a_time_column(frame, options):
    assert_runs(opened(saved(frame), **options), A)


def test_a_step_counts_within_each_run_and_position():
    both = pd.concat([A.assign(run=1), SHORT.assign(run=2)]).sort_values("t", kind="stable")
    assert_runs(opened(both.drop(columns="t"), dt=0.1), A, SHORT)
    own = pd.concat([A.assign(run=1, dt=0.1), B[::2].assign(run=2, dt=0.2)])
    assert_runs(opened(own.drop(columns="t")), A, B[::2])
    assert opened(heat().drop(columns="t"), dt=0.2, space=["x"]).digest == opened(heat()).digest


def test_with_a_step_temperatures_are_states():
    frame = STATES.set_axis(["T", "dT"], axis=1)
    assert_runs(opened(frame, dt=0.1), A, names={"T": "x", "dT": "v"})


@pytest.mark.parametrize(("columns", "name"), [("xv", "a.csv"), ("x", "a.csv"), ("xv", "a.xlsx")])
def test_an_empty_row_takes_its_step(columns, name):
    frame = A[["t", *columns]].where(A.index.to_series() != 7)
    assert_runs(opened(saved(frame.drop(columns="t"), name), dt=0.1), frame)


def test_a_step_for_columns_without_a_header_and_for_arrays():
    assert_runs(opened(saved(STATES, header=False), dt=0.1), A, names={"x1": "x", "x2": "v"})
    assert_runs(opened(saved(A, header=False), dt=0.1), A, names={"x1": "x", "x2": "v"})
    assert_runs(opened(STATES.to_numpy(), dt=0.1, states=["x", "v"]), A)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (STATES, {}, "--time, or give the step with --dt"),
        (STATES, {"dt": 0}, "positive"),
        (heat().drop(columns="t"), {"dt": 0.2}, "--space x"),
        (A, {"dt": 0.1, "time": "t"}, "not both"),
        (A, {"dt": 0.5}, "own times in t"),
        (STATES.assign(Ts=[0.1, 0.2] + [None] * 58), {}, "one positive step.*--dt"),
    ],
)
def test_a_step_that_is_missing_or_at_odds_is_named(frame, options, message):
    with pytest.raises(InputError, match=message):
        opened(frame, **options)


@pytest.mark.parametrize(
    "spell",
    [
        lambda span: f"{span.days * 24 + span.seconds // 3600}:00:00",
        lambda span: f"{span.days}.{span.seconds // 3600:02}:00:00",
        str,
        lambda span: str(pd.Timedelta(span)),
    ],
    ids=["hours", ".NET", "Python", "pandas"],
)
def test_durations_past_a_day_as_text(spell):
    stamps = [spell(datetime.timedelta(hours=int(hour))) for hour in ROWS]
    assert_runs(opened(saved(A.assign(t=stamps))), A, scale=10)
    both = pd.concat([run.assign(t=stamps, run=i, date="2024-03-01") for i, run in enumerate([A, B])])
    assert_runs(opened(saved(both)), A, B, scale=10)


@pytest.mark.parametrize("spell", [str, lambda span: str(span.to_pytimedelta())])
def test_durations_before_zero(spell):
    stamps = map(spell, pd.to_timedelta(ROWS - 30, unit="h"))
    assert_runs(opened(saved(A.assign(t=list(stamps)))), A, scale=10)


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss", "[mm]:ss"])
@pytest.mark.parametrize(("days", "scale"), [(1.5, 15), (1e-4 / 86400, 1e-3)])
@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_long_and_short_durations_in_a_spreadsheet(style, epoch, days, scale):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(list(A))
    for row in A.assign(t=ROWS * days).to_numpy():  # past day 60, which Excel takes for 29 February 1900
        book.active.append(row.tolist())
        book.active.cell(book.active.max_row, 1).number_format = style
    book.save("a.xlsx")
    assert_runs(opened("a.xlsx"), A, scale=scale)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": SERIAL},
        {"Date": [serial if i % 7 == 3 else date for i, (serial, date) in enumerate(zip(SERIAL, HOURLY))]},
        {"Date": SERIAL // 1, "Time": HOURLY.strftime("%H:%M")},
        {"Date": SERIAL // 1, "Time": SERIAL % 1},
        {"Date": HOURLY.strftime("%Y%m%d").astype(int), "Time": HOURLY.strftime("%H:%M")},
    ],
    ids=["all", "some", "and a clock", "and a fraction", "packed"],
)
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_dates_written_as_numbers(columns, name):
    observations = opened(saved(STATES.assign(**columns), name))
    assert observations.units[observations.axes[0]] == "h"
    assert_runs(observations, A, scale=10)


def test_a_date_may_label_runs_of_clock_times():
    clock = [f"10:00:{i:02}" for i in ROWS]
    both = pd.concat([A.assign(t=clock, date=20240301), B.assign(t=clock, date=20240302)])
    assert_runs(opened(both, run="date"), A, B, scale=10)


def test_years_in_a_date_column_stay_numbers():
    assert opened(STATES.assign(date=1900 + ROWS)).runs[0].box.ravel().tolist() == [1900, 1959]


NANOSECONDS = pd.to_timedelta(100 * ROWS, unit="ns")
NOON = pd.Timestamp("2024-03-01 12:00:00.999999")


@pytest.mark.parametrize(
    ("times", "name"),
    [
        (NANOSECONDS, "a.parquet"),
        (NOON + NANOSECONDS, "a.parquet"),
        (NOON + NANOSECONDS, "a.csv"),
        ([f"12:00:00.{100 * i:09}" for i in ROWS], "a.csv"),
        ([f"1709294400.{100 * i:09}" for i in ROWS], "a.csv"),
    ],
)
def test_times_finer_than_a_microsecond(times, name):
    assert_runs(opened(saved(A.assign(t=times), name)), A, scale=1e-6)


def test_fine_times_in_arrays_in_other_units_and_across_levels():
    dates = (NOON + NANOSECONDS).to_numpy()
    assert_runs(opened({"t": dates, "Y": STATES.to_numpy()}, states=["x", "v"], time_unit="us"), A)
    whole = opened(A.assign(t=dates.astype("datetime64[ns]").astype(np.int64)))
    assert np.array_equal(np.diff(whole.runs[0].states["x"].coords[:, 0]), np.full(59, 100))
    (low,), _ = opened(A.assign(t=dates), B.assign(t=dates)[20:], time_unit="ns").levels
    assert low.box.ravel() == pytest.approx([2000, 5900])


@pytest.mark.parametrize(
    "extra",
    [
        {"day": 1 + ROWS // 24},
        {"Day": HOURLY.day, "Month": HOURLY.month, "Hour": HOURLY.hour, "DOY": HOURLY.day_of_year},
        {"n": ROWS + 5},
        {"stamp": 1709078400 + 3600 * ROWS},
    ],
)
def test_a_column_that_restates_the_date_is_no_state(extra):
    frame = STATES.assign(date=HOURLY, **extra).drop(7)
    assert_runs(opened(saved(frame)), A.drop(7), scale=10)
    assert len(opened(frame, states=["x", *extra]).states) == 1 + len(extra)


def test_a_frame_number_is_no_state_but_a_ramp_is():
    assert_runs(opened(A.assign(frame=ROWS, time_ms=100 * ROWS)), A)
    assert opened(A.assign(sample=80 - 60 * np.exp(-A.t), cases_to_date=2e4 + A.x)).states[2:] == (
        "sample",
        "cases_to_date",
    )
    assert opened(A.assign(v=-9.81 * A.t)).states == ("x", "v")
    assert opened(STATES.assign(date=HOURLY, min=A.x - 1)).states == ("x", "v", "min")


def trials(*labels):
    runs = [A.assign(x=A.x + i) for i in range(len(labels))]
    table = pd.concat([run.assign(trial=label) for label, run in zip(labels, runs)])
    return saved(table[["trial", *A]], header=False), runs


@pytest.mark.parametrize("labels", [[0], [1, 2, 3], list("abcde")])
def test_a_trial_before_time_without_a_header(labels):
    name, runs = trials(*labels)
    assert_runs(opened(name), *runs, names={"x1": "x", "x2": "v"})
    assert_runs(opened(name, time="x1", run="t"), *runs, names={"x2": "x", "x3": "v"})


def test_columns_without_a_header_that_could_each_be_time_are_named():
    with pytest.raises(InputError, match="--run t --time x1 .* or --space x1"):
        opened(trials(1, 2, 3, 4, 5)[0])
    with pytest.raises(InputError, match="--time x1 or --time t"):
        opened(saved(A.reset_index(), header=False))
    assert_runs(opened("a.csv", time="x1"), A, names={"x2": "x", "x3": "v"})
