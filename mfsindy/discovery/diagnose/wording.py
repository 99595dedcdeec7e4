"""The messages that tell the user what the checks of a fitted law have found.

A finding has a code and data. `MESSAGES` holds a function for each code, which takes the data as keyword
arguments.

In the messages, a law is a system of differential equations, and a rate is an equation's left-hand side, the
time derivative. The library is the list of possible terms, and the candidates are those that the search may
choose. A run is one experiment, and the field is the states as functions of time and space. A competitor is
another model that the data does not rule out. The parts of the data are its runs, time windows or regions of
space.
"""

from collections.abc import Callable, Mapping, Sequence
from math import log10
from typing import Any

from mfsindy.discovery.diagnose.findings import Code, Finding

_MOST_PARTS_NAMED = 12
_MORE_CANDIDATES = "Try other candidates (--term, --degree, --derivatives), or add missing states or inputs."
_ALLOW_MORE_TERMS = "End an equation with + ? to find what it lacks, or add missing states or inputs."
_MORE_DATA = "More data would decide, and `mfsindy suggest` says where."
_ANOTHER_RUN = "It takes a run from another start or with other inputs to decide."
# For a residual up to this fraction of the rate the messages say none, and from the next most of it.
_NO_RESIDUAL, _MOSTLY_RESIDUAL = 1e-3, 0.75

Names = Sequence[str]


def message(finding: Finding) -> str:
    """Return the finding in words."""
    return MESSAGES[finding.code](**finding.data)


def percent(fraction: float) -> str:
    """Return a fraction as a percentage of about two digits, and of at most 100%."""
    return f"{min(fraction, 1):.0%}" if fraction >= 0.095 else f"{100 * fraction:.2g}%"


def probability_text(probability: float) -> str:
    """Return an estimated probability as a percentage, which is never rounded to 0% or 100%."""
    if probability > 0.999:
        return "over 99.9%"
    if probability < 0.001:
        return "under 0.1%"
    return f"{probability:.1%}" if probability > 0.99 else percent(probability)


def flexible_term(code: Code, lhs: str, factor: str, variable: str, time: float = 0.0) -> str:
    """Return the words for factor · z in an equation, where z is the kind of function that the code names."""
    times = "" if factor == "1" else f"{factor} times "
    if code == Code.FUNCTION:
        return f"{times}another function of {variable} in {lhs}"
    if code == Code.DELAY:
        return f"{times}{variable} with a delay of about {time:.2g} in {lhs}"
    if code == Code.HIDDEN_STATE:
        return f"{times}an unmeasured state in {lhs}, driven by {variable}"
    return f"a drifting coefficient of {factor} in {lhs}" if times else f"an unrecorded input to {lhs}"


def _joined(names: Names) -> str:
    return " and ".join(names)


def _listed(names: Names) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _shortfall(searched: bool, what: str) -> str:
    """Return what a law fails to do, with advice. `searched` is False if the user wrote all terms."""
    if searched:
        return f"The best candidates {what}. {_MORE_CANDIDATES}"
    return f"The equations {what}. {_ALLOW_MORE_TERMS}"


def _rates_differ(differences: Sequence[tuple[str, float]]) -> str:
    """Return a clause on the parts of the data that depart from the law, each a (name, fraction of rate)."""
    ranked = sorted(differences, key=lambda part: -part[1])
    named = [f"{place} ({percent(fraction)})" for place, fraction in ranked[:_MOST_PARTS_NAMED]]
    if len(ranked) > _MOST_PARTS_NAMED:
        named.append(f"{len(ranked) - _MOST_PARTS_NAMED} more")
    return f"The rates in {', '.join(named)} differ"


def _parts_disagree(differences: Sequence[tuple[str, float]], has_parameters: bool) -> str:
    """Return the message. `has_parameters` says whether the user has named any, which may differ by run."""
    remedy = "add an input that explains the difference"
    if has_parameters:
        remedy += ", or use --per-run"
    return f"No one law fits all the data. {_rates_differ(differences)}. Fit them apart, or {remedy}."


def _missing_term(terms: Names, searched: bool) -> str:
    lack = f"to lack a term: the fit improves with {_joined(terms)}."
    if searched:
        return f"The library seems {lack} {_MORE_CANDIDATES}"
    return f"The equations seem {lack} {_ALLOW_MORE_TERMS}"


def _change(added: Names, removed: Names) -> str:
    """Return how a competitor's terms differ from the best law's."""
    if not added:
        return f"without {_joined(removed)}"
    if not removed:
        return f"with {_joined(added)} added"
    return f"with {_joined(added)} in place of {_joined(removed)}"


def _asks_for(advice: str) -> Callable[..., str]:
    """Return the message for a flexible term that beats the law. With `is_second`, another one does too."""

    def words(name: str, size: float, is_second: bool) -> str:
        if is_second:
            return f"It could instead be {name}. {advice}"
        return f"The data asks for {name}, which changes the rate by {percent(size)}. {advice}"

    return words


def _no_terms(is_time_series: bool) -> str:
    if is_time_series:
        return "The data is like a random walk: no term, delay or unmeasured state predicts its changes."
    return f"No candidate term explains how the data changes. {_MORE_CANDIDATES}"


def _explained(unexplained: float) -> str:
    if unexplained <= _NO_RESIDUAL:
        return "These terms explain the data down to its noise."
    if unexplained <= _MOSTLY_RESIDUAL:
        what = f"These terms explain all but {percent(unexplained)} of the rate of change"
    else:  # the residuals have passed the test of randomness, so the law is the drift of a stochastic system
        what = "Most of the change from one sample to the next is random. These terms give its mean"
    return f"{what}, and the error bars allow for the rest."


def _undetermined(
    feedback: tuple[str, Mapping[str, float]] | None = None,
    aliased: Mapping[str, Names] | None = None,
    **data: Any,
) -> str:
    """Return the message on an input that follows the states, on equal terms, or else on parameters."""
    if feedback:
        name, weights = feedback
        total = " + ".join(f"{weight:.4g} {x}" for x, weight in weights.items()).replace("+ -", "- ")
        return (
            f"The input {name} is {total} at every sample, up to a constant, as under feedback control. "
            f"So only the sum of their effects can be known, until a run in which {name} varies by itself."
        )
    if aliased:
        return f"On this data the law is nearly the same {_change(**aliased)}. {_ANOTHER_RUN}"
    return _undetermined_parameters(**data)


def _undetermined_parameters(
    intervals: Sequence[tuple[str, float | None, float | None]],
    determined: Sequence[tuple[str, float, float]],
    differs_by_run: bool,
) -> str:
    """Return the message on undetermined parameters, each given as (name, lower limit, upper limit).

    `determined` has the (formula, value, standard error) of each combination of them that is determined.
    """
    names, bounds = [name for name, _, _ in intervals], []
    for name, low, high in intervals:
        # A limit of zero is only the parameter's sign.
        if limits := [f"at {word} {x:.3g}" for word, x in (("least", low), ("most", high)) if x]:
            bounds.append(f"{name} is {_joined(limits)}")
    sentences = [f"The data cannot determine {_listed(names)}, so this law is one choice of many."]
    if bounds:
        sentences.append(f"With 95% confidence, {'; '.join(bounds)}.")
    if determined:
        values = _listed([f"{name} = {value:.4g} ± {error:.2g}" for name, value, error in determined])
        sentences.append(f"It does determine {values}{' in the first run' if differs_by_run else ''}.")
    sentences.append("A known value, a known start (--initial) or another measured state would decide.")
    return " ".join(sentences)


def _observed_range(ranges: Mapping[str, tuple[float, float]]) -> str:
    parts = []
    for name, (low, high) in ranges.items():
        # A narrow range far from zero needs more digits.
        digits = 3 + int(log10(max(abs(low), abs(high)) / (high - low))) if high > low else 3
        parts.append(f"{name} from {low:.{digits}g} to {high:.{digits}g}")
    return f"The law was seen for {', '.join(parts)}."


def _varying(coefficient: str | None) -> str:
    """Return the words for a law in which this coefficient, or none, varies with position."""
    return "constant coefficients" if coefficient is None else f"a varying {coefficient}"


MESSAGES: dict[Code, Callable[..., str]] = {
    Code.NO_STRUCTURE: lambda: (
        "The data has no structure that stands out from its noise, so there is no law to find."
    ),
    Code.NO_TERMS: _no_terms,
    Code.PARTS_DISAGREE: _parts_disagree,
    Code.PARTS_DIFFER: lambda differences: f"{_rates_differ(differences)} from the law.",
    Code.VARIATION_UNEXPLAINED: lambda fraction, searched: _shortfall(
        searched, f"leave {percent(fraction)} of a state's variation unexplained"
    ),
    Code.EXCESS_RESIDUALS: lambda ratio, searched: _shortfall(
        searched, f"miss the data by {ratio:.2g} times its noise"
    ),
    Code.MISSING_TERM: _missing_term,
    Code.SYSTEMATIC_RESIDUAL: lambda fraction, searched: _shortfall(
        searched, f"leave a systematic residual of {percent(fraction)} of a rate of change"
    ),
    Code.FUNCTION: _asks_for("The report draws it. Offer a term of that shape with --term."),
    Code.DRIFT: _asks_for("Record what changes as an input, or fit shorter spans of time apart."),
    Code.DELAY: _asks_for("Add a column that is shifted by that time, as an input."),
    Code.HIDDEN_STATE: _asks_for(
        "Measure it, or write its equation with --equation. For a first-order law, try --time-order 2."
    ),
    Code.NOT_CONVERGED: lambda: "The fit did not converge, so neither the terms nor the error bars are sure.",
    Code.FIELD_INTERPOLATES: lambda: (
        f"The fitted field can run through most of the samples, so they hardly test the law. {_MORE_DATA}"
    ),
    Code.COMPETITOR: lambda added, removed, probability: (
        f"The data does not rule out the law {_change(added, removed)}, whose probability is "
        f"{probability_text(probability)}. {_MORE_DATA}"
    ),
    Code.UNTESTED: lambda equations: (
        f"The test of {_listed(equations)} for a delay, a drift or an unmeasured state failed numerically."
    ),
    Code.ASSUMED_CORRELATION: lambda: (
        "The residuals may be a missing term, or noise that is correlated between neighbouring samples. If "
        "they are noise, pass --noise correlated."
    ),
    Code.NOISE_DRIVEN: lambda: (
        "Much of the variation is random, so this may be the law of a system that noise drives, or just "
        "autocorrelated noise."
    ),
    Code.VARIES_WITH_STATE_OR_TIME: lambda term: (
        f"A coefficient seems to vary with time or the state. Try the term {term}."
    ),
    Code.OTHER_COEFFICIENT_MAY_VARY: lambda chosen, other=None, term=None: (
        f"The data does not rule out {term or _varying(other)} in place of {_varying(chosen)}."
    ),
    Code.PARAMETER_AT_BOUND: lambda name: f"{name} is held at a bound, beyond which the data would take it.",
    Code.UNDETERMINED: _undetermined,
    Code.EQUIVALENT_VALUES: lambda values: (
        f"The same equations follow from {_joined([f'{name} = {x:.4g}' for name, x in values.items()])}. "
        "Bounds (--param) would choose between the two sets of values."
    ),
    Code.OTHER_MINIMUM: lambda: (
        "Other values fit as well, and are among the runners-up. Bounds (--param) would choose between them, "
        "and so would measuring another state."
    ),
    Code.EXPLAINED: _explained,
    Code.SMALL_DISCREPANCY: lambda name, size: (
        f"The data hints at {name}, but at only {percent(size)} of the rate."
    ),
    Code.NEGLIGIBLE_TERMS: lambda terms: f"The data also shows {_joined(terms)}, too small to count.",
    Code.OBSERVED_RANGE: _observed_range,
}
