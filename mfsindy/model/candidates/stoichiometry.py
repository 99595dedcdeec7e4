"""Candidates that change several states at once: flows that conserve a sum, and mass-action reactions."""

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
from mfsindy.model.written import summands

_MOST_REACTIONS = 450


def with_flows(library: Library, conserved: Sequence[Expr], *, reactions: bool) -> Library:
    """With its free terms moved to the rows of transfers, where a state cannot change alone."""
    variables = library.variables
    if not (conserved or reactions):
        return library
    flag = "library=reactions" if reactions else "--conserve"
    if len(variables.axes) > 1 or variables.discrete or (reactions and variables.time_order > 1):
        raise InputError(
            f"{flag} is for ODEs{' of the first order' * reactions}, and not for fields or maps."
        )
    weights = np.reshape([_weights(total, library) for total in conserved], (-1, len(variables.states)))
    bound = np.full(len(variables.states), reactions) | weights.any(0)
    if library.forced[bound].any():
        raise InputError(f"With {flag}, a term cannot be forced on one equation. Write it with --equation.")
    library = _balanced(library, weights, conserved)
    rows: dict[tuple[float, ...], Array] = {}
    for change, terms in _reactions(library, weights) if reactions else _flows(library, weights):
        free = library.free[change != 0].all(0) & terms
        if free.any():
            rows[tuple(change)] = rows.get(tuple(change), np.zeros(len(free), bool)) | free
    wider = replace(library, flows=np.reshape(list(rows), (-1, len(bound))), reactions=reactions)
    free = np.vstack([library.free & ~bound[:, None], *rows.values()])
    return replace(wider, free=free, forced=wider.padded(library.forced), fixed=wider.padded(library.fixed))


def _weights(total: Expr, library: Library) -> list[float]:
    states, parts = list(map(Symbol, library.variables.states)), summands(total, ())
    if not parts.keys() <= set(states):
        raise InputError(
            f"--conserve takes a sum of states, as in 'S + I + R' or 'A + 2*B', not {str(total)[:80]}."
        )
    return [float(parts.get(state, 0)) for state in states]


def _balanced(library: Library, weights: Array, conserved: Sequence[Expr]) -> Library:
    """With what the written terms take from a sum given back by the open equations, if that is clear."""
    is_open, fixed = library.free.any(1) & weights.any(0), library.fixed.copy()
    for j in np.flatnonzero(np.abs(weights @ fixed).sum(0) > 1e-9 * np.abs(fixed).sum(0)):
        # Written terms with several parameters, as in (a + b)*x, cancel only in their sum.
        lost = [sympy.Add(*(c * x for c, x in zip((w @ fixed).tolist(), library.terms))) for w in weights]
        if all(sympy.nsimplify(sympy.expand(side), tolerance=1e-12) == 0 for side in lost):
            break
        back, _, rank, _ = np.linalg.lstsq(weights[:, is_open], -weights @ fixed[:, j])
        fixed[is_open, j] += back
        if rank < is_open.sum() or not np.allclose(weights @ fixed[:, j], 0):
            names = " and ".join(map(str, conserved))
            raise InputError(
                f"The written term {library.terms[j]} does not conserve {names}. Write where it goes."
            )
    return replace(library, fixed=fixed)


def _flows(library: Library, weights: Array) -> Iterator[tuple[Array, Array]]:
    """The changes of the fewest states that keep every sum."""
    bound, every = np.flatnonzero(weights.any(0)), np.ones(len(library.terms), bool)
    for size in range(2, len(weights) + 2):
        for states in map(list, itertools.combinations(bound, size)):
            basis = null_space(weights[:, states])
            if basis.shape[1] == 1 and np.abs(basis).min() > 1e-9:
                change = np.zeros(weights.shape[1])
                change[states] = [
                    float(Fraction(x).limit_denominator(10**9)) for x in -basis[:, 0] / basis[0, 0]
                ]
                yield change, every


def reactants(library: Library, term: Expr) -> Array | None:
    """How many of each state a monomial stands for. Inputs are catalysts."""
    powers = term.as_powers_dict()
    if (
        not term.is_polynomial()
        or term.is_Add
        or not all(x == 1 or x.name in library.variables.columns[1:] for x in powers)
    ):
        return None
    return np.array([float(powers.get(Symbol(state), 0)) for state in library.variables.states])


def _intricacy(before: Array, after: Array) -> Array:
    """Beyond its order: for each molecule made or lost, for a second product, and for a catalyst."""
    count, made = before.sum(-1), after.sum(-1)
    return (np.abs(made - count) + (made > 1) * (1 + (count == 0)) + np.minimum(before, after).sum(-1)) / 2


def _reactions(library: Library, weights: Array) -> Iterator[tuple[Array, Array]]:
    """The simplest ones, with products that are as many as the reactants may be."""
    found = {j: own for j, term in enumerate(library.terms) if (own := reactants(library, term)) is not None}
    complexes = np.unique(list(found.values()), axis=0)
    ranked = sorted(
        (library.complexity[j] + float(_intricacy(before, after)), j, tuple(after - before))
        for j, before in found.items()
        for after in complexes
        if (after != before).any() and np.allclose(weights @ (after - before), 0)
    )
    distinct: dict[tuple[int, tuple[float, ...]], tuple[float, int, Array]] = {}
    for cost, j, change in ranked:  # no data could tell 2A -> 2B from 2A -> A + B
        distinct.setdefault((j, tuple(change / np.abs(change).max())), (cost, j, np.array(change)))
    limit = [cost for cost, _, _ in distinct.values()][_MOST_REACTIONS:][:1] or [np.inf]
    for cost, j, own in distinct.values():
        if cost < limit[0]:
            yield own, np.arange(len(library.terms)) == j
    for j in set(range(len(library.terms))) - found.keys():  # a rate law of the user's, such as an enzyme's
        for before, after in itertools.permutations(complexes[complexes.sum(1) <= 1], 2):
            if np.allclose(weights @ (after - before), 0):
                yield after - before, np.arange(len(library.terms)) == j


def reaction_complexity(library: Library) -> Array | float:
    """(rows, terms): what a reaction adds to its term's complexity."""
    if not library.reactions:
        return 0.0
    found = np.zeros(library.free.shape)
    for j in np.flatnonzero(library.free.any(0)):
        before = reactants(library, library.terms[j])
        before = (-library.stoichiometry).clip(0) if before is None else before
        found[:, j] = _intricacy(
            np.broadcast_to(before, library.stoichiometry.shape), before + library.stoichiometry
        )
    return found


def as_flows(library: Library, by_state: Array) -> Array:
    """(rows, terms): few free coefficients that come close to these of the equations, by matching pursuit."""
    if library.flows is None:
        return library.padded(by_state)
    found, lengths = np.zeros(library.free.shape), np.linalg.norm(library.stoichiometry, axis=1)
    for j, wanted in enumerate(by_state.T):
        rows, left = list[int](), wanted
        while np.linalg.norm(left) > 0.1 * np.linalg.norm(wanted):
            gains = library.free[:, j] * (library.stoichiometry @ left) / lengths
            if not (gains := gains if library.reactions else np.abs(gains)).max() > 0.3 * np.linalg.norm(
                left
            ):
                break
            rows.append(int(gains.argmax()))
            found[rows, j] = np.linalg.lstsq(library.stoichiometry[rows].T, wanted)[0]
            left = wanted - found[:, j] @ library.stoichiometry
    return found.clip(0) if library.reactions else found


def reaction_sides(library: Library, row: int, term: int) -> tuple[dict[str, int], dict[str, int]]:
    """A reaction's reactants and products."""
    change, before = library.stoichiometry[row], reactants(library, library.terms[term])
    before = (-change).clip(0) if before is None else before
    first, second = (
        {x: int(n) for x, n in zip(library.variables.states, own) if n} for own in (before, before + change)
    )
    return first, second


def candidate_name(library: Library, row: int, term: int) -> str:
    """A candidate in words."""
    variables, name = library.variables, library.name(term)
    if library.reactions and row >= len(variables.states):
        left, right = (
            " + ".join(f"{n} " * (n > 1) + x for x, n in own.items()) or "0"
            for own in reaction_sides(library, row, term)
        )
        is_plain = library.terms[term].is_polynomial() and {
            x.name for x in library.terms[term].free_symbols
        } <= set(variables.states)
        return f"{left} -> {right}" + f" at {name}" * (not is_plain)
    where = " and ".join(variables.lhs[e] for e in np.flatnonzero(library.stoichiometry[row]))
    return name + f" (in {where})" * (len(variables.states) > 1)


def redundant_terms(library: Library, support: Sequence[int]) -> list[int]:
    """The terms that the others add up to, as a Laplacian and its parts do."""
    (rows, terms), found = np.divmod(np.array(support, int), len(library.terms)), []
    for row in {row for row, j in zip(rows, terms) if len(library.summands[j]) > 1}:
        own = library.summand_matrix[terms[rows == row]]
        spectrum, sums = np.linalg.eigh(own @ own.T)
        found += np.array(support)[rows == row][np.abs(sums[:, spectrum < 1e-9]).sum(1) > 1e-6].tolist()
    return found


def spans(library: Library, support: Sequence[int], other: Sequence[int]) -> bool:
    """Whether every law with the other terms is one with these too."""
    (rows, terms), (others, their) = (
        np.divmod(np.array(x, int), len(library.terms)) for x in (support, other)
    )
    if library.operators and any(len(library.summands[j]) > 1 for j in (*terms, *their)):
        missing = ~np.isin(other, support)
        others, their = others[missing], their[missing]
        if not missing.any():
            return True
        known = [library.summand_matrix[terms[rows == row]] for row in others]
        sums = (x @ np.linalg.pinv(own, 1e-9) @ own for x, own in zip(library.summand_matrix[their], known))
        return np.allclose(list(sums), library.summand_matrix[their])
    if library.flows is None or not set(their) <= set(terms):
        return set(other) <= set(support)
    rank = np.linalg.matrix_rank
    return all(
        rank(library.stoichiometry[[*rows[terms == j], *others[their == j]]])
        == rank(library.stoichiometry[rows[terms == j]])
        for j in set(their)
    )
