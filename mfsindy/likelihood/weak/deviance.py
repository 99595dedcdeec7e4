"""The moments as a quadratic in a law's coefficients, and in steps of its numbers from the reference's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.estimate import LOOSE
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.smoothness_prior import smoothed
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.reference import Reference


@dataclass(frozen=True)
class Deviance:
    quadratic: Quadratic
    reference: Reference

    @classmethod
    def of(cls, parts: Sequence[Moments], reference: Reference, sizes: TermSizes) -> "Deviance":
        (design, target), problem = sum(parts[1:], parts[0]).whitened, reference.problem
        fixed, numbers = problem.library.fixed.ravel(), reference.fit.numbers
        damping = np.pad(np.diag(1 / (LOOSE * problem.slots.sizes(numbers))), ((0, 0), (len(fixed), 0)))
        target = np.pad(target - design[:, : len(fixed)] @ fixed, (0, len(numbers)))
        quadratic = Quadratic.of(np.vstack([design, damping]), target, 0.0)
        for profile in problem.library.profiles:
            quadratic = smoothed(quadratic, reference.fit.support, problem.library, profile, sizes)
        return cls(quadratic, reference)

    @property
    def _origin(self) -> Array:
        return np.r_[self.reference.problem.library.fixed.ravel(), self.reference.fit.numbers]

    def at(self, fit: Fit) -> float:
        own = self.quadratic
        return float(
            own.floor + np.sum((own.target - own.root @ (own.units * (fit.values - self._origin))) ** 2)
        )

    def fitted(self, fit: Fit) -> Fit:
        """A number stops at its bound, and moves by no more than its size, beyond which the slopes fail."""
        problem, own, numbers = self.reference.problem, self.quadratic, self.reference.fit.numbers
        free, held, reach = fit.unknowns(problem), np.zeros(len(own.units)), problem.slots.sizes(numbers)
        while True:
            rest = replace(own, target=own.target - own.root @ (own.units * held))
            fit = fit.with_values(self._origin + held + rest.solve(tuple(free.tolist())))
            allowed = problem.slots.within(fit.numbers.clip(numbers - reach, numbers + reach))
            allowed = self.reference.short_of_poles(allowed)
            if not len(
                stopped := np.intersect1d(
                    free, fit.coefficients.size + np.flatnonzero(allowed != fit.numbers)
                )
            ):
                return replace(
                    fit, numbers=allowed, deviance=rest.least(tuple(free.tolist())), converged=True
                )
            held[stopped], free = (
                (allowed - numbers)[stopped - fit.coefficients.size],
                np.setdiff1d(free, stopped),
            )

    def spread(self, fit: Fit) -> Array:
        """A square root of the covariance of its unknowns."""
        return self.quadratic.spread(tuple(fit.unknowns(self.reference.problem).tolist()))

    def in_coefficients(self, following: Array) -> Quadratic:
        """With these parameters refitted."""
        own, size = self.quadratic, self.reference.fit.coefficients.size
        basis = np.linalg.qr(own.root[:, size + self.reference.problem.slots.of(following)])[0]
        root, target = (x - basis @ (basis.T @ x) for x in ((own.root * own.units)[:, :size], own.target))
        return Quadratic.of(root, target, own.floor)
