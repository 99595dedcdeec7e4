"""A law in the names of its numbers, where its coefficients alone do not say how it may vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Form:
    """Expressions are text for the term parser."""

    sides: list[list[str]]  # the summands of each equation, as its terms are ordered
    outputs: list[str]  # what each observed column measures
    values: list[float]  # all that was fitted
    covariance: list[list[float]] | None  # of those, with the undetermined ones held
    places: dict[str, list[int]]  # of each name among the values, for each run
    means: dict[str, float]  # of each name, over the runs
