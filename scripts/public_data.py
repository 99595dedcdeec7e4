"""Other people's simulations, with default settings. docs/benchmarks.md says where the files come from."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from common import error_and_count, judged
from jobs import Outcome, arguments, run_all, seeds, table
from scipy.io import loadmat

import mfsindy
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Variables

PDES = {
    "burgers.mat": {"u_xx": 0.1, "u*u_x": -1.0},
    "kdv.mat": {"u_xxx": -1.0, "u*u_x": -6.0},
    "kuramoto_sivishinky.mat": {"u*u_x": -1.0, "u_xx": -1.0, "u_xxxx": -1.0},
}


def pde_file(path: str, noise: float, seed: int) -> Outcome:
    """The noise is a ratio to the field's root mean square."""
    data: Any = path
    if noise:
        data = {name: array.real for name, array in loadmat(path).items() if not name.startswith("_")}
        name = max(data, key=lambda name: data[name].size)
        draws = np.random.default_rng(seed).standard_normal(data[name].shape)
        data[name] = data[name] + noise * np.sqrt(np.mean(data[name] ** 2)) * draws
    return judged(lambda: mfsindy.discover(data), {"u_t": PDES[Path(path).name]})


def cubic_systems(path: str) -> dict[int, tuple[dict[str, Any], dict[str, dict[str, float]]]]:
    """By id: each of ODEBench's polynomial systems of degree three or less, and its law."""
    found = {}
    for system in json.loads(Path(path).read_text()):
        texts = system["substituted"][0]
        variables = Variables(("t",), tuple(f"x_{i}" for i in range(len(texts))))
        sides = [parse_term(text, variables).expand() for text in texts]
        if all(side.is_polynomial() and side.as_poly().total_degree() <= 3 for side in sides):
            laws = [{str(t): float(c) for t, c in side.as_coefficients_dict().items()} for side in sides]
            found[system["id"]] = system, dict(zip(variables.lhs, laws))
    return found


def odebench(path: str, number: int, seed: int) -> Outcome:
    """Both trajectories, each state with noise of 5% of its standard deviation."""
    (system, truth), rng, runs = cubic_systems(path)[number], np.random.default_rng([seed, number]), []
    for solution in system["solutions"][0]:
        y = np.array(solution["y"])
        y += 0.05 * y.std(1, keepdims=True) * rng.standard_normal(y.shape)
        runs.append({"t": np.array(solution["t"]), **{f"x_{i}": row for i, row in enumerate(y)}})
    return judged(lambda: mfsindy.discover(runs), truth)


def main() -> None:
    parser = arguments(__doc__, seeds=3)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    folder, draws = options.folder, seeds(options.seeds)

    jobs = {
        (name, n): [(pde_file, str(folder / name), n, s) for s in (draws if n else [0])]
        for name in PDES
        for n in (0, 0.1)
    }
    rows = [
        [
            f"`{name}`",
            f"{noise:.0%}",
            error_and_count(outcomes),
            f"{100 * max(o['e_inf'] for o in outcomes):.3f}",
            outcomes[0]["verdict"],
        ]
        for (name, noise), outcomes in run_all(jobs, options.cache, options.workers).items()
    ]
    table(["File", "Noise", "Median E₂ (%) (exact)", "Largest E∞ (%)", "Verdict"], rows)

    path = str(folder / "odebench_even.json")
    systems = run_all(
        {n: [(odebench, path, n, s) for s in draws] for n in cubic_systems(path)},
        options.cache,
        options.workers,
    )
    by_seed = list(zip(*systems.values()))
    counts = [
        [sum(o["exact"] for o in row), sum(o["verdict"] == "supported" for o in row)] for row in by_seed
    ]
    table(
        ["Seed", f"Exact, of {len(systems)}", "`supported`"],
        ([seed, *row] for seed, row in zip(draws, counts)),
    )


if __name__ == "__main__":
    main()
