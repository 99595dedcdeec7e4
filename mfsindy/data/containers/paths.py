"""Flags that pick variables by path, as in `--states x=left/value`, turned into flags that use names."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mfsindy.data.containers.listing import Cell, Variable
from mfsindy.data.names import find, split_heading, time_candidates
from mfsindy.data.reading.options import ReadOptions


def with_paths_named(
    variables: Sequence[Variable], options: ReadOptions
) -> tuple[list[Variable], ReadOptions]:
    """Return the variables and options with a plain name in place of each path in the flags.

    The variables that a path picks get that name, and any others of that name become unreadable entries.
    """
    names = list({variable.name for variable in variables})
    new_names: dict[Variable, str] = {}

    def at_path(path: str) -> list[Variable]:
        return [] if find(path, names) else [v for v in variables if v.matches_path(path)]

    def to_name(entry: str) -> str:
        new, _, path = entry.rpartition("=")
        picked = [] if find(entry, names) else at_path(path)
        if not picked:
            return entry
        name = split_heading(new)[0] or picked[0].name
        new_names.update(dict.fromkeys(picked, name))
        return name

    def to_names(entries: list[str] | None) -> list[str] | None:
        return None if entries is None else [to_name(entry) for entry in entries]

    # `--time` keeps its path, since other arrays of that name are the times of other runs and have to stay.
    # Only times whose name does not say so, as in a cell of coordinate vectors, are renamed.
    time = options.time
    clocks = at_path(time) if time else []
    if clocks and not time_candidates([clocks[0].name]):
        time = to_name(f"t={time}")
    space, states, inputs = map(to_names, (options.space, options.states, options.inputs))
    options = replace(options, time=time, space=space, states=states, inputs=inputs)
    return _rename(variables, new_names), options


def _rename(variables: Sequence[Variable], new_names: Mapping[Variable, str]) -> list[Variable]:
    """Return the variables under their new names. Others that have such a name keep only their path."""
    counts = Counter(new_names.values())
    renamed = []
    for variable in variables:
        if name := new_names.get(variable):
            path = variable.path
            if counts[name] == 1:  # picked out of its cell, it is no longer one of several runs
                path = tuple(step._replace(length=1) if isinstance(step, Cell) else step for step in path)
            renamed.append(replace(variable, path=path, name=name, short=name, alias=False))
        elif variable.name in counts:
            renamed.append(Variable(variable.path))
        else:
            renamed.append(variable)
    return renamed
