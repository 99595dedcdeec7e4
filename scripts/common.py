"""What the benchmarks share: resumable parallel jobs, discoveries by overrides, and Markdown tables."""

import json
import multiprocessing
import os
import sys
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy import Result, pipeline
from mfsindy.config import compose, resolve
from mfsindy.datasets import load_dataset
from mfsindy.discovery.metrics import compare
from mfsindy.model.terms.parser import parse_term
from mfsindy.systems.system import Truth

FIRST_SEED = 3000  # no default was chosen on seeds from here up
Outcome = dict[str, Any]
Job = tuple[Any, ...]
"""A function, and arguments that JSON can hold."""


def arguments(description: str | None, *, seeds: int) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path("benchmarks"),
        help="finished jobs; delete it after changing the code",
    )
    return parser


def seeds(count: int, first: int = FIRST_SEED) -> range:
    return range(first, first + count)


def run_all(groups: Mapping[Any, Sequence[Job]], cache: Path, workers: int) -> dict[Any, list[Outcome]]:
    """The outcomes of each group's jobs. Each is appended to a file as it ends, and never run twice."""

    def key(job: Job) -> str:
        return json.dumps([job[0].__name__, *job[1:]])

    path = cache / "jobs.jsonl"
    cache.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    done = dict(json.loads(line) for line in lines if line.endswith("}]"))  # a kill can cut the last line
    pending = {key(job): job for jobs in groups.values() for job in jobs if key(job) not in done}
    os.environ["OMP_NUM_THREADS"] = "1"  # the workers fill the cores
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool, path.open("a") as file:
        futures = {pool.submit(*job): name for name, job in pending.items()}
        for number, future in enumerate(as_completed(futures), 1):
            if future.exception() is not None:  # or the pool would first run every other job for nothing
                pool.shutdown(cancel_futures=True)
            done[futures[future]] = future.result()
            print("\n" + json.dumps([futures[future], future.result()]), end="", file=file, flush=True)
            print(f"\r{number}/{len(pending)} jobs", end="\n" * (number == len(pending)), file=sys.stderr)
    return {name: [done[key(job)] for job in jobs] for name, jobs in groups.items()}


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


def met(condition: object) -> str:
    return "yes" if condition else "**no**"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
