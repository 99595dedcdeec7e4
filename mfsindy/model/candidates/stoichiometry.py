"""Flows: terms of an ODE that change several states at once, to conserve a sum or as mass-action reactions.

The states x are the ODE's variables, and inputs are known functions of time. The library lists the terms, and
their coefficients are an array (rows, terms). Its first rows are the equations, one for each state, and each
further row is a flow:

    dx/dt = Σ over the rows of s · (the row's coefficients · terms)

A row's stoichiometry s says how much each state gains for each unit of the row, so A + B -> C has
s = (-1, -1, 1). A flow conserves the sum wᵀx if wᵀs = 0. Here `weights` (sums, states) holds the w of every
conserved sum.

A coefficient is `free`, or a candidate, if model selection may choose it, and `forced` if it has to be
chosen. `fixed` holds the known coefficients, such as those of the terms that the user has written into an
equation. Complexity is roughly a term's degree, and the higher it is, the lower is the prior probability. The
user asks for flows with --conserve or with library=reactions.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy
from scipy.linalg import null_space
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.model.candidates.library import Library
from mfsindy.model.written import factors_by_term
from mfsindy.tuning import (
    FLOW_PURSUIT_LEAST_COSINE,
    FLOW_PURSUIT_TOLERANCE,
    MOST_REACTIONS,
    REACTION_DETAIL_COMPLEXITY,
)

# --- Adding flows to a library ---


def with_flows(library: Library, conserved: Sequence[Expr], *, reactions: bool) -> Library:
    """Return the library with flows in place of the candidates of the states that cannot change alone.

    Those are the states in a conserved sum, and with `reactions` all states. PDEs (fields) and discrete-time
    models (maps) cannot have flows.
    """
    variables = library.variables
    if not (conserved or reactions):
        return library
    flag = "library=reactions" if reactions else "--conserve"
    if len(variables.axes) > 1 or variables.discrete or (reactions and variables.time_order > 1):
        allowed = "ODEs of the first order" if reactions else "ODEs"
        raise InputError(f"{flag} is for {allowed}, and not for fields or maps.")
    weights = np.reshape([_weights_of(total, library) for total in conserved], (-1, len(variables.states)))
    is_coupled = np.full(len(variables.states), reactions) | weights.any(0)
    if library.forced[is_coupled].any():
        raise InputError(f"With {flag}, a term cannot be forced on one equation. Write it with --equation.")
    library = _with_conserving_fixed_terms(library, weights, conserved)

    flows = _reactions(library, weights) if reactions else _conserving_flows(library, weights)
    free_by_flow: dict[tuple[float, ...], Array] = {}
    for stoichiometry, allowed_terms in flows:
        # A term is only free for a flow if it is free in every equation that the flow changes.
        free = library.free[stoichiometry != 0].all(axis=0) & allowed_terms
        if free.any():
            key = tuple(stoichiometry)
            free_by_flow[key] = free_by_flow.get(key, np.zeros(len(free), bool)) | free
    wider = replace(library, flows=np.reshape(list(free_by_flow), (-1, len(is_coupled))), reactions=reactions)
    free = np.vstack([library.free & ~is_coupled[:, None], *free_by_flow.values()])
    # `zero_padded` appends a row of zeros for each flow.
    return replace(
        wider, free=free, forced=wider.zero_padded(library.forced), fixed=wider.zero_padded(library.fixed)
    )


def _weights_of(total: Expr, library: Library) -> list[float]:
    """Return the weight of each state in a conserved sum."""
    states = list(map(Symbol, library.variables.states))
    weights = factors_by_term(total, constants=())  # by summand, its numerical factor
    if not weights.keys() <= set(states):
        raise InputError(
            f"--conserve takes a sum of states, as in 'S + I + R' or 'A + 2*B', not {str(total)[:80]}."
        )
    return [float(weights.get(state, 0)) for state in states]


def _with_conserving_fixed_terms(library: Library, weights: Array, conserved: Sequence[Expr]) -> Library:
    """Return the library with fixed terms added that give back what the written terms take from a sum.

    With S + I conserved and -b·S·I written for S, the equation of I gets +b·S·I. The added terms go to the
    equations that still have candidates, and there has to be just one way to distribute them.
    """
    may_receive, fixed = library.free.any(1) & weights.any(0), library.fixed.copy()
    for j in np.flatnonzero(np.abs(weights @ fixed).sum(0) > 1e-9 * np.abs(fixed).sum(0)):
        # Terms with unknown parameters may cancel only in their sum, as (a + b)·x does with -a·x and -b·x.
        if all(_cancel(w @ fixed, library.terms) for w in weights):
            break
        added_coefficients, _, rank, _ = np.linalg.lstsq(weights[:, may_receive], -weights @ fixed[:, j])
        fixed[may_receive, j] += added_coefficients
        if rank < may_receive.sum() or not np.allclose(weights @ fixed[:, j], 0):
            names = " and ".join(map(str, conserved))
            raise InputError(
                f"The written term {library.terms[j]} does not conserve {names}. Write where it goes."
            )
    return replace(library, fixed=fixed)


def _cancel(coefficients: Array, terms: Sequence[Expr]) -> bool:
    """Return whether the terms add up to zero with these coefficients, up to round-off."""
    total = sympy.Add(*(c * term for c, term in zip(coefficients.tolist(), terms)))
    return bool(sympy.nsimplify(sympy.expand(total), tolerance=1e-12) == 0)


def _conserving_flows(library: Library, weights: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each stoichiometry that conserves every sum and needs all its states to do so.

    Each comes with the mask of the terms that its flow may have, which here is all terms.
    """
    coupled, all_terms = np.flatnonzero(weights.any(0)), np.ones(len(library.terms), bool)
    for count in range(2, len(weights) + 2):
        for states in map(list, itertools.combinations(coupled, count)):
            basis = null_space(weights[:, states])
            if basis.shape[1] == 1 and np.abs(basis).min() > 1e-9:
                ratios = -basis[:, 0] / basis[0, 0]  # the first state loses one unit
                stoichiometry = np.zeros(weights.shape[1])
                stoichiometry[states] = [float(Fraction(x).limit_denominator(10**9)) for x in ratios]
                yield stoichiometry, all_terms


# --- Reactions ---


def _reactions(library: Library, weights: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the stoichiometry of each reaction that conserves every sum, with the mask of its one term.

    A complex is one side of a reaction, as the number of molecules of each state. Each monomial of the
    library stands for a complex, as A²·B does for 2 A + B, and is the term of the reactions that consume that
    complex. Any of these complexes may be the products.
    """
    by_term = {j: _reactants_of(library, term) for j, term in enumerate(library.terms)}
    mass_action = {j: reactants for j, reactants in by_term.items() if reactants is not None}
    complexes, indices = np.unique(list(mass_action.values()), axis=0), np.arange(len(library.terms))
    for j, stoichiometry in _simplest_reactions(library, weights, mass_action, complexes):
        yield stoichiometry, indices == j
    # Any other term is a user's rate law, such as an enzyme's, and makes, converts or removes one molecule.
    for j in set(range(len(library.terms))) - mass_action.keys():
        for reactants, products in itertools.permutations(complexes[complexes.sum(1) <= 1], 2):
            if np.allclose(weights @ (products - reactants), 0):
                yield products - reactants, indices == j


def _simplest_reactions(
    library: Library, weights: Array, reactants_by_term: dict[int, Array], complexes: Array
) -> list[tuple[int, Array]]:
    """Return the term's index and the stoichiometry of the reactions of lowest complexity, lowest first."""
    ranked = sorted(
        (
            library.complexity[j] + float(_detail_complexity(reactants, products)),
            j,
            tuple(products - reactants),
        )
        for j, reactants in reactants_by_term.items()
        for products in complexes
        if (products != reactants).any() and np.allclose(weights @ (products - reactants), 0)
    )
    # No data could tell 2A -> 2B from 2A -> A + B, so only the simplest of proportional reactions is kept.
    distinct: dict[tuple[int, tuple[float, ...]], tuple[float, int, Array]] = {}
    for complexity, j, stoichiometry in ranked:
        direction = tuple(stoichiometry / np.abs(stoichiometry).max())
        distinct.setdefault((j, direction), (complexity, j, np.array(stoichiometry)))
    kept = list(distinct.values())
    # At most MOST_REACTIONS are kept, and reactions of equal complexity are all kept or all dropped.
    complexities = [complexity for complexity, _, _ in kept]
    limit = complexities[MOST_REACTIONS] if len(kept) > MOST_REACTIONS else np.inf
    return [(j, stoichiometry) for complexity, j, stoichiometry in kept if complexity < limit]


def _reactants_of(library: Library, term: Expr) -> Array | None:
    """Return the exponent of each state in a monomial, or None for another term. Inputs are catalysts."""
    if not term.is_polynomial() or term.is_Add:
        return None
    powers = term.as_powers_dict()
    _time, *states_and_inputs = library.variables.columns
    if not all(x == 1 or x.name in states_and_inputs for x in powers):
        return None
    return np.array([float(powers.get(Symbol(state), 0)) for state in library.variables.states])


def _reactants(library: Library, term: int, stoichiometry: Array) -> Array:
    """Return the reactants of a term's reactions: a monomial's exponents, or else the states consumed."""
    reactants = _reactants_of(library, library.terms[term])
    return (-stoichiometry).clip(0) if reactants is None else reactants


def _detail_complexity(reactants: Array, products: Array) -> Array:
    """Return what reactions add to their term's complexity, from their numbers of molecules (..., states).

    It counts each molecule made or lost on balance, and each catalyst. Having several products counts once,
    or twice if there are no reactants.
    """
    consumed, made = reactants.sum(-1), products.sum(-1)
    several_products = np.where(made > 1, np.where(consumed == 0, 2, 1), 0)
    catalysts = np.minimum(reactants, products).sum(-1)
    return REACTION_DETAIL_COMPLEXITY * (np.abs(made - consumed) + several_products + catalysts)


def reaction_complexity(library: Library) -> Array | float:
    """Return what each reaction adds to its term's complexity (rows, terms), or zero without reactions."""
    if not library.reactions:
        return 0.0
    complexity, stoichiometry = np.zeros(library.free.shape), library.stoichiometry
    for j in np.flatnonzero(library.free.any(0)).tolist():
        reactants = np.broadcast_to(_reactants(library, j, stoichiometry), stoichiometry.shape)
        complexity[:, j] = _detail_complexity(reactants, reactants + stoichiometry)
    return complexity


def reaction_sides(library: Library, row: int, term: int) -> tuple[dict[str, int], dict[str, int]]:
    """Return a reaction's reactants and its products, each as the number of molecules by state."""

    def by_state(counts: Array) -> dict[str, int]:
        return {state: int(n) for state, n in zip(library.variables.states, counts) if n}

    reactants = _reactants(library, term, library.stoichiometry[row])
    return by_state(reactants), by_state(reactants + library.stoichiometry[row])


def candidate_name(library: Library, row: int, term: int) -> str:
    """Return a candidate as text for a message, such as `x*y (in x_t and y_t)` or `A + B -> 2 B`."""
    variables, name = library.variables, library.term_name(term)
    if library.reactions and row >= len(variables.states):
        reaction = " -> ".join(map(_complex_name, reaction_sides(library, row, term)))
        expression = library.terms[term]
        has_only_states = {x.name for x in expression.free_symbols} <= set(variables.states)
        return reaction if expression.is_polynomial() and has_only_states else f"{reaction} at {name}"
    if len(variables.states) == 1:
        return name
    equations = " and ".join(variables.lhs[e] for e in np.flatnonzero(library.stoichiometry[row]))
    return f"{name} (in {equations})"


def _complex_name(molecules: dict[str, int]) -> str:
    """Return one side of a reaction as text, such as `2 A + B`, or `0` if it is empty."""
    return " + ".join(f"{n} {state}" if n > 1 else state for state, n in molecules.items()) or "0"


# --- Writing given equations in terms of flows ---


def as_flows(library: Library, by_state: Array) -> Array:
    """Return sparse coefficients C (rows, terms) with stoichiometryᵀ C close to `by_state` (states, terms).

    Each term's rows are chosen among the free ones by orthogonal matching pursuit (Pati, Rezaiifar and
    Krishnaprasad, 1993). It stops when the residual is small, or when no row points roughly along it.
    """
    if library.flows is None:
        return library.zero_padded(by_state)
    stoichiometry, norm = library.stoichiometry, np.linalg.norm
    coefficients, row_norms = np.zeros(library.free.shape), norm(stoichiometry, axis=1)
    for j, target in enumerate(by_state.T):
        rows: list[int] = []
        residual = target
        while norm(residual) > FLOW_PURSUIT_TOLERANCE * norm(target):
            projections = library.free[:, j] * (stoichiometry @ residual) / row_norms
            if not library.reactions:  # a flow may have either sign, unless it is a reaction
                projections = np.abs(projections)
            if not projections.max() > FLOW_PURSUIT_LEAST_COSINE * norm(residual):
                break
            rows.append(int(projections.argmax()))
            solution, *_ = np.linalg.lstsq(stoichiometry[rows].T, target)
            coefficients[rows, j] = solution
            residual = target - coefficients[:, j] @ stoichiometry
    return coefficients.clip(0) if library.reactions else coefficients
