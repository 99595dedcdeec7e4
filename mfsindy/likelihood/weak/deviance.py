"""The moments as a quadratic in a law's coefficients, and in steps of its numbers from the reference's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.estimate import UNDETERMINED_ERROR
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.smoothness_prior import with_smoothness_prior
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.reference import Reference


@dataclass(frozen=True)
class Deviance:
    quadratic: Quadratic
    reference: Reference

    @classmethod
    def of(cls, parts: Sequence[Moments], reference: Reference, sizes: TermSizes) -> "Deviance":
        (design, target), problem = sum(parts[1:], parts[0]).whitened, reference.problem
        fixed, numbers = problem.library.fixed.ravel(), reference.fit.parameters
        damping = np.pad(
            np.diag(1 / (UNDETERMINED_ERROR * problem.layout.scales(numbers))), ((0, 0), (len(fixed), 0))
        )
        target = np.pad(target - design[:, : len(fixed)] @ fixed, (0, len(numbers)))
        quadratic = Quadratic.of(np.vstack([design, damping]), target, 0.0)
        for profile in problem.library.varying_coefficients:
            quadratic = with_smoothness_prior(
                quadratic, reference.fit.support, problem.library, profile, sizes
            )
        return cls(quadratic, reference)

    @property
    def _origin(self) -> Array:
        return np.r_[self.reference.problem.library.fixed.ravel(), self.reference.fit.parameters]

    def at(self, fit: Fit) -> float:
        own = self.quadratic
        return float(
            own.constant + np.sum((own.target - own.root @ (own.scales * (fit.values - self._origin))) ** 2)
        )

    def fitted(self, fit: Fit) -> Fit:
        """A number stops at its bound, and moves by no more than its size, beyond which the slopes fail."""
        problem, own, numbers = self.reference.problem, self.quadratic, self.reference.fit.parameters
        free, held, reach = (
            fit.fitted_indices(problem),
            np.zeros(len(own.scales)),
            problem.layout.scales(numbers),
        )
        while True:
            rest = replace(own, target=own.target - own.root @ (own.scales * held))
            fit = fit.with_values(self._origin + held + rest.solve(tuple(free.tolist())))
            allowed = problem.layout.clipped(fit.parameters.clip(numbers - reach, numbers + reach))
            allowed = self.reference.short_of_poles(allowed)
            if not len(
                stopped := np.intersect1d(
                    free, fit.coefficients.size + np.flatnonzero(allowed != fit.parameters)
                )
            ):
                return replace(
                    fit, parameters=allowed, deviance=rest.minimum(tuple(free.tolist())), converged=True
                )
            held[stopped], free = (
                (allowed - numbers)[stopped - fit.coefficients.size],
                np.setdiff1d(free, stopped),
            )

    def spread(self, fit: Fit) -> Array:
        """A square root of the covariance of its unknowns."""
        return self.quadratic.covariance_root(tuple(fit.fitted_indices(self.reference.problem).tolist()))

    def in_coefficients(self, following: Array) -> Quadratic:
        """With these parameters refitted."""
        own, size = self.quadratic, self.reference.fit.coefficients.size
        basis = np.linalg.qr(own.root[:, size + self.reference.problem.layout.indices(following)])[0]
        root, target = (x - basis @ (basis.T @ x) for x in ((own.root * own.scales)[:, :size], own.target))
        return Quadratic.of(root, target, own.constant)
