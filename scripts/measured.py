"""Laboratory data: how to read each public file, and the law that is published for it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jobs import Outcome

import mfsindy


@dataclass(frozen=True)
class Experiment:
    file: str
    options: dict[str, Any]
    reference: dict[str, dict[str, float | None]]  # None for a term whose value is not judged
    tolerance: float = 0.0


def _second_order(state: str, **options: Any) -> dict[str, Any]:
    return {"states": state, "time_order": 2, **options}


EXPERIMENTS = {
    "Positioning stage": Experiment(
        "DATA_EMPS.mat",
        _second_order("qm", time="t", inputs="vir", terms="sign(qm_t)"),
        {"qm_tt": {"vir": 0.3696, "qm_t": -2.140, "sign(qm_t)": -0.2144, "1": None}},
        0.05,
    ),
    "Pendulum, by encoder": Experiment(
        "SinglePendulumDataForParameterEstimation.mat",
        _second_order("theta=Y_id0", time="Time_id", terms="sin(theta)"),
        {"theta_tt": {"sin(theta)": 64.22, "theta_t": None}},
        0.1,
    ),
    "Pendulum, by camera": Experiment(
        "real_pend_h_1.txt",
        _second_order("theta=x1", terms="sin(theta)"),
        {"theta_tt": {"sin(theta)": -1.357, "theta_t": -0.0123, "1": None}},
        0.1,
    ),
    "Spring": Experiment(
        "real_linear_h_1.txt", _second_order("x=x1"), {"x_tt": {"x": -6.220, "x_t": -0.0137}}, 0.1
    ),
    # The two lags of heater and sensor, 0.0065 and 0.064 a second, written as one equation.
    "Heater": Experiment(
        "tclab_sine_test_5min_period.csv",
        _second_order("T1", inputs="Q1"),
        {"T1_tt": {"Q1": 3.2e-4, "T1": -4.16e-4, "T1_t": -0.0705, "1": 9.235e-3}},
        0.15,
    ),
    "Silverbox": Experiment(
        "silverbox.csv",
        _second_order("y", inputs="u"),
        {"y_tt": {"u": 1.86e5, "y": -1.843e5, "y_t": -42.0, "y**3": -7.3e5, "1": None}},
        0.15,
    ),
    "Lynx and hare": Experiment(
        "hudson-bay-lynx-hare.csv",
        {"time": "Year"},
        {"Hare_t": {"Hare": 0.55, "Hare*Lynx": -0.028}, "Lynx_t": {"Lynx": -0.80, "Hare*Lynx": 0.024}},
        0.25,
    ),
    # Its law is linear, but each subject has rates of their own.
    "Theophylline": Experiment("Theoph.csv", _second_order("conc", time="Time", run="Subject"), {}),
}


def measured(folder: str, name: str) -> Outcome:
    experiment = EXPERIMENTS[name]
    result = mfsindy.discover(Path(folder) / experiment.file, **experiment.options)
    found = {(e.lhs, t.term): t.coefficient for e in result.equations for t in e.terms}
    wanted = {(lhs, term): c for lhs, terms in experiment.reference.items() for term, c in terms.items()}
    off = max((abs(found.get(key, 0) / c - 1) for key, c in wanted.items() if c), default=0.0)
    others = [term for lhs, term in found if (lhs, term) not in wanted]
    nonlinear = [term for term in others if "*" in term]
    if wanted:
        met = wanted.keys() <= found.keys() and off <= experiment.tolerance and result.verdict != "poor_fit"
    else:
        met = not (nonlinear and result.verdict == "supported")
    return {
        "equations": [e.text(errors=False) for e in result.equations],
        "verdict": result.verdict,
        "off": off,
        "others": others if wanted else nonlinear,
        "met": met and result.verdict is not None,
        "text": str(result),
    }
