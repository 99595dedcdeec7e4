"""Every experiment of the paper: its printed figures beside method=paper, the default and PySINDy."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from common import error_and_count, median_error, simulated
from jobs import Job, arguments, run_all, seeds, table
from peer import VARIANTS, peer, tuned

NOISES = (0.02, 0.1, 0.2, 0.3)
FAILED = "failed"


@dataclass(frozen=True)
class Case:
    section: str
    name: str
    overrides: str
    noise: float
    printed: float | None = None  # E_2 in percent, from the paper's tables
    baselines: tuple[float | str, ...] = ()
    for_peer: bool = False  # PySINDy needs a grid, and has no use for a lower level

    def jobs(self, method: str, count: int, quick: bool = False) -> list[Job]:
        overrides = f"{self.overrides} dataset.noise={self.noise}"
        if method == "peer":
            return [(peer, overrides, seed, quick) for seed in seeds(count) if self.for_peer]
        # Prediction points only feed the joint fit's start, so the default is run with its own.
        overrides = (
            f"{overrides} method=paper"
            if method == "paper"
            else overrides.replace(" method.at_data=true", "")
        )
        return [(simulated, overrides, seed) for seed in seeds(count)]


def _grid(experiment: str, nx: int) -> str:
    return f"experiment={experiment}" + f" dataset.shape=[41,{nx}]" * (nx != 65)


def cases() -> Iterator[Case]:
    section = "Lorenz. Printed baselines: SINDy, SG-SINDy, M-SINDy"
    yield Case(section, "10,001", "experiment=lorenz", 0.05, 0.39, (37.70, 10.64, 1.35), True)
    yield Case(section, "10,001", "experiment=lorenz", 0.1, 1.08, (193.44, 11.62, 3.30), True)
    single = {
        65: (1.57, 6.30, 11.92, 16.30),
        33: (2.85, 10.29, 16.33, 21.17),
        17: (5.03, 14.58, 20.79, 27.98),
    }
    for nx, row in single.items():
        for noise, printed in zip(NOISES, row):
            yield Case(
                "Burgers, high fidelity alone",
                f"41×{nx}",
                _grid("burgers", nx),
                noise,
                printed,
                for_peer=True,
            )
    # Tik, rIDENT, SG-Tik and GP-SINDy*, at 2, 10 and 20% noise.
    at_data: dict[int, list[tuple[float | str, float, float, float]]] = {
        81: [(5.36, 5.82, 4.62, 1.27), (FAILED, 13.37, 9.87, 6.97), (FAILED, 16.50, 10.91, 10.68)],
        129: [(5.09, 5.75, 3.87, 0.90), (FAILED, 12.61, 9.12, 4.89), (FAILED, 21.46, 18.38, 11.35)],
        257: [(4.73, 5.64, 2.84, 0.78), (FAILED, 11.66, 7.32, 3.87), (FAILED, 21.27, 15.86, 10.16)],
    }
    section = "Burgers, predicting at the training points. Printed baselines: Tik, rIDENT, SG-Tik"
    for nx, rows in at_data.items():
        for noise, figures in zip(NOISES, rows):
            yield Case(
                section,
                f"41×{nx}",
                f"{_grid('burgers', nx)} method.at_data=true",
                noise,
                figures[3],
                figures[:3],
                True,
            )
    overrides = "experiment=burgers dataset.source=coarse dataset.shape=[51,81]"
    for noise, printed in zip(NOISES, (22.13, 21.44, 66.76, 148.87)):
        yield Case(
            "Burgers, low fidelity alone, scored against the true law",
            "51×81",
            overrides,
            noise,
            printed,
            for_peer=True,
        )
    multi = {65: (0.67, 3.75, 6.75, 8.63), 33: (1.14, 9.45, 10.62, 12.65), 17: (2.61, 9.66, 13.99, 21.51)}
    for nx, row in multi.items():
        for noise, printed in zip(NOISES, row):
            yield Case(
                "Burgers with the coarse level (MFGP)", f"41×{nx}", _grid("burgers_mf", nx), noise, printed
            )
    for noise, printed in zip(NOISES, (1.43, 7.42, 13.11, 18.80)):
        yield Case(
            "Burgers with the heat equation as the low level",
            "41×33",
            "experiment=burgers_heat_mf",
            noise,
            printed,
        )
    for experiment, model in (("burgers", "GP"), ("burgers_random", "MFGP")):
        for points in (100, 200, 500, 1000):
            for noise in NOISES[1:]:
                section = f"Burgers at random points, {model}. The paper plots these and prints no figures"
                yield Case(section, str(points), f"experiment={experiment} dataset.points={points}", noise)
    kdv = [
        (0.03, 12.12, 10.27, 17.12, 43.76),
        (0.05, 18.17, 14.36, 28.01, 48.21),
        (0.1, 30.80, 19.63, 43.45, 54.13),
    ]
    for noise, printed, _, *baselines in kdv:
        yield Case(
            "KdV. Printed baselines: Tik, rIDENT, SG-Tik",
            "41×81",
            "experiment=kdv",
            noise,
            printed,
            (FAILED, *baselines),
            True,
        )
    for noise, _, printed, *_ in kdv:
        yield Case("KdV with the coarse level (MFGP)", "41×81", "experiment=kdv_mf", noise, printed)


def main() -> None:
    parser = arguments(__doc__, seeds=5)
    parser.add_argument("--quick", action="store_true", help="one seed of one small case from each section")
    parser.add_argument("--sections", nargs="+", default=[""], help="those whose titles hold one of these")
    options = parser.parse_args()
    wanted = (case for case in cases() if any(words in case.section for words in options.sections))
    sections = {title: list(group) for title, group in groupby(wanted, lambda case: case.section)}
    if options.quick:
        sections = {
            title: [next((case for case in group if case.name == "41×17"), group[0])]
            for title, group in sections.items()
        }
    count, methods = 1 if options.quick else options.seeds, ("paper", "joint", "peer")
    jobs = {
        (case, method): case.jobs(method, count, options.quick)
        for group in sections.values()
        for case in group
        for method in methods
    }
    results, losses = run_all(jobs, options.cache, options.workers), []
    for title, group in sections.items():
        rows = []
        for case in group:
            peers = {v: tuned(results[case, "peer"], v) for v in VARIANTS if case.for_peer}
            row = {"Samples": case.name, "Noise": f"{case.noise:.0%}", "Paper": case.printed}
            row |= {"Its baselines": ", ".join(map(str, case.baselines))}
            row |= {
                "`method=paper`": error_and_count(results[case, "paper"]),
                "Default": error_and_count(results[case, "joint"]),
            }
            row |= {f"PySINDy {variant}": error_and_count(outcomes) for variant, outcomes in peers.items()}
            rows.append({heading: cell for heading, cell in row.items() if cell})
            others = {f"PySINDy {v}": median_error(o) for v, o in peers.items()} | {
                "the paper's figure": case.printed
            }
            others |= {"`method=paper`": median_error(results[case, "paper"])}
            if better := [
                name
                for name, e in others.items()
                if e is not None and e < median_error(results[case, "joint"])
            ]:
                losses.append(
                    f"- {title.partition('.')[0]}: {case.name} at {case.noise:.0%}, to {', '.join(better)}."
                )
        print(f"### {title}\n")
        table(list(rows[0]), (list(row.values()) for row in rows))
    print("### Where the default loses\n\n" + ("\n".join(losses) or "Nowhere."))


if __name__ == "__main__":
    main()
