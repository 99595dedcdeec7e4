"""Tables as people save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfsindy import InputError
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read

TIMES = np.arange(10) / 4
VALUES = np.array([1.5, -2.25, 1200.75, 0.001, 7, -3, 4.5, 8.125, 2, 6])
ROWS = [f"{t},{x}" for t, x in zip(TIMES, VALUES)]
BODY = "\n".join(ROWS)


def opened(content, **options):
    Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(["table.csv"], [], ReadOptions(**options))


def assert_samples(observations, times=TIMES, values=VALUES):
    (samples,) = observations.runs[0].states.values()
    assert samples.coords[:, 0] == pytest.approx(times)
    assert samples.values.tolist() == list(values)


@settings(max_examples=150)
@given(
    st.lists(
        st.floats(-1e9, 1e9).filter(lambda x: x == 0 or abs(x) > 1e-9), min_size=10, max_size=10, unique=True
    ),
    st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            (";", "."),
            (";", ","),
            ("\t", "."),
            ("\t", ","),
            ("   ", "."),
            (" ", ","),
            ("|", "."),
        ]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], ["# a comment, with commas; and more"], ["Run 7 of 12", ""], ["% µ"]]),
    st.sampled_from(["{}", '"{}"']),
    st.booleans(),
    st.permutations(range(10)),
)
def test_any_dialect_gives_the_same_numbers(
    values, marks, encoding, newline, preamble, quote, trailing, order
):
    separator, decimal = marks
    rows = [
        ["Time", "Größe"],
        *([repr(float(x)).replace(".", decimal) for x in (TIMES[i], values[i])] for i in order),
    ]
    lines = [separator.join(map(quote.format, row)) + separator * trailing for row in rows]
    observations = opened(newline.join(preamble + lines).encode(encoding), missing=[])  # 9999 is a value too
    assert observations.states == ("Größe",)
    assert_samples(observations, values=values)


def test_spaces_between_positive_numbers_with_decimal_commas():
    rows = [f"{t} {x}".replace(".", ",") for t, x in zip(TIMES, abs(VALUES))]
    assert_samples(opened("\n".join(["t x", *rows])), values=abs(VALUES))


@settings(max_examples=200)
@given(
    st.binary(max_size=60) | st.text('tx,;.\n 0123-#"e:', max_size=120).map(str.encode), st.integers(0, 120)
)
def test_any_bytes_give_observations_or_an_input_error(noise, where):
    whole = f"t,x\n{BODY}".encode()
    for content in (noise, whole[:where] + noise + whole[where:]):
        try:
            assert opened(content).count() >= 8
        except InputError as error:
            assert str(error)


@pytest.mark.parametrize(
    ("text", "name", "unit"),
    [
        (f"time (s),Wind speed [m/s]\n{BODY}", "Wind_speed", "m/s"),
        (f"t,x\ns,mm\n{BODY}", "x", "mm"),
        (f"Sensors,\nt,x\n{BODY}", "x", None),
        (f"Exported,2024-01-05\nRows,10\n\nt,x\n{BODY}", "x", None),
        (f"# t x\n{BODY.replace(',', ' ')}", "x", None),
        (f"time (s)  h (m)\n{BODY.replace(',', '  ')}", "h", "m"),
        (f"sep=;\nt;x\n{BODY.replace(',', ';')}", "x", None),
        (BODY, "x1", None),
        (f"Run 7 of 12\n\nt, x\n{BODY.replace(',', ', ')}", "x", None),
        (",t,x\n" + "\n".join(f"{i},{row}" for i, row in enumerate(ROWS)), "x", None),
        ("t,x,Remarks\n" + "\n".join(f'{row},"fine,\nrow {i}"' for i, row in enumerate(ROWS)), "x", None),
        (
            f"t,x\n{BODY}".replace("1200.75", '"1,200.75"').replace("-2.25", "(2.25)").replace("-3", "−3"),
            "x",
            None,
        ),
    ],
)
def test_headings_and_spellings(text, name, unit):
    observations = opened(text)
    assert (observations.states, observations.units.get(name)) == ((name,), unit)
    assert_samples(observations)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!"])
def test_a_missing_cell_drops_one_sample(cell):
    assert_samples(opened(f"t,x\n{BODY}".replace("-2.25", cell)), np.delete(TIMES, 1), np.delete(VALUES, 1))


def stamped(stamps):
    return "time,x\n" + "\n".join(f"{stamp},{x}" for stamp, x in zip(stamps, VALUES))


@pytest.mark.parametrize(
    ("stamps", "options", "unit", "step"),
    [
        ([f"2024-03-{d:02}" for d in range(1, 11)], {}, "d", 1),
        ([f"2024-03-01T10:{m:02}:00+02:00" for m in range(0, 50, 5)], {}, "min", 5),
        ([f"{d}/03/2024" for d in range(8, 18)], {}, "d", 1),
        ([f"03/{d:02}/2024" for d in range(1, 11)], {"dates": "mdy", "time_unit": "h"}, "h", 24),
        ([f"{h % 24}:30" for h in range(19, 29)], {}, "h", 1),
        ([f"12:00:{s / 2:04.1f}" for s in range(10)], {}, "s", 0.5),
    ],
)
def test_dates_and_clock_times(stamps, options, unit, step):
    observations = opened(stamped(stamps), **options)
    assert observations.units["time"] == unit
    assert_samples(observations, step * np.arange(10))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,x\n", "no rows"),
        (f"t,x\n{BODY}".replace("-2.25", "about 2"), "'x' holds 'about 2' in line 3"),
        (f"t,x\n{BODY}".replace("-2.25", "inf"), "infinite in line 3"),
        (f"t,x\n{BODY}".replace("-2.25", "-2,25"), "2 columns, but line 3 has 3"),
        (f"t,x\n{BODY}\n9", "cut short"),
        (f"t,x,x\n{BODY}".replace("\n", ",1\n").replace("x,1", "x") + ",2", "Two columns are named 'x'"),
        (f"year,x\n{BODY}", "--time"),
        ("t;x\n" + "\n".join(f"{i};1,{i}25" for i in range(10)), "--decimal"),
        (stamped(f"03/{d:02}/2024" for d in range(1, 11)), "--dates"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text table"),
    ],
)
def test_what_cannot_be_read_safely_names_its_cause(content, message):
    with pytest.raises(InputError, match=message):
        opened(content)
