"""From trained modules and a law to the result that users get."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from mfsindy.data.observations import Observations
from mfsindy.data.steps import common_step
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Discovery, LevelUse
from mfsindy.gp.covariance import parameter_names
from mfsindy.gp.kernels import BUILT_IN, Kernel
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sharing import FIELD
from mfsindy.postprocess.contents import RunnerUp
from mfsindy.postprocess.denoised import Field, Trained
from mfsindy.postprocess.describe.lower_levels import difference
from mfsindy.postprocess.law.conservation import conserved
from mfsindy.postprocess.law.equations import Equation, records_of
from mfsindy.postprocess.law.expansion import Expansion
from mfsindy.postprocess.law.named import Named
from mfsindy.result import Result
from mfsindy.training.modules import GPModule


@dataclass(frozen=True)
class Study:
    """What is known before any training, and goes into the result."""

    observations: Observations
    library: Library
    held_inputs: Sequence[str]  # that the user has stated to keep their value between samples
    provenance: dict[str, Any]
    notes: Sequence[str]  # on how the input was read
    compare_with_truth: Callable[[Sequence[Equation]], dict[str, float]] | None  # for simulated data


def assemble(
    study: Study, modules: Sequence[GPModule], discovery: Discovery, stwls: FittedLaw, objective: float | None
) -> Result:
    """Return the result, in the user's names and units. `modules` are those of all levels, lowest first."""
    observations, variables = study.observations, study.library.variables
    diagnosis, estimate, expansion = discovery.diagnosis, discovery.estimate, Expansion(discovery.law)
    named, equations = Named(expansion), expansion.equations(discovery.relative_sizes)
    measured = [name for name in variables.quantities if name in observations.states]
    noise = estimate.noise.tolist() if estimate else [modules[-1].surrogates()[x].noise for x in measured]
    sums = _conserved_sums(discovery.law, expansion, equations)
    *lower, top = _fidelity(observations, discovery)
    return Result(
        equations=equations,
        verdict=_verdict(diagnosis),
        reason=diagnosis.reason if diagnosis else None,
        runners_up=tuple(
            RunnerUp(float(x.delta_score), Expansion(x.law).equations()) for x in discovery.runners_up
        ),
        covariance=expansion.covariance,
        method="joint" if diagnosis else "paper",
        noise=dict(zip(measured, noise)),
        noise_model=estimate.noise_model.record() if estimate else None,
        fidelity=[*lower, top | {"equations": records_of(equations), "verdict": _verdict(diagnosis)}],
        metrics=study.compare_with_truth(equations) if study.compare_with_truth else None,
        objective=objective,
        notes=[
            *(diagnosis.notes if diagnosis else []),
            *(estimate.notes if estimate else []),
            *discovery.notes,
            *study.notes,
        ],
        provenance=study.provenance,
        parameters=named.parameters([run.label or i for i, run in enumerate(observations.runs)]),
        conserved=list(sums),
        reactions=named.reactions,
        profiles=[curve.record() for curve in expansion.curves],
        _form=named.form,
        _step=common_step(observations) if variables.discrete else 0.0,
        _variables=variables,
        _field=_field(study, modules, discovery, expansion, named),
        _details={
            "library": [str(term) for term in study.library.terms],
            "stwls": [str(equation) for equation in Expansion(stwls).equations()],
            "unexplained": diagnosis.unexplained if diagnosis else None,
            "conserved_within_errors": [total for total, is_exact in sums.items() if not is_exact],
        },
    )


def _verdict(diagnosis: Diagnosis | None) -> str | None:
    return diagnosis.verdict.value if diagnosis else None


def _conserved_sums(law: FittedLaw, expansion: Expansion, equations: Sequence[Equation]) -> dict[str, bool]:
    """Return the sums of states that a first-order ODE conserves, and whether each holds exactly."""
    variables = law.library.variables
    if (
        len(variables.axes) > 1
        or variables.time_order > 1
        or variables.discrete
        or expansion.covariance is None
    ):
        return {}
    searched = np.count_nonzero(expansion.gradients[:, : len(law.support)], axis=1) > 0
    return conserved(variables.states, equations, expansion.covariance, expansion.gradients, searched)


def _field(
    study: Study, modules: Sequence[GPModule], discovery: Discovery, expansion: Expansion, named: Named
) -> Field:
    """Return the denoised field: the joint fit's where there is one, and the surrogates."""
    variables, estimate, kernel = study.library.variables, discovery.estimate, modules[-1].kernel
    pieces = estimate.pieces if estimate else ()
    holds = estimate.noise_model.holds if estimate else dict.fromkeys(study.held_inputs, "held")
    if (
        len(variables.axes) > 1 and named.form is None
    ):  # an operator's draws become those of each of its terms
        listed = expansion.gradients[expansion.gradients.any(1)]
        pieces = [
            p if p.coefficient_draws is None else replace(p, coefficient_draws=listed @ p.coefficient_draws)
            for p in pieces
        ]
    trained = [entry for module in modules for entry in _trained(module)]
    field = Field(
        study.observations, pieces, trained, _kernel_record(kernel), kernel, holds, variables.quantities
    )
    field.reuse({(m.level, state): model for m in modules for state, model in m.surrogates().items()})
    return field


def _kernel_record(kernel: Kernel) -> Mapping[str, Any]:
    if type(kernel) in BUILT_IN.values() and is_dataclass(kernel):
        return {"name": type(kernel).__name__, "settings": asdict(kernel)}
    return {"name": f"{type(kernel).__module__}.{type(kernel).__qualname__}", "settings": {}}


def _trained(module: GPModule) -> Iterator[Trained]:
    for state, model in module.surrogates().items():
        descent, outliers = module.winner(state), []
        for run, found in module.outliers.get(state, {}).items():
            samples = module.samples[state][run]
            assert samples is not None
            outliers += [
                {
                    "run": run,
                    "index": i,
                    "coordinates": samples.coords[i].tolist(),
                    "value": float(samples.values[i]),
                    "expected": v,
                }
                for i, v in zip(*found)
            ]
        names = parameter_names(module.axes, multi_fidelity=descent.multi_fidelity, slow=descent.slow)
        values = dict(zip(names, np.exp(descent.best).tolist()))
        yield Trained(
            module.level,
            state,
            values,
            model.shift,
            model.scale,
            descent.multi_fidelity,
            model.solver,
            descent.losses,
            outliers,
            descent.log_offset,
        )


def _fidelity(observations: Observations, discovery: Discovery) -> list[dict[str, Any]]:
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
    own, upper = (law and Expansion(law).equations() for law in (use.law, use.upper_law))
    return {
        "weight": float(use.shared == FIELD),
        "share": use.information_fraction,
        "shares": use.shared,
        "probabilities": use.probabilities,
        "equations": own and records_of(own),
        "verdict": _verdict(use.diagnosis),
        "difference": own and upper and records_of(list(map(difference, upper, own))),
        "untried": use.untried,
        "scale": use.scale,
        "offset": use.offset,
    }
