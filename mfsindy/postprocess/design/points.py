"""The times and places, within the runs so far, at which samples would tell the most."""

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

_CANDIDATES = 2500


def suggested_points(result: ResultContents, count: int) -> pd.DataFrame:
    (fitted, root), axes = greedy.spread(result), result._variables.axes
    pieces = [piece for piece in result._field.pieces if piece.coefficient_draws is not None]
    if not pieces:
        raise InputError(
            "This result was stored before it could suggest points. Run the discovery again; with "
            "--checkpoint it need not train again."
        )
    if result._form:  # a value that is held has no steps
        pieces = [
            replace(piece, coefficient_draws=np.asarray(piece.coefficient_draws)[fitted]) for piece in pieces
        ]
    measured = [result._variables.quantities.index(name) for name in result.noise]
    side = int(np.ceil((max(_CANDIDATES, 20 * count) / len(pieces)) ** (1 / len(axes))))
    places = [_candidates(result, piece, max(side, 3)) for piece in pieces]
    rows = np.concatenate([_responses(piece, points, root) for piece, points in zip(pieces, places)])[
        :, measured
    ]
    rows /= np.array([max(noise, 1e-300) for noise in result.noise.values()])[:, None]
    points, sizes = np.concatenate(places), list(map(len, places))
    runs, cells = (np.repeat(x, sizes, 0) for x in zip(*((p.run, np.ptp(p.box, axis=0)) for p in pieces)))
    # The best place is only known as well as the law is, so repeats spread around it.
    cells = cells * max(1.5 / side, 0.2 / max(count, 10) * (len(axes) == 1))

    def near(i: int) -> Array:
        return (runs == runs[i]) & (np.abs(points - points[i]) < cells[i]).all(1)

    rivals = 0 if pieces[0].competitors is None else pieces[0].competitors.shape[-1]
    picks = greedy.chosen(rows, greedy.errors(result, rivals, rows.shape[2]), near)
    index, left = map(list, zip(*islice(picks, count)))
    table = pd.DataFrame(greedy.rounded(points[index], cells.min(0)), columns=list(axes))
    if len(labels := [run.label or i for i, run in enumerate(result._observations.runs)]) > 1:
        table.insert(0, "run", [labels[run] for run in runs[index]], allow_duplicates=True)
    table.insert(len(table.columns), "error_left", np.round(left, 3), allow_duplicates=True)
    return table


def _candidates(result: ResultContents, piece: SplinePiece, side: int) -> Array:
    """Not in a hole that no level has samples of."""
    points = grid_points([np.linspace(low, high, side) for low, high in piece.box.T])
    if points.shape[1] == 1:
        return (
            np.unique(piece.knots[0])[:, None][:: len(piece.knots[0]) // side + 1] if result._step else points
        )
    lengths = np.array([result._field.shortest_length(axis) for axis in range(points.shape[1])])
    inside = np.any([covered(runs[piece.run], points, lengths) for runs in result._observations.levels], 0)
    return points[inside] if inside.any() else points


def _responses(piece: SplinePiece, points: Array, root: Array) -> Array:
    """(points, states, z)"""
    assert piece.coefficient_draws is not None and piece.competitors is not None
    draws, size = (
        piece.at(piece.draws, points),
        np.linalg.norm(piece.coefficient_draws, axis=1, keepdims=True),
    )
    slopes = draws @ np.linalg.pinv(piece.coefficient_draws / size, 1e-12) / size.T
    rest = (draws - slopes @ piece.coefficient_draws) / np.sqrt(draws.shape[2])
    rivals = [greedy.RIVAL * piece.at(piece.competitors, points)] if piece.competitors.size else []
    return np.dstack([slopes @ root, *rivals, rest])
