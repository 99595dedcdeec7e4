"""Are the stated probabilities, verdicts and forecast bands honest? --data is as for benchmark.py.

Only the public interface is used, so that --release can give the figures of an earlier version.
"""

import json
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import hard_cases
import numpy as np
import random_problems
import release
import sympy
from jobs import Job, Outcome, arguments, run_all, seeds, table

_BINS = (0, 0.2, 0.4, 0.6, 0.8, 1)
_LARGE_OUTSIDE = 0.1  # of the rate
_CONSTANT = sympy.Symbol("constant")


def _discovered(data: Any, options: Mapping[str, Any]) -> tuple[Any, Outcome]:
    import mfsindy  # only in the workers, whose path --release sets

    start = time.perf_counter()
    result = mfsindy.discover(data, **options)
    record = result.to_dict()
    return result, {
        "verdict": result.verdict,
        "probability": record.get("probability"),
        "codes": [finding["code"] for finding in record.get("findings", [])],
        "seconds": time.perf_counter() - start,
        "text": str(result),
    }


def _forms(summands: Iterable[str]) -> set[sympy.Expr]:
    """Return the terms without their coefficients, and with one letter for any number inside them."""
    terms = (sympy.sympify(text).as_coeff_Mul()[1] for text in summands)
    return {term.xreplace(dict.fromkeys(term.atoms(sympy.Float), _CONSTANT)) for term in terms}


def _is_exact(result: Any, truth: Mapping[str, Sequence[str]]) -> bool:
    return all(_forms(term.term for term in e.terms) == _forms(truth[e.lhs]) for e in result.equations)


def random_problem(seed: int) -> Outcome:
    problem = random_problems.problem(seed)
    result, outcome = _discovered(problem.data, problem.options)
    return outcome | {
        "exact": problem.outside is None and _is_exact(result, problem.truth),
        "outside": problem.outside,
        "outside_fraction": problem.outside_fraction,
        "is_field": problem.is_field,
    }


def forecast(path: str, number: int, seed: int) -> Outcome:
    """Return how the bands from a system's second start fare, given 150 noisy samples from its first."""
    system = next(system for system in json.loads(Path(path).read_text()) if system["id"] == number)
    (seen, new), rng = system["solutions"][0], np.random.default_rng([seed, number])
    kept = np.linspace(0, len(seen["t"]) - 1, 150).round().astype(int)
    t, y, true = np.array(seen["t"])[kept], np.array(seen["y"])[:, kept], np.array(new["y"])[:, kept]
    names = [f"x_{i}" for i in range(len(y))]
    result, outcome = _discovered({"t": t, **dict(zip(names, rng.normal(y, 0.05 * y.std(1)[:, None])))}, {})
    simulation = result.simulate(true[:, 0].tolist(), times=t)
    # A band that is missing, or that ends early, covers nothing. The start is given, and does not count.
    lower, upper = (
        (simulation.frame.iloc[:0] if band is None else band)[names].reindex(range(len(t))).to_numpy().T
        for band in getattr(simulation, "bands", None) or (simulation.lower, simulation.upper)
    )
    sides = (sympy.Add.make_args(sympy.expand(side)) for side in system["substituted"][0])
    return outcome | {
        "exact": _is_exact(result, {f"{x}_t": list(map(str, side)) for x, side in zip(names, sides)}),
        "covered": float(((lower <= true) & (true <= upper))[:, 1:].mean()),
        "width": float(np.median(np.nan_to_num(upper - lower, nan=1e9) / true.std(1, keepdims=True))),
        "leaves_data": getattr(simulation, "leaves_data", None),
    }


def _has_rates(result: Any, points: Mapping[str, Any], rate: Any, has_form: Callable[[Any], bool]) -> bool:
    """Return whether the right-hand side has the wanted form, and is within 3% of the true rate."""
    (equation,) = result.sympy()
    found = sympy.lambdify(list(map(sympy.Symbol, points)), equation.rhs)(*points.values())
    return has_form(equation.rhs) and bool(np.linalg.norm(found - rate) < 0.03 * np.linalg.norm(rate))


def _is_arrhenius(result: Any) -> bool:
    (c, T), wanted = np.meshgrid([0.5, 2], np.linspace(290, 350, 13)), _forms(["c*exp(-1.5/T)"])
    return _has_rates(
        result, {"c": c, "T": T}, -61744 * c * np.exp(-4000 / T), lambda f: _forms([f]) == wanted
    )


def _is_steep_hill(result: Any) -> bool:
    x = np.linspace(0.01, 4, 200)
    return _has_rates(
        result, {"x": x}, 2 / (1 + x**-10) - x, lambda f: len(f.args) == 2 and not f.has(sympy.exp)
    )


def _has_open_interval(result: Any) -> bool:
    return any(entry["name"] == "k1" and None in entry.get("interval", ()) for entry in result.parameters)


# By case: what is wanted, as a test of the result or as the code of a finding.
_WANTED: dict[str, tuple[str, Callable[[Any], bool] | None]] = {
    "five_temperatures": ("Arrhenius' law", _is_arrhenius),
    "steep_switch": ("The Hill function", _is_steep_hill),
    "fast_step": ("An open interval", _has_open_interval),
    "closed_loop": ("undetermined", None),
    "two_compartments": ("hidden_state", None),
    "unseen_predator": ("hidden_state", None),
    "dead_time": ("delay", None),
    "delayed_growth": ("delay", None),
}


def hard_case(name: str, seed: int) -> Outcome:
    result, outcome = _discovered(*hard_cases.CASES[name](np.random.default_rng(seed)))
    wanted, test = _WANTED[name]
    return outcome | {"as_wanted": test(result) if test else wanted in outcome["codes"]}


def _run(groups: Mapping[Any, Sequence[Job]], options: Namespace) -> dict[Any, list[Outcome]]:
    return run_all(groups, options.cache / (options.release or ""), options.workers)


def _fraction(outcomes: Sequence[Outcome], condition: Callable[[Outcome], object]) -> str:
    count = sum(bool(condition(o)) for o in outcomes)
    return f"{count}/{len(outcomes)} ({count / len(outcomes):.1%})" if outcomes else "–"


def _is_supported(outcome: Outcome) -> bool:
    return bool(outcome["verdict"] == "supported")


def random_tables(options: Namespace) -> None:
    jobs = [(random_problem, seed) for seed in seeds(options.seeds or 600, options.first_seed)]
    outcomes = _run({"all": jobs}, options)["all"]
    inside = [o for o in outcomes if o["outside"] is None]
    large = [o for o in outcomes if o["outside_fraction"] > _LARGE_OUTSIDE]
    rows: list[list[object]] = [
        ["In the library: exact", _fraction(inside, lambda o: o["exact"])],
        [
            "In the library: exact and `supported`",
            _fraction(inside, lambda o: o["exact"] and _is_supported(o)),
        ],
        [
            "In the library: exact, of `supported`",
            _fraction([*filter(_is_supported, inside)], lambda o: o["exact"]),
        ],
        ["In the library: `poor_fit`", _fraction(inside, lambda o: o["verdict"] == "poor_fit")],
        ["Over a tenth of the rate outside it: `supported`", _fraction(large, _is_supported)],
    ]
    for kind in random_problems.OUTSIDE:
        rows.append(
            [f"Of those, {kind}", _fraction([o for o in large if o["outside"] == kind], _is_supported)]
        )
    table(["Random problems", "Count"], rows)
    stated, rows = [o for o in inside if o["probability"] is not None], []
    for low, high in zip(_BINS, _BINS[1:]):
        if chosen := [o for o in stated if low <= min(o["probability"], 1 - 1e-9) < high]:
            mean = np.mean([o["probability"] for o in chosen])
            rows.append([f"{low:.0%} to {high:.0%}", f"{mean:.1%}", _fraction(chosen, lambda o: o["exact"])])
    table(["Stated probability", "Its mean", "Exact"], rows)


def forecast_table(options: Namespace) -> None:
    path = options.data / "odebench_even.json"
    numbers = [system["id"] for system in json.loads(path.read_text()) if system["dim"] <= 2]
    jobs = {
        seed: [(forecast, str(path), number, seed) for number in numbers]
        for seed in seeds(options.seeds or 3, options.first_seed)
    }
    by_seed = _run(jobs, options)
    by_seed["All"] = [o for outcomes in by_seed.values() for o in outcomes]
    rows = [
        [
            seed,
            f"{np.mean([o['covered'] for o in outcomes]):.1%}",
            f"{sum(o['exact'] for o in outcomes)}/{len(outcomes)}",
            f"{np.median([o['width'] for o in outcomes if o['exact']]):.4f}",
        ]
        for seed, outcomes in by_seed.items()
    ]
    table(["Seed", "Covered", "Exact laws", "Their median width"], rows)


def hard_table(options: Namespace) -> None:
    jobs = {
        name: [(hard_case, name, s) for s in seeds(options.seeds or 10, options.first_seed)]
        for name in _WANTED
    }
    rows = [
        [
            f"`{name}`",
            _WANTED[name][0] if _WANTED[name][1] else f"The finding `{_WANTED[name][0]}`",
            f"{sum(o['as_wanted'] for o in outcomes)}/{len(outcomes)}",
            sum(_is_supported(o) and not o["as_wanted"] for o in outcomes),
        ]
        for name, outcomes in _run(jobs, options).items()
    ]
    table(["Case", "Wanted", "Found", "Not found, and `supported`"], rows)


TABLES = {"random": random_tables, "forecast": forecast_table, "hard": hard_table}


def main() -> None:
    parser = arguments(__doc__, seeds=0)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--first-seed", type=int, default=20000, help="use 0 while developing")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--release", nargs="?", const=release.LAST_RELEASE, metavar="COMMIT")
    options = parser.parse_args()
    if options.release:
        release.unpack(options.release, code := options.cache / options.release / "code")
        sys.path.insert(0, str(code.resolve()))  # the workers inherit this
    for name in options.tables:
        if options.data or name != "forecast":
            TABLES[name](options)


if __name__ == "__main__":
    main()
