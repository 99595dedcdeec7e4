"""Cutting the runs into patches of bounded cost, which share only the coefficients."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array, spread
from mfsindy.discovery.joint.banded import Breakdown
from mfsindy.discovery.joint.mesh import Region, work
from mfsindy.discovery.joint.scene import Scene

_WIDTH = {1: 0.3, 2: 0.42, 3: 0.34, 4: 0.4}  # of a cell in length scales, by the number of axes
_LONGEST_GAP = 3.0  # length scales without a sample, beyond which a series is cut

# In floating-point operations of one step, by the number of axes.
SEARCH_WORK = {1: 4e8, 2: 1.5e9, 3: 8e9, 4: 1.6e10}
_TILE_WORK = {1: 2e7, 2: 2.5e8, 3: 1.2e10, 4: 3e10}
_TRIFLING_WORK = 5e7
_TOTAL_WORK = 2e12


@dataclass(frozen=True)
class Layout:
    searched: list[list[Region]]  # the patches that are held in memory while terms are chosen
    others: list[list[Region]]  # those that are visited in turn afterwards
    notes: Sequence[str] = ()


def first_widths(scene: Scene) -> Array:
    # Under little noise a GP shortens its lengths to suit the sharpest feature.
    widths = (
        scene.lengths * _WIDTH[len(scene.lengths)] * np.clip((0.05 / scene.noise[0].min()) ** 0.1, 0.85, 1.8)
    )
    # On few noisy samples it misses such features altogether. There, finer cells cost next to nothing.
    whole = [_even(i, run.box, widths, scene.degree) for i, run in enumerate(scene.runs)]
    cost = work(whole, scene.degree, len(scene.shift))
    if len(widths) == 1:
        return widths * np.clip(cost / len(scene.shift) / (0.15 * _TRIFLING_WORK), 0.4, 1)
    return widths * np.clip((cost / _TRIFLING_WORK) ** 0.25, 0.6, 1)


def plan(scene: Scene, widths: Array) -> Layout:
    axes, states = len(scene.lengths), len(scene.shift)

    def cost(regions: Sequence[Region]) -> float:
        return work(regions, scene.degree, states)

    whole = [
        _even(run, box, widths, scene.degree)
        for run in range(len(scene.runs))
        for box in _stretches(scene, run)
    ]
    if not whole:
        raise Breakdown("no run has an extent along every axis")
    if cost(whole) <= SEARCH_WORK[axes] / (2 if axes < 3 else 1):
        return Layout([whole] if axes == 1 else [[region] for region in whole], [])
    tiles = []
    for region in whole:
        counts = np.ones(axes, int)
        while cost([tile := _tiles(region, counts, widths, scene.degree)[0]]) > _TILE_WORK[axes]:
            if tile.cells.max() <= scene.degree + 1:
                break
            longest = tile.cells.argmax()
            counts[longest] += max(1, counts[longest] // 4)
        tiles += [
            tile
            for tile in _tiles(region, counts, widths, scene.degree, every=True)
            if _has_data(scene, tile)
        ]
    if not tiles:
        raise Breakdown("no part of the domain has samples of every state")
    count = max(
        2 if axes < 3 else 1, int(SEARCH_WORK[axes] / (2 if axes < 3 else 1) / (cost(tiles) / len(tiles)))
    )
    # The searched tiles are spread over the livelier half; the quiet ones say little about any law.
    activity = np.array([_activity(scene, tile) for tile in tiles])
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
    if axes == 1:
        return Layout([searched], [others[i : i + count] for i in range(0, len(others), count)], notes)
    return Layout([[tile] for tile in searched], [[tile] for tile in others], notes)


def _stretches(scene: Scene, run: int) -> list[Array]:
    """The run's box; for an ODE, the boxes between long gaps."""
    box = scene.runs[run].box
    if box.shape[1] > 1:
        return [box] if (box[1] > box[0]).all() else []
    times = np.unique(np.concatenate([s.coords for runs in scene.levels for s in runs[run].states.values()]))
    times = times[(times >= box[0]) & (times <= box[1])]
    steps = np.diff(times)
    cuts = (
        np.flatnonzero(steps > max(_LONGEST_GAP * scene.lengths[0], 5 * np.median(steps)))
        if len(steps)
        else steps
    )
    return [part[[0, -1], None] for part in np.split(times, cuts.astype(int) + 1) if len(part) > 1]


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


def _has_data(scene: Scene, tile: Region) -> bool:
    return all(len(scene.samples(0, tile.run, s, tile.box)) for s in range(len(scene.shift)))


def _activity(scene: Scene, tile: Region) -> float:
    return sum(scene.samples(0, tile.run, s, tile.box).values.var() for s in range(len(scene.shift)))
