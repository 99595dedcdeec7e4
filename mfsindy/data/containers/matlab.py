"""MATLAB's files up to version 7. Version 7.3 is HDF5."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy.data.checks import MOST_VALUES
from mfsindy.data.containers import listing
from mfsindy.data.containers.listing import Container, Variable, cells, held

OBJECT = "a MATLAB object; save tables with writetable, and dates as numbers"
NUMERIC = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


def open_matlab(path: Path) -> Container:
    from scipy.io import loadmat, whosmat

    def load(names: list[str] | None) -> dict[str, Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate variable name")  # every object is called None
            return {k: v for k, v in loadmat(path, variable_names=names).items() if not k.startswith("__")}

    try:
        listing = whosmat(path)
    except TypeError:  # at an object, which has no shape
        return Container(
            [variable for name, value in load(None).items() for variable in _walk((name,), value)]
        )
    # Plain arrays wait until they are needed. The last shows whether the file is cut short.
    last = [name for name, shape, _ in listing[-1:] if math.prod(shape) <= MOST_VALUES // 10]
    nested = load([name for name, _, kind in listing if kind not in NUMERIC or name in last])
    found: list[Variable] = []
    for name, shape, _ in listing:
        if name in nested:
            found += _walk((name,), nested[name])
        elif not name.startswith("__"):
            found.append(Variable((name,), shape, partial(lambda name: load([name])[name], name)))
    return Container(found)


def _walk(path: listing.Path, value: Any) -> Iterator[Variable]:
    kind = type(value).__name__
    if kind == "MatlabOpaque":
        name = value[0][0]
        yield Variable(
            (name.decode(),) if path == ("None",) and isinstance(name, bytes) else path, remark=OBJECT
        )
    elif kind == "MatlabFunction" or not isinstance(value, np.ndarray):
        yield Variable(path)
    elif value.dtype.names:
        for own, index in cells(path, value.shape):
            for key in value.dtype.names:
                yield from _walk((*(own if value.size > 1 else path), key), value[index][key])
    elif value.dtype.kind == "O":
        for own, index in cells(path, value.shape):
            yield from _walk(own, value[index])
    else:
        yield held(path, value) if value.dtype.kind in "biufc" else Variable(path)
