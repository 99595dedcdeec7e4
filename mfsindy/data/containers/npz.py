"""Listing the variables of NumPy's archives, and opening its single arrays. Nothing is unpickled."""

import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from mfsindy.data.containers.listing import Container, Variable, key_paths
from mfsindy.data.observations import Array
from mfsindy.errors import InputError


def open_numpy(path: Path, files: ExitStack) -> Container | Array:
    """Return the variables of an .npz file, or the memory-mapped array of an .npy file.

    The variables can be loaded until `files` is closed.
    """
    if not zipfile.is_zipfile(path):
        with path.open("rb") as stream:
            if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
                raise ValueError("it is not a NumPy archive")
        try:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "objects" not in str(error):
                raise
            raise InputError(
                "It holds pickled objects, which are never loaded. Save plain numeric arrays."
            ) from None
    archive = files.enter_context(zipfile.ZipFile(path))

    def load(entry: str, field: str | None = None) -> Array:
        with archive.open(entry) as file:
            values = npy.read_array(file, allow_pickle=False)
        return values if field is None else values[field]

    variables = []
    entries = [entry for entry in archive.namelist() if entry.endswith(".npy")]
    for entry, steps in zip(entries, key_paths(entry.removesuffix(".npy") for entry in entries)):
        with archive.open(entry) as file:
            read_header = (
                npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            )
            shape, _, dtype = read_header(file)
        if dtype.hasobject:
            variables.append(Variable(steps, remark="pickled, and never loaded"))
        elif dtype.names:
            variables += [
                Variable((*steps, name), shape + dtype[name].shape, partial(load, entry, name))
                for name in dtype.names
            ]
        else:
            variables.append(Variable(steps, shape, partial(load, entry)))
    return Container(variables)
