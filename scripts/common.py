"""What the benchmarks share: discoveries by overrides, and their comparison with a known law."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jobs import Outcome

from mfsindy import Result, pipeline
from mfsindy.config import compose, resolve
from mfsindy.datasets import load_dataset
from mfsindy.discovery.metrics import compare
from mfsindy.model.terms.parser import parse_term
from mfsindy.systems.system import Truth


def configured(overrides: str, seed: int) -> dict[str, Any]:
    return resolve(compose([*overrides.split(), f"seed={seed}", "logger=none"]))


def simulated(overrides: str, seed: int) -> Outcome:
    config = configured(overrides, seed)
    truth = load_dataset(config["dataset"], {}, seed)[1]
    assert truth is not None
    return judged(lambda: pipeline.run(config, None), truth)


def judged(discover: Callable[[], Result], truth: Truth) -> Outcome:
    start = time.perf_counter()
    result = discover()
    seconds, variables = time.perf_counter() - start, result._variables
    true = {
        (lhs, parse_term(term, variables)): c for lhs, terms in truth.items() for term, c in terms.items()
    }
    found = {(e.lhs, parse_term(t.term, variables)): t for e in result.equations for t in e.terms}
    exact = found.keys() == true.keys()
    misses = [(abs(t.coefficient - true[k]), t.std_error, true[k]) for k, t in found.items() if exact]
    return {
        **(compare({key: t.coefficient for key, t in found.items()}, true) if true else {}),
        "exact": exact and bool(true),
        "covered": [miss < 1.96 * error for miss, error, _ in misses if error],
        "close": exact and all(miss <= max(4 * (error or 0), 1e-3 * abs(c)) for miss, error, c in misses),
        "text": str(result),
        "verdict": result.verdict,
        "seconds": seconds,
        "shared": result.fidelity[-2].get("shares") if len(result.fidelity) > 1 else None,
        "lacking": _lacking(result),
        "equations": [e.text(errors=False) for e in result.equations],
    }


def _lacking(result: Result) -> list[str]:
    """The terms that only one of the top level's law and the lowest one's has."""
    lowest = result.fidelity[0].get("equations") or []
    own = {(e["lhs"], term["term"]) for e in lowest for term in e["terms"]}
    return sorted(term for _, term in own ^ {(e.lhs, t.term) for e in result.equations for t in e.terms})


def median_error(outcomes: Sequence[Outcome]) -> float:
    """E_2 in percent."""
    return 100 * float(np.median([o["e_2"] for o in outcomes]))


def percent(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def exact_count(outcomes: Sequence[Outcome]) -> str:
    return f"{sum(o['exact'] for o in outcomes)}/{len(outcomes)}"


def error_and_count(outcomes: Sequence[Outcome]) -> str:
    return f"{percent(median_error(outcomes))} ({exact_count(outcomes)})"


def coverage(outcomes: Iterable[Outcome]) -> str:
    covered = [hit for o in outcomes for hit in o["covered"]]
    return f"{np.mean(covered):.0%}" if covered else "–"
