"""A container's runs. Only variables that span time make runs: a name in several places makes several."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mfsindy.data.checks import FEWEST_SAMPLES
from mfsindy.data.containers.axes import Coordinates, find_clocks
from mfsindy.data.containers.listing import (
    Container,
    Path,
    Variable,
    overview,
    same_values,
    short_name,
    spelled,
)
from mfsindy.data.containers.parts import Assembly, Part, labels_runs
from mfsindy.data.containers.paths import with_paths_named
from mfsindy.data.containers.states import inferred_states, named_states
from mfsindy.data.names import listed, require
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.errors import InputError

Groups = dict[Path, list[Variable]]
"""The states of each run, under the steps of their paths that set it apart."""


@dataclass(frozen=True)
class Plan:
    runs: list[tuple[str, list[Part]]]  # each with its label
    options: ReadOptions  # with names in place of paths
    notes: list[str]


def plan_runs(container: Container, options: ReadOptions, partial: bool) -> Plan:
    variables, options = with_paths_named(container.variables, options)
    notes: list[str] = []
    coordinates = Coordinates(variables, options)
    clocks = find_clocks(variables, coordinates, options, partial, notes)
    _shorten(clocks, coordinates)
    inputs = [_input(entry, variables, partial) for entry in options.inputs or []]
    # A matrix that has an input in one column still holds states.
    roles = [*(options.inputs or []), *(options.space or [])]
    candidates = [v for v in clocks if not labels_runs(v, options) and not any(map(v.is_called, roles))]
    if not candidates:
        raise InputError(f"It has no array to take as a state. It holds {listed(overview(variables), 20)}.")
    named = named_states(candidates, options, partial)
    groups = _grouped(named or inferred_states(candidates, variables, clocks, coordinates))
    groups = groups if partial else _complete(groups, bool(named), notes)
    assembly, runs = Assembly(groups, inputs, clocks, coordinates, options), []
    for key, states in groups.items():
        if len(parts := assembly.parts(key)) > 1 and not named:
            sets = "; ".join(listed(f"{v} {v.shape}" for v in part.states) for part in parts[:3])
            raise InputError(
                f"These are not on the same times and places: {sets}. Name the ones that belong together "
                "with --states."
            )
        if assembly.add_inputs(key, parts) or partial:
            assembly.add_companions(key, parts[0])
            # Positions in a cell are no labels: they would pair with another file's run numbers.
            runs.append((spelled(key) if all(isinstance(step, str) for step in key) else "", parts))
        else:
            notes.append(Caution(f"the run of {listed(map(str, states))} lacks an input, and was left out"))
    if not runs:
        raise InputError("What --inputs names does not have the length of the states' times or places.")
    used = {variable for _, parts in runs for part in parts for variable in part.variables}
    return Plan(runs, options, notes + _left_out(variables, used, clocks, bool(named)))


def _input(entry: str, variables: Sequence[Variable], partial: bool) -> list[Variable]:
    arrays = [variable for variable in variables if variable.size > 1]
    if not (found := [variable for variable in arrays if variable.answers_to(entry)]) and not partial:
        require(entry.rpartition("=")[2], list(dict.fromkeys(v.name for v in arrays)), "--inputs")
    return found


def _shorten(clocks: Mapping[Variable, Variable], coordinates: Coordinates) -> None:
    """`usol` becomes u, unless that name is in use or another would get it too."""
    used = {c for v, clock in clocks.items() for c in (v, clock, *coordinates.of(v, clock))}
    claims = Counter(map(short_name, {variable.name for variable in used}))
    for variable in used:
        if claims[short := short_name(variable.name)] == 1:
            variable.short = short


def _grouped(states: Sequence[Variable]) -> Groups:
    """The commonest name sets the runs, by the steps in which its places differ. The others join by path."""
    name = Counter(variable.name for variable in states).most_common(1)[0][0]
    leaders = [variable for variable in states if variable.name == name]
    places = [variable.place for variable in leaders]
    for end in (0, -1):
        while all(places) and len({place[end] for place in places}) == 1:
            places = [place[1:] if end == 0 else place[:-1] for place in places]
    groups: Groups = {key: [] for key in places}
    keys = dict(zip(leaders, places))
    for variable in states:
        steps = variable.place
        pieces = (steps[i : i + n] for n in range(len(steps), -1, -1) for i in range(len(steps) - n + 1))
        if (key := keys.get(variable, next((piece for piece in pieces if piece in groups), None))) is None:
            raise InputError(
                f"{name} makes {len(groups)} runs ({listed(map(str, leaders))}), and {variable} is in none. "
                f"Add --inputs {variable.name} if it is an input to all, or choose with --states."
            )
        if twin := next((other for other in groups[key] if other.name == variable.name), None):
            raise InputError(f"Both {twin} and {variable} are {twin.name}. Choose by path with --states.")
        groups[key].append(variable)
    return groups


def _complete(groups: Groups, named: bool, notes: list[str]) -> Groups:
    """A state that one run lacks is never filled in from another."""
    names = list(dict.fromkeys(variable.name for states in groups.values() for variable in states))
    short = {key: states for key, states in groups.items() if len(states) < len(names)}
    if not short:
        return groups
    first = next(iter(short.values()))
    absent = [name for name in names if name not in {variable.name for variable in first}]
    lack = f"the run of {listed(map(str, first))} has no {listed(absent)} over its times"
    if not named or len(short) == len(groups):
        raise InputError(
            f"Its runs differ: {lack}. Choose among {listed(names, 20)} with --states, which leaves out the "
            "runs that lack one."
        )
    notes.append(Caution(f"{lack}, so {len(short)} of {len(groups)} runs were left out"))
    return {key: states for key, states in groups.items() if key not in short}


def _left_out(
    variables: Sequence[Variable], used: set[Variable], clocks: Mapping[Variable, Variable], named: bool
) -> list[str]:
    """What might have been data gets a warning, and the rest a note."""
    names = {variable.name for variable in used if variable in clocks}
    lengths = {clocks[variable].size for variable in used if variable in clocks}

    def doubtful(v: Variable) -> bool:
        if v.alias or v.text or v.size < FEWEST_SAMPLES:
            return False
        if v.name in names or named:  # a run whose lengths do not match
            return v.name in names
        return not same_values(v, clocks[v]) if v in clocks else bool(lengths & set(v.shape))

    rest = {variable: doubtful(variable) for variable in variables if variable not in used}
    sure, unsure = (listed(overview(v for v in rest if rest[v] == kind), 12) for kind in (False, True))
    notes = [
        f"left out: {sure}",
        Caution(f"these may be data too, but were left out (see --states): {unsure}"),
    ]
    return [note for note, found in zip(notes, (sure, unsure)) if found]
