"""HDF5 files, and MATLAB's version 7.3 on top of them."""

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
_ELSEWHERE = "is stored in other files. Save the data as one self-contained file."


def is_netcdf(path: Path, named_so: bool) -> bool:
    """Early NetCDF-4 files lack the mark, but label their dimensions as all do."""
    import h5py

    with h5py.File(path, "r") as file:
        marked = "_NCProperties" in file.attrs
        return marked or bool(
            named_so and file.visititems(lambda _, item: "DIMENSION_LIST" in item.attrs or None)
        )


def open_hdf5(path: Path, files: ExitStack, *, matlab: bool) -> Container:
    import h5py

    file = files.enter_context(h5py.File(path, "r"))
    seen = {file["/"].id}

    def members(steps: listing.Path, group: Any) -> Iterator[Variable]:
        for name in sorted(key for key in group if not key.startswith("#")):
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.HardLink):
                yield from walk((*steps, name), group[name])
            elif isinstance(link, h5py.SoftLink) and isinstance(
                target := _linked(group, link.path), h5py.Dataset
            ):
                yield from _datasets((*steps, name), target, matlab, alias=True)
            else:  # a link could name any file on this machine
                yield Variable((*steps, name), remark="a link")

    def walk(steps: listing.Path, item: Any, *, element: bool = False) -> Iterator[Variable]:
        alias, kind = item.id in seen, _matlab_class(item)
        seen.add(item.id)
        if "MATLAB_object_decode" in item.attrs and kind != "function_handle":
            yield Variable(steps, remark=OBJECT)
        elif "MATLAB_empty" in item.attrs:
            yield Variable(steps, (0,))
        elif "MATLAB_sparse" in item.attrs or kind not in ("", "cell", "struct", *NUMERIC):
            yield Variable(steps)
        elif isinstance(item, h5py.Group):
            yield from [] if alias else members(steps, item)
        elif isinstance(item, h5py.Dataset) and not h5py.check_ref_dtype(item.dtype):
            yield from _datasets(steps, item, matlab, alias=alias and not element)
        elif isinstance(item, h5py.Dataset) and not alias and item.shape is not None:
            # A struct array keeps each field as a cell without a class.
            field = not kind and not element and _matlab_class(item.parent) == "struct"
            references = np.asarray(_stored(item)[()], object)
            for own, index in cells(steps[:-1] if field else steps, references.shape):
                if references[index]:
                    yield from walk(own + steps[-1:] * field, file[references[index]], element=True)

    return Container(list(members((), file)))


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _linked(group: Any, path: str) -> Any:
    """What a soft link points to, if the way there stays in this file."""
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

    def outside(name: str, link: Any) -> str | None:
        if isinstance(link, h5py.HardLink):
            return name if isinstance(item := file[name], h5py.Dataset) and _is_elsewhere(item) else None
        return None if isinstance(link, h5py.SoftLink) else name

    if name := file.visititems_links(outside):
        raise InputError(f"/{name} {_ELSEWHERE}")


def _is_elsewhere(dataset: Any) -> bool:
    """External and virtual datasets could name any file on this machine."""
    return bool(dataset.external or dataset.is_virtual)


def _stored(dataset: Any) -> Any:
    if _is_elsewhere(dataset):
        raise InputError(f"{dataset.name} {_ELSEWHERE}")
    return dataset


def _datasets(steps: listing.Path, dataset: Any, matlab: bool, *, alias: bool) -> Iterator[Variable]:
    """The dataset, or the columns of a compound one."""
    import h5py

    def load(field: str | None) -> Array:
        values = np.asarray(_stored(dataset)[() if field is None else field])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        if values.dtype.kind in "SO":
            values = np.char.decode(values.astype(bytes), errors="replace")
        return values.T if matlab else values  # MATLAB stores the first axis fastest

    fields = dataset.dtype.names if set(dataset.dtype.names or ()) != {"real", "imag"} else None
    for field in fields or [None]:
        own, dtype = (steps, dataset.dtype) if field is None else ((*steps, field), dataset.dtype[field])
        text = h5py.check_string_dtype(dtype) is not None
        if dataset.shape is None or not (
            text or dtype.base.kind in "biufc" or dtype.names == ("real", "imag")
        ):
            yield Variable(own)
        else:
            shape = dataset.shape + dtype.shape
            yield Variable(
                own, shape[::-1] if matlab else shape, partial(load, field), text=text, alias=alias
            )
