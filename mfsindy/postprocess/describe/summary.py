"""The lines of text that are printed under a result's equations. The report reuses some of them."""

from collections.abc import Iterator, Mapping
from typing import Any

from mfsindy.discovery.diagnose.findings import Verdict
from mfsindy.discovery.diagnose.wording import percent, probability_text
from mfsindy.model.terms.display import readable
from mfsindy.postprocess.contents import ResultContents, RunnerUpEquations
from mfsindy.postprocess.describe import varying_text
from mfsindy.postprocess.describe.lower_levels import describe_levels
from mfsindy.postprocess.law.equations import Equation, format_estimate, format_rounded

_RUNNERS_UP_SHOWN = 3
_LOPSIDED_RATIO = 1.5  # of an interval's two sides, from which a standard error misleads


def summary_lines(result: ResultContents) -> list[str]:
    """Return all lines under the equations, starting with an empty one."""
    lines = ["", *_law_lines(result), *_verdict_lines(result), *_data_lines(result)]
    if metrics := result.metrics:
        errors = f"E_inf {metrics['e_inf']:.2%}, E_2 {metrics['e_2']:.2%}"
        lines.append(f"Against the truth: {errors}, TPR {metrics['tpr']:.2f}")
    return [*lines, *(f"Note: {note}" for note in result.notes)]


def differing_equations(result: ResultContents, runner_up: RunnerUpEquations) -> str:
    """Return the runner-up's equations that have other terms than the result's, or else all of them."""
    best = [varying_text.abbreviated(result, equation) for equation in result.equations]
    others = [varying_text.abbreviated(result, equation) for equation in runner_up.equations]
    differing = [b for a, b in zip(best, others) if [t.term for t in a.terms] != [t.term for t in b.terms]]
    return "; ".join(map(str, differing or others))


def law_probability_text(result: ResultContents) -> str:
    """Return a sentence with the law's probability, or nothing if there is none or the law does not fit."""
    if result.probability is None or result.verdict == Verdict.POOR_FIT:
        return ""
    return f"The law's probability is {probability_text(result.probability)}."


def standing_text(runner_up: RunnerUpEquations) -> str:
    """Return its probability, or in a format without one how far its score lies behind the best law's."""
    if runner_up.probability is not None:
        return probability_text(runner_up.probability)
    return f"{runner_up.behind:.1f}" if runner_up.behind < 1e5 else f"{runner_up.behind:.1e}"


def interval_text(entry: Mapping[str, Any]) -> str:
    """Return the interval of an entry of `Result.parameters`, or nothing if it has no end."""
    ends = [end for end in entry.get("interval", ()) if end is not None]
    if not ends:
        return ""
    # Each end has two digits of its distance from the estimate, or of itself if it is far nearer to zero.
    texts = [format_rounded(end, min(abs(end - entry["value"]), abs(end))) for end in ends]
    if len(ends) == 2:
        return " to ".join(texts)
    return f"{texts[0]} or {'less' if entry['interval'][0] is None else 'more'}"


def conserved_text(result: ResultContents) -> str:
    """Return the conserved sums, and say which of them the law only keeps as far as the data can tell."""
    inexact = result._details.get("conserved_within_errors", ())
    return "; ".join(f"{x} (to within the errors)" if x in inexact else x for x in result.conserved)


def holds_text(result: ResultContents) -> str:
    """Return what each input is taken to do between its samples."""
    return ", ".join(f"{name} {hold}" for name, hold in result._field.holds.items())


def _law_lines(result: ResultContents) -> Iterator[str]:
    """Yield what there is to say about the law beyond its equations."""
    outputs = result._form.outputs if result._form else []
    observed = [f"{name} = {readable(output)}" for name, output in zip(result._variables.observed, outputs)]
    if observed:
        yield "Observed: " + "; ".join(observed)
    shared = [entry for entry in result.parameters if entry["run"] is None]
    if shared:
        yield "Parameters:"
        yield from (f"  {_parameter_text(entry)}" for entry in shared)
    per_run = dict.fromkeys(entry["name"] for entry in result.parameters if entry["run"] is not None)
    if per_run:
        yield f"Each run's own {', '.join(per_run)}: see the report, or `parameters` in the result."
    if result.reactions:
        yield "Reactions, with their rate constants:"
        for entry in result.reactions:
            yield f"  {entry['reaction']}   {format_estimate(entry['rate_constant'], entry['std_error'])}"
    yield from map(varying_text.describe_range, result.profiles)
    if result.conserved:
        yield "Conserved: " + conserved_text(result)


def _verdict_lines(result: ResultContents) -> Iterator[str]:
    """Yield the verdict, the closest runners-up, and the relative sizes of the terms."""
    if result.verdict is not None:
        yield " ".join(
            filter(None, [f"Verdict: {result.verdict}.", law_probability_text(result), result.reason])
        )
    runners_up = result.runners_up[:_RUNNERS_UP_SHOWN]
    if runners_up and result.probability is None:
        yield "Runners-up, and how far behind in chi-square:"
    elif runners_up and result.verdict != Verdict.POOR_FIT:
        yield "Runners-up, with their probabilities:"
    else:
        runners_up = ()
    yield from (f"  {standing_text(x):>10}  {differing_equations(result, x)}" for x in runners_up)
    sizes = []
    for equation in result.equations:
        if text := _relative_sizes_text(varying_text.abbreviated(result, equation)):
            sizes.append(f"{equation.lhs}: {text}")
    if sizes:
        yield "Shares of the rate: " + "; ".join(sizes)


def _data_lines(result: ResultContents) -> Iterator[str]:
    """Yield the lines on noise, inputs, lower fidelity levels and outliers."""
    yield "Noise: " + ", ".join(f"{state} ± {noise:.2g}" for state, noise in result.noise.items())
    if result.noise_model is not None:
        yield f"Noise model: {result.noise_model['text']}"
    if result._field.holds:
        yield f"Inputs between their samples: {holds_text(result)}"
    for level in describe_levels(result):
        yield f"Fidelity level {level.number} ({level.value_count} values) {level.use}."
        for caption, equations in level.laws_by_caption.items():
            yield f"  {caption}: {'; '.join(map(str, equations))}"
    if outliers := result.outliers:
        yield f"Outliers left out: {len(outliers)} (listed in the result)"


def _parameter_text(entry: Mapping[str, Any]) -> str:
    """Return an entry of `Result.parameters` as one line."""
    text = f"{entry['name']} = {format_estimate(entry['value'], entry['std_error'])}"
    remarks = []
    if (interval := interval_text(entry)) and _is_open_or_lopsided(entry["value"], *entry["interval"]):
        remarks.append(f"95% interval {interval}")
    if entry["note"]:
        remarks.append(entry["note"])
    if entry["spread"]:
        remarks.append(f"their spread is {entry['spread']:.2g}")
    return f"{text} ({'; '.join(remarks)})" if remarks else text


def _is_open_or_lopsided(value: float, low: float | None, high: float | None) -> bool:
    if low is None or high is None:
        return True
    return max(value - low, high - value) > _LOPSIDED_RATIO * min(value - low, high - value)


def _relative_sizes_text(equation: Equation) -> str:
    """Return each term with its relative size, or nothing if there are not several to compare."""
    sizes = [f"{readable(t.term)} {percent(t.share)}" for t in equation.terms if t.share is not None]
    return ", ".join(sizes) if len(sizes) > 1 else ""
