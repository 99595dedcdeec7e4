"""From trained modules and a law to the result that users get."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from mfsindy.data.observations import Observations
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.gp.covariance import parameter_names
from mfsindy.gp.kernels import BUILT_IN, Kernel
from mfsindy.model.library import Library
from mfsindy.model.sharing import FIELD
from mfsindy.result import Result
from mfsindy.results.equations import equations_of, records_of
from mfsindy.results.field import Field, Trained
from mfsindy.results.findings import RunnerUp
from mfsindy.training.callback import Discovery
from mfsindy.training.modules import GPModule


def assemble(
    discovery: Discovery,
    observations: Observations,
    provenance: dict[str, Any],
    metrics: dict[str, float] | None,
) -> Result:
    law, library, top = discovery.law, discovery.library, discovery.modules[-1]
    lhs, terms = library.variables.lhs, library.terms
    trained = [entry for module in discovery.modules for entry in _trained(module)]
    noise_model = None if law.noise_model is None else law.noise_model.record()
    holds = law.noise_model.holds if law.noise_model else dict.fromkeys(discovery.held, "held")
    field = Field(observations, law.pieces, trained, _kernel_record(top.kernel), top.kernel, holds)
    field.reuse(
        {(m.level, state): model for m in discovery.modules for state, model in m.surrogates().items()}
    )
    errors = None if law.covariance is None else np.sqrt(law.covariance.diagonal())
    noise = [model.noise for model in top.surrogates().values()] if law.noise is None else law.noise.tolist()
    equations = equations_of(lhs, terms, law.coefficients, errors, law.shares)
    *lower, fidelity = _fidelity(observations, library, law)
    return Result(
        equations=equations,
        verdict=law.verdict,
        reason=law.reason,
        runners_up=tuple(
            RunnerUp(float(r.behind), equations_of(lhs, terms, r.coefficients)) for r in law.rivals
        ),
        covariance=law.covariance,
        method=law.method,
        noise=dict(zip(observations.states, noise)),
        noise_model=noise_model,
        fidelity=[*lower, fidelity | {"equations": records_of(equations), "verdict": law.verdict}],
        metrics=metrics,
        objective=discovery.objective,
        notes=list(law.notes),
        provenance=provenance,
        _variables=library.variables,
        _field=field,
        _details={
            "library": [str(term) for term in terms],
            "stwls": [str(equation) for equation in equations_of(lhs, terms, discovery.stwls)],
            "unexplained": law.unexplained,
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


def _fidelity(observations: Observations, library: Library, law: Law) -> list[dict[str, Any]]:
    def records(found: Coefficients | None) -> list[dict[str, Any]] | None:
        if found is None:
            return None
        errors = found.errors[found.values != 0]
        return records_of(equations_of(library.variables.lhs, library.terms, found.values, errors))

    empty = dict.fromkeys(
        ("weight", "share", "shares", "probabilities", "equations", "verdict", "difference")
    )
    levels = [{"level": i, "values": observations.count(i), **empty} for i in range(len(observations.levels))]
    for i, use in law.levels.items():
        levels[i] |= asdict(use) | {
            "weight": float(use.shares == FIELD),
            "difference": records(use.difference),
        }
        levels[i] |= {"equations": records(use.law)}
        del levels[i]["law"]
    if law.covariance is not None:
        levels[-1] |= {"weight": 1.0, "share": 1 - sum(use.share for use in law.levels.values())}
    return levels
