"""Resumable parallel jobs and Markdown tables for the benchmarks. Nothing here imports mfsindy."""

import json
import multiprocessing
import os
import sys
from argparse import ArgumentParser
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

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


def met(condition: object) -> str:
    return "yes" if condition else "**no**"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
