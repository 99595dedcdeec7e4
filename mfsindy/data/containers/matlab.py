"""Listing the variables of MATLAB's files up to version 7. Version 7.3 is HDF5, and is read as that."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy.data.checks import MOST_VALUES
from mfsindy.data.containers import listing
from mfsindy.data.containers.listing import Container, Variable, cells, in_memory

OBJECT = "a MATLAB object; save tables with writetable, and dates as numbers"
NUMERIC = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


def open_matlab(path: Path) -> Container:
    """Return the variables of a MAT file. Structs and cells are loaded now, and plain arrays on first use."""
    from scipy.io import loadmat, whosmat

    def load(names: list[str] | None) -> dict[str, Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate variable name")  # every object is called None
            return {k: v for k, v in loadmat(path, variable_names=names).items() if not k.startswith("__")}

    try:
        contents = whosmat(path)
    except TypeError:  # whosmat fails at an object, which has no shape
        return Container(
            [variable for name, value in load(None).items() for variable in _walk((name,), value)]
        )
    # The last array is loaded too unless it is large, since that shows whether the file is cut short.
    last = [name for name, shape, _ in contents[-1:] if math.prod(shape) <= MOST_VALUES // 10]
    loaded = load([name for name, _, kind in contents if kind not in NUMERIC or name in last])
    variables: list[Variable] = []
    for name, shape, _ in contents:
        if name in loaded:
            variables += _walk((name,), loaded[name])
        elif not name.startswith("__"):
            variables.append(Variable((name,), shape, partial(lambda name: load([name])[name], name)))
    return Container(variables)


def _walk(path: listing.Path, value: Any) -> Iterator[Variable]:
    """Yield the variables in a value that SciPy has loaded, through structs and cells at any depth."""
    kind = type(value).__name__
    if kind == "MatlabOpaque":
        name = value[0][0]
        if path == ("None",) and isinstance(name, bytes):  # SciPy lists every object under this name
            path = (name.decode(),)
        yield Variable(path, remark=OBJECT)
    elif kind == "MatlabFunction" or not isinstance(value, np.ndarray):
        yield Variable(path)
    elif value.dtype.names:
        for element_path, index in cells(path, value.shape):
            for key in value.dtype.names:
                yield from _walk((*(element_path if value.size > 1 else path), key), value[index][key])
    elif value.dtype.kind == "O":
        for element_path, index in cells(path, value.shape):
            yield from _walk(element_path, value[index])
    else:
        yield in_memory(path, value) if value.dtype.kind in "biufc" else Variable(path)
