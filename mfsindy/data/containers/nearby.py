"""Which of several variables goes with another one: the nearest in the container's tree."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from mfsindy.data.containers.listing import Cell, Path, Variable


class Nearby:
    def __init__(self, variables: Iterable[Variable]) -> None:
        self._at: dict[Path, list[Variable]] = defaultdict(list)
        self._under: dict[Path, list[Variable]] = defaultdict(list)
        for variable in variables:
            self._at[variable.place].append(variable)
            for depth in range(len(variable.place)):
                self._under[variable.place[:depth]].append(variable)

    def to(self, place: Path, fits: Callable[[Variable], bool], *, past_own: bool = False) -> list[Variable]:
        """The nearest that fit: in the place, above it, or in a side branch, as `grid/t` is to `fields/u`.

        Once a group has any of its own, side branches further out belong to other runs, unless `past_own`.
        """
        branches = True
        for depth in range(len(place), -1, -1):
            at, under = self._at.get(place[:depth], []), self._under.get(place[:depth], [])
            if found := list(filter(fits, at)):
                return found
            if branches:
                # As with `times/run1/t` and `states/run1/x`, or two cells side by side in different structs.
                parallel = [variable for variable in under if variable.place[-1:] == place[-1:]]
                if found := [v for v in parallel or under if fits(v) and not _in_other_cells(v.place, place)]:
                    return found
            branches &= past_own or not (at or under)
        return []


def _in_other_cells(one: Path, other: Path) -> bool:
    own, others = ({step for step in place if isinstance(step, Cell)} for place in (one, other))
    return not (own <= others or others <= own)


def is_above(variable: Variable, place: Path) -> bool:
    return place[: len(variable.place)] == variable.place
