"""Listing the variables of HDF5 files, and of MATLAB's version 7.3, which is built on HDF5.

Nothing that is stored in another file is ever read, since a link could name any file on this machine.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy.data.containers import listing
from mfsindy.data.containers.listing import Container, Variable, cells
from mfsindy.data.containers.matlab import NUMERIC, OBJECT
from mfsindy.data.observations import Array
from mfsindy.errors import InputError

HDF5 = b"\x89HDF\r\n\x1a\n"
_STORED_ELSEWHERE = "is stored in other files. Save the data as one self-contained file."


def is_netcdf(path: Path, has_netcdf_suffix: bool) -> bool:
    """Return whether an HDF5 file is NetCDF-4.

    Early NetCDF-4 files lack the attribute that marks them, and are known by their suffix together with their
    labelled dimensions.
    """
    import h5py

    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return True
        if not has_netcdf_suffix:
            return False
        # The visit stops at the first result that is not None.
        return bool(file.visititems(lambda _, item: True if "DIMENSION_LIST" in item.attrs else None))


def open_hdf5(path: Path, files: ExitStack, *, matlab: bool) -> Container:
    """Return the variables of an HDF5 file, which can be loaded until `files` is closed."""
    import h5py

    file = files.enter_context(h5py.File(path, "r"))
    return Container(list(_Walker(file, matlab).members((), file)))


class _Walker:
    """A walk through an open file's tree. An object that it meets again is an alias, and is not entered."""

    def __init__(self, file: Any, matlab: bool) -> None:
        self._file, self._matlab = file, matlab
        self._seen = {file["/"].id}

    def members(self, path: listing.Path, group: Any) -> Iterator[Variable]:
        """Yield the variables in a group, at any depth. MATLAB's internal groups start with `#`."""
        import h5py

        for name in sorted(key for key in group if not key.startswith("#")):
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.HardLink):
                yield from self._visit((*path, name), group[name])
                continue
            target = _follow_soft_link(group, link.path) if isinstance(link, h5py.SoftLink) else None
            if isinstance(target, h5py.Dataset):
                yield from _dataset_variables((*path, name), target, self._matlab, alias=True)
            else:
                yield Variable((*path, name), remark="a link")

    def _visit(self, path: listing.Path, item: Any, *, is_element: bool = False) -> Iterator[Variable]:
        """Yield the variables in a group or a dataset, which may be an element of a cell or struct array."""
        import h5py

        alias = item.id in self._seen
        self._seen.add(item.id)
        kind = _matlab_class(item)
        if "MATLAB_object_decode" in item.attrs and kind != "function_handle":
            yield Variable(path, remark=OBJECT)
        elif "MATLAB_empty" in item.attrs:
            yield Variable(path, (0,))
        elif "MATLAB_sparse" in item.attrs or kind not in ("", "cell", "struct", *NUMERIC):
            yield Variable(path)
        elif isinstance(item, h5py.Group):
            if not alias:
                yield from self.members(path, item)
        elif isinstance(item, h5py.Dataset) and not h5py.check_ref_dtype(item.dtype):
            yield from _dataset_variables(path, item, self._matlab, alias=alias and not is_element)
        elif isinstance(item, h5py.Dataset) and not alias and item.shape is not None:
            # A struct array keeps each field as a cell without a class.
            is_field = not kind and not is_element and _matlab_class(item.parent) == "struct"
            yield from self._elements(path, item, is_field)

    def _elements(self, path: listing.Path, dataset: Any, is_field: bool) -> Iterator[Variable]:
        """Yield the variables behind a dataset of references: `c{i}` of a cell, or `s{i}/x` of a field."""
        references = np.asarray(_require_local(dataset)[()], object)
        array_path, field_name = (path[:-1], path[-1:]) if is_field else (path, ())
        for element_path, index in cells(array_path, references.shape):
            if references[index]:
                element = self._file[references[index]]
                yield from self._visit(element_path + field_name, element, is_element=True)


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _follow_soft_link(group: Any, path: str) -> Any:
    """Return what a soft link points to, or None unless the way there has only hard links in this file."""
    import h5py

    item = group.file if path.startswith("/") else group
    for step in filter(None, path.split("/")):
        if not isinstance(item, h5py.Group) or not isinstance(item.get(step, getlink=True), h5py.HardLink):
            return None
        item = item[step]
    return item


def refuse_outside_storage(file: Any) -> None:
    """Raise an InputError if any link or dataset of an open HDF5 file leads into another file."""
    import h5py

    def name_if_outside(name: str, link: Any) -> str | None:
        if isinstance(link, h5py.HardLink):
            item = file[name]
            return name if isinstance(item, h5py.Dataset) and _is_stored_elsewhere(item) else None
        return None if isinstance(link, h5py.SoftLink) else name

    if name := file.visititems_links(name_if_outside):
        raise InputError(f"/{name} {_STORED_ELSEWHERE}")


def _is_stored_elsewhere(dataset: Any) -> bool:
    """Return whether a dataset is external or virtual, and so may take its values from other files."""
    return bool(dataset.external or dataset.is_virtual)


def _require_local(dataset: Any) -> Any:
    """Return the dataset, or raise an InputError if its values are in other files."""
    if _is_stored_elsewhere(dataset):
        raise InputError(f"{dataset.name} {_STORED_ELSEWHERE}")
    return dataset


def _dataset_variables(path: listing.Path, dataset: Any, matlab: bool, *, alias: bool) -> Iterator[Variable]:
    """Yield a variable for the dataset, or one for each column of a compound dataset.

    A compound of `real` and `imag` is one complex array. Only numbers and text can be loaded.
    """
    import h5py

    def load(field: str | None) -> Array:
        values = np.asarray(_require_local(dataset)[() if field is None else field])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        if values.dtype.kind in "SO":
            values = np.char.decode(values.astype(bytes), errors="replace")
        return values.T if matlab else values  # MATLAB stores the first axis fastest

    fields = dataset.dtype.names if set(dataset.dtype.names or ()) != {"real", "imag"} else None
    for field in fields or [None]:
        field_path = path if field is None else (*path, field)
        dtype = dataset.dtype if field is None else dataset.dtype[field]
        text = h5py.check_string_dtype(dtype) is not None
        is_numeric = dtype.base.kind in "biufc" or dtype.names == ("real", "imag")
        if dataset.shape is None or not (text or is_numeric):
            yield Variable(field_path)
        else:
            shape = dataset.shape + dtype.shape
            yield Variable(
                field_path, shape[::-1] if matlab else shape, partial(load, field), text=text, alias=alias
            )
