"""Builds the `Result` that users get, from the law that was discovered and the trained surrogates.

The surrogates are the Gaussian processes of the states. A record is a plain dict that goes into result.json,
so its keys are fixed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from mfsindy.data.observations import Observations
from mfsindy.data.steps import common_step
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.discovery.diagnose.wording import message
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Discovery, Discrepancy, LevelUse
from mfsindy.gp.covariance import parameter_names
from mfsindy.gp.kernels import BUILT_IN, Kernel
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sharing import FIELD
from mfsindy.postprocess.contents import RunnerUpEquations
from mfsindy.postprocess.denoised import DenoisedField, TrainedSurrogate
from mfsindy.postprocess.describe.lower_levels import equation_difference
from mfsindy.postprocess.law.conservation import conserved_sums
from mfsindy.postprocess.law.equations import Equation, records_of
from mfsindy.postprocess.law.expansion import Expansion
from mfsindy.postprocess.law.named import NamedLaw
from mfsindy.postprocess.law.other_laws import OtherLaws
from mfsindy.result import Result
from mfsindy.training.modules import GPModule

_LEAST_LISTED_PROBABILITY = 0.01  # of a term that the law lacks


@dataclass(frozen=True)
class DiscoveryContext:
    """What is known before any training, and goes into the result."""

    observations: Observations
    library: Library
    held_inputs: Sequence[str]  # that the user has stated to keep their value between samples
    provenance: dict[str, Any]
    notes: Sequence[str]  # on how the input was read
    compare_with_truth: Callable[[Sequence[Equation]], dict[str, float]] | None  # for simulated data


def assemble(
    context: DiscoveryContext,
    modules: Sequence[GPModule],
    discovery: Discovery,
    stwls: FittedLaw,
    objective: float | None,
) -> Result:
    """Return the result, in the user's names and units.

    `modules` are those of all fidelity levels, lowest first. `stwls` is the law that sparse regression chose
    before the joint fit, and `objective` is what a sweep minimises.
    """
    observations, variables = context.observations, context.library.variables
    diagnosis, estimate = discovery.diagnosis, discovery.estimate
    expansion = Expansion(discovery.law)
    named = NamedLaw(expansion, discovery.profiles)
    probabilities = discovery.term_probabilities if diagnosis else None
    equations = expansion.equations(discovery.relative_sizes, probabilities)
    run_labels = [run.label or i for i, run in enumerate(observations.runs)]
    measured = [name for name in variables.quantities if name in observations.states]
    noise = estimate.noise.tolist() if estimate else [modules[-1].surrogates()[x].noise for x in measured]
    sums = _conserved_sums(discovery.law, expansion, equations)
    *lower, top = _fidelity_records(observations, discovery)
    return Result(
        equations=equations,
        verdict=_verdict(diagnosis),
        reason=diagnosis.reason if diagnosis else None,
        runners_up=tuple(
            RunnerUpEquations(
                float(other.delta_score),
                Expansion(other.law).equations(None, probabilities),
                float(other.probability),
            )
            for other in discovery.runners_up
        ),
        covariance=expansion.covariance,
        method="joint" if diagnosis else "paper",
        noise=dict(zip(measured, noise)),
        noise_model=estimate.noise_model.record() if estimate else None,
        fidelity=[*lower, top | {"equations": records_of(equations), "verdict": _verdict(diagnosis)}],
        metrics=context.compare_with_truth(equations) if context.compare_with_truth else None,
        objective=objective,
        notes=[
            *(diagnosis.notes if diagnosis else []),
            *(estimate.notes if estimate else []),
            *discovery.notes,
            *context.notes,
        ],
        provenance=context.provenance,
        parameters=named.parameters(run_labels),
        conserved=list(sums),
        reactions=named.reactions,
        profiles=[curve.record() for curve in expansion.curves],
        probability=discovery.probability,
        findings=[
            {"code": finding.code.value, "severity": finding.severity.value, "text": message(finding)}
            for finding in (diagnosis.findings if diagnosis else ())
        ],
        other_terms=_other_terms(discovery),
        parameter_profiles=named.parameter_profiles(run_labels),
        discrepancies=[_discrepancy_record(x, variables.lhs) for x in discovery.discrepancies],
        _discrepancy_points=tuple(np.array([*x.points.values(), x.change]) for x in discovery.discrepancies),
        _other_laws=OtherLaws.sampled(
            discovery.other_laws, np.random.default_rng(context.provenance["seed"])
        ),
        _form=named.form,
        _step=common_step(observations) if variables.discrete else 0.0,
        _variables=variables,
        _field=_field(context, modules, discovery, expansion, named),
        _details={
            "library": [str(term) for term in context.library.terms],
            "stwls": [str(equation) for equation in Expansion(stwls).equations()],
            "unexplained": diagnosis.unexplained if diagnosis else None,
            "conserved_within_errors": [total for total, is_exact in sums.items() if not is_exact],
        },
    )


def _verdict(diagnosis: Diagnosis | None) -> str | None:
    """Return the verdict's name, or None if there was no joint fit to diagnose."""
    return diagnosis.verdict.value if diagnosis else None


def _other_terms(discovery: Discovery) -> list[dict[str, Any]]:
    """Return the records of the likely terms that the law lacks, the likeliest first."""
    library = discovery.law.library
    own = library.named_terms(np.flatnonzero(discovery.law.coefficients).tolist())
    ranked = sorted(discovery.term_probabilities.items(), key=lambda item: (-item[1], item[0]))
    return [
        {"lhs": library.variables.lhs[equation], "term": name, "probability": float(probability)}
        for (equation, name), probability in ranked
        if probability >= _LEAST_LISTED_PROBABILITY and (equation, name) not in own
    ]


def _discrepancy_record(discrepancy: Discrepancy, lhs: Sequence[str]) -> dict[str, Any]:
    """Return an entry of `Result.discrepancies`."""
    return {
        "lhs": lhs[discrepancy.equation],
        "code": discrepancy.code.value,
        "text": discrepancy.name,
        "variable": discrepancy.variable,
        "probability": discrepancy.probability,
        "size": float(np.sqrt(np.mean(discrepancy.change**2))),
        "against": list(discrepancy.points),
    }


def _conserved_sums(law: FittedLaw, expansion: Expansion, equations: Sequence[Equation]) -> dict[str, bool]:
    """Return the sums of states that a first-order ODE conserves, and whether each holds exactly."""
    variables = law.library.variables
    is_first_order_ode = len(variables.axes) == 1 and variables.time_order <= 1 and not variables.discrete
    if not is_first_order_ode or expansion.covariance is None:
        return {}
    # Whether the search chose each printed term, as opposed to the user writing it.
    searched = np.count_nonzero(expansion.gradients[:, : len(law.support)], axis=1) > 0
    return conserved_sums(variables.states, equations, expansion.covariance, expansion.gradients, searched)


def _field(
    context: DiscoveryContext,
    modules: Sequence[GPModule],
    discovery: Discovery,
    expansion: Expansion,
    named: NamedLaw,
) -> DenoisedField:
    """Return the denoised field: the joint fit's where there is one, and the surrogates."""
    variables, estimate = context.library.variables, discovery.estimate
    kernel = modules[-1].kernel
    pieces = estimate.pieces if estimate else ()
    holds = estimate.noise_model.input_holds if estimate else dict.fromkeys(context.held_inputs, "held")
    if len(variables.axes) > 1 and named.form is None:
        # One fitted coefficient of an operator, such as a Laplacian, is printed as several terms. So turn the
        # posterior draws of the fitted coefficients into draws of the printed ones.
        jacobian = expansion.gradients[expansion.gradients.any(1)]
        pieces = [
            p if p.coefficient_draws is None else replace(p, coefficient_draws=jacobian @ p.coefficient_draws)
            for p in pieces
        ]
    trained = [entry for module in modules for entry in _surrogate_records(module)]
    field = DenoisedField(
        context.observations, pieces, trained, _kernel_record(kernel), kernel, holds, variables.quantities
    )
    field.reuse({(m.level, state): model for m in modules for state, model in m.surrogates().items()})
    return field


def _kernel_record(kernel: Kernel) -> Mapping[str, Any]:
    """Return a built-in kernel's name and settings, or the full name of a user's class."""
    if type(kernel) in BUILT_IN.values() and is_dataclass(kernel):
        return {"name": type(kernel).__name__, "settings": asdict(kernel)}
    return {"name": f"{type(kernel).__module__}.{type(kernel).__qualname__}", "settings": {}}


def _surrogate_records(module: GPModule) -> Iterator[TrainedSurrogate]:
    """Yield for each state what it takes to build its surrogate again."""
    for state, surrogate in module.surrogates().items():
        descent = module.best_descent(state)
        names = parameter_names(module.axes, multi_fidelity=descent.multi_fidelity, slow_noise=descent.slow)
        yield TrainedSurrogate(
            module.level,
            state,
            dict(zip(names, np.exp(descent.best).tolist())),
            surrogate.shift,
            surrogate.scale,
            descent.multi_fidelity,
            surrogate.solver,
            descent.losses,
            list(_outlier_records(module, state)),
            descent.log_offset,
        )


def _outlier_records(module: GPModule, state: str) -> Iterator[dict[str, Any]]:
    """Yield each outlier's place and value, with the surrogate's value that replaced it."""
    for run, (indices, replacements) in module.outliers.get(state, {}).items():
        samples = module.samples[state][run]
        assert samples is not None
        for index, expected in zip(indices, replacements):
            yield {
                "run": run,
                "index": index,
                "coordinates": samples.coords[index].tolist(),
                "value": float(samples.values[index]),
                "expected": expected,
            }


def _fidelity_records(observations: Observations, discovery: Discovery) -> list[dict[str, Any]]:
    """Return the records of `Result.fidelity`, lowest level first."""
    empty = dict.fromkeys(
        ("weight", "share", "shares", "probabilities", "equations", "verdict", "difference", "untried")
    )
    levels = [{"level": i, "values": observations.count(i), **empty} for i in range(len(observations.levels))]
    for i, use in discovery.levels.items():
        levels[i] |= _use_record(use)
    if discovery.law.covariance is not None:
        from_below = sum(use.information_fraction for use in discovery.levels.values())
        levels[-1] |= {"weight": 1.0, "share": 1 - from_below}
    return levels


def _use_record(use: LevelUse) -> dict[str, Any]:
    """Return the record of how a lower level was used, and of how its law differs from the next one's."""
    records = differences = None
    if use.law is not None:
        equations = Expansion(use.law).equations()
        records = records_of(equations)
        if use.upper_law is not None:
            upper_equations = Expansion(use.upper_law).equations()
            differences = records_of(list(map(equation_difference, upper_equations, equations)))
    return {
        "weight": 1.0 if use.shared == FIELD else 0.0,
        "share": use.information_fraction,
        "shares": use.shared,
        "probabilities": use.probabilities,
        "equations": records,
        "verdict": _verdict(use.diagnosis),
        "difference": differences,
        "untried": use.untried,
        "scale": use.scale,
        "offset": use.offset,
    }
