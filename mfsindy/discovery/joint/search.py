"""Choosing terms at fixed weights: the reduced quadratic proposes, and a true fit decides."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint.banded import Breakdown
from mfsindy.discovery.joint.evidence import field_freedom
from mfsindy.discovery.joint.objective import Fit, Objective
from mfsindy.discovery.subsets import Quadratic, Support, explore

# Shares of an equation's largest term. Simulators and instruments are rarely truer than this.
_NEGLIGIBLE_IN_ODE = 2e-3
_NEGLIGIBLE_IN_PDE = 1e-2
_ADDED_UP = 0.1  # the change over a whole run from which a linear term counts, however small
_TRUNCATION = 0.15  # of the largest low derivative
_TRIES = 3  # proposals fitted before a support counts as a local minimum
_HOPELESS = 40.0
CLOSE = 25.0
_CARRIED = 3


class Pool:
    """The fits of the supports that have been tried."""

    def __init__(self, objective: Objective, like: Fit) -> None:
        self.objective = objective
        self.gram = objective.term_gram(like)
        self.sizes = np.sqrt(self.gram.diagonal())
        library = objective.library
        self.orders = np.array(
            [
                max(
                    (sum(library.features[s][1][1:]) for s in term.free_symbols & library.features.keys()),
                    default=0,
                )
                for term in library.terms
            ]
        )
        self.fits: dict[Support, Fit] = {}
        self._freedom: dict[Support, float] = {}
        self._expanded: dict[Support, Quadratic] = {}

    def lead(self, fit: Fit, other: Fit) -> float:
        """By how much `fit` beats `other`.

        A PDE's order decides how much of its field is free to follow the noise: u_t = c·u leaves a
        whole profile free, and diffusion does not. That freedom is charged one for one.
        """
        lead = self.objective.score(other) - self.objective.score(fit)
        if abs(lead) < 3 * _HOPELESS and self._orders(fit) != self._orders(other):
            with suppress(Breakdown):
                lead += self.freedom(other) - self.freedom(fit)
        return lead

    def _orders(self, fit: Fit) -> tuple[int, ...]:
        """The highest space derivative in each equation."""
        return tuple(((fit.coefficients != 0) * self.orders).max(1))

    def freedom(self, fit: Fit) -> float:
        if fit.support not in self._freedom:
            self._freedom[fit.support] = field_freedom(self.objective, fit)
        return self._freedom[fit.support]

    def ranked(self) -> list[Fit]:
        fits = sorted(
            {f.support: f for f in self.fits.values() if np.isfinite(f.cost)}.values(),
            key=self.objective.score,
        )
        if not fits:
            raise Breakdown("no set of terms gave a finite cost")
        return sorted(fits, key=lambda fit: self.lead(fits[0], fit))

    def negligible(self, coefficients: Array) -> Array:
        """Flat indices of the non-zero terms that are too small to tell from an error of discretisation."""
        parts = np.abs(coefficients) * self.sizes
        scene = self.objective.scene
        share = np.full(parts.shape, _NEGLIGIBLE_IN_ODE if len(scene.lengths) == 1 else _NEGLIGIBLE_IN_PDE)
        if len(scene.lengths) == 1:  # a slight damping adds up over a long record
            share[:, scene.library.complexity <= 1] = min(_NEGLIGIBLE_IN_ODE, _ADDED_UP / scene.longest_run)
        least = share * parts.max(1, keepdims=True)
        if len(scene.lengths) > 2:
            # Here no finer mesh can be tried, and a coarse one's error looks like a higher derivative.
            low = np.max(parts, 1, keepdims=True, initial=0, where=(self.orders > 0) & (self.orders <= 2))
            least = np.maximum(least, _TRUNCATION * low * (self.orders > 2))
        return np.flatnonzero((coefficients != 0) & (parts < least))

    @property
    def best(self) -> Fit:
        return self.ranked()[0]

    def leaders(self) -> list[Fit]:
        """The best fit, and the few that are worth carrying along."""
        best, *others = self.ranked()
        return [best, *(fit for fit in others[:_CARRIED] if self.lead(best, fit) < CLOSE)]

    def overcharges(self, fit: Fit) -> bool:
        """Whether the fit explains most of the residual that the surcharge was set from."""
        return bool(np.any(self.objective.surcharged(fit).surcharge < 0.5 * self.objective.surcharge - 1))

    def _dropped(self, fit: Fit) -> list[int]:
        forced = self.objective.library.forced
        return [i for i in self.negligible(fit.coefficients) if i in fit.support and not forced.flat[i]]

    def add(self, start: Fit, *, rival: Fit | None = None, steps: int = 12) -> Fit:
        """Fit it, with less effort once it clearly cannot beat the rival. Negligible terms are dropped."""
        charge = self.objective.charges[list(start.support)].sum()
        limit = (
            np.inf
            if rival is None
            else rival.cost + self.objective.charges[list(rival.support)].sum() + _HOPELESS - charge
        )
        fit = self.objective.minimise(start, steps=steps, hopeless=limit)
        if dropped := self._dropped(fit):
            coefficients = fit.coefficients.copy()
            coefficients.flat[dropped] = 0
            fewer = replace(
                fit, support=tuple(i for i in fit.support if i not in dropped), coefficients=coefficients
            )
            fit = self.fits.get(fewer.support) or self.add(fewer, rival=rival, steps=steps)
        if start.support not in self.fits or fit.cost < self.fits[start.support].cost:
            self.fits[start.support] = fit
        return self.fits[start.support]

    def quadratic(self, fit: Fit) -> Quadratic:
        if fit.support not in self._expanded:
            self._expanded[fit.support] = self.objective.quadratic(fit)
        return self._expanded[fit.support]

    def proposals(self, fit: Fit) -> Iterator[tuple[float, Fit]]:
        """Other supports, the most promising first, with how far behind `fit` each is expected."""
        quadratic = self.quadratic(fit)
        promised = explore(quadratic, [fit.support, *islice(quadratic.eliminate(fit.support), 3)], 25)
        for support, value in promised.items():
            proposal = self.objective.proposal(fit, quadratic, support)
            if support != fit.support and not self._dropped(proposal):
                yield value - promised[fit.support], proposal

    def descend(self, fit: Fit, *, slack: float = 0.0) -> Fit:
        """Move to better supports until those that promise to come within `slack` have failed."""
        while np.isfinite(fit.cost) and fit.support not in self._expanded:
            hopeful: list[Fit] = []
            with suppress(Breakdown):
                for behind, proposal in self.proposals(fit):
                    if behind > slack or len(hopeful) > 50:
                        break
                    hopeful.append(proposal)
            # One of the tries is a single move, for when the quadratic is not to be trusted far.
            near = [p for p in hopeful if len(set(p.support) ^ set(fit.support)) <= 2]
            for proposal in self._fitted([*hopeful[:_TRIES], *near[:1]], fit):
                if self.lead(proposal, fit) > 0:
                    fit = proposal
                    break
        return fit

    def _fitted(self, proposals: Iterable[Fit], rival: Fit) -> Iterator[Fit]:
        for proposal in proposals:
            yield self.fits.get(proposal.support) or self.add(proposal, rival=rival, steps=8)


def searched(objective: Objective, fits: Sequence[Fit]) -> Pool:
    """Refit the fits under this objective, and search on from the best."""
    for _ in range(4):
        pool = Pool(objective.surcharged(fits[0]), fits[0])
        first = pool.add(fits[0])
        for fit in fits[1:]:
            pool.add(fit, rival=first, steps=6)
        if not pool.overcharges(pool.descend(pool.best, slack=4.0)):
            break
        fits = pool.leaders()
    return pool


def thin(objective: Objective, fit: Fit) -> Fit:
    """Backward elimination, linearising again after every few terms."""
    with suppress(Breakdown):
        while np.isfinite((fit := objective.minimise(fit, steps=1)).cost):
            quadratic = objective.quadratic(fit, np.array(fit.support, int))
            path = [fit.support, *quadratic.eliminate(fit.support)]
            best = min(range(len(path)), key=lambda i: quadratic.score(path[i]))
            if best == 0:
                break
            fit = objective.proposal(fit, quadratic, path[min(best, max(1, len(fit.support) // 3))])
    return fit
