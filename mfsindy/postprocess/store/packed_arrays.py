"""The layout of `arrays.npz`, which holds the observations, the fitted spline and the other laws.

    samples/LEVEL/RUN/COLUMN/values             the columns are numbered: states first, then inputs
    samples/LEVEL/RUN/COLUMN/coords             or axis0, axis1, ... for a complete grid
    samples/LEVEL/RUN/COLUMN/sigma, censored    if the samples have them
    pieces                                      the run and the degree of each piece
    piece/N/knots0, ..., coefficients, draws    see `SplinePiece`
    piece/N/steps, rivals                       its `coefficient_draws` and `competitors`, if it has them
    other_laws/draws, weights                   see `OtherLaws`, if the result has them
    discrepancy/N                               see `ResultContents._discrepancy_points`

Names, labels and units are in the "data" entry of `result.json`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfsindy.data.observations import Array, Observations, Run, Samples, grid_points
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.postprocess.contents import ResultContents


def pack(result: ResultContents) -> dict[str, Array]:
    """Return all arrays by their keys."""
    field, others = result._field, result._other_laws
    arrays: dict[str, Array | None] = {
        f"discrepancy/{i}": x for i, x in enumerate(result._discrepancy_points)
    }
    if others is not None:
        arrays |= {"other_laws/draws": others.draws, "other_laws/weights": others.weights}
    for level, runs in enumerate(field.observations.levels):
        for index, run in enumerate(runs):
            for column, samples in enumerate([*run.states.values(), *run.inputs.values()]):
                arrays |= _pack_samples(f"samples/{level}/{index}/{column}", samples)
    arrays["pieces"] = np.array([(piece.run, piece.degree) for piece in field.pieces], int).reshape(-1, 2)
    for i, piece in enumerate(field.pieces):
        arrays |= {f"piece/{i}/knots{axis}": knots for axis, knots in enumerate(piece.knots)}
        arrays[f"piece/{i}/coefficients"] = piece.coefficients
        arrays[f"piece/{i}/draws"] = piece.draws
        arrays[f"piece/{i}/steps"] = piece.coefficient_draws
        arrays[f"piece/{i}/rivals"] = piece.competitors
    return {key: array for key, array in arrays.items() if array is not None}


def unpack_observations(arrays: Mapping[str, Array], data: Mapping[str, Any]) -> Observations:
    """Return the observations, given the "data" entry of `result.json`."""
    axes = tuple(data["axes"])
    levels = tuple(
        tuple(_unpack_run(arrays, f"samples/{level}/{i}", entry, len(axes)) for i, entry in enumerate(runs))
        for level, runs in enumerate(data["runs"])
    )
    states, inputs = tuple(data["states"]), tuple(data["inputs"])
    return Observations(axes, states, levels, inputs, data["units"], data["periods"])


def unpack_pieces(arrays: Mapping[str, Array], axis_count: int) -> list[SplinePiece]:
    """Return the pieces of the fitted spline."""
    return [
        SplinePiece(
            run,
            degree,
            [arrays[f"piece/{i}/knots{axis}"] for axis in range(axis_count)],
            arrays[f"piece/{i}/coefficients"],
            arrays[f"piece/{i}/draws"],
            arrays.get(f"piece/{i}/steps"),
            arrays.get(f"piece/{i}/rivals"),
        )
        for i, (run, degree) in enumerate(arrays["pieces"].tolist())
    ]


def _pack_samples(prefix: str, samples: Samples) -> dict[str, Array | None]:
    arrays = {"values": samples.values, "sigma": samples.sigma, "censored": samples.censored}
    if samples.coords.shape[1] > 1 and samples.grid is not None and samples.grid.complete:
        arrays |= {f"axis{axis}": nodes for axis, nodes in enumerate(samples.grid.axes)}
    else:
        arrays["coords"] = samples.coords
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def _unpack_samples(arrays: Mapping[str, Array], prefix: str, axis_count: int) -> Samples:
    coords = arrays.get(f"{prefix}/coords")
    if coords is None:
        coords = grid_points([arrays[f"{prefix}/axis{axis}"] for axis in range(axis_count)])
    sigma, censored = arrays.get(f"{prefix}/sigma"), arrays.get(f"{prefix}/censored")
    return Samples(coords, arrays[f"{prefix}/values"], sigma, censored)


def _unpack_run(arrays: Mapping[str, Array], prefix: str, entry: Mapping[str, Any], axis_count: int) -> Run:
    """Return the run with this entry in `result.json`. Without a start, it begins at its first sample."""
    names = entry["states"] + entry["inputs"]
    columns = {name: _unpack_samples(arrays, f"{prefix}/{i}", axis_count) for i, name in enumerate(names)}
    states = {name: columns[name] for name in entry["states"]}
    inputs = {name: columns[name] for name in entry["inputs"]}
    start = math.inf if entry.get("start") is None else float(entry["start"])
    return Run(states, inputs, entry["label"], start)
