"""Accuracy, interval coverage and verdicts, from high-fidelity data alone.

The tables of measured and chaotic systems need --data, a folder of the files that docs/benchmarks.md lists.
"""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import cases
import numpy as np
import release
from common import coverage, exact_count, judged, median_error, percent, simulated
from jobs import Job, Outcome, arguments, met, run_all, seeds, table
from measured import EXPERIMENTS, measured

import mfsindy

BURGERS, KDV, LORENZ = "experiment=burgers", "experiment=kdv", "experiment=lorenz"
# Name, overrides, noise, and two targets: median E_2 in percent, and the share with exact terms.
CASES = [
    ("Burgers 41×65", BURGERS, 0.02, 0.2, 0.95),
    ("Burgers 41×65", BURGERS, 0.1, 1.0, 0.95),
    ("Burgers 41×65", BURGERS, 0.2, 2.0, 0.95),
    ("Burgers 41×65", BURGERS, 0.3, 3.0, 0.85),
    ("Burgers 41×17", f"{BURGERS} dataset.shape=[41,17]", 0.1, 2.0, 0.9),
    ("KdV 41×81", KDV, 0.03, 0.12, 0.95),
    ("KdV 41×81", KDV, 0.1, 0.3, 0.95),
    ("KdV 41×81", KDV, 0.3, 0.8, 0.95),
    ("Lorenz, 10,001", LORENZ, 0.05, 0.23, 0.95),
    ("Lorenz, 10,001", LORENZ, 0.1, 0.45, 0.95),
    ("Lorenz, 10,001", LORENZ, 0.5, 2.3, 0.85),
    ("Lorenz, 501 to t = 5", f"{LORENZ} dataset.shape=[501] dataset.system.duration=5", 0.2, None, 0.6),
]
# Median E_2 in percent on `predators` of an extended Kalman filter that was given the true terms.
FILTER_ERRORS = {"white": 0.28, "filtered": 0.31, "smooth": 0.75, "drift": 0.45, "process": 1.45}


def _discovered(case: cases.Case) -> Outcome:
    return judged(lambda: mfsindy.discover(case.data, **case.options), case.truth)


def noisy(system: str, kind: str, seed: int) -> Outcome:
    return _discovered(cases.noisy(cases.SYSTEMS[system], kind, np.random.default_rng(seed)))


def named(name: str, seed: int) -> Outcome:
    return _discovered((cases.AWKWARD | cases.LAWLESS)[name](np.random.default_rng(seed)))


def scarce(name: str, samples: int, noise: float, seed: int) -> Outcome:
    system, rng = cases.SHORT_RUNS[name], np.random.default_rng([seed, samples, *name.encode()])
    end = system.times[-1]
    system = replace(system, times=np.linspace(rng.uniform(0, end / 4), end, samples))
    return _discovered(system.case(cases.with_white(system.path(), noise, rng)))


def chaotic(path: str, name: str, noise: float, seed: int) -> Outcome:
    system, rng = cases.chaotic_systems(Path(path))[name], np.random.default_rng([seed, *name.encode()])
    return _discovered(system.case(cases.with_white(system.path(), noise, rng)))


def _run(groups: Mapping[Any, Sequence[Job]], options: Namespace) -> dict[Any, list[Outcome]]:
    return run_all(groups, options.cache, options.workers)


def _seeds(options: Namespace, full: int) -> range:
    return seeds(options.seeds or (1 if options.quick else full), options.first_seed)


def _supported(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return [o for o in outcomes if o["verdict"] == "supported"]


def _flat(results: Mapping[Any, list[Outcome]]) -> list[Outcome]:
    return [o for outcomes in results.values() for o in outcomes]


def white_table(options: Namespace) -> list[Outcome]:
    jobs = {
        case: [(simulated, f"{case[1]} dataset.noise={case[2]}", seed) for seed in _seeds(options, 20)]
        for case in CASES
    }
    results, rows = _run(jobs, options), []
    for (name, _, noise, most, least), outcomes in results.items():
        error, exact = median_error(outcomes), sum(o["exact"] for o in outcomes) / len(outcomes)
        figures = [percent(error), exact_count(outcomes), coverage(outcomes), len(_supported(outcomes))]
        target = f"{most or '–'}, {least:.0%}"
        rows.append(
            [name, f"{noise:.0%}", *figures, target, met(error <= (most or error) and exact >= least)]
        )
    header = ["Case", "Noise", "Median E₂ (%)", "Exact terms", "Coverage", "`supported`", "Target E₂, exact"]
    table([*header, "Met"], rows)
    return _flat(results)


def noise_table(options: Namespace) -> list[Outcome]:
    jobs = {
        (kind, system): [(noisy, system, kind, seed) for seed in _seeds(options, 10)]
        for kind in cases.NOISES
        for system in cases.SYSTEMS
    }
    results, rows = _run(jobs, options), []
    for kind in cases.NOISES:
        outcomes = [o for system in cases.SYSTEMS for o in results[kind, system]]
        good, error = sum(o["exact"] for o in _supported(outcomes)), median_error(results[kind, "predators"])
        covered = np.mean([hit for o in outcomes for hit in o["covered"]] or 0)
        reached = good >= 0.9 * len(outcomes) and covered >= 0.88
        reached &= error <= 1.5 * FILTER_ERRORS.get(kind, error)
        figures = [exact_count(outcomes), good, coverage(outcomes), percent(error)]
        rows.append([kind, *figures, FILTER_ERRORS.get(kind, "–"), met(reached)])
    header = ["Noise", "Exact terms", "Exact and `supported`", "Coverage", "Median E₂ on `predators` (%)"]
    table([*header, "A filter given the terms", "Met"], rows)
    return _flat(results)


def awkward_table(options: Namespace) -> list[Outcome]:
    results = _run({n: [(named, n, s) for s in _seeds(options, 10)] for n in cases.AWKWARD}, options)
    rows = []
    for name, outcomes in results.items():
        close = sum(o["close"] for o in outcomes)
        figures = [exact_count(outcomes), close, len(_supported(outcomes))]
        rows.append([f"`{name}`", *figures, met(close >= 0.9 * len(outcomes))])
    table(["Case", "Exact terms", "Within four errors, or 0.1%", "`supported`", "Met"], rows)
    return _flat(results)


def lawless_table(options: Namespace) -> list[Outcome]:
    results = _run({n: [(named, n, s) for s in _seeds(options, 10)] for n in cases.LAWLESS}, options)
    verdicts = ("supported", "ambiguous", "poor_fit")
    rows = (
        [f"`{name}`", *(sum(o["verdict"] == v for o in outcomes) for v in verdicts)]
        for name, outcomes in results.items()
    )
    table(["Data without a law in the library", *(f"`{verdict}`" for verdict in verdicts)], rows)
    return _flat(results)


def scarce_table(options: Namespace) -> list[Outcome]:
    jobs = {
        size: [(scarce, name, *size, seed) for name in cases.SHORT_RUNS for seed in _seeds(options, 5)]
        for size in ((10, 0.03), (16, 0.08), (24, 0.1), (80, 0.2))
    }
    results = _run(jobs, options)
    rows = (
        [
            samples,
            f"{noise:.0%}",
            exact_count(outcomes),
            exact_count(_supported(outcomes)),
            coverage(outcomes),
        ]
        for (samples, noise), outcomes in results.items()
    )
    table(["Samples", "Noise", "Exact terms", "Exact, of `supported`", "Coverage"], rows)
    return _flat(results)


def chaos_table(options: Namespace) -> list[Outcome]:
    path = options.data / "dysts_half.json"
    names = list(cases.chaotic_systems(path))[:: 4 if options.quick else 1]
    jobs = {
        (noise, seed): [(chaotic, str(path), name, noise, seed) for name in names]
        for noise in (0.05, 0.2)
        for seed in _seeds(options, 3)
    }
    results, rows = _run(jobs, options), []
    for (noise, seed), outcomes in results.items():
        missed = ", ".join(name for name, o in zip(names, outcomes) if not o["exact"])
        figures = [exact_count(outcomes), exact_count(_supported(outcomes)), coverage(outcomes)]
        rows.append([f"{noise:.0%}", seed, *figures, missed])
    table(["Noise", "Seed", "Exact terms", "Exact, of `supported`", "Coverage", "Missed"], rows)
    return _flat(results)


def measured_table(options: Namespace) -> list[Outcome]:
    results = _run({name: [(measured, str(options.data), name)] for name in EXPERIMENTS}, options)
    rows = (
        [
            name,
            "<br>".join(f"`{equation}`" for equation in o["equations"]),
            f"`{o['verdict']}`",
            f"{o['off']:.1%} ({EXPERIMENTS[name].tolerance:.0%})" if EXPERIMENTS[name].reference else "–",
            len(o["others"]),
            met(o["met"]),
        ]
        for name, (o,) in results.items()
    )
    table(["Data", "Found", "Verdict", "Furthest from the reference (limit)", "Other terms", "Met"], rows)
    return []


def speed_table(options: Namespace) -> list[Outcome]:
    rng = np.random.default_rng(options.first_seed)
    short = replace(cases.SYSTEMS["oscillator"], times=np.linspace(0, 12, 300))
    inputs: dict[str, Any] = {"oscillator, 300": cases.noisy(short, "white", rng).data}
    inputs |= {f"{name}, 900": cases.noisy(s, "white", rng).data for name, s in cases.SYSTEMS.items()}
    if not options.quick:
        inputs |= {name: f"experiment={name}" for name in ("lorenz", "burgers", "kdv")}
    rows = [
        [name, f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}", met(now <= 1.5 * before)]
        for name, (before, now) in release.timed(inputs, 1 if options.quick else 3).items()
    ]
    table(["White noise", "Release 0.1.0 (s)", "Now (s)", "Ratio", "At most 1.5"], rows)
    return []


TABLES: dict[str, Callable[[Namespace], list[Outcome]]] = {
    "measured": measured_table,
    "noise": noise_table,
    "awkward": awkward_table,
    "lawless": lawless_table,
    "scarce": scarce_table,
    "chaos": chaos_table,
    "white": white_table,
    "speed": speed_table,
}


def main() -> None:
    parser = arguments(__doc__, seeds=0)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="one seed, and a quarter of the chaotic systems")
    parser.add_argument("--first-seed", type=int, default=4000, help="use 0 while developing")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    names = [name for name in options.tables if options.data or name not in ("measured", "chaos")]
    everything = [outcome for name in names for outcome in TABLES[name](options)]
    if not everything:
        return
    print(f"Where the terms are right, 95% intervals cover the truth {coverage(everything)} of the time.")
    print(f"Of the runs called `supported`, {exact_count(_supported(everything))} are exact.")


if __name__ == "__main__":
    main()
