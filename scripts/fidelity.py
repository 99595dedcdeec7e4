"""What a lower fidelity level gains or costs, against the same high-fidelity samples alone."""

import numpy as np
from common import arguments, coverage, error_and_count, median_error, run_all, seeds, simulated, table


def burgers(shape: str, noise: float) -> str:
    return f"experiment=burgers dataset.shape=[{shape}] dataset.noise={noise}"


def low(source: str) -> str:
    return f"fidelity=coarse fidelity.low.source={source}"


SCATTERED = "experiment=burgers dataset.points=100 dataset.noise=0.1"
CASES = [
    ("Burgers 11×17, 10%", burgers("11,17", 0.1), "unbiased, 101×161 at 20%", "fidelity=dense"),
    ("Burgers 11×17, 10%", burgers("11,17", 0.1), "heat, then unbiased 51×81 at 20%", "fidelity=three"),
    ("Burgers 41×17, 30%", burgers("41,17", 0.3), "coarse", low("coarse")),
    ("Burgers 41×17, 30%", burgers("41,17", 0.3), "centred", low("centred")),
    ("Burgers, 100 points, 10%", SCATTERED, "coarse", low("coarse")),
    ("Burgers, 100 points, 10%", SCATTERED, "centred", low("centred")),
    *(
        ("Burgers 41×17, 10%", burgers("41,17", 0.1), name, low(name))
        for name in ("centred", "heat", "shifted", "noise")
    ),
    (
        "Van der Pol, 20 samples, 5%",
        "dataset=van_der_pol",
        "coarse, 400 samples",
        "experiment=van_der_pol_mf",
    ),
]


def main() -> None:
    options = arguments(__doc__, seeds=20).parse_args()
    settings = [overrides for _, top, _, lower in CASES for overrides in (top, f"{top} {lower}")]
    results = run_all(
        {s: [(simulated, s, seed) for seed in seeds(options.seeds)] for s in settings},
        options.cache,
        options.workers,
    )
    rows = []
    for top_name, top, lower_name, lower in CASES:
        alone, both = results[top], results[f"{top} {lower}"]
        share = np.median([1 - (o["shares"][-1] or 1) for o in both])
        ratio = f"{median_error(both) / median_error(alone):.2f}"
        rows.append(
            [
                top_name,
                lower_name,
                error_and_count(alone),
                error_and_count(both),
                ratio,
                coverage(both),
                f"{share:.0%}",
            ]
        )
    table(
        ["High fidelity", "Low fidelity", "Alone", "With low", "Ratio", "Coverage", "Median share of low"],
        rows,
    )


if __name__ == "__main__":
    main()
