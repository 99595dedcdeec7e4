"""The lines of text under a result's equations."""

from mfsindy.discovery.shares import percent
from mfsindy.results import levels
from mfsindy.results.equations import Equation
from mfsindy.results.findings import Findings, RunnerUp


def differences(result: Findings, runner_up: RunnerUp) -> str:
    """The runner-up's equations that have other terms than the result's."""
    pairs = zip(result.equations, runner_up.equations)
    return "; ".join(str(b) for a, b in pairs if [t.term for t in a.terms] != [t.term for t in b.terms])


def _shares(equation: Equation) -> str:
    known = [f"{term.term} {percent(term.share)}" for term in equation.terms if term.share is not None]
    return ", ".join(known) if len(known) > 1 else ""


def holds(result: Findings) -> str:
    return ", ".join(f"{name} {hold}" for name, hold in result._field.holds.items())


def remarks(result: Findings) -> list[str]:
    lines = []
    if result.verdict is not None:
        lines.append(f"Verdict: {result.verdict}. {result.reason}")
    if result.runners_up:
        lines.append("Runners-up, and how far behind in chi-square:")
        lines += [f"  {r.behind:7.1f}  {differences(result, r)}" for r in result.runners_up[:3]]
    if shares := [f"{e.lhs}: {text}" for e in result.equations if (text := _shares(e))]:
        lines.append("Shares of the rate: " + "; ".join(shares))
    lines.append("Noise: " + ", ".join(f"{state} ± {noise:.2g}" for state, noise in result.noise.items()))
    if result.noise_model is not None:
        lines.append(f"Noise model: {result.noise_model['text']}")
    if result._field.holds:
        lines.append(f"Inputs between their samples: {holds(result)}")
    for level in levels.described(result):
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
