"""What a benchmark system is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mfsindy.data.observations import Array

Solution = Callable[[Array], Array]
"""Points (n, axes) -> states (n, states)."""

Sources = Mapping[str, Callable[[], Solution]]

Truth = Mapping[str, Mapping[str, float]]
"""Left-hand side -> term -> coefficient. Only the scoring code may see it."""


@dataclass(frozen=True)
class System:
    axes: tuple[str, ...]
    states: tuple[str, ...]
    box: Sequence[tuple[float, float]]
    truth: Truth
    sources: Sources  # "exact", and cheaper models by name
