"""The description of a benchmark system, from which `sampling` draws noisy data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mfsindy.data.observations import Array

Solution = Callable[[Array], Array]
"""Points (n, axes) -> states (n, states)."""

Sources = Mapping[str, Callable[[], Solution]]
"""A model's name -> a function that solves it, so that only the models in use are solved."""

Truth = Mapping[str, Mapping[str, float]]
"""Left-hand side -> term -> coefficient. Only the scoring code may see it."""


@dataclass(frozen=True)
class System:
    """A differential equation with known terms, its solution, and cheaper models as lower fidelity levels."""

    axes: tuple[str, ...]  # time first
    states: tuple[str, ...]
    box: Sequence[tuple[float, float]]  # the two ends of each axis
    truth: Truth
    sources: Sources  # "exact", and cheaper models by name
