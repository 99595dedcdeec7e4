"""The method on one page: from noisy samples to a law, a system of differential equations, and its verdict.

The samples come in fidelity levels, data sets of one accuracy each. Gaussian processes, the surrogates, have
already smoothed them. The levels are taken in turn, from the least accurate (lowest) to the top one:

1. Initialise. Sparse regression on the surrogates (STWLS), and the laws of lower levels, give starting laws.
2. Select. A search finds the terms with the least score: -2 log likelihood - 2 log prior probability.
3. Weigh the levels. A lower level may measure the same states, so that the samples are pooled; or have the
   same initial and boundary conditions, so that they are tied; or neither. Posterior probabilities decide.
4. Diagnose. Checks of the law give findings, and those give the verdict: supported, ambiguous or poor fit.

A level "has structure" if its surrogates find more than white noise. A PDE is fitted either as it stands or
in weak form, integrated against test functions.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mfsindy.discovery.diagnose import summaries
from mfsindy.discovery.diagnose.adequacy import ONLY_WHITE_NOISE, beats_white_noise, check_adequacy
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.diagnosis import diagnose
from mfsindy.discovery.diagnose.identifiability import check_other_minima, check_parameters
from mfsindy.discovery.diagnose.profiles import profile_parameters, unbounded_parameters
from mfsindy.discovery.diagnose.uniqueness import check_varying_coefficient
from mfsindy.discovery.failures import NUMERICAL_FAILURES
from mfsindy.discovery.fidelity.averaging import ModelAverage
from mfsindy.discovery.fidelity.hierarchy import Hierarchy
from mfsindy.discovery.fidelity.levels import FittedLevel, Level
from mfsindy.discovery.fidelity.usage import level_uses, open_competitors, unused_levels
from mfsindy.discovery.fidelity.weighing import weigh_levels
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Discovery
from mfsindy.discovery.select.local_minima import LocalMinima
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.strategy import final_search
from mfsindy.discovery.select.varying_search import search_varying_coefficient
from mfsindy.discovery.select.weak_or_strong import has_weak_form, in_better_form, seems_misspecified
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.sharing import NOTHING

log = logging.getLogger(__name__)


def infer(levels: Sequence[Level], stated: Sequence[str | None], seed: int) -> Discovery:
    """Return the law of the last, top level. If its fit fails numerically, return STWLS's law with a note.

    `stated` says what each lower level shares with the top one, or is None where the user has not said.
    """
    *below, top = levels
    lower = list[FittedLevel]()
    for level in below:
        lower.append(_infer_lower_level(level, lower, seed))
    problem, stwls = top.initialisations[0]  # for the first guess of any nonlinear parameters
    try:
        hierarchy = Hierarchy.of(top, lower, stated)  # the level together with those below it
        if lower or not has_weak_form(problem):  # the weak form cannot be tied to a lower level
            discovery = _infer_level(hierarchy, seed)
        else:
            discovery = in_better_form(problem, lambda weak: _infer_level(hierarchy, seed, weak_form=weak))
            with suppress(*NUMERICAL_FAILURES):
                discovery = _with_varying_coefficient(hierarchy, discovery, seed)
    except NUMERICAL_FAILURES as error:
        note = "This is the STWLS result, which has no error bars or verdict."
        discovery = stwls.as_discovery(problem).with_notes([f"The joint fit failed ({error}). {note}"])
    return discovery.with_notes(note for fitted in lower for note in (*fitted.level.notes, *fitted.notes))


def _infer_level(hierarchy: Hierarchy, seed: int, *, weak_form: bool = False) -> Discovery:
    """Return the law of one level, given the levels below it."""
    rng = np.random.default_rng(seed)
    starts = hierarchy.starts(weak_form=weak_form)  # 1. Initialise.
    if (
        not hierarchy.level.has_structure and not hierarchy.levels_to_compare
    ):  # no lower level to compare it with
        return _without_law(hierarchy, starts[0].problem)
    minima = LocalMinima.from_starts(starts, rng)  # 2. Select: search from each start, and choose one search.
    alone = final_search(minima.chosen.search, try_functions=True)  # tries non-polynomial terms too
    return _weigh_and_diagnose(hierarchy, minima, alone, rng)


def _weigh_and_diagnose(
    hierarchy: Hierarchy, minima: LocalMinima, alone: LawSearch, rng: np.random.Generator
) -> Discovery:
    """Return the law of a level, given the search `alone`, which has used only that level's samples."""
    level, problem = hierarchy.level, minima.chosen.start.problem
    average = weigh_levels(hierarchy, minima.chosen.start, alone, rng)  # 3. Weigh the levels.
    if not level.has_structure and average.kind == NOTHING:  # nothing is shared with a lower level
        return _without_law(hierarchy, problem, average)
    selection = average.selection()  # the best law, with its competitors

    case = Case.of(selection)  # 4. Diagnose.
    misfits = check_adequacy(case)
    estimate = selection.estimate(rng, level.draws, law_fits=not misfits)
    # A tie to a lower level can call for a term even if these samples are pure noise.
    if not level.has_structure and not beats_white_noise(problem, estimate.noise):
        return _without_law(hierarchy, problem, average)
    averaged = average.averaged(selection, estimate, rng, level.draws)  # over what the levels may share
    estimate = case.discrepancies.widened(averaged.estimate)
    law = selection.law(estimate)
    profiles = profile_parameters(selection, law)
    law = law.with_unbounded(unbounded_parameters(law, profiles))
    doubts, other_minima = check_other_minima(law, minima)
    probability, runners_up = summaries.runners_up(case, other_minima)
    return Discovery(
        law=law,
        diagnosis=diagnose(case, misfits).with_findings([*check_parameters(law, profiles), *doubts]),
        estimate=estimate,
        relative_sizes=selection.relative_sizes(law),
        runners_up=runners_up,
        probability=probability,
        term_probabilities=summaries.term_probabilities(case),
        other_laws=summaries.other_laws(case),
        discrepancies=list(summaries.discrepancies(case)),
        profiles=profiles,
        levels=level_uses(hierarchy, average, averaged),
        # The next level up starts from the laws that these samples do not rule out.
        open_laws=[] if level.is_top else [averaged.unpooled_law, *open_competitors(selection)],
        notes=average.notes,
    )


def _infer_lower_level(level: Level, lower: Sequence[FittedLevel], seed: int) -> FittedLevel:
    """Return a lower level with its own law. If none is found, its samples can still be pooled."""
    if level.problem is None:
        return FittedLevel(level)
    log.info("Finding the law of level %d.", level.number)
    subject = f"fit of fidelity level {level.number}"
    try:
        discovery = _infer_level(Hierarchy.of(level, lower), seed)
    except NUMERICAL_FAILURES as error:
        loss = "so it has no law of its own, and its initial and boundary conditions cannot be used"
        return FittedLevel(level, notes=[f"The {subject} failed ({error}), {loss}."])
    return FittedLevel(level, discovery, [f"In the {subject}: {note}" for note in discovery.notes])


def _with_varying_coefficient(hierarchy: Hierarchy, constant: Discovery, seed: int) -> Discovery:
    """Return a PDE with one coefficient that varies in space, if that mends the misfit of `constant`."""
    assert constant.diagnosis is not None
    is_worth_trying = seems_misspecified(constant) or constant.diagnosis.coefficient_may_vary
    has_terms_to_choose = constant.law.library.free.any()
    if not (is_worth_trying and hierarchy.level.has_structure and has_terms_to_choose):
        return constant
    rng = np.random.default_rng(seed)
    minima = LocalMinima.from_starts(hierarchy.starts(weak_form=True), rng)
    varying = search_varying_coefficient(minima.chosen.search, constant.law)
    if varying is None:
        return constant
    if varying.has_lost:  # to the law with constant coefficients
        return constant.with_findings(check_varying_coefficient(varying))
    discovery = _weigh_and_diagnose(hierarchy, minima, varying.search, rng)
    discovery = discovery.with_findings(check_varying_coefficient(varying))
    return constant if seems_misspecified(discovery) else discovery


def _without_law(hierarchy: Hierarchy, problem: Problem, average: ModelAverage | None = None) -> Discovery:
    """Return the result for samples that are only white noise: just the terms with known coefficients."""
    tried, notes = (average.tried, average.notes) if average else ((), ())
    known = FittedLaw.from_coefficients(problem, problem.library.fixed)
    return Discovery(known, ONLY_WHITE_NOISE, levels=unused_levels(hierarchy, tried), notes=notes)
