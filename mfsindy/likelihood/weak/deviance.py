"""The deviance of any law, as one quadratic.

It is the objective of the generalised method of moments, g(θ)ᵀ Cov(g)⁻¹ g(θ), for the moments g of `moments`.
Its unknowns are the coefficients less their known parts, and the steps of the nonlinear parameters from the
reference law's. It is exact in the coefficients, and a Gauss-Newton approximation in the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.smoothness_prior import with_smoothness_prior
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.tuning import UNDETERMINED_ERROR


@dataclass(frozen=True)
class Deviance:
    """The quadratic under one reference law's weights."""

    quadratic: Quadratic
    reference: Reference

    @classmethod
    def of(cls, moments: Sequence[Moments], reference: Reference, sizes: TermSizes) -> "Deviance":
        """Return the deviance of some tiles' summed moments, with varying coefficients integrated out."""
        problem, parameters = reference.problem, reference.fit.parameters
        library = problem.library
        design, target = sum(moments[1:], moments[0]).whitened
        known = library.fixed.ravel()
        # A wide prior on each step gives a finite error to a parameter of which the data says nothing.
        precisions = np.diag(1 / (UNDETERMINED_ERROR * problem.layout.scales(parameters)))
        prior_rows = np.pad(precisions, ((0, 0), (len(known), 0)))
        target = np.pad(target - design[:, : len(known)] @ known, (0, len(parameters)))
        quadratic = Quadratic.of(np.vstack([design, prior_rows]), target, 0.0)
        for varying in library.varying_coefficients:
            quadratic = with_smoothness_prior(quadratic, reference.fit.support, library, varying, sizes)
        return cls(quadratic, reference)

    def at(self, fit: Fit) -> float:
        """Return the deviance at a fit's values, without refitting them."""
        return float(
            self.quadratic.constant + np.sum(self._whitened_moments(fit.theta - self._baseline) ** 2)
        )

    def minimise(self, fit: Fit) -> Fit:
        """Return the best fit with the same terms.

        A nonlinear parameter stops at its bound, and moves by no more than its typical size, beyond which the
        linearisation fails. One that has been stopped is held there, and the other values are fitted again.
        """
        layout, start = self.reference.problem.layout, self.reference.fit.parameters
        longest_steps = layout.scales(start)
        free = fit.estimated_indices(self.reference.problem)
        held_steps = np.zeros(len(self.quadratic.scales))
        while True:
            quadratic = replace(self.quadratic, response=self._whitened_moments(held_steps))
            indices = tuple(free.tolist())
            fit = fit.with_theta(self._baseline + held_steps + quadratic.solve(indices))
            allowed = layout.clipped(fit.parameters.clip(start - longest_steps, start + longest_steps))
            allowed = self.reference.move_off_poles(allowed)
            stopped = np.intersect1d(free, fit.coefficients.size + np.flatnonzero(allowed != fit.parameters))
            if not len(stopped):
                return replace(fit, parameters=allowed, deviance=quadratic.minimum(indices), converged=True)
            held_steps[stopped] = (allowed - start)[stopped - fit.coefficients.size]
            free = np.setdiff1d(free, stopped)

    def covariance_root(self, fit: Fit) -> Array:
        """Return a square root of the covariance of the values at `fit.fitted_indices`."""
        return self.quadratic.covariance_root(tuple(fit.estimated_indices(self.reference.problem).tolist()))

    def in_coefficients(self, refitted: Array) -> Quadratic:
        """Return the quadratic in the coefficients, with these nonlinear parameters profiled out."""
        quadratic, count = self.quadratic, self.reference.fit.coefficients.size
        basis = np.linalg.qr(quadratic.design[:, count + self.reference.problem.layout.indices(refitted)])[0]
        root = (quadratic.design * quadratic.scales)[:, :count]
        root = root - basis @ (basis.T @ root)
        target = quadratic.response - basis @ (basis.T @ quadratic.response)
        return Quadratic.of(root, target, quadratic.constant)

    @property
    def _baseline(self) -> Array:
        """The values of a fit at which all of the quadratic's unknowns are zero."""
        return np.r_[self.reference.problem.library.fixed.ravel(), self.reference.fit.parameters]

    def _whitened_moments(self, unknowns: Array) -> Array:
        """Return the whitened moments at these values of the unknowns."""
        return self.quadratic.response - self.quadratic.design @ (self.quadratic.scales * unknowns)
