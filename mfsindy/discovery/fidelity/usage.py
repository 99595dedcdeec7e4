"""What the result says of each lower level: what it shares, its own law, and how the upper law differs."""

from collections.abc import Sequence

import numpy as np

from mfsindy.discovery.fidelity.averaging import Average
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, weights
from mfsindy.discovery.fidelity.levels import Fitted
from mfsindy.discovery.law import Coefficients, LevelUse
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.model.measurement.sharing import FIELD, KINDS, NOTHING, SET_UP


def relation(lower: Sequence[Fitted], one: int, other: int) -> str:
    """What two of the lower levels share with each other."""
    law = lower[max(one, other)].law
    use = law and law.levels.get(min(one, other))
    return FIELD if one == other else use.shares if use else NOTHING


def level_uses(
    lower: Sequence[Fitted],
    samples: Sequence[LowerLevel],
    average: Average | None,
    law: Coefficients | None,
    share: float,
    stated: Sequence[str | None],
    tried: Sequence[Hypothesis],
) -> dict[int, LevelUse]:
    """`law` is the upper level's, if it has one, and `share` the part of its information from below."""
    winner, allowed = (average.winner, average.allowed) if average else (None, ())

    def kind(hypothesis: Hypothesis | None, level: int) -> str:
        if hypothesis is None or stated[level] == NOTHING:
            return NOTHING
        pool = [other.number for other in hypothesis.search.likelihood.problem.lower]
        through = FIELD if level in pool else relation(lower, level, hypothesis.level)
        return max(hypothesis.sharing.kind, through, key=KINDS.index)

    parts, uses, odds = _parts(lower, winner), {}, weights(allowed) if allowed else ()
    for i, (fitted, rows) in enumerate(zip(lower, samples)):
        shares = kind(winner, i)
        probabilities = {k: float(sum(w for h, w in zip(allowed, odds) if kind(h, i) == k)) for k in KINDS}
        units = winner.search.likelihood.problem.units if winner and shares == SET_UP else {}
        used = {
            s: c if shares == FIELD or s in units else Calibration() for s, c in rows.calibrations.items()
        }
        # Of laws that fit the lower level alike, the one that is closest to the upper level's is likeliest.
        laws, terms = (fitted.laws, _terms(law)) if law else (fitted.laws[:1], set())
        own = min(laws, key=lambda x: len(_terms(x) ^ terms), default=None)
        # Laws in two sets of units cannot be compared. A tie without a conversion shows that they are one.
        is_tied = winner is not None and (winner.level, shares) == (i, SET_UP)
        apart = any(
            used[s].covariance is not None or (c.other_units and not is_tied)
            for s, c in rows.calibrations.items()
        )
        uses[i] = LevelUse(
            shares,
            None if stated[i] else probabilities if allowed else dict(zip(KINDS, (0.0, 0.0, 1.0))),
            share * parts.get(i, 0.0),
            {state: c.scale for state, c in used.items()},
            {state: c.offset for state, c in used.items()},
            own,
            fitted.law.verdict if fitted.law else None,
            None if apart or own is None else law,
            [] if stated[i] else [k for k in (FIELD, SET_UP) if all(kind(h, i) != k for h in tried)],
        )
    return uses


def _terms(law: Coefficients) -> set[tuple[int, int]]:
    return set(zip(*np.nonzero(law.values)))


def _parts(lower: Sequence[Fitted], winner: Hypothesis | None) -> dict[int, float]:
    """The information comes from the winner's level, which has some of it from those below."""
    if winner is None:
        return {}
    law = lower[winner.level].law
    parts = {i: use.share for i, use in law.levels.items()} if law else {}
    return parts | {winner.level: 1 - sum(parts.values())}
