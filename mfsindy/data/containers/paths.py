"""Flags that pick variables by path, as in `--states x=left/value`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from mfsindy.data.containers.listing import Cell, Variable
from mfsindy.data.names import find, split_heading, time_candidates
from mfsindy.data.reading.options import ReadOptions


def with_paths_named(
    variables: Sequence[Variable], options: ReadOptions
) -> tuple[list[Variable], ReadOptions]:
    """What a path picks gets the name, and its namesakes step aside. The flags then hold names alone."""
    names = list({variable.name for variable in variables})
    given: dict[Variable, str] = {}

    def at(path: str) -> list[Variable]:
        return [] if find(path, names) else [variable for variable in variables if variable.lies_at(path)]

    def by_name(entry: str) -> str:
        new, _, path = entry.rpartition("=")
        if find(entry, names) or not (picked := at(path)):
            return entry
        given.update(dict.fromkeys(picked, name := split_heading(new)[0] or picked[0].name))
        return name

    def by_names(entries: list[str] | None) -> list[str] | None:
        return entries and list(map(by_name, entries))

    # Times keep their path, for their namesakes belong to other runs. One in a cell of grids needs a name.
    time = options.time
    if time and (clocks := at(time)) and not time_candidates([clocks[0].name]):
        time = by_name(f"t={time}")
    space, states, inputs = map(by_names, (options.space, options.states, options.inputs))

    def renamed(variable: Variable) -> Variable:
        if name := given.get(variable):
            path = variable.path
            if taken[name] == 1:  # picked out of its cell, it is no longer one of several runs
                path = tuple(step._replace(of=1) if isinstance(step, Cell) else step for step in path)
            return replace(variable, path=path, name=name, short=name, alias=False)
        return Variable(variable.path) if variable.name in taken else variable

    taken = Counter(given.values())
    return list(map(renamed, variables)), replace(
        options, time=time, space=space, states=states, inputs=inputs
    )
