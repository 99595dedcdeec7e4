"""What a lower fidelity level gains or costs, against the same high-fidelity samples alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import configured, coverage, error_and_count, judged, median_error, simulated
from jobs import Job, Outcome, arguments, run_all, seeds, table

import mfsindy
from mfsindy.data.observations import Array, Run
from mfsindy.datasets import load_dataset
from mfsindy.systems import burgers

FIRST_SEED = 8000


@dataclass(frozen=True)
class Case:
    name: str
    top: str  # overrides
    lower_name: str
    lower: str
    lacks: str | None = None  # the one term that the cheap model lacks


def low(source: str, shape: str = "51,81") -> str:
    return f"fidelity=coarse fidelity.low.source={source} fidelity.low.shape=[{shape}]"


def on_burgers(name: str, samples: str, noise: float, sources: Sequence[str]) -> list[Case]:
    top = f"experiment=burgers dataset.{samples} dataset.noise={noise}"
    return [
        Case(f"Burgers, {name}, {noise:.0%}", top, source, low(source), "u*u_x" if source == "heat" else None)
        for source in sources
    ]


WRONG = ("coarse", "centred", "heat")
SPARSE = "Burgers, 11×17, 10%", "experiment=burgers dataset.shape=[11,17] dataset.noise=0.1"
KDV = "KdV, 100 points, 10%", "experiment=kdv dataset.points=100"
TABLES = {
    "points": [
        *on_burgers("30 points", "points=30", 0.1, WRONG),
        *on_burgers("100 points", "points=100", 0.2, WRONG),
        *on_burgers("100 points", "points=100", 0.3, WRONG),
    ],
    "grids": [
        *on_burgers("41×17", "shape=[41,17]", 0.1, (*WRONG, "shifted", "noise")),
        Case(*SPARSE, "exact, 101×161 at 20%", "fidelity=dense"),
        Case(*SPARSE, "heat, then exact at 20%", "fidelity=three"),
    ],
    "odes": [
        Case("Duffing, 8 samples, 3%", "dataset=duffing", "linear", low("linear", "400"), "x**3"),
        Case("Duffing, 8 samples, 3%", "dataset=duffing", "undamped", low("undamped", "400"), "v"),
        Case("Duffing, 8 samples, 3%", "dataset=duffing", "detuned", low("detuned", "400")),
        Case(
            "Predator and prey, 8 samples, 3%",
            "dataset=predator_prey",
            "uncrowded",
            low("uncrowded", "400"),
            "x**2",
        ),
        Case("Van der Pol, 20 samples, 5%", "dataset=van_der_pol", "coarse", low("coarse", "400")),
    ],
    "kdv": [
        Case(*KDV, "coarse", low("coarse", "41,129")),
        Case(*KDV, "linear", low("linear", "41,129"), "u*u_x"),
    ],
}


def with_suggestions(source: str, seed: int) -> Outcome:
    """From 15 random points of Burgers' equation at 10% noise, and then 15 suggested ones."""
    config, system = configured(f"experiment=burgers dataset.points=15 {low(source)}", seed), burgers()
    (cheap,), (first,) = load_dataset(config["dataset"], config["fidelity"], seed)[0].levels
    exact, rng = system.sources["exact"](), np.random.default_rng([seed, 15])

    def frame(coords: Array, values: Array) -> pd.DataFrame:
        return pd.DataFrame({"t": coords[:, 0], "x": coords[:, 1], "u": values})

    def samples(run: Run) -> pd.DataFrame:
        return frame(run.states["u"].coords, run.states["u"].values)

    def discover(data: pd.DataFrame) -> mfsindy.Result:
        return mfsindy.discover(data, low=samples(cheap), space="x", degree=2, derivatives=2, seed=seed)

    try:
        points = discover(samples(first)).suggest(15)[["t", "x"]].to_numpy()
    except mfsindy.InputError:  # no law to go by
        points = rng.uniform((0, -8), (10, 8), (15, 2))
    noise = 0.1 * np.sqrt(np.mean(exact(cheap.states["u"].coords) ** 2))
    more = frame(points, rng.normal(exact(points)[:, 0], noise))
    return judged(lambda: discover(pd.concat([samples(first), more])), system.truth)


def wrongly_supported(outcomes: Sequence[Outcome]) -> int:
    return sum(o["verdict"] == "supported" and not o["exact"] for o in outcomes)


def row(case: Case, alone: Sequence[Outcome], both: Sequence[Outcome]) -> list[object]:
    kinds = Counter(o["shared"] for o in both).most_common()
    named = f"{sum(o['lacking'] == [case.lacks] for o in both)}/{len(both)}" if case.lacks else "–"
    return [
        case.name,
        case.lower_name,
        error_and_count(alone),
        error_and_count(both),
        f"{median_error(both) / median_error(alone):.2f}",
        coverage(both),
        ", ".join(f"{kind} {count}" for kind, count in kinds),
        named,
    ]


def main() -> None:
    parser = arguments(__doc__, seeds=20)
    parser.add_argument("--tables", nargs="+", choices=[*TABLES, "suggest"], default=[*TABLES, "suggest"])
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    cases = [case for name in options.tables for case in TABLES.get(name, ())]
    draws, sources = seeds(options.seeds, options.first_seed), WRONG * ("suggest" in options.tables)
    random = dict(zip(sources, (f"{case.top} {case.lower}" for case in TABLES["points"])))
    settings = [x for case in cases for x in (case.top, f"{case.top} {case.lower}")]
    jobs: dict[str, list[Job]] = {
        x: [(simulated, x, seed) for seed in draws] for x in [*settings, *random.values()]
    }
    jobs |= {source: [(with_suggestions, source, seed) for seed in draws] for source in sources}
    results = run_all(jobs, options.cache, options.workers)
    if cases:
        header = [
            "High fidelity",
            "Low fidelity",
            "Alone",
            "With low",
            "Ratio",
            "Coverage",
            "Shares",
            "Named",
        ]
        table(header, (row(case, results[case.top], results[f"{case.top} {case.lower}"]) for case in cases))
        for name, chosen in (("with a low level", settings[1::2]), ("alone", set(settings[::2]))):
            outcomes = [o for x in chosen for o in results[x]]
            print(f"Wrong laws called supported, {name}: {wrongly_supported(outcomes)} of {len(outcomes)}.\n")
    if sources:
        pairs = ((source, results[random[source]], results[source]) for source in sources)
        table(
            ["Low fidelity", "30 random points", "15 random, 15 suggested", "Ratio", "Coverage"],
            (
                [s, *map(error_and_count, (a, b)), f"{median_error(b) / median_error(a):.2f}", coverage(b)]
                for s, a, b in pairs
            ),
        )


if __name__ == "__main__":
    main()
