"""From trained modules and a law to the result that users get."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, is_dataclass, replace
from typing import Any

import numpy as np

from mfsindy.data.observations import Observations
from mfsindy.data.steps import common_step
from mfsindy.discovery.law import Law
from mfsindy.gp.covariance import parameter_names
from mfsindy.gp.kernels import BUILT_IN, Kernel
from mfsindy.model.measurement.sharing import FIELD
from mfsindy.postprocess.contents import RunnerUp
from mfsindy.postprocess.denoised import Field, Trained
from mfsindy.postprocess.describe.lower_levels import difference
from mfsindy.postprocess.law.conservation import conserved
from mfsindy.postprocess.law.equations import Equation, records_of
from mfsindy.postprocess.law.expansion import Expansion
from mfsindy.postprocess.law.named import Named
from mfsindy.result import Result
from mfsindy.training.callback import Discovery
from mfsindy.training.modules import GPModule


def assemble(
    discovery: Discovery,
    observations: Observations,
    provenance: dict[str, Any],
    compared: Callable[[Sequence[Equation]], dict[str, float]] | None,
) -> Result:
    """`compared` scores the equations against a simulator's."""
    law, library, top = discovery.law, discovery.library, discovery.modules[-1]
    variables, expansion = library.variables, Expansion(law.coefficients)
    trained = [entry for module in discovery.modules for entry in _trained(module)]
    noise_model = None if law.noise_model is None else law.noise_model.record()
    holds = law.noise_model.holds if law.noise_model else dict.fromkeys(discovery.held, "held")
    named, pieces = Named(expansion), law.pieces
    if library.variables.axes[1:] and named.form is None:  # an operator's step is that of each of its terms
        listed = expansion.gradients[expansion.gradients.any(1)]
        pieces = [p if p.steps is None else replace(p, steps=listed @ p.steps) for p in pieces]
    field = Field(
        observations, pieces, trained, _kernel_record(top.kernel), top.kernel, holds, variables.quantities
    )
    field.reuse(
        {(m.level, state): model for m in discovery.modules for state, model in m.surrogates().items()}
    )
    measured = [name for name in variables.quantities if name in observations.states]
    noise = [top.surrogates()[name].noise for name in measured] if law.noise is None else law.noise.tolist()
    equations, covariance = expansion.equations(law.shares), expansion.covariance
    is_series = len(variables.axes) == 1 and variables.time_order == 1 and not variables.discrete
    sums = {}
    if is_series and covariance is not None:
        searched = np.count_nonzero(expansion.gradients[:, : len(law.coefficients.support)], axis=1) > 0
        sums = conserved(variables.states, equations, covariance, expansion.gradients, searched)
    *lower, fidelity = _fidelity(observations, law)
    return Result(
        equations=equations,
        verdict=law.verdict,
        reason=law.reason,
        runners_up=tuple(
            RunnerUp(float(r.behind), Expansion(r.coefficients).equations()) for r in law.rivals
        ),
        covariance=covariance,
        method=law.method,
        noise=dict(zip(measured, noise)),
        noise_model=noise_model,
        fidelity=[*lower, fidelity | {"equations": records_of(equations), "verdict": law.verdict}],
        metrics=compared(equations) if compared else None,
        objective=discovery.objective,
        notes=list(law.notes),
        provenance=provenance,
        parameters=named.parameters([run.label or i for i, run in enumerate(observations.runs)]),
        conserved=list(sums),
        reactions=named.reactions,
        profiles=[curve.record() for curve in expansion.curves],
        _form=named.form,
        _step=common_step(observations) if variables.discrete else 0.0,
        _variables=variables,
        _field=field,
        _details={
            "library": [str(term) for term in library.terms],
            "stwls": [str(equation) for equation in Expansion(discovery.stwls).equations()],
            "unexplained": law.unexplained,
            "conserved_within_errors": [total for total, is_exact in sums.items() if not is_exact],
        },
    )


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


def _fidelity(observations: Observations, law: Law) -> list[dict[str, Any]]:
    empty = dict.fromkeys(
        ("weight", "share", "shares", "probabilities", "equations", "verdict", "difference", "untried")
    )
    levels = [{"level": i, "values": observations.count(i), **empty} for i in range(len(observations.levels))]
    for i, use in law.levels.items():
        own, upper = (found and Expansion(found).equations() for found in (use.law, use.upper))
        levels[i] |= {key: value for key, value in vars(use).items() if key not in ("law", "upper")} | {
            "weight": float(use.shares == FIELD),
            "equations": own and records_of(own),
            "difference": own and upper and records_of(list(map(difference, upper, own))),
        }
    if law.coefficients.covariance is not None:
        levels[-1] |= {"weight": 1.0, "share": 1 - sum(use.share for use in law.levels.values())}
    return levels
