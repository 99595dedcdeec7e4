"""The lines of text under a result's equations."""

from collections.abc import Iterator, Mapping
from typing import Any

from mfsindy.discovery.diagnose.wording import percent
from mfsindy.model.terms.display import readable
from mfsindy.postprocess.contents import ResultContents, RunnerUp
from mfsindy.postprocess.describe import lower_levels, varying_text
from mfsindy.postprocess.law.equations import Equation, Term


def differences(result: ResultContents, runner_up: RunnerUp) -> str:
    """The runner-up's equations that have other terms than the result's, or else all of them."""
    pairs = list(
        zip(*([varying_text.compact(result, e) for e in law.equations] for law in (result, runner_up)))
    )
    others = [b for a, b in pairs if [t.term for t in a.terms] != [t.term for t in b.terms]]
    return "; ".join(map(str, others or (b for _, b in pairs)))


def behind(runner_up: RunnerUp) -> str:
    """Return its distance in chi-square, which is astronomical on data without noise."""
    return f"{runner_up.behind:.1f}" if runner_up.behind < 1e5 else f"{runner_up.behind:.1e}"


def number(value: float, error: float | None) -> str:
    return Term("1", value, error).number


def _parameter(entry: Mapping[str, Any]) -> str:
    remarks = [entry["note"], entry["spread"] and f"their spread is {entry['spread']:.2g}"]
    said = "; ".join(filter(None, remarks))
    return f"{entry['name']} = {number(entry['value'], entry['std_error'])}" + f" ({said})" * bool(said)


def outputs(result: ResultContents) -> list[str]:
    return [
        f"{y} = {readable(h)}"
        for y, h in zip(result._variables.observed, result._form.outputs if result._form else ())
    ]


def conserved(result: ResultContents) -> str:
    """Return the conserved sums, and say which of them the law only keeps as far as the data can tell."""
    inexact = result._details.get("conserved_within_errors", ())
    return "; ".join(f"{x} (to within the errors)" if x in inexact else x for x in result.conserved)


def _law(result: ResultContents) -> Iterator[str]:
    """What there is to say of it beyond its equations."""
    if observed := outputs(result):
        yield "Observed: " + "; ".join(observed)
    if shared := [entry for entry in result.parameters if entry["run"] is None]:
        yield "Parameters:"
        yield from (f"  {_parameter(entry)}" for entry in shared)
    if own := dict.fromkeys(entry["name"] for entry in result.parameters if entry["run"] is not None):
        yield f"Each run's own {', '.join(own)}: see the report, or `parameters` in the result."
    if result.reactions:
        yield "Reactions, with their rate constants:"
        yield from (
            f"  {r['reaction']}   {number(r['rate_constant'], r['std_error'])}" for r in result.reactions
        )
    yield from map(varying_text.described, result.profiles)
    if result.conserved:
        yield "Conserved: " + conserved(result)


def _shares(equation: Equation) -> str:
    known = [
        f"{readable(term.term)} {percent(term.share)}" for term in equation.terms if term.share is not None
    ]
    return ", ".join(known) if len(known) > 1 else ""


def holds(result: ResultContents) -> str:
    return ", ".join(f"{name} {hold}" for name, hold in result._field.holds.items())


def remarks(result: ResultContents) -> list[str]:
    lines = list(_law(result))
    if result.verdict is not None:
        lines.append(f"Verdict: {result.verdict}. {result.reason}")
    if result.runners_up:
        lines.append("Runners-up, and how far behind in chi-square:")
        lines += [f"  {behind(r):>7}  {differences(result, r)}" for r in result.runners_up[:3]]
    if shares := [
        f"{e.lhs}: {text}" for e in result.equations if (text := _shares(varying_text.compact(result, e)))
    ]:
        lines.append("Shares of the rate: " + "; ".join(shares))
    lines.append("Noise: " + ", ".join(f"{state} ± {noise:.2g}" for state, noise in result.noise.items()))
    if result.noise_model is not None:
        lines.append(f"Noise model: {result.noise_model['text']}")
    if result._field.holds:
        lines.append(f"Inputs between their samples: {holds(result)}")
    for level in lower_levels.described(result):
        lines.append(f"Fidelity level {level.number} ({level.values} values) {level.use}.")
        lines += [f"  {name}: {'; '.join(map(str, equations))}" for name, equations in level.laws.items()]
    if outliers := result.outliers:
        lines.append(f"Outliers left out: {len(outliers)} (listed in the result)")
    if metrics := result.metrics:
        lines.append(
            f"Against the truth: E_inf {metrics['e_inf']:.2%}, E_2 {metrics['e_2']:.2%}, TPR "
            f"{metrics['tpr']:.2f}"
        )
    return ["", *lines, *(f"Note: {note}" for note in result.notes)]
