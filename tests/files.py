"""Writing data as other programs do, and comparing what is read with a plain table."""

import itertools

import h5py
import numpy as np
import pytest
from helpers import oscillator
from scipy.io import savemat

from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read

A = oscillator(0.1 * np.arange(60))
B = oscillator(0.1 * np.arange(60), start=(0, 2), seed=1)
SHORT = oscillator(0.1 * np.arange(45), start=(-1, 1), seed=2)


def opened(source, low=None, **options):
    return read([source], [] if low is None else [[low]], ReadOptions(**options))


def arrays(frame, names=None):
    return {name: frame[name].to_numpy() for name in names or frame}


def assert_runs(observations, *frames, scale=1.0, names=None):
    """The runs hold the frames' samples and no others. Times count in `scale` times the frames' unit."""
    names = names or {name: name for name in frames[0] if name != "t"}
    assert (len(observations.runs), {*observations.states, *observations.inputs}) == (len(frames), set(names))
    for run, frame in zip(observations.runs, frames):
        for name, column in names.items():
            samples, rows = {**run.states, **run.inputs}[name], frame.dropna(subset=column)
            assert samples.coords[:, 0] == pytest.approx(
                scale * rows.t.to_numpy(), rel=1e-9, abs=1e-9 * scale
            )
            assert samples.values == pytest.approx(rows[column].to_numpy(), rel=1e-12)


class StructArray(list):
    """In a tree, a dict is a struct or group, and a plain list is a cell."""


def _v5(value):
    if isinstance(value, dict):
        return {key: _v5(item) for key, item in value.items()}
    if isinstance(value, StructArray):
        structs = np.empty((1, len(value)), [(key, object) for key in value[0]])
        for (i, struct), key in itertools.product(enumerate(value), value[0]):
            structs[key][0, i] = _v5(struct[key])
        return structs
    if isinstance(value, list):
        cell = np.empty((1, len(value)), object)
        for i, item in enumerate(value):
            cell[0, i] = _v5(item)
        return cell
    return value


def _v73(path, tree):
    numbers = itertools.count()

    def references(items):
        return np.array(
            [[put(file.require_group("#refs#"), f"r{next(numbers)}", item).ref] for item in items]
        )

    def put(group, name, value):
        if isinstance(value, dict | StructArray):
            item, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(item, key, value[key])
                else:
                    item.create_dataset(key, data=references(s[key] for s in value), dtype=h5py.ref_dtype)
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
        elif isinstance(value, list) and value:
            item, kind = group.create_dataset(name, data=references(value), dtype=h5py.ref_dtype), "cell"
        elif np.size(value) == 0:
            item, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
            item.attrs["MATLAB_empty"] = 1
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in tree.items():
            put(file, name, value)


def _flat(tree, prefix=""):
    """Cells become groups with numbered members."""
    for key, value in tree.items():
        if isinstance(value, list):
            value = {f"n{i}": item for i, item in enumerate(value)}
        yield from _flat(value, f"{prefix}{key}/") if isinstance(value, dict) else [(prefix + key, value)]


def _hdf5(path, tree):
    with h5py.File(path, "w") as file:
        file.update(dict(_flat(tree)))


def _dict(value):
    if isinstance(value, dict):
        return {key: _dict(item) for key, item in value.items()}
    return (
        [np.asarray(v) if np.isscalar(v) else _dict(v) for v in value] if isinstance(value, list) else value
    )


_WRITERS = {
    "v5.mat": lambda path, tree: savemat(path, _v5(tree)),
    "v73.mat": _v73,
    "a.h5": _hdf5,
    "a.npz": lambda path, tree: np.savez(path, **dict(_flat(tree))),
}
WITH_CELLS = ["v5.mat", "v73.mat", "dict"]
CONTAINERS = [*WITH_CELLS, "a.h5", "a.npz"]


def container(kind, tree):
    if kind == "dict":
        return _dict(tree)
    _WRITERS[kind](kind, tree)
    return kind
