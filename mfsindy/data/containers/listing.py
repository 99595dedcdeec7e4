"""A container as a flat list of variables, each with its path and shape, and read on first use."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfsindy.data.checks import MOST_VALUES
from mfsindy.data.names import find, split_heading, time_candidates
from mfsindy.data.observations import Array
from mfsindy.data.reading.dependencies import reading


class Cell(NamedTuple):
    """A position in a cell array, a struct array or a list. Those of equal length may go side by side."""

    number: int  # from 1, as in MATLAB
    of: int


Path = tuple[str | Cell, ...]


@dataclass(eq=False)
class Variable:
    path: Path
    shape: tuple[int, ...] = ()  # without its ones
    load: Callable[[], Array] | None = None
    remark: str = ""  # what it is, if it cannot be loaded
    text: bool = False  # it may give the times or the runs
    alias: bool = False  # a second way to the same array
    name: str = ""
    short: str = ""  # its name in equations

    def __post_init__(self) -> None:
        self.shape = tuple(n for n in self.shape if n != 1)
        self.name = self.name or split_heading(self.path[self._named])[0]
        self.short = self.short or self.name

    @cached_property
    def _named(self) -> int:
        return max(i for i, step in enumerate(self.path) if isinstance(step, str))

    @cached_property
    def place(self) -> Path:
        """The path without the name: `run1` for `run1/x`, and the same for `t{2}` as for `x{2}`."""
        steps = self.path[: self._named] + self.path[self._named + 1 :]
        return tuple(step for step in steps if isinstance(step, str) or step.of > 1)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def values(self) -> Array:
        assert self.load is not None
        with reading(f"The array {self}"):
            return self.load().reshape(self.shape)

    def __str__(self) -> str:
        return spelled(self.path)

    def is_called(self, entry: str) -> bool:
        """Whether a flag's entry names it."""
        return bool(find(entry.rpartition("=")[2], {self.name, self.short}))

    def answers_to(self, entry: str) -> bool:
        """Whether a flag's entry names it or a column of it, as `Y0` does."""
        stems = [entry[:-digits] for digits in (1, 2) if len(self.shape) > 1 and entry[-digits:].isdigit()]
        return any(map(self.is_called, [entry, *stems]))

    def lies_at(self, path: str) -> bool:
        """Whether its path ends so. `runs/x` is in any of `runs`, and `runs{2}/x` or `runs(2).x` in one."""
        wanted = [split_heading(step)[0] for step in re.split(r"[/.{}()]+", path) if step.strip()]
        numbered = [split_heading(step if isinstance(step, str) else step.number)[0] for step in self.path]
        plain = [name for name, step in zip(numbered, self.path) if isinstance(step, str)]
        return len(wanted) > 1 and wanted in (numbered[-len(wanted) :], plain[-len(wanted) :])


def spans(variable: Variable, clock: Variable) -> bool:
    return clock.size in variable.shape if len(clock.shape) == 1 else variable.shape == clock.shape


def same_values(one: Variable, other: Variable) -> bool:
    if one is other or one.shape != other.shape or one.size > MOST_VALUES:
        return one is other
    return np.array_equal(one.values, other.values)


def spelled(path: Path) -> str:
    return "".join(f"/{step}" if isinstance(step, str) else f"{{{step.number}}}" for step in path).lstrip("/")


def overview(variables: Iterable[Variable]) -> list[str]:
    """Their paths, with the elements of a cell under one."""
    groups: dict[str, list[Variable]] = {}
    for variable in variables:
        groups.setdefault(spelled(tuple(s for s in variable.path if isinstance(s, str))), []).append(variable)
    return [
        (str(own[0]) if len(own) == 1 else path) + f" ({own[0].remark})" * bool(own[0].remark)
        for path, own in groups.items()
    ]


def short_name(name: str) -> str:
    """`usol` and `uu` are u, and `tt` is t."""
    match = re.fullmatch(r"(\w)(\1|_?sol)", name)
    return match[1] if match else name


def mesh_vector(variable: Variable) -> Array:
    """A mesh grid repeats one vector."""
    values = variable.values
    varying = [a for a in range(values.ndim) if (values != values.take([0], a)).any()]
    if values.ndim > 1 and len(varying) == 1:
        return np.moveaxis(values, varying[0], -1)[(0,) * (values.ndim - 1)]
    return values


@dataclass
class Container:
    variables: list[Variable] = field(default_factory=list)

    def __post_init__(self) -> None:
        # `Signal (A)` and `Signal (B)` keep what tells them apart.
        taken = Counter((v.place, v.name) for v in self.variables if v.size > 1)
        for i, variable in enumerate(self.variables):
            if taken[variable.place, variable.name] > 1:
                name = split_heading(" ".join(split_heading(variable.path[variable._named])))[0]
                self.variables[i] = replace(variable, name=name, short=name)


def held(path: Path, values: Array) -> Variable:
    return Variable(path, values.shape, lambda: values)


def cells(path: Path, shape: tuple[int, ...]) -> Iterator[tuple[Path, tuple[int, ...]]]:
    """The path and the index of each element. MATLAB numbers them down the columns."""
    for index in np.ndindex(shape):
        number = int(np.ravel_multi_index(index, shape, order="F")) + 1 if shape else 1
        yield (*path, Cell(number, math.prod(shape))), index


def key_paths(keys: Iterable[str]) -> list[Path]:
    """Flat archives imitate groups with slashes, but `speed (m/s)` has one too."""
    split = [
        tuple(filter(None, key.split("/"))) if re.fullmatch(r"[^()\[\]]*\w/\w[^()\[\]]*", key) else (key,)
        for key in keys
    ]
    grouped = any(len(path) > 1 and time_candidates([path[-1]]) for path in split)
    repeated = len({path[-1] for path in split}) < len(split)
    return [path if grouped or repeated else ("/".join(path),) for path in split]


def from_mapping(mapping: Mapping[Any, Any]) -> Container:
    """A dict is a group, and a list of arrays or dicts is a cell. Any other list is one array."""

    def walk(path: Path, value: Any) -> Iterator[Variable]:
        if isinstance(value, Mapping):
            for steps, item in zip(key_paths(map(str, value)), value.values()):
                yield from walk(path + steps, item)
        elif (array := _one_array(value)) is not None:
            yield held(path, array)
        else:
            for own, (i,) in cells(path, (len(value),)):
                yield from walk(own, value[i])

    return Container(list(walk((), mapping)))


def _one_array(value: Any) -> Array | None:
    if isinstance(value, list) and value and all(isinstance(item, np.ndarray | Mapping) for item in value):
        return None
    try:
        return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except ValueError:  # rows of different lengths
        return None
