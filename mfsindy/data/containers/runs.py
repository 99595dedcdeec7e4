"""The division of a container's variables into runs.

Only variables that span time can be states, and a state's name that occurs in several places makes several
runs. A place is a variable's path without its name, and a clock is an array of times. With `partial`, as for
a lower fidelity level, states and inputs that the flags name may be absent.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mfsindy.data.checks import FEWEST_SAMPLES
from mfsindy.data.containers.axes import Coordinates, find_clocks
from mfsindy.data.containers.listing import (
    Container,
    Path,
    Variable,
    describe_paths,
    format_path,
    same_values,
    short_name,
)
from mfsindy.data.containers.parts import Assembly, Part, is_run_label
from mfsindy.data.containers.paths import with_paths_named
from mfsindy.data.containers.states import inferred_states, named_states
from mfsindy.data.names import listed, require, source_name
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.errors import InputError

StatesByRun = dict[Path, list[Variable]]
"""The states of each run under its key: the steps of their paths that set it apart from the other runs."""


@dataclass(frozen=True)
class Plan:
    """The variables that will be read as each run, in parts that have the same times and coordinates."""

    runs: list[tuple[str, list[Part]]]  # each with its label
    options: ReadOptions  # with names in place of paths
    notes: list[str]


def plan_runs(container: Container, options: ReadOptions, partial: bool) -> Plan:
    """Return which variables form each run and in what role, with notes on those that are left out."""
    variables, options = with_paths_named(container.variables, options)
    notes: list[str] = []
    coordinates = Coordinates(variables, options)
    clocks = find_clocks(variables, coordinates, options, partial, notes)
    _shorten_names(clocks, coordinates)
    inputs = [_input_candidates(entry, variables, partial) for entry in options.inputs or []]
    # A matrix that has an input in one column still holds states.
    roles = [*(options.inputs or []), *(options.space or [])]
    candidates = [v for v in clocks if not is_run_label(v, options) and not any(map(v.is_named_by, roles))]
    if not candidates:
        raise InputError(
            f"It has no array to take as a state. It holds {listed(describe_paths(variables), 20)}."
        )
    named = named_states(candidates, options, partial)
    groups = _group_into_runs(named or inferred_states(candidates, variables, clocks, coordinates))
    if not partial:
        groups = _complete_runs(groups, bool(named), notes)
    assembly = Assembly(groups, inputs, clocks, coordinates, options)
    runs = _assemble_runs(assembly, bool(named), partial, notes)
    used = {variable for _, parts in runs for part in parts for variable in part.variables}
    return Plan(runs, options, notes + _describe_unused(variables, used, clocks, bool(named)))


def _assemble_runs(
    assembly: Assembly, states_are_named: bool, partial: bool, notes: list[str]
) -> list[tuple[str, list[Part]]]:
    """Return the label and the parts of each run, without the runs that lack an input."""
    runs = []
    for key, states in assembly.runs.items():
        parts = assembly.parts(key)
        if len(parts) > 1 and not states_are_named:
            sets = "; ".join(listed(f"{v} {v.shape}" for v in part.states) for part in parts[:3])
            raise InputError(
                f"These are not on the same times and places: {sets}. Name the ones that belong together "
                "with --states."
            )
        if assembly.add_inputs(key, parts) or partial:
            assembly.add_companions(key, parts[0])
            # Positions in a cell are no labels: they would pair with another file's run numbers.
            runs.append((format_path(key) if all(isinstance(step, str) for step in key) else "", parts))
        else:
            notes.append(Caution(f"the run of {listed(map(str, states))} lacks an input, and was left out"))
    if not runs:
        raise InputError("What --inputs names does not have the length of the states' times or places.")
    return runs


def _input_candidates(entry: str, variables: Sequence[Variable], partial: bool) -> list[Variable]:
    """Return the arrays that an entry of `--inputs` selects, in any run."""
    arrays = [variable for variable in variables if variable.size > 1]
    selected = [variable for variable in arrays if variable.is_selected_by(entry)]
    if not selected and not partial:
        require(source_name(entry), list(dict.fromkeys(v.name for v in arrays)), "--inputs")
    return selected


def _shorten_names(clocks: Mapping[Variable, Variable], coordinates: Coordinates) -> None:
    """Give variables such as `usol` the short name u, unless it is in use or another would get it too."""
    used = {c for v, clock in clocks.items() for c in (v, clock, *coordinates.spanned_by(v, clock))}
    claims = Counter(map(short_name, {variable.name for variable in used}))
    for variable in used:
        short = short_name(variable.name)
        if claims[short] == 1:
            variable.short = short


def _group_into_runs(states: Sequence[Variable]) -> StatesByRun:
    """Return the states of each run.

    Each variable with the commonest name starts a run. Every other state joins the run whose key is in its
    place.
    """
    name = Counter(variable.name for variable in states).most_common(1)[0][0]
    leaders = [variable for variable in states if variable.name == name]
    leader_keys = dict(zip(leaders, _without_common_ends([variable.place for variable in leaders])))
    groups: StatesByRun = {key: [] for key in leader_keys.values()}
    for variable in states:
        key = leader_keys[variable] if variable in leader_keys else _longest_key_in(variable.place, groups)
        if key is None:
            raise InputError(
                f"{name} makes {len(groups)} runs ({listed(map(str, leaders))}), and {variable} is in none. "
                f"Add --inputs {variable.name} if it is an input to all, or choose with --states."
            )
        for other in groups[key]:
            if other.name == variable.name:
                raise InputError(
                    f"Both {other} and {variable} are {other.name}. Choose by path with --states."
                )
        groups[key].append(variable)
    return groups


def _without_common_ends(places: list[Path]) -> list[Path]:
    """Return the places without the first and the last steps that all of them have in common."""
    while all(places) and len({place[0] for place in places}) == 1:
        places = [place[1:] for place in places]
    while all(places) and len({place[-1] for place in places}) == 1:
        places = [place[:-1] for place in places]
    return places


def _longest_key_in(place: Path, groups: StatesByRun) -> Path | None:
    """Return the longest stretch of consecutive steps in a place that is a run's key, or None."""
    for length in range(len(place), -1, -1):
        for start in range(len(place) - length + 1):
            if place[start : start + length] in groups:
                return place[start : start + length]
    return None


def _complete_runs(groups: StatesByRun, states_are_named: bool, notes: list[str]) -> StatesByRun:
    """Return the runs that have every state. A state that one lacks is never taken from another.

    Runs are only left out if `--states` has named the states. Otherwise a difference raises an InputError.
    """
    names = list(dict.fromkeys(variable.name for states in groups.values() for variable in states))
    incomplete = {key: states for key, states in groups.items() if len(states) < len(names)}
    if not incomplete:
        return groups
    first = next(iter(incomplete.values()))
    absent = [name for name in names if name not in {variable.name for variable in first}]
    lack = f"the run of {listed(map(str, first))} has no {listed(absent)} over its times"
    if not states_are_named or len(incomplete) == len(groups):
        raise InputError(
            f"Its runs differ: {lack}. Choose among {listed(names, 20)} with --states, which leaves out the "
            "runs that lack one."
        )
    notes.append(Caution(f"{lack}, so {len(incomplete)} of {len(groups)} runs were left out"))
    return {key: states for key, states in groups.items() if key not in incomplete}


def _describe_unused(
    variables: Sequence[Variable],
    used: set[Variable],
    clocks: Mapping[Variable, Variable],
    states_are_named: bool,
) -> list[str]:
    """Return notes on the variables that are not used: a warning for those that might have been data."""
    used_names = {variable.name for variable in used if variable in clocks}
    used_lengths = {clocks[variable].size for variable in used if variable in clocks}

    def may_be_data(variable: Variable) -> bool:
        if variable.alias or variable.text or variable.size < FEWEST_SAMPLES:
            return False
        if variable.name in used_names:  # a run whose lengths do not match
            return True
        if states_are_named:
            return False
        if variable in clocks:
            return not same_values(variable, clocks[variable])
        return bool(used_lengths & set(variable.shape))

    unused = {variable: may_be_data(variable) for variable in variables if variable not in used}
    notes: list[str] = []
    if unrelated := listed(describe_paths(v for v in unused if not unused[v]), 12):
        notes.append(f"left out: {unrelated}")
    if doubtful := listed(describe_paths(v for v in unused if unused[v]), 12):
        notes.append(Caution(f"these may be data too, but were left out (see --states): {doubtful}"))
    return notes
