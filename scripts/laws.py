"""Written laws, unmeasured states and functions beyond polynomials. --data is as for benchmark.py."""

import json
import re
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from cases import NOISES, SYSTEMS, System, noisy, with_white
from common import exact_count, judged
from jobs import Outcome, arguments, met, run_all, seeds, table
from public_data import cubic_systems

import mfsindy
from mfsindy.data.observations import Array

_PINENE = [
    "y1_t = -(k1 + k2)*y1",
    "y2_t = k1*y1",
    "y3_t = k2*y1 - (k3 + k4)*y3 + k5*y5",
    "y4_t = k3*y3",
    "y5_t = k4*y3 - k5*y5",
]
_GAS_OIL = ["y1_t = -(k1 + k3)*y1**2", "y2_t = k1*y1**2 - k2*y2"]
_PINENE_RATES = {"k1": 5.93e-5, "k2": 2.96e-5, "k3": 2.05e-5, "k4": 27.5e-5, "k5": 4.00e-5}
_GAS_OIL_RATES = {"k1": 11.85, "k2": 8.34, "k3": 1.0}
# The file, the options, the published parameters, and whether two standard errors will do in place of 15%.
FILES: dict[str, tuple[str, dict[str, Any], dict[str, float], bool]] = {
    "Influenza": (
        "influenza_england_1978_school.csv",
        {
            "time": "day",
            "states": "I=in_bed",
            "equations": ["S_t = -b*S*I/763", "I_t = b*S*I/763 - g*I"],
            "initial": "S=760",
        },
        {"b": 1.66, "g": 0.4545},
        False,
    ),
    "Heater": (
        "tclab_sine_test_5min_period.csv",
        {"states": "T1", "inputs": "Q1", "equations": ["H_t = a*Q1 - b*(H - 22.2)", "T1_t = c*(H - T1)"]},
        {"a": 0.0050, "b": 0.0065, "c": 0.064},
        False,
    ),
    "Theophylline": (
        "Theoph.csv",
        {
            "time": "Time",
            "run": "Subject",
            "states": "conc",
            "equations": ["gut_t = -ka*gut", "conc_t = ka*gut - ke*conc"],
            "per_run": "ka,ke",
        },
        {"ka": 1.59, "ke": 0.086},
        False,
    ),
    "Pinene": ("pinene.csv", {"equations": _PINENE}, _PINENE_RATES, True),
    "Gas oil": ("gasoil.csv", {"equations": _GAS_OIL}, _GAS_OIL_RATES, True),
    "Gas oil, `--noise white`": (
        "gasoil.csv",
        {"equations": _GAS_OIL, "noise": "white"},
        _GAS_OIL_RATES,
        True,
    ),
}

_LORENZ = {"x": "s*(y - x)", "y": "r*x - y - x*z", "z": "x*y - b*z"}
_RATES = {"s": 10.0, "r": 28.0, "b": 8 / 3}
_NEURON = {"v": "c*(v - v**3/3 + w)", "w": "-(v - a + b*w)/c"}
# The law, its parameters, the duration, the measured states, the noise, and a term that is left to `?`.
UNMEASURED: dict[str, tuple[dict[str, str], dict[str, float], float, str, float, str | None]] = {
    "Lorenz from x": (_LORENZ, _RATES, 10, "x", 0.05, None),
    "FitzHugh–Nagumo from v": (_NEURON, {"a": 0.2, "b": 0.2, "c": 3.0}, 20, "v", 0.1, None),
    "Lorenz from x and z, without x*z": (_LORENZ, _RATES, 10, "x,z", 0.05, "- x*z"),
    "Lorenz from x and z, without x*y": (_LORENZ, _RATES, 10, "x,z", 0.05, "x*y"),
    "Lorenz from x and z, without y": (_LORENZ, _RATES, 10, "x,z", 0.05, "- y"),
}


def _timed(data: Any, **options: Any) -> tuple[mfsindy.Result, Outcome]:
    start = time.perf_counter()
    result = mfsindy.discover(data, **options)
    return result, {"verdict": result.verdict, "seconds": time.perf_counter() - start, "text": str(result)}


def _against(result: mfsindy.Result, truth: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """Each parameter's miss, over its true value and over its error."""
    found = {p["name"]: p for p in result.parameters if p["run"] is None}
    misses = {name: abs(found[name]["value"] - value) for name, value in truth.items()}
    return {
        name: (miss / abs(truth[name]), miss / (found[name]["std_error"] or 1e-300))
        for name, miss in misses.items()
    }


def published(folder: str, name: str) -> Outcome:
    file, options, truth, _ = FILES[name]
    result, outcome = _timed(Path(folder) / file, params=list(truth), **options)
    shared = {p["name"]: [p["value"], p["std_error"]] for p in result.parameters if p["run"] is None}
    return outcome | {"misses": _against(result, truth), "found": shared}


def network(folder: str) -> Outcome:
    result, outcome = _timed(Path(folder) / "pinene.csv", overrides="library=reactions")
    return outcome | {"reactions": [r["reaction"] for r in result.reactions], "conserved": result.conserved}


def unmeasured(name: str, seed: int) -> Outcome:
    """500 samples, from a random start."""
    (sides, truth, duration, measured, noise, gap), rng = UNMEASURED[name], np.random.default_rng(seed)
    numbers = {
        x: re.sub(r"\b[a-z]\b", lambda m: str(truth.get(m[0], m[0])), side) for x, side in sides.items()
    }
    start = System(numbers, rng.normal(1, 1, len(sides)).tolist(), np.array([0.0, 3.0])).path()[-1]
    system = System(numbers, start.tolist(), np.linspace(0, duration, 500))
    data = system.case(with_white(system.path(), noise, rng)).data[["t", *measured.split(",")]]
    open_ = next((x for x, side in sides.items() if gap and gap in side and x != "x"), None)
    equations = [
        f"{x}_t = {side.replace(gap or '', '') + ' + ?' if x == open_ else side}" for x, side in sides.items()
    ]
    result, outcome = _timed(data, equations=equations, params=list(truth))
    exact = all({t.term for t in e.terms} == system.truth[e.lhs].keys() for e in result.equations)
    return outcome | {"misses": _against(result, truth), "exact": exact}


def _odebench(path: str, number: int, seed: int) -> tuple[dict[str, Any], list[dict[str, Array]], Array]:
    """The system, both trajectories with 1% noise, and points in a box half as large again as theirs."""
    system = next(system for system in json.loads(Path(path).read_text()) if system["id"] == number)
    rng, paths = np.random.default_rng([seed, number]), [np.array(x["y"]).T for x in system["solutions"][0]]
    runs = [
        {"t": np.array(solution["t"]), **{f"x_{i}": y for i, y in enumerate(with_white(path, 0.01, rng).T)}}
        for solution, path in zip(system["solutions"][0], paths)
    ]
    low, high = np.vstack(paths).min(0), np.vstack(paths).max(0)
    return system, runs, ((low + high) / 2 + 0.75 * (high - low) * rng.uniform(-1, 1, (4000, len(low)))).T


def _off(result: mfsindy.Result, system: Mapping[str, Any], points: Array) -> float:
    """The root mean square error of the rates over that of the true ones, wherever those are defined."""
    with np.errstate(all="ignore"):
        true = np.array(
            sympy.lambdify(sympy.symbols(f"x_:{len(points)}"), sympy.sympify(system["substituted"][0]))(
                *points
            )
        )
        defined = np.isfinite(true).all(0)
        error = np.linalg.norm((result.rhs()(0, points) - true)[:, defined]) / np.linalg.norm(
            true[:, defined]
        )
    return float(np.nan_to_num(error, nan=1e9, posinf=1e9))


def beyond(path: str, number: int, seed: int) -> Outcome:
    system, runs, points = _odebench(path, number, seed)
    result, outcome = _timed(runs)
    return outcome | {"off": _off(result, system, points)}


def given(path: str, number: int, seed: int) -> Outcome:
    """The worst state's residuals over the noise that was added, in root mean squares."""
    system, runs, _ = _odebench(path, number, seed)
    equations = [f"x_{i}_t = {side}" for i, side in enumerate(system["eq"].split("|"))]
    result, outcome = _timed(
        runs, equations=equations, params=sorted(set(re.findall(r"c_\d+", system["eq"])))
    )
    left, added = np.zeros((2, system["dim"]))
    for number, (run, solution) in enumerate(zip(runs, system["solutions"][0])):
        fitted = result.simulate(times=run["t"], run=number, draws=0).frame.reindex(range(len(run["t"])))
        for i, true in enumerate(solution["y"]):
            left[i] += np.sum((run[f"x_{i}"] - fitted[f"x_{i}"].fillna(1e9)) ** 2)
            added[i] += np.sum((run[f"x_{i}"] - true) ** 2)
    return outcome | {"ratio": float(np.sqrt(left / added).max())}


def cost(system: str, kind: str, seed: int) -> Outcome:
    """A polynomial law without the search for functions, and then with it."""
    case = noisy(SYSTEMS[system], kind, np.random.default_rng(seed))
    mfsindy.discover(case.data[:30], degree=1)  # the first run of a process loads Lightning
    return {
        str(on): judged(partial(mfsindy.discover, case.data, functions=on), case.truth)
        for on in (False, True)
    }


def _verdicts(outcomes: Sequence[Outcome]) -> str:
    return ", ".join(
        f"{count} `{verdict}`" for verdict, count in Counter(o["verdict"] for o in outcomes).most_common()
    )


def _seconds(outcomes: Sequence[Outcome]) -> str:
    return f"{np.median([o['seconds'] for o in outcomes]):.0f}"


def files_table(options: Namespace) -> None:
    jobs: dict[str, Any] = {name: [(published, str(options.data), name)] for name in FILES}
    results = run_all(jobs | {"": [(network, str(options.data))]}, options.cache, options.workers)
    (reactions,), rows = results.pop(""), []
    for name, (o,) in results.items():
        _, _, truth, lenient = FILES[name]
        found = [
            f"{x} = {o['found'][x][0]:.3g} ± {o['found'][x][1]:.2g} ({value:g})" for x, value in truth.items()
        ]
        close = all(share <= 0.15 or (lenient and errors <= 2) for share, errors in o["misses"].values())
        rows.append([name, "<br>".join(found), f"`{o['verdict']}`", met(close)])
    table(["Data", "Found (published)", "Verdict", "Met"], rows)
    print(f"Pinene's reactions: {'; '.join(reactions['reactions'])}. Conserved: {reactions['conserved']}.\n")


def unmeasured_table(options: Namespace) -> None:
    draws = seeds(options.seeds or 20, options.first_seed)
    results = run_all(
        {name: [(unmeasured, name, s) for s in draws] for name in UNMEASURED}, options.cache, options.workers
    )
    rows = []
    for name, outcomes in results.items():
        errors = [[errors for _, errors in o["misses"].values()] for o in outcomes if o["exact"]]
        counts = [f"{n}/{len(outcomes)}" for n in (len(errors), sum(max(own) <= 4 for own in errors))]
        covered = np.mean(np.array(errors or [[np.nan]]) < 1.96)
        rows.append([name, *counts, f"{covered:.0%}", _verdicts(outcomes), _seconds(outcomes)])
    table(["Case", "Exact terms", "All within four errors", "Coverage", "Verdicts", "Seconds"], rows)


def odebench_table(options: Namespace) -> None:
    path, draws = str(options.data / "odebench_even.json"), seeds(options.seeds or 3, options.first_seed)
    systems = {x["id"]: x["eq"] for x in json.loads(Path(path).read_text())}
    numbers = sorted(systems.keys() - cubic_systems(path).keys())
    jobs = {(job, n): [(job, path, n, s) for s in draws] for n in numbers for job in (beyond, given)}
    results = run_all(jobs, options.cache, options.workers)
    rows = (
        [
            n,
            ", ".join(f"{100 * o['off']:.2g}" if o["off"] < 1 else "over 100" for o in results[beyond, n]),
            _verdicts(results[beyond, n]),
            _seconds(results[beyond, n]),
            f"{max(o['ratio'] for o in results[given, n]):.3f}",
        ]
        for n in numbers
    )
    table(
        ["System", "Error in the box (%)", "Verdicts", "Seconds", "Given its form: residuals over noise"],
        rows,
    )
    for seed, outcomes in zip(draws, zip(*(results[beyond, n] for n in numbers))):
        close, wrong = (
            sum(o["off"] <= 0.02 for o in outcomes),
            sum(o["off"] > 0.1 and o["verdict"] == "supported" for o in outcomes),
        )
        print(f"Seed {seed}: {close} of {len(numbers)} within 2%; {wrong} `supported` and over 10% off.")


def cost_table(options: Namespace) -> None:
    draws, rows = seeds(options.seeds or 1, options.first_seed), []
    jobs = {kind: [(cost, system, kind, s) for system in SYSTEMS for s in draws] for kind in NOISES}
    for kind, outcomes in run_all(jobs, options.cache, options.workers).items():
        without, with_ = ([o[key] for o in outcomes] for key in ("False", "True"))
        ratio = sum(o["seconds"] for o in with_) / sum(o["seconds"] for o in without)
        rows.append([kind, exact_count(without), exact_count(with_), f"{ratio:.2f}"])
    table(["Noise", "Exact without functions", "Exact with them", "Time with them, over without"], rows)


TABLES: dict[str, Callable[[Namespace], None]] = {
    "files": files_table,
    "unmeasured": unmeasured_table,
    "odebench": odebench_table,
    "cost": cost_table,
}


def main() -> None:
    parser = arguments(__doc__, seeds=0)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--first-seed", type=int, default=9000, help="use 0 while developing")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for name in options.tables:
        if options.data or name in ("unmeasured", "cost"):
            TABLES[name](options)


if __name__ == "__main__":
    main()
