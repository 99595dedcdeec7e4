"""A sample from the posterior over the laws that compete with the chosen one, for forecasts to average over.

A law is a system of differential equations with a given set of terms. All draws are written in one
`ParametricForm`, which has the terms of all their laws. A draw has a zero for each term that its law lacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.postprocess.law.expansion import Expansion
from mfsindy.postprocess.law.law_function import LawFunction, ParametricForm
from mfsindy.postprocess.law.named import NamedLaw

_DRAWS = 100
_PDE_LAWS = 3  # each costs a solution of the PDE
_NEGLIGIBLE = 1e-3  # a probability that hardly moves a quantile of 2.5%


@dataclass(frozen=True, eq=False)
class OtherLaws:
    """Weighted draws of other laws and their estimates. The chosen law has the rest of the weight."""

    form: ParametricForm
    draws: Array  # (the form's values, draws)
    weights: Array  # (draws,)

    @classmethod
    def sampled(cls, others: Sequence[RunnerUp], rng: np.random.Generator) -> "OtherLaws | None":
        """Return the sample, or None if the laws hardly count. They have one library, and covariances.

        For a PDE it holds the likeliest few laws, each at its estimates.
        """
        total = min(sum(other.probability for other in others), 1.0)
        if total < _NEGLIGIBLE:
            return None
        others = sorted(others, key=lambda other: -other.probability)
        variables = others[0].law.library.variables
        is_pde = len(variables.axes) > 1
        if is_pde:
            others = others[:_PDE_LAWS]
            counts, weights = np.ones(len(others), int), np.array([other.probability for other in others])
        else:  # systematic sampling gives each law its expected number of draws, to within one
            cumulative = np.cumsum([0, *(other.probability for other in others)])
            counts = np.diff(np.round(_DRAWS * cumulative / cumulative[-1])).astype(int)
            weights = np.ones(_DRAWS)
        laws = [other.law for other, count in zip(others, counts) if count]
        union = _union(laws)
        form = NamedLaw(Expansion(union)).parametric_form()
        function, indices = LawFunction.of_form(variables, form), union.estimated_indices
        draws = []
        for law, count in zip(laws, counts[counts > 0]):
            covariance, own = np.zeros((len(indices),) * 2), np.searchsorted(indices, law.estimated_indices)
            if not is_pde:
                covariance[np.ix_(own, own)] = law.covariance
            centre = np.r_[law.coefficients.ravel(), law.parameters][indices]
            draws.append(function.draw_estimates(covariance, count, rng, centre))
        layout, unbounded = union.parameter_layout, np.full(union.coefficients.size, np.inf)
        low, high = np.r_[-unbounded, layout.low][indices], np.r_[unbounded, layout.high][indices]
        return cls(form, np.hstack(draws).clip(low[:, None], high[:, None]), total * weights / weights.sum())

    def function(self, like: LawFunction) -> LawFunction:
        """Return the function that takes all `draws` as its fitted values, for the same run as `like`."""
        return LawFunction.of_form(like.variables, self.form, like.run, like.step)


def _union(laws: Sequence[FittedLaw]) -> FittedLaw:
    """Return a law that estimates whatever any of these does. Its coefficients are only placeholders."""
    indices = np.unique(np.concatenate([law.estimated_indices for law in laws]))
    coefficients = laws[0].library.fixed.astype(float)
    support = indices[indices < coefficients.size]
    # These have no rational ratios, so two flows with the same term cannot cancel in an equation.
    coefficients.flat[support] = np.exp(np.arange(1, len(support) + 1) / len(indices))
    return replace(laws[0], coefficients=coefficients, estimated_indices=indices, covariance=None)
