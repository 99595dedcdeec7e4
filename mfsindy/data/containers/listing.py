"""A container as a flat list of variables, each with its path and shape, and loaded on first use.

A container is a file or a dict that holds named arrays in a tree. Each step of a path is the name of a group,
a struct or an array, or else an element of a cell, which is MATLAB's word for a list of arrays.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfsindy.data.checks import MOST_VALUES
from mfsindy.data.names import find, source_name, split_heading, time_candidates
from mfsindy.data.observations import Array
from mfsindy.data.reading.file_errors import explain_failures


class Cell(NamedTuple):
    """A position in a cell array, a struct array or a list.

    Two positions are equal if their cells have the same length, so that `t{2}` can go with `x{2}`.
    """

    number: int  # from 1, as in MATLAB
    length: int


Path = tuple[str | Cell, ...]


@dataclass(eq=False)
class Variable:
    """One entry of a container. It has no `load` if it is something that cannot be read."""

    path: Path
    shape: tuple[int, ...] = ()  # without dimensions of length one
    load: Callable[[], Array] | None = None
    remark: str = ""  # what it is, if it cannot be loaded
    text: bool = False  # whether it holds strings, which may still give the times or label the runs
    alias: bool = False  # whether it is a link to an array that is also listed under another path
    name: str = ""  # the last name in its path, as an identifier
    short: str = ""  # its name in equations

    def __post_init__(self) -> None:
        self.shape = tuple(n for n in self.shape if n != 1)
        self.name = self.name or split_heading(self.path[self._name_index])[0]
        self.short = self.short or self.name

    @cached_property
    def _name_index(self) -> int:
        """The index of the last step of the path that is a name."""
        return max(i for i, step in enumerate(self.path) if isinstance(step, str))

    @cached_property
    def place(self) -> Path:
        """The path without the name: `run1` for `run1/x`, and the same for `t{2}` as for `x{2}`."""
        steps = self.path[: self._name_index] + self.path[self._name_index + 1 :]
        return tuple(step for step in steps if isinstance(step, str) or step.length > 1)

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)

    @cached_property
    def values(self) -> Array:
        """The array, which is loaded once."""
        assert self.load is not None
        with explain_failures(f"The array {self}"):
            return self.load().reshape(self.shape)

    def __str__(self) -> str:
        return format_path(self.path)

    def is_named_by(self, entry: str) -> bool:
        """Return whether a flag's entry, `name` or `new=name`, names this variable."""
        return bool(find(source_name(entry), {self.name, self.short}))

    def is_selected_by(self, entry: str) -> bool:
        """Return whether a flag's entry names this variable, or a column of it as `Y0` does of `Y`."""
        stems = [entry[:-digits] for digits in (1, 2) if len(self.shape) > 1 and entry[-digits:].isdigit()]
        return any(map(self.is_named_by, [entry, *stems]))

    def matches_path(self, path: str) -> bool:
        """Return whether the variable's path ends with `path`, which must have several steps.

        `runs/x` matches the x in every element of `runs`, and `runs{2}/x` or `runs(2).x` that in one.
        """
        wanted = [split_heading(step)[0] for step in re.split(r"[/.{}()]+", path) if step.strip()]
        numbered = [split_heading(step if isinstance(step, str) else step.number)[0] for step in self.path]
        plain = [name for name, step in zip(numbered, self.path) if isinstance(step, str)]
        return len(wanted) > 1 and wanted in (numbered[-len(wanted) :], plain[-len(wanted) :])


def spans(variable: Variable, clock: Variable) -> bool:
    """Return whether the variable has a dimension as long as the times in `clock`, or their whole shape."""
    return clock.size in variable.shape if len(clock.shape) == 1 else variable.shape == clock.shape


def same_values(one: Variable, other: Variable) -> bool:
    """Return whether two variables are equal. Arrays that are too large to load count as different."""
    if one is other or one.shape != other.shape or one.size > MOST_VALUES:
        return one is other
    return np.array_equal(one.values, other.values)


def format_path(path: Path) -> str:
    """Return a path as text, such as `runs{2}/x`."""
    return "".join(f"/{step}" if isinstance(step, str) else f"{{{step.number}}}" for step in path).lstrip("/")


def describe_paths(variables: Iterable[Variable]) -> list[str]:
    """Return the variables' paths and remarks for a message, with one entry for all elements of a cell."""
    groups: dict[str, list[Variable]] = {}
    for variable in variables:
        names = tuple(step for step in variable.path if isinstance(step, str))
        groups.setdefault(format_path(names), []).append(variable)
    descriptions = []
    for path, (first, *others) in groups.items():
        description = path if others else str(first)
        if first.remark:
            description += f" ({first.remark})"
        descriptions.append(description)
    return descriptions


def short_name(name: str) -> str:
    """Return the symbol behind a customary name: u for `usol` or `uu`, and t for `tt`."""
    match = re.fullmatch(r"(\w)(\1|_?sol)", name)
    return match[1] if match else name


def mesh_vector(variable: Variable) -> Array:
    """Return the vector that a mesh grid repeats, or the values as they are if they are no mesh grid."""
    values = variable.values
    varying = [a for a in range(values.ndim) if (values != values.take([0], a)).any()]
    if values.ndim > 1 and len(varying) == 1:
        return np.moveaxis(values, varying[0], -1)[(0,) * (values.ndim - 1)]
    return values


@dataclass
class Container:
    """All the variables of one file or dict."""

    variables: list[Variable] = field(default_factory=list)

    def __post_init__(self) -> None:
        # `Signal (A)` and `Signal (B)` would both be named Signal, so they keep their brackets' content.
        counts = Counter((v.place, v.name) for v in self.variables if v.size > 1)
        for i, variable in enumerate(self.variables):
            if counts[variable.place, variable.name] > 1:
                name = split_heading(" ".join(split_heading(variable.path[variable._name_index])))[0]
                self.variables[i] = replace(variable, name=name, short=name)


def in_memory(path: Path, values: Array) -> Variable:
    """Return a variable for an array that is loaded already."""
    return Variable(path, values.shape, lambda: values)


def cells(path: Path, shape: tuple[int, ...]) -> Iterator[tuple[Path, tuple[int, ...]]]:
    """Yield the path and the index of each element of a cell. MATLAB numbers them down the columns."""
    for index in np.ndindex(shape):
        number = int(np.ravel_multi_index(index, shape, order="F")) + 1 if shape else 1
        yield (*path, Cell(number, math.prod(shape))), index


def key_paths(keys: Iterable[str]) -> list[Path]:
    """Return the path that each key of a flat archive stands for.

    Such archives imitate groups with slashes, but `speed (m/s)` has one too. So keys are only split if some
    group then holds times, or some name then occurs twice.
    """
    split = [
        tuple(filter(None, key.split("/"))) if re.fullmatch(r"[^()\[\]]*\w/\w[^()\[\]]*", key) else (key,)
        for key in keys
    ]
    grouped = any(len(path) > 1 and time_candidates([path[-1]]) for path in split)
    repeated = len({path[-1] for path in split}) < len(split)
    return [path if grouped or repeated else ("/".join(path),) for path in split]


def from_mapping(mapping: Mapping[Any, Any]) -> Container:
    """Return the variables of a nested dict.

    A dict is a group, and a list of arrays or dicts is a cell. Any other list is one array.
    """

    def walk(path: Path, value: Any) -> Iterator[Variable]:
        if isinstance(value, Mapping):
            for steps, item in zip(key_paths(map(str, value)), value.values()):
                yield from walk(path + steps, item)
        elif (array := _one_array(value)) is not None:
            yield in_memory(path, array)
        else:
            for element_path, (i,) in cells(path, (len(value),)):
                yield from walk(element_path, value[i])

    return Container(list(walk((), mapping)))


def _one_array(value: Any) -> Array | None:
    """Return the value as an array with NaN where it is masked, or None if it is a cell of several."""
    if isinstance(value, list) and value and all(isinstance(item, np.ndarray | Mapping) for item in value):
        return None
    try:
        return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except ValueError:  # rows of different lengths
        return None
