"""Fields in two and three dimensions, fronts, cameras and probes, and diffusivities that vary."""

import time
from argparse import Namespace
from collections.abc import Callable, Sequence

import field_cases
import numpy as np
from common import coverage, exact_count, judged, median_error, percent, simulated
from jobs import Outcome, arguments, run_all, seeds, table

import mfsindy

SPIRAL = "experiment=reaction_diffusion"


def field(name: str, seed: int, *sizes: int) -> Outcome:
    if name == "spiral":
        return simulated(SPIRAL, seed)
    case = (field_cases.FIELDS | field_cases.LAWLESS)[name](np.random.default_rng(seed), *sizes)
    results: list[mfsindy.Result] = []

    def discover() -> mfsindy.Result:
        results.append(mfsindy.discover(case.data, **case.options))
        return results[0]

    outcome, true = judged(discover, case.truth), [set(terms) for terms in case.truth.values()]
    others = [[{t.term for t in e.terms} for e in law.equations] for law in results[0].runners_up]
    return outcome | {"listed": outcome["exact"] or true in others}


def rod(name: str, seed: int) -> Outcome:
    diffusivity = field_cases.DIFFUSIVITIES[name]
    case, start = field_cases.rod(diffusivity, np.random.default_rng(seed)), time.perf_counter()
    result = mfsindy.discover(case.data)
    outcome = {"seconds": time.perf_counter() - start, "verdict": result.verdict, "text": str(result)}
    if not any(profile["in_flux"] for profile in result.profiles):
        return outcome | {"exact": False, "worst": np.inf, "covered": []}
    (profile,) = result.profiles
    true = diffusivity(np.array(profile["positions"]["x"]))
    misses = np.abs(profile["values"] - true)
    return outcome | {
        "exact": len(result.equations[0].terms) == 2,
        "worst": np.max(misses / true),
        "covered": (misses < 1.96 * np.array(profile["std_errors"])).tolist(),
    }


def _outcomes(
    job: Callable[[str, int], Outcome], names: Sequence[str], options: Namespace
) -> dict[str, list[Outcome]]:
    jobs = {name: [(job, name, seed) for seed in seeds(options.seeds, options.first_seed)] for name in names}
    return run_all(jobs, options.cache, options.workers)


def _verdicts(outcomes: Sequence[Outcome]) -> list[int]:
    """How many are `supported`, and how many of those wrongly."""
    exact = [o["exact"] for o in outcomes if o["verdict"] == "supported"]
    return [len(exact), exact.count(False)]


def _seconds(outcomes: Sequence[Outcome]) -> str:
    return f"{np.median([o['seconds'] for o in outcomes]):.1f}, {max(o['seconds'] for o in outcomes):.1f}"


def laws_table(options: Namespace) -> None:
    results = _outcomes(field, ["spiral", *field_cases.FIELDS], options)
    rows = [
        [
            f"`{name}`",
            exact_count(own),
            sum(o["exact"] and o["e_inf"] < 0.05 for o in own),
            percent(median_error(own)),
            coverage(own),
            *_verdicts(own),
            _seconds(own),
        ]
        for name, own in results.items()
    ]
    header = ["Field", "Exact terms", "And within 5%", "Median E₂ (%)", "Coverage", "`supported`", "Wrongly"]
    table([*header, "Median and most seconds"], rows)
    probes = results["five_probes"]
    listed = sum(o["exact"] or (o["listed"] and o["verdict"] == "ambiguous") for o in probes)
    print(f"`five_probes` is exact, or `ambiguous` with the true law listed, in {listed}/{len(probes)}.\n")


def rods_table(options: Namespace) -> None:
    rows = []
    for name, own in _outcomes(rod, list(field_cases.DIFFUSIVITIES), options).items():
        worst = 100 * np.array([o["worst"] for o in own])
        figures = [percent(np.median(worst)), int(np.sum(worst < 10)), coverage(own)]
        rows.append([name, exact_count(own), *figures, *_verdicts(own), _seconds(own)])
    header = [
        "Diffusivity",
        "Exact form",
        "Median of the worst error (%)",
        "Within 10% everywhere",
        "Band's coverage",
    ]
    table([*header, "`supported`", "Wrongly", "Median and most seconds"], rows)


def lawless_table(options: Namespace) -> None:
    results = _outcomes(field, list(field_cases.LAWLESS), options)
    rows = [[name, _verdicts(own)[0], _seconds(own)] for name, own in results.items()]
    table(["A field without a law in the library", "`supported`", "Median and most seconds"], rows)


TABLES = {"laws": laws_table, "rods": rods_table, "lawless": lawless_table}


def main() -> None:
    parser = arguments(__doc__, seeds=10)
    parser.add_argument("--first-seed", type=int, default=6000, help="use 0 while developing")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for name in options.tables:
        TABLES[name](options)


if __name__ == "__main__":
    main()
