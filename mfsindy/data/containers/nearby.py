"""The search for the variable that goes with another one: the nearest in the container's tree.

A variable's place is its path without its name. A variable is above a place if it is in that group or in one
that encloses it. Any other is in a side branch, as `grid/t` is for `fields/u`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

from mfsindy.data.containers.listing import Cell, Path, Variable


class Nearby:
    """Some variables, indexed by their places."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._at: dict[Path, list[Variable]] = defaultdict(list)
        self._under: dict[Path, list[Variable]] = defaultdict(list)
        for variable in variables:
            self._at[variable.place].append(variable)
            for depth in range(len(variable.place)):
                self._under[variable.place[:depth]].append(variable)

    def nearest(
        self, place: Path, fits: Callable[[Variable], bool], *, all_branches: bool = False
    ) -> list[Variable]:
        """Return the variables that fit and are nearest to a place, or an empty list.

        The search goes outwards, and tries each enclosing group and then its side branches. Once it has
        passed a group that holds any of the variables, side branches further out are taken to belong to other
        runs and are skipped, unless `all_branches` is set.
        """
        search_branches = True
        for depth in range(len(place), -1, -1):
            at, under = self._at.get(place[:depth], []), self._under.get(place[:depth], [])
            if fitting := list(filter(fits, at)):
                return fitting
            if search_branches:
                # Branches that end alike come first, as `times/run1/t` does for `states/run1/x`. So does the
                # same element of a cell in another struct.
                parallel = [variable for variable in under if variable.place[-1:] == place[-1:]]
                fitting = [v for v in parallel or under if fits(v) and not _in_other_cells(v.place, place)]
                if fitting:
                    return fitting
            if (at or under) and not all_branches:
                search_branches = False
        return []


def _in_other_cells(one: Path, other: Path) -> bool:
    """Return whether each of two places lies in an element of a cell that the other does not lie in."""
    cells, other_cells = ({step for step in place if isinstance(step, Cell)} for place in (one, other))
    return not (cells <= other_cells or other_cells <= cells)


def is_above(variable: Variable, place: Path) -> bool:
    """Return whether the variable is in the group `place`, or in a group that encloses it."""
    return place[: len(variable.place)] == variable.place
