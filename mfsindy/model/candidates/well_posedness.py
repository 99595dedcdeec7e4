"""Is a PDE well posed? If ever shorter waves grow ever faster, as under backward diffusion, it is not.

The PDE's right-hand sides are coefficients (rows, terms) times a list of terms, the library. It is linearised
about a uniform state, where a wave exp(λt + i k·x) has the growth rate Re λ. By Petrovskii's condition the
initial-value problem is well posed if that rate has an upper bound over all wave vectors k (Kreiss and
Lorenz, "Initial-Boundary Value Problems and the Navier-Stokes Equations", 1989, chapter 2).
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined

# Two wave numbers times the solution's length scale. Both waves are so short that the highest derivative
# rules, and a growth rate without a bound rises at least as √k, which is threefold between them.
_SHORT_WAVES = (1e3, 1e4)
_UNBOUNDED_RISE = 2.0
_ROUND_OFF = 1e-11  # of an eigenvalue's real part, relative to the largest eigenvalue


@dataclass(frozen=True, eq=False)
class ShortWaves:
    """How each term of a library responds to short waves on a uniform state."""

    library: Library
    # (wave numbers, directions, terms, state vector) the derivative of each term in each wave's amplitude.
    responses: Array

    @classmethod
    def of(cls, library: Library, uniform: Mapping[Symbol, Array], lengths: Array) -> "ShortWaves":
        """Return the responses, given the value of every symbol but the derivatives, which are zero.

        `lengths` are the solution's length scales along the axes of space. The waves run along those axes
        and their diagonals.
        """
        directions = [k for k in itertools.product((0, 1, -1), repeat=len(lengths)) if k > (0,) * len(k)]
        wave_vectors = np.multiply.outer(_SHORT_WAVES, directions / lengths)
        evaluate = Evaluator({**dict.fromkeys(library.state_derivatives, np.zeros(())), **uniform})
        variables = library.variables
        responses = np.zeros(
            (*wave_vectors.shape[:2], len(library.terms), len(variables.state_vector)), complex
        )
        for symbol, (state, (time_order, *space_orders)) in library.state_derivatives.items():
            slopes = evaluate.matrix([partial_derivative(term, symbol) for term in library.terms])
            factors = np.prod((1j * wave_vectors) ** space_orders, axis=-1)
            component = time_order * len(variables.states) + state
            responses[..., component] += factors[..., None] * zero_where_undefined(slopes)
        return cls(library, responses)

    def is_well_posed(self, coefficients: Array) -> bool:
        """Return whether the growth rate stays bounded in every direction."""
        rates = zero_where_undefined(self.library.coefficients_by_state(coefficients) @ self.responses)
        states, components = rates.shape[2:]
        # In a law of second order in time, the first components of the state vector change by the others.
        velocities = np.broadcast_to(
            np.eye(components)[states:], (*rates.shape[:2], components - states, components)
        )
        eigenvalues = np.linalg.eigvals(np.concatenate([velocities, rates], axis=2))
        short, shorter = eigenvalues.real.max(-1)
        least = np.maximum(_UNBOUNDED_RISE * short, _ROUND_OFF * np.abs(eigenvalues[1]).max(-1))
        return not (shorter > least).any()
