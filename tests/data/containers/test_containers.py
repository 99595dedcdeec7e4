"""In MATLAB, HDF5 and NumPy files and in dicts, only the variables that span time are data."""

import logging

import h5py
import numpy as np
import pytest
from files import CONTAINERS, SHORT, WITH_CELLS, A, B, StructArray, arrays, assert_runs, container, opened
from helpers import heat
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mfsindy import InputError

ROD = heat()
T, X = ROD.t.unique(), ROD.x.unique()
U = ROD.u.to_numpy().reshape(len(T), len(X))
TIMES = A.t.to_numpy()

LAYOUTS = {
    "flat": (arrays(A), [A]),
    "in a struct": ({"data": arrays(A)}, [A]),
    "a struct a run": ({"run1": arrays(A), "run2": arrays(SHORT)}, [A, SHORT]),
    "shared times": ({"t": TIMES, "run1": arrays(A, "xv"), "run2": arrays(B, "xv")}, [A, B]),
    "a group a state": ({"grid": {"t": TIMES}, "left": arrays(A, "x"), "right": arrays(A, "v")}, [A]),
    "a cell of structs": ({"runs": [arrays(A), arrays(SHORT)]}, [A, SHORT]),
    "a struct array": ({"runs": StructArray([arrays(A), arrays(SHORT)])}, [A, SHORT]),
    "nested": (
        {
            name: {"grid": arrays(run, "t"), "out": arrays(run, "xv")}
            for name, run in (("a", A), ("b", SHORT))
        },
        [A, SHORT],
    ),
    "by kind": (
        {
            "times": {"a": arrays(A, "t"), "b": arrays(B, "t")},
            "out": {"a": arrays(A, "xv"), "b": arrays(B, "xv")},
        },
        [A, B],
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_runs(kind, layout):
    tree, runs = LAYOUTS[layout]
    assert_runs(opened(container(kind, tree)), *runs)


# Anything but the lengths of the data's axes. The names are those that the data uses too.
lengths = st.sampled_from([1, 2, 3, 7, 12, 33, 100])
names = st.sampled_from(["params", "gain", "note", "x", "v", "u", "y", "xx", "T", "dt", "Ts", "tspan", "run"])
leaves = st.one_of(
    st.just(0.5),
    st.just({"t": 3.0, "x": 1.0}),
    st.just({"t": np.arange(5.0)}),
    st.just("some text"),
    st.just(np.zeros(0)),
    st.lists(lengths, min_size=1, max_size=3).map(
        lambda shape: np.arange(np.prod(shape), dtype=float).reshape(shape)
    ),
)
clutter = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3) | st.dictionaries(names, inner, min_size=1, max_size=3)
    ),
    max_leaves=6,
)


def groups_of(tree):
    if isinstance(tree, dict):
        yield tree
    if not isinstance(tree, StructArray | np.ndarray):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from groups_of(item)


def copied(tree):
    if isinstance(tree, dict):
        return {key: copied(item) for key, item in tree.items()}
    return type(tree)(map(copied, tree)) if isinstance(tree, list) else tree


DATA = [
    *(tree for tree, _ in LAYOUTS.values()),
    {"t": T, "x": X, "usol": U.T},
    {"grid": {"t": T, "x": X}, "fields": {"u": U}},
    {"time": TIMES, "Y": A[["x", "v"]].to_numpy()},
]


@pytest.mark.parametrize("kind", CONTAINERS)
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(DATA), st.lists(st.tuples(st.integers(0, 20), names, clutter), min_size=1, max_size=4))
def test_unrelated_variables_change_nothing(kind, tree, extras):
    clean, tree = opened(container(kind, tree)), copied(tree)
    groups = list(groups_of(tree))
    for where, name, value in extras:
        groups[where % len(groups)].setdefault(name, value)
    cluttered = opened(container(kind, tree))
    assert cluttered.digest == clean.digest
    assert [run.label for run in cluttered.runs] == [run.label for run in clean.runs]


@pytest.mark.parametrize("kind", CONTAINERS)
def test_what_is_left_out_is_named_by_its_path(kind, caplog):
    log = {"t": np.arange(9.0), "heat": np.ones(9)}
    with caplog.at_level(logging.INFO, "mfsindy"):
        assert_runs(opened(container(kind, arrays(A) | {"par": {"v": 0.0}, "log": log})), A)
    note, warning = (record for record in caplog.records if "left out" in record.message)
    assert "par/v" in note.message and (warning.levelname, "log/heat" in warning.message) == ("WARNING", True)


@pytest.mark.parametrize("kind", WITH_CELLS)
def test_a_saved_workspace(kind):
    grids = dict(zip("XT", np.meshgrid(X, T)))
    others = {"grids": [X, T], "orders": np.arange(7.0), "ans": 2 * U, "mass": U.sum(1), **grids}
    assert opened(container(kind, {"u": [U], "t": T, "x": X, **others})).digest == opened(ROD).digest


@pytest.mark.parametrize("kind", WITH_CELLS)
def test_paths_pick_the_elements_of_cells(kind):
    source = container(kind, {"U": [U, 2 * U], "xs": [X, T]})
    observations = opened(source, time="xs{2}", space=["x=xs{1}"], states=["u=U{1}", "w=U{2}"])
    assert observations.digest == opened(ROD.assign(w=2 * ROD.u)).digest


@pytest.mark.parametrize("kind", WITH_CELLS)
def test_cells_of_another_length_are_other_runs(kind):
    tree = {f"{name}_id": [run[name].to_numpy() for run in (A, SHORT, B)] for name in "txv"}
    tree |= {f"{name}_val": [run[name].to_numpy() + 1 for run in (A, SHORT)] for name in "txv"}
    with pytest.raises(InputError, match="t_id, t_val may be time"):
        opened(container(kind, tree))
    assert_runs(opened(container(kind, tree), time="t_id"), A, SHORT, B, names={"x_id": "x", "v_id": "v"})
    names = {"x_val": "x", "v_val": "v"}
    assert_runs(opened(container(kind, tree), time="t_val"), A + 1, SHORT + 1, names=names)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_state_is_never_copied_into_another_run(kind, caplog):
    source = container(kind, {"run1": arrays(A), "run2": arrays(B, "tx")})
    with pytest.raises(InputError, match="run2/x has no v .* --states"):
        opened(source)
    assert_runs(opened(source, states=["x"]), A[["t", "x"]], B[["t", "x"]])
    assert_runs(opened(source, states=["x", "v"]), A)
    assert "1 of 2 runs were left out" in caplog.text


@pytest.mark.parametrize("kind", CONTAINERS)
def test_only_an_input_is_shared_by_runs(kind):
    force = np.sin(TIMES)
    source = container(kind, {"t": TIMES, "F": force, "a": arrays(A, "xv"), "b": arrays(B, "xv")})
    with pytest.raises(InputError, match="--inputs F"):
        opened(source)
    assert_runs(opened(source, inputs=["F"]), A.assign(F=force), B.assign(F=force))
    source = container(kind, {"a": arrays(A) | {"F": force}, "b": arrays(B)})
    assert_runs(opened(source, inputs=["F"]), A.assign(F=force))


@pytest.mark.parametrize("kind", CONTAINERS)
def test_sensors_with_their_own_times_make_one_run(kind):
    frame = A.assign(x=A.x[::2], v=A.v[1::3], F=np.sin(A.t[::4]))
    own = {name: frame.dropna(subset=name) for name in "xvF"}
    source = container(kind, {f"s{name}": arrays(rows, ["t", name]) for name, rows in own.items()})
    with pytest.raises(InputError, match="not on the same times.*--states"):
        opened(source)
    assert_runs(opened(source, states=["x", "v"], inputs=["F"]), frame)
    alike = {f"s{name}": arrays(own[name].rename(columns={name: "value"}), ["t", "value"]) for name in "xv"}
    assert_runs(opened(container(kind, alike), states=["x=sx/value", "v=sv.value"]), frame[["t", "x", "v"]])


@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_path_of_the_times_picks_one_run(kind):
    assert_runs(opened(container(kind, {"a": arrays(A), "b": arrays(B)}), time="b/t"), B)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_step_stands_in_for_times(kind):
    assert_runs(opened(container(kind, arrays(A, "xv") | {"gains": np.ones(3)}), dt=0.1), A)
    assert_runs(opened(container(kind, arrays(A, "xv") | {"fs": 10.0})), A)
    own = {"a": arrays(A, "xv") | {"Ts": 0.1}, "b": arrays(B[::2], "xv") | {"Ts": 0.2}}
    assert_runs(opened(container(kind, own)), A, B[::2])
    assert opened(container(kind, {"x": X, "u": U}), dt=T[1]).digest == opened(ROD).digest
    with pytest.raises(InputError, match="--time, or give the step with --dt"):
        opened(container(kind, arrays(A, "xv")))
    with pytest.raises(InputError, match="own times"):
        opened(container(kind, arrays(A)), dt=0.5)


def test_similar_names_do_not_overwrite_each_other():
    columns = {"t": TIMES, "Signal (A)": A.x, "Signal (B)": A.v, "x": B.x, "xx": B.v}
    assert opened(columns).states == ("Signal_A", "Signal_B", "x", "xx")


def test_a_pickled_setting_is_left_out_unread():
    np.savez("a.npz", **arrays(A), settings={"gain": 2})
    assert_runs(opened("a.npz"), A)


def test_hdf5_links_and_tables():
    with h5py.File("a.h5", "w") as file:
        file.update(
            {f"{name}/{k}": v for name, run in (("a", A), ("b", B)) for k, v in arrays(run, "xv").items()}
        )
        file["a/t"] = TIMES
        file["b/t"], file["b/loop"], file["z/x"] = file["a/t"], file["/"], file["a/x"]
        file["latest"], file["elsewhere"] = h5py.SoftLink("/b"), h5py.ExternalLink("other.h5", "/")
        file.create_dataset("raw", (5,), float, external=[("other.bin", 0, 40)])
    assert_runs(opened("a.h5"), A, B)
    rows = [(label, *row) for label, run in (("a", A), ("b", B)) for row in run.to_numpy()]
    with h5py.File("a.h5", "w") as file:
        file["log"] = np.array(rows, [("run", "S1"), ("t", float), ("x", float), ("v", float)])
    assert_runs(opened("a.h5"), A, B)


def test_data_in_another_file_is_never_read():
    TIMES.tofile("other.bin")
    with h5py.File("a.h5", "w") as file:
        file["t"] = TIMES
        file.create_dataset("x", TIMES.shape, float, external=[("other.bin", 0, TIMES.nbytes)])
    with pytest.raises(InputError, match="stored in other files"):
        opened("a.h5")


def test_a_wide_matrix_is_no_state_unless_it_may_be_a_field():
    assert_runs(opened(arrays(A) | {"covariance": np.eye(60)}), A)
    with pytest.raises(InputError, match="--space"):
        opened({"t": T, "depth": X, "u": U, "mass": U.sum(1)})
