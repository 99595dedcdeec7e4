"""The deviance (-2 log likelihood) of any law in weak form, as one quadratic.

A law is a PDE whose terms are chosen from a list, the library. θ holds the flattened coefficients (equations,
terms) of the whole library, followed by the nonlinear parameters inside the terms. A `Fit` is a law with an
estimate of θ, and its support lists the coefficients that it estimates. In the generalised method of moments,

    deviance(θ) = g(θ)ᵀ Cov(g)⁻¹ g(θ) = |response - design · unknowns|²,

where the moments g are the inner products of the PDE's residuals with instrumental variables, added over the
tiles (boxes) of the grid. The residuals' noise depends on the law, so the instruments and Cov(g) are computed
for one fit, the reference law. The unknowns are the coefficients less any known values, and the steps of the
nonlinear parameters from the reference law's. The quadratic is exact in the coefficients, and a Gauss-Newton
approximation in the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.smoothness_prior import with_smoothness_prior
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.tuning import UNDETERMINED_ERROR


@dataclass(frozen=True)
class Deviance:
    """The quadratic under one reference law's weights."""

    quadratic: Quadratic
    reference: ReferenceLaw

    @classmethod
    def of(cls, moments: Sequence[Moments], reference: ReferenceLaw, term_norms: TermSizes) -> "Deviance":
        """Return the deviance of some tiles' summed moments.

        A coefficient that varies with position is expanded in polynomials, whose coefficients are integrated
        out under a smoothness prior. `term_norms`, those of the terms and left-hand sides, scale that prior.
        """
        problem, parameters = reference.problem, reference.fit.parameters
        library = problem.library
        design, response = sum(moments[1:], moments[0]).whitened
        known = library.fixed.ravel()  # the coefficients that the user has given, and zero elsewhere
        # A wide prior on each step keeps a parameter's standard error finite if the data says nothing of it.
        typical_sizes = problem.parameter_layout.magnitudes(parameters)
        prior_precision_root = np.diag(1 / (UNDETERMINED_ERROR * typical_sizes))
        prior_rows = np.pad(prior_precision_root, ((0, 0), (len(known), 0)))
        response = np.pad(response - design[:, : len(known)] @ known, (0, len(parameters)))
        quadratic = Quadratic.of(np.vstack([design, prior_rows]), response, constant=0.0)
        for varying in library.varying_coefficients:
            quadratic = with_smoothness_prior(quadratic, reference.fit.support, library, varying, term_norms)
        return cls(quadratic, reference)

    def at(self, fit: Fit) -> float:
        """Return the deviance at a fit's θ, without refitting."""
        return float(
            self.quadratic.constant + np.sum(self._whitened_moments(fit.theta - self._baseline) ** 2)
        )

    def minimise(self, fit: Fit) -> Fit:
        """Return the best fit with the same terms.

        A nonlinear parameter stops at its bound, and moves by no more than its typical size, beyond which the
        linearisation fails. It also stops short of a value that makes a term infinite. A parameter that has
        been stopped is held there, and the rest of θ is fitted again.
        """
        layout = (
            self.reference.problem.parameter_layout
        )  # knows the nonlinear parameters' bounds and typical sizes
        start = self.reference.fit.parameters
        longest_steps = layout.magnitudes(start)
        moving = fit.estimated_indices(self.reference.problem)
        held_steps = np.zeros(len(self.quadratic.column_norms))
        while True:
            quadratic = replace(self.quadratic, response=self._whitened_moments(held_steps))
            indices = tuple(moving.tolist())
            fit = fit.with_theta(self._baseline + held_steps + quadratic.solve(indices))
            allowed = layout.clipped(fit.parameters.clip(start - longest_steps, start + longest_steps))
            allowed = self.reference.move_off_poles(allowed)
            stopped = np.intersect1d(
                moving, fit.coefficients.size + np.flatnonzero(allowed != fit.parameters)
            )
            if not len(stopped):
                return replace(fit, parameters=allowed, deviance=quadratic.minimum(indices), converged=True)
            held_steps[stopped] = (allowed - start)[stopped - fit.coefficients.size]
            moving = np.setdiff1d(moving, stopped)

    def covariance_root(self, fit: Fit) -> Array:
        """Return L, where L Lᵀ is the covariance of the entries of θ that the fit estimates."""
        return self.quadratic.covariance_root(tuple(fit.estimated_indices(self.reference.problem).tolist()))

    def in_coefficients(self, refitted: Array) -> Quadratic:
        """Return the deviance as a quadratic in the coefficients alone.

        The nonlinear parameters whose numbers in the library are `refitted` are profiled out, and the others
        keep the reference law's values.
        """
        quadratic, coefficient_count = self.quadratic, self.reference.fit.coefficients.size
        basis = np.linalg.qr(
            quadratic.design[
                :, coefficient_count + self.reference.problem.parameter_layout.positions_of(refitted)
            ]
        )[0]
        design = (quadratic.design * quadratic.column_norms)[:, :coefficient_count]
        design = design - basis @ (basis.T @ design)
        response = quadratic.response - basis @ (basis.T @ quadratic.response)
        return Quadratic.of(design, response, quadratic.constant)

    @property
    def _baseline(self) -> Array:
        """The θ at which all of the quadratic's unknowns are zero."""
        return np.r_[self.reference.problem.library.fixed.ravel(), self.reference.fit.parameters]

    def _whitened_moments(self, unknowns: Array) -> Array:
        """Return Cov(g)^(-1/2) g at these values of the unknowns.

        `Quadratic` stores its design with columns of unit norm, and their original norms as `column_norms`.
        """
        return self.quadratic.response - self.quadratic.design @ (self.quadratic.column_norms * unknowns)
