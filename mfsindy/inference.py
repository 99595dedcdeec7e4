"""The law of each fidelity level in turn, with whatever it shares with the levels below."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.identifiability import with_doubt
from mfsindy.discovery.fidelity.averaging import Average
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, Weighing, likeliest
from mfsindy.discovery.fidelity.levels import Fitted, Level
from mfsindy.discovery.fidelity.usage import level_uses, relation
from mfsindy.discovery.initialise.starting_laws import Starts
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.discovery.select.local_minima import Minima
from mfsindy.discovery.select.search import Search
from mfsindy.discovery.select.strategy import Choice, chosen, refined
from mfsindy.discovery.select.varying_search import varied
from mfsindy.discovery.select.weak_or_strong import Form, in_best_form
from mfsindy.discovery.stages import Sparse
from mfsindy.likelihood.base import HOPELESS, Breakdown, Problem
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.likelihood.estimate import DRAWS
from mfsindy.model.measurement.sharing import FIELD, KINDS, NOTHING, SET_UP
from mfsindy.tuning import STRUCTURE

log = logging.getLogger(__name__)

_START_DRAWS = 512  # enough for the covariance of a start along one axis
_NO_STRUCTURE = "The data has no structure that stands out from its noise, so there is no law to find."

Failures = tuple[type[Exception], ...]


def discovered(levels: Sequence[Level], stated: Sequence[str | None], seed: int, failures: Failures) -> Law:
    """The last level's law, or STWLS's with a note if its fit breaks down with one of the `failures`.

    `stated` is what each lower level shares with it, as far as the user has said.
    """
    *below, top = levels
    lower, notes = list[Fitted](), list[str]()
    with np.errstate(all="ignore"):
        for level in below:
            lower.append(Fitted(level))
            notes += level.notes
            if level.problem is None:
                continue
            log.info("Finding the law of level %d.", level.number)
            draws = _START_DRAWS if len(level.problem.lengths) == 2 else DRAWS
            try:
                fit = _LevelFit(level, lower[:-1], [None] * level.number, seed)
                lower[-1] = fit.fitted(draws, failures)
                notes += [f"In the fit of fidelity level {level.number}: {note}" for note in fit.notes]
            except failures as error:
                loss = "so it has no law of its own, and its set-up cannot be used"
                notes.append(f"The fit of fidelity level {level.number} failed ({error}), {loss}.")

        def fitted(form: Form, plain: Coefficients | None = None) -> Law:
            fit = _LevelFit(top, lower, stated, seed)
            law = fit.fitted(DRAWS, failures, ties=False, form=form, plain=plain).law
            assert law is not None
            return law

        try:
            # Only splines can be tied to a lower level.
            law = fitted(Form.STRONG) if lower else in_best_form(top.openings[0].problem, fitted, failures)
        except failures as error:
            problem, sparse = top.openings[0]
            note = "This is the STWLS result, which has no error bars or verdict."
            law = replace(sparse.law(problem), notes=[f"The joint fit failed ({error}). {note}"])
    return replace(law, notes=[*law.notes, *notes])


class _LevelFit:
    def __init__(
        self, level: Level, lower: Sequence[Fitted], stated: Sequence[str | None], seed: int
    ) -> None:
        self.level, self.lower, self.stated, self.rng = level, lower, stated, np.random.default_rng(seed)
        self.samples, self.notes = [fitted.level.seen_from(level) for fitted in lower], list[str]()
        self.openings = [self._opening(*opening) for opening in level.openings]
        self.problem, self.starts = self.openings[0]

    def _opening(self, problem: Problem, sparse: Sparse) -> tuple[Problem, Starts]:
        """With the probes, and with the functions that lower levels have brought in."""
        laws = [fitted.laws for fitted in self.lower if fitted.laws]
        starts = sparse.starts(problem, laws[-1][0] if laws else None)
        padded = starts.origin.library.padded
        likely = np.any([np.all([padded(law.values) for law in own], 0) for own in laws], 0)
        return replace(problem, origin=starts.origin, likely=likely), starts

    def fitted(
        self,
        draws: int,
        failures: Failures,
        *,
        ties: bool = True,
        form: Form = Form.STRONG,
        plain: Coefficients | None = None,
    ) -> Fitted:
        """With `ties`, it has the laws that a higher level starts from.

        Given a `plain` law, it has a profile that beats it, or else no terms and any doubt as a note.
        """
        openings, partners, structureless = self.openings, self._partners(), self.level.lengths is None
        if structureless:  # as a few samples are, until they are seen beside a cheap model
            if not partners or (lengths := self.lower[partners[0]].level.lengths) is None:
                return self._lawless()
            openings = [(replace(problem, lengths=lengths), starts) for problem, starts in openings]
        openings = [(replace(problem, weak=form != Form.STRONG), starts) for problem, starts in openings]
        minima, hypotheses = Minima.of(openings, self.rng), []
        search = minima.chosen.search
        alone, doubt = (refined(search, widen=True), None) if plain is None else varied(search, plain)
        if alone is None:
            self.notes += [doubt] if doubt else []
            return self._lawless()
        grown = alone.likelihood.problem
        # An unmeasured state's first path only goes with the numbers that it was simulated with.
        numbers = alone.best.numbers if grown.is_measured else grown.numbers
        problem = replace(minima.chosen.problem, origin=grown.origin, likely=grown.likely, numbers=numbers)
        self.starts = replace(minima.chosen.starts, origin=problem.origin)
        for partner in partners:
            try:
                hypotheses += self._weighed(partner, problem, alone)
            except failures as error:
                self.notes.append(f"Fidelity level {partner} could not be weighed ({error}).")
        average = Average.of(hypotheses, self._allowed(hypotheses), alone)
        if structureless and average.kind == NOTHING:
            return self._lawless(hypotheses)
        choice = average.choice(self.starts)
        judgement, estimate = choice.judged(self.rng, draws)
        if structureless and not _stands_out(problem, estimate.noise):  # a tie alone can call for a term
            return self._lawless(hypotheses)
        estimate, own, share = average.estimate(choice, estimate, self.rng, draws)
        law = minima.doubted(with_doubt(choice.law(judgement, estimate)))
        law = law if doubt is None else law.doubted(doubt)
        uses = level_uses(self.lower, self.samples, average, own, share, self.stated, hypotheses)
        law = replace(law, levels=uses, notes=[*law.notes, *self.notes])
        return Fitted(self.level, law, [own, *_ties(choice)] if ties else ())

    def _lawless(self, tried: Sequence[Hypothesis] = ()) -> Fitted:
        uses = level_uses(self.lower, self.samples, None, None, 0.0, self.stated, tried)
        known = Coefficients.plain(self.problem, self.problem.library.fixed)
        law = Law(known, "joint", verdict="poor_fit", reason=_NO_STRUCTURE)
        return Fitted(self.level, replace(law, levels=uses, notes=self.notes))

    def _partners(self) -> list[int]:
        """The lower levels to weigh, the highest first."""
        usable = [
            i
            for i, fitted in reversed(list(enumerate(self.lower)))
            if fitted.level.lengths is not None and any(run.states for run in self.samples[i].runs)
        ]
        for kind in (FIELD, SET_UP):
            if stated := [i for i in usable if self.stated[i] == kind]:
                return stated[:1] if kind == FIELD else stated
        usable = [i for i in usable if self.stated[i] is None]
        # One that is part of a higher level's field comes with that.
        return [i for i in usable if not any(j > i and relation(self.lower, i, j) == FIELD for j in usable)]

    def _pool(self, partner: int) -> list[LowerLevel]:
        """The levels whose field is the partner's."""
        return [
            self.samples[i]
            for i in range(partner, -1, -1)
            if i == partner or (self.stated[i] or relation(self.lower, i, partner)) == FIELD
        ]

    def _weighed(self, partner: int, problem: Problem, alone: Search) -> list[Hypothesis]:
        fitted, problem = self.lower[partner], replace(problem, lower=self._pool(partner))
        kinds, library = [self.stated[partner]] if self.stated[partner] else KINDS, problem.library
        laws = [np.where(library.free, library.padded(law.values), library.fixed) for law in fitted.laws]
        starts = replace(self.starts, lower=laws, others=[fit.coefficients for fit in alone.leaders()[:2]])

        def weighed(base: Search) -> list[Hypothesis]:
            return Weighing(partner, base, laws, alone).hypotheses(FIELD in kinds)

        def under_tie(tied: Problem) -> list[Hypothesis]:
            best = likeliest(found := weighed(chosen(tied, starts, self.rng)))
            # The first tie has shaped the mesh and the search, so a far likelier one starts afresh.
            if best.sharing.kind == SET_UP and best.score < found[0].score - HOPELESS / 4:
                return weighed(chosen(replace(tied, sharing=best.sharing), starts, self.rng))
            return found

        def under(conversions: Sequence[Mapping[str, Calibration]]) -> list[list[Hypothesis]]:
            return [under_tie(tied) for x in conversions if (tied := fitted.tied(problem, self.level, x))]

        try:
            conversions = self.samples[partner].conversions() if SET_UP in kinds else []
            if ties := under(conversions):
                # A model that runs away, as a linearised one may, only looks as if it were in other units.
                if conversions[0] and all(likeliest(found).sharing.kind == NOTHING for found in ties):
                    with suppress(Breakdown):
                        ties += under([{}])
                return min(ties, key=lambda found: likeliest(found).score)
        except Breakdown as error:
            self.notes.append(f"The set-up of fidelity level {partner} could not be used: {error}.")
        return weighed(chosen(problem, starts, self.rng))

    def _allowed(self, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
        allowed = [h for h in hypotheses if self.stated[h.level] in (None, h.sharing.kind)]
        for i, kind in enumerate(self.stated):
            if kind in (FIELD, SET_UP) and not any(h.sharing.kind == kind for h in allowed):
                self.notes.append(f"Fidelity level {i} cannot share its {kind} here, as was stated.")
        return allowed


def _stands_out(problem: Problem, noise: Array) -> bool:
    """Whether a field that leaves this noise (states,) beats white noise about the mean."""
    states = problem.library.variables.states
    samples = (np.concatenate([run.states[state].values for run in problem.runs]) for state in states)
    return any(len(y) * np.log(y.var() / left**2) > STRUCTURE for y, left in zip(samples, noise))


def _ties(choice: Choice) -> Iterator[Coefficients]:
    """The laws that fit a level as well as its best one."""
    search, likelihood = choice.search, choice.search.likelihood
    for rival in [rival for rival in choice.rivals if rival.margin < 0][:2]:
        with suppress(Breakdown):
            fit = search.fits.get(rival.fit.support)
            fit = fit or likelihood.fit(likelihood.start(rival.fit.coefficients, choice.best))
            if np.isfinite(fit.deviance) and np.isfinite(covariance := likelihood.covariance(fit)).all():
                yield Coefficients.of(likelihood.problem, fit, covariance)
