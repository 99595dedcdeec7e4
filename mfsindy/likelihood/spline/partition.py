"""The first meshes for fitting a partial differential equation with splines, and their division into patches.

A mesh cuts a box in time and space (a `Region`) into cells. Its work is the number of floating-point
operations in one Gauss-Newton step of the fit. The work grows much faster than the mesh, so runs
(experiments) that exceed a budget of work are cut into patches: boxes with splines of their own, which share
only the equation. A few patches are held in memory while the equation's terms are chosen. The others are
streamed: fitted one at a time, and kept only as a quadratic in the equation's coefficients.

The states are the equation's unknown functions, and a surrogate is the Gaussian process that smooths a
state's samples. A level is a data set of one accuracy, and level 0 is the top one, the most accurate. A run
in `problem.conditions` is tied: it takes its initial and boundary conditions from a less accurate level, as a
prior, and cannot be cut. Several constants are tables by the number of axes, time included.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, Samples, evenly_spaced_indices
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.mesh import Region
from mfsindy.tuning import (
    SPLINE_CANDIDATE_PATCH_DIVISORS,
    SPLINE_CELL_WIDTHS,
    SPLINE_CUT_GROWTH_DIVISOR,
    SPLINE_FIRST_WORK_DIVISORS,
    SPLINE_LEAST_PATCHES_IN_MEMORY,
    SPLINE_LEAST_TIED_WIDTH_FACTOR,
    SPLINE_LEAST_WIDTH_FACTOR,
    SPLINE_MOST_WORK_FACTOR,
    SPLINE_NEGLIGIBLE_WORK,
    SPLINE_PATCH_WORK,
    SPLINE_SEARCH_WORK,
    SPLINE_STREAMED_WORK,
    SPLINE_VARIANCE_DECIMALS,
    SPLINE_WIDTH_NOISE_EXPONENT,
    SPLINE_WIDTH_NOISE_FACTOR_RANGE,
    SPLINE_WIDTH_REFERENCE_NOISE,
)


@dataclass(frozen=True)
class Partition:
    """The regions of a problem's patches."""

    in_memory: list[Region]
    streamed: list[Region]
    notes: Sequence[str] = ()  # for the user, if some patches are left out


def first_widths(problem: FieldProblem) -> Array:
    """Return the width of the first mesh's cells along each axis, from the surrogates' length scales."""
    # Under little noise a surrogate shortens its length scales to suit the sharpest feature, so most cells
    # can be wider relative to those length scales.
    least_noise = problem.noise[0].min()  # among the top level's states
    noise_factor = (SPLINE_WIDTH_REFERENCE_NOISE / least_noise) ** SPLINE_WIDTH_NOISE_EXPONENT
    noise_factor = np.clip(noise_factor, *SPLINE_WIDTH_NOISE_FACTOR_RANGE)
    widths = problem.length_scales * SPLINE_CELL_WIDTHS[problem.axis_count] * noise_factor
    # On few noisy samples a surrogate misses sharp features altogether, so cells are made finer while the
    # work stays negligible. With two axes, the work grows as the inverse fourth power of the cells' width.
    affordable_factor = (_uncut_work(problem, widths) / SPLINE_NEGLIGIBLE_WORK) ** 0.25
    least_factor = SPLINE_LEAST_TIED_WIDTH_FACTOR if problem.conditions else SPLINE_LEAST_WIDTH_FACTOR
    return widths * np.clip(affordable_factor, least_factor, 1)


def most_work(problem: FieldProblem) -> float:
    """Return the work that the patches in memory may reach together."""
    return SPLINE_MOST_WORK_FACTOR * SPLINE_SEARCH_WORK[problem.axis_count]


def can_be_tied(problem: FieldProblem) -> bool:
    """Return whether the work allows each run to be a single patch, as a tied run has to be."""
    return _uncut_work(problem, first_widths(problem)) <= most_work(problem)


def divide(problem: FieldProblem, widths: Array) -> Partition:
    """Return the patches for cells of these widths: whole runs, if any is tied or the work is affordable."""
    # A box is (lower corner, upper corner).
    extended = [i for i, run in enumerate(problem.runs) if (run.box[1] > run.box[0]).all()]
    runs = [_whole_run(problem, run, widths) for run in extended]
    if not runs:
        raise Breakdown("no run has an extent along every axis")
    budget = SPLINE_SEARCH_WORK[problem.axis_count] / SPLINE_FIRST_WORK_DIVISORS[problem.axis_count]
    if problem.conditions or _work(problem, runs) <= budget:
        return Partition(runs, [])
    regions = [part for run in runs for part in _cut(problem, run, widths) if _has_all_states(problem, part)]
    if not regions:
        raise Breakdown("no part of the domain has samples of every state")
    return _choose_in_memory(problem, regions, budget)


def _choose_in_memory(problem: FieldProblem, regions: Sequence[Region], budget: float) -> Partition:
    """Return the partition whose patches in memory are spread evenly over those whose samples vary most.

    `budget` is the work for the patches in memory. Where the samples hardly vary they say little about any
    equation, so those patches are left out first.
    """
    mean_work = _work(problem, regions) / len(regions)
    count = max(SPLINE_LEAST_PATCHES_IN_MEMORY[problem.axis_count], int(budget / mean_work))
    variances = np.array([_sample_variance(problem, region) for region in regions])
    ranking = np.argsort(-variances.round(SPLINE_VARIANCE_DECIMALS), kind="stable")
    shortlist_size = max(count, len(regions) // SPLINE_CANDIDATE_PATCH_DIVISORS[problem.axis_count])
    shortlist = np.sort(ranking[:shortlist_size])
    chosen = set(shortlist[evenly_spaced_indices(len(shortlist), count)].tolist())
    in_memory = [regions[i] for i in sorted(chosen)]
    streamed = [regions[i] for i in ranking if i not in chosen]
    most_streamed = int(SPLINE_STREAMED_WORK / mean_work)
    if len(streamed) <= most_streamed:
        return Partition(in_memory, streamed)
    note = (
        f"The joint fit used {most_streamed + len(in_memory)} of {len(regions)} patches, those whose samples "
        "vary most, to bound its time."
    )
    return Partition(in_memory, streamed[:most_streamed], [note])


def _cut(problem: FieldProblem, whole: Region, widths: Array) -> list[Region]:
    """Return equal parts of a region, cut along their longest axis until the work of each is affordable."""
    counts = np.ones(problem.axis_count, int)
    while True:
        part = next(_equal_parts(whole, counts, widths, problem.degree))
        is_smallest = part.cells.max() <= problem.degree + 1
        if is_smallest or _work(problem, [part]) <= SPLINE_PATCH_WORK[problem.axis_count]:
            return list(_equal_parts(whole, counts, widths, problem.degree))
        longest = part.cells.argmax()
        counts[longest] += max(1, counts[longest] // SPLINE_CUT_GROWTH_DIVISOR)


def _equal_parts(whole: Region, counts: Array, widths: Array, degree: int) -> Iterator[Region]:
    """Yield the parts of a region that is cut into so many equal intervals along each axis."""
    intervals = []
    for (low, high), count in zip(whole.box.T, counts):
        edges = np.linspace(low, high, count + 1)
        starts = np.nextafter(edges[:-1], np.inf)  # a sample on an edge belongs to one part only
        starts[0] = low
        intervals.append(list(zip(starts, edges[1:])))
    for box in itertools.product(*intervals):
        yield _uniform_region(whole.run, np.transpose(box), widths, degree)


def _uniform_region(run: int, box: Array, widths: Array, degree: int) -> Region:
    """Return a box cut into equal cells of at most these widths."""
    # The equation is evaluated at two points of each cell. With fewer cells than the degree, there would be
    # more spline coefficients than such points.
    cells = np.maximum(np.ceil((box[1] - box[0]) / widths).astype(int), degree)
    return Region(run, tuple(np.linspace(low, high, n + 1) for low, high, n in zip(*box, cells)))


def _whole_run(problem: FieldProblem, run: int, widths: Array) -> Region:
    region = _uniform_region(run, problem.box(run), widths, problem.degree)
    return replace(region, tied=run in problem.conditions)


def _work(problem: FieldProblem, regions: Sequence[Region]) -> float:
    return sum(region.work(problem.degree, problem.state_count) for region in regions)


def _uncut_work(problem: FieldProblem, widths: Array) -> float:
    """Return the work if every run is one patch."""
    return _work(problem, [_whole_run(problem, run, widths) for run in range(len(problem.runs))])


def _has_all_states(problem: FieldProblem, region: Region) -> bool:
    """Return whether the top level has samples of every state in the region."""
    return all(len(samples) for samples in _top_level_samples(problem, region))


def _sample_variance(problem: FieldProblem, region: Region) -> float:
    """Return the variance of the top level's standardised samples in the region, summed over the states."""
    return sum(samples.values.var() for samples in _top_level_samples(problem, region))


def _top_level_samples(problem: FieldProblem, region: Region) -> Iterator[Samples]:
    """Yield the top level's standardised samples of each state in the region."""
    for state in range(problem.state_count):
        yield problem.samples(level=0, run=region.run, state=state, box=region.box)
