"""Accuracy, interval coverage and verdicts over many seeds, from high-fidelity data alone."""

from common import (
    arguments,
    coverage,
    exact_count,
    median_error,
    met,
    percent,
    run_all,
    seeds,
    simulated,
    table,
)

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


def main() -> None:
    options = arguments(__doc__, seeds=20).parse_args()
    jobs = {
        case: [(simulated, f"{case[1]} dataset.noise={case[2]}", seed) for seed in seeds(options.seeds)]
        for case in CASES
    }
    results, rows = run_all(jobs, options.cache, options.workers), []
    for (name, _, noise, most, least), outcomes in results.items():
        error, exact = median_error(outcomes), sum(o["exact"] for o in outcomes) / len(outcomes)
        supported = sum(o["verdict"] == "supported" for o in outcomes)
        measured = [percent(error), exact_count(outcomes), coverage(outcomes), supported]
        target = f"{most or '–'}, {least:.0%}"
        rows.append(
            [name, f"{noise:.0%}", *measured, target, met(error <= (most or error) and exact >= least)]
        )
    table(
        [
            "Case",
            "Noise",
            "Median E₂ (%)",
            "Exact terms",
            "Coverage",
            "`supported`",
            "Target E₂, exact",
            "Met",
        ],
        rows,
    )
    everything = [o for outcomes in results.values() for o in outcomes]
    print(f"Where the terms are right, 95% intervals cover the truth {coverage(everything)} of the time.")
    print(
        "Of the runs called `supported`, "
        f"{exact_count([o for o in everything if o['verdict'] == 'supported'])} are exact."
    )


if __name__ == "__main__":
    main()
