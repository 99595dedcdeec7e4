"""The times and places, within the runs so far, at which samples would tell the most.

The candidates are a grid over each piece of the fitted spline. A piece holds joint posterior draws of the
field and of the law's estimates. Regressing the first on the second gives the sensitivities that `greedy`
needs, and the residuals are the ways in which the field can move without the law.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from mfsindy.data.coverage import covered
from mfsindy.data.observations import Array, grid_points
from mfsindy.errors import InputError
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.design import greedy

_MIN_CANDIDATES = 2500


def suggested_points(result: ResultContents, count: int) -> pd.DataFrame:
    """Return the best points, each with the fraction of the errors that remains after measuring there."""
    axes = result._variables.axes
    has_error, root = greedy.covariance_root(result)
    pieces = _pieces_with_draws(result, has_error)
    per_axis = int(np.ceil((max(_MIN_CANDIDATES, 20 * count) / len(pieces)) ** (1 / len(axes))))
    grids = [_candidates(result, piece, max(per_axis, 3)) for piece in pieces]
    points, counts = np.concatenate(grids), list(map(len, grids))
    runs = np.repeat([piece.run for piece in pieces], counts)

    measured = [result._variables.quantities.index(name) for name in result.noise]
    responses = np.concatenate([_responses(piece, grid, root) for piece, grid in zip(pieces, grids)])
    sensitivities = responses[:, measured]
    sensitivities /= np.array([max(noise, 1e-300) for noise in result.noise.values()])[:, None]

    # The best place is only known as well as the law is, so suggestions keep a distance from each other.
    fraction = 1.5 / per_axis
    if len(axes) == 1:
        fraction = max(fraction, 0.2 / max(count, 10))
    min_distances = np.repeat([np.ptp(piece.box, axis=0) for piece in pieces], counts, 0) * fraction

    def neighbours(i: int) -> Array:
        return (runs == runs[i]) & (np.abs(points - points[i]) < min_distances[i]).all(1)

    competitors = 0 if pieces[0].competitors is None else pieces[0].competitors.shape[-1]
    criterion = greedy.criterion_matrix(result, competitors, sensitivities.shape[2])
    choices = greedy.choose_greedily(sensitivities, criterion, neighbours)
    chosen, remaining_errors = map(list, zip(*islice(choices, count)))
    table = pd.DataFrame(greedy.round_columns(points[chosen], min_distances.min(0)), columns=list(axes))
    labels = [run.label or i for i, run in enumerate(result._observations.runs)]
    if len(labels) > 1:
        table.insert(0, "run", [labels[run] for run in runs[chosen]], allow_duplicates=True)
    table.insert(len(table.columns), "error_left", np.round(remaining_errors, 3), allow_duplicates=True)
    return table


def _pieces_with_draws(result: ResultContents, has_error: Array) -> list[SplinePiece]:
    """Return the pieces that have draws of the estimates, with a row for each estimate that has an error."""
    pieces = [piece for piece in result._field.pieces if piece.coefficient_draws is not None]
    if not pieces:
        raise InputError(
            "This result was stored before it could suggest points. Run the discovery again; with "
            "--checkpoint it need not train again."
        )
    if result._form:  # its draws also have rows for the values that were held fixed
        return [replace(p, coefficient_draws=np.asarray(p.coefficient_draws)[has_error]) for p in pieces]
    return pieces


def _candidates(result: ResultContents, piece: SplinePiece, per_axis: int) -> Array:
    """Return a grid (points, axes) over a piece, without the holes in which no level has samples."""
    if result._step:  # a map only has values at its steps, which are the knots
        knots = piece.knots[0]
        return np.unique(knots)[:, None][:: len(knots) // per_axis + 1]
    points = grid_points([np.linspace(low, high, per_axis) for low, high in piece.box.T])
    if points.shape[1] == 1:
        return points
    lengths = np.array([result._field.shortest_length(axis) for axis in range(points.shape[1])])
    inside = np.any([covered(runs[piece.run], points, lengths) for runs in result._observations.levels], 0)
    return points[inside] if inside.any() else points


def _responses(piece: SplinePiece, points: Array, root: Array) -> Array:
    """Return how the field responds (points, quantities, z) to the estimates, competitors and the rest."""
    assert piece.coefficient_draws is not None and piece.competitors is not None
    draws = piece.at(piece.draws, points)
    norms = np.linalg.norm(piece.coefficient_draws, axis=1, keepdims=True)
    slopes = draws @ np.linalg.pinv(piece.coefficient_draws / norms, 1e-12) / norms.T
    residuals = (draws - slopes @ piece.coefficient_draws) / np.sqrt(draws.shape[2])
    blocks = [slopes @ root]
    if piece.competitors.size:
        blocks.append(greedy.COMPETITOR_DEVIATION * piece.at(piece.competitors, points))
    return np.dstack([*blocks, residuals])
