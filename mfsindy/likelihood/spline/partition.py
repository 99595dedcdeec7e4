"""Cutting the runs into patches of bounded cost, which share only the coefficients."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, spread
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.spline.mesh import Region, work
from mfsindy.likelihood.spline.problem import FieldProblem

_WIDTH = {2: 0.42, 3: 0.34, 4: 0.4}  # of a cell in length scales, by the number of axes

# In floating-point operations of one step, by the number of axes.
SEARCH_WORK = {2: 1.5e9, 3: 8e9, 4: 1.6e10}
_TILE_WORK = {2: 2.5e8, 3: 1.2e10, 4: 3e10}
_TRIFLING_WORK = 5e7
_TOTAL_WORK = 2e12


@dataclass(frozen=True)
class Layout:
    searched: list[Region]  # the patches that are held in memory while terms are chosen
    others: list[Region]  # those that are visited in turn afterwards
    notes: Sequence[str] = ()


def first_widths(problem: FieldProblem) -> Array:
    # Under little noise a GP shortens its lengths to suit the sharpest feature.
    widths = (
        problem.length_scales
        * _WIDTH[len(problem.length_scales)]
        * np.clip((0.05 / problem.noise[0].min()) ** 0.1, 0.85, 1.8)
    )
    # On few noisy samples it misses such features altogether. There, finer cells cost next to nothing.
    least = 0.3 if problem.conditions else 0.6  # a cheap model's field may be far smoother than the true one
    return widths * np.clip((_whole_work(problem, widths) / _TRIFLING_WORK) ** 0.25, least, 1)


def _whole(problem: FieldProblem, run: int, widths: Array) -> Region:
    return replace(_even(run, problem.box(run), widths, problem.degree), tied=run in problem.conditions)


def _whole_work(problem: FieldProblem, widths: Array) -> float:
    whole = [_whole(problem, run, widths) for run in range(len(problem.runs))]
    return sum(work(region, problem.degree, len(problem.shift)) for region in whole)


def can_be_tied(problem: FieldProblem) -> bool:
    """A set-up acts through the whole of its run, so that has to be one patch."""
    return _whole_work(problem, first_widths(problem)) <= 2 * SEARCH_WORK[len(problem.length_scales)]


def plan(problem: FieldProblem, widths: Array) -> Layout:
    axes, states = len(problem.length_scales), len(problem.shift)

    def cost(regions: Sequence[Region]) -> float:
        return sum(work(region, problem.degree, states) for region in regions)

    runs = (i for i, run in enumerate(problem.runs) if (run.box[1] > run.box[0]).all())
    whole = [_whole(problem, run, widths) for run in runs]
    if not whole:
        raise Breakdown("no run has an extent along every axis")
    if problem.conditions or cost(whole) <= SEARCH_WORK[axes] / (2 if axes < 3 else 1):
        return Layout(whole, [])
    tiles = []
    for region in whole:
        counts = np.ones(axes, int)
        while cost([tile := _tiles(region, counts, widths, problem.degree)[0]]) > _TILE_WORK[axes]:
            if tile.cells.max() <= problem.degree + 1:
                break
            longest = tile.cells.argmax()
            counts[longest] += max(1, counts[longest] // 4)
        tiles += [
            tile
            for tile in _tiles(region, counts, widths, problem.degree, every=True)
            if _has_data(problem, tile)
        ]
    if not tiles:
        raise Breakdown("no part of the domain has samples of every state")
    count = max(
        2 if axes < 3 else 1, int(SEARCH_WORK[axes] / (2 if axes < 3 else 1) / (cost(tiles) / len(tiles)))
    )
    # The searched tiles are spread over the livelier half; the quiet ones say little about any law.
    activity = np.array([_activity(problem, tile) for tile in tiles])
    lively = np.sort(
        np.argsort(-activity.round(6), kind="stable")[: max(count, len(tiles) // (2 if axes < 3 else 4))]
    )
    picked = set(lively[spread(len(lively), count)].tolist())
    searched = [tiles[i] for i in sorted(picked)]
    others = [tiles[i] for i in np.argsort(-activity.round(6), kind="stable") if i not in picked]
    notes = []
    if (most := int(_TOTAL_WORK / (cost(tiles) / len(tiles)))) < len(others):
        notes.append(
            f"The joint fit used the liveliest {most + len(searched)} of {len(tiles)} patches, to "
            "bound its time."
        )
        others = others[:most]
    return Layout(searched, others, notes)


def _even(run: int, box: Array, widths: Array, degree: int) -> Region:
    # Fewer cells than the degree would have more coefficients than Gauss points.
    cells = np.maximum(np.ceil((box[1] - box[0]) / widths).astype(int), degree)
    return Region(run, tuple(np.linspace(low, high, n + 1) for low, high, n in zip(*box, cells)))


def _tiles(region: Region, counts: Array, widths: Array, degree: int, *, every: bool = False) -> list[Region]:
    """The first of the equal tiles, or all of them."""
    ends = []
    for (low, high), count in zip(region.box.T, counts):
        edges = np.linspace(low, high, count + 1)
        starts = np.nextafter(edges[:-1], np.inf)  # a sample on an edge belongs to one tile
        starts[0] = low
        ends.append(list(zip(starts, edges[1:]))[: None if every else 1])
    return [_even(region.run, np.transpose(box), widths, degree) for box in itertools.product(*ends)]


def _has_data(problem: FieldProblem, tile: Region) -> bool:
    return all(len(problem.samples(0, tile.run, s, tile.box)) for s in range(len(problem.shift)))


def _activity(problem: FieldProblem, tile: Region) -> float:
    return sum(problem.samples(0, tile.run, s, tile.box).values.var() for s in range(len(problem.shift)))
