"""PySINDy on the same data, with its window and threshold chosen knowing the truth."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pysindy
from common import configured, median_error
from jobs import Outcome
from scipy.signal import savgol_filter

from mfsindy.data.observations import Array, Observations
from mfsindy.datasets import load_dataset
from mfsindy.discovery.metrics import compare
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Variables

VARIANTS = ("plain", "smoothed", "weak")
THRESHOLDS = (0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.6)
Regression = tuple[Array, Array, list[str]]


def _names(library: Any, states: Sequence[str]) -> list[str]:
    """PySINDy writes `uu_11` and `x^2 y`."""
    names = library.get_feature_names(list(states))
    names = [re.sub(r"(?<=[u\d])(u_1)", r" \1", name) for name in names]
    return [
        re.sub(r"_(1+)", lambda match: "_" + "x" * len(match[1]), name).replace(" ", "*") for name in names
    ]


def regression(
    observations: Observations, library: dict[str, Any], variant: str, window: float
) -> Regression:
    """`window` is a share of the domain for the weak form, and a number of samples for smoothing."""
    run, states = observations.runs[0], observations.states
    grid = run.states[states[0]].grid
    assert grid is not None
    t, space = grid.axes[0], grid.axes[1:]
    values = np.moveaxis(np.stack([run.states[s].values.reshape(grid.shape) for s in states], -1), 0, -2)
    layout = {"ax_time": len(space), "ax_coord": len(space) + 1} | (
        {"ax_spatial": list(range(len(space)))} if space else {}
    )
    common = {
        "function_library": pysindy.PolynomialLibrary(library["degree"], include_bias=False),
        "include_bias": True,
    }
    order = library["derivatives"] or 0
    if variant == "weak":
        np.random.seed(0)  # PySINDy places its windows with the global generator
        nodes = np.stack(np.meshgrid(*space, t, indexing="ij"), -1) if space else t
        widths = [window * np.ptp(axis) for axis in (*space, t)]
        terms = pysindy.WeakPDELibrary(
            **common, derivative_order=order, spatiotemporal_grid=nodes, K=400, H_xt=widths, p=6
        )
        data = pysindy.AxesArray(values, layout)
        return (
            np.asarray(terms.fit_transform(data)),
            np.asarray(terms.convert_u_dot_integral(data)),
            _names(terms, states),
        )
    if variant == "smoothed":
        # The filter of PySINDy's SmoothedFiniteDifference, which itself smooths along the first axis only.
        for axis in range(len(space) + 1):
            size = min(int(window), values.shape[axis] - 1 + values.shape[axis] % 2)
            values = savgol_filter(values, size, 4, axis=axis)
    rates = pysindy.FiniteDifference(axis=len(space))(values, t)
    terms = pysindy.PolynomialLibrary(library["degree"])
    if space:
        terms = pysindy.PDELibrary(**common, derivative_order=order, spatial_grid=space[0])
    columns = np.asarray(terms.fit_transform(pysindy.AxesArray(values, layout)))
    return (
        columns.reshape(-1, columns.shape[-1]),
        np.asarray(rates).reshape(-1, len(states)),
        _names(terms, states),
    )


def peer(overrides: str, seed: int, quick: bool = False) -> Outcome:
    """Variant -> setting -> its outcome on this seed. `quick` tries the middle window alone."""
    config = configured(overrides, seed)
    observations, truth = load_dataset(config["dataset"], {}, seed)
    assert truth is not None
    variables = Variables.of(observations)
    true = {(lhs, parse_term(t, variables)): c for lhs, terms in truth.items() for t, c in terms.items()}
    is_pde = len(observations.axes) > 1
    windows: dict[str, Sequence[float]] = {
        "plain": [0.0],
        "smoothed": [7, 11, 15, 21] if is_pde else [31, 101, 201, 301],
        "weak": [0.1, 0.2, 0.3] if is_pde else [0.01, 0.02, 0.05],
    }
    outcomes: Outcome = {variant: {} for variant in VARIANTS}
    warnings.simplefilter("ignore")
    for variant in VARIANTS:
        middle = len(windows[variant]) // 2
        for window in windows[variant][middle : middle + 1] if quick else windows[variant]:
            columns, rates, names = regression(observations, config["library"], variant, window)
            terms = [parse_term(name, variables) for name in names]
            for threshold in THRESHOLDS:
                rows = pysindy.STLSQ(threshold=threshold, alpha=1e-10).fit(columns, rates).coef_
                found = {
                    (lhs, t): c for lhs, row in zip(variables.lhs, rows) for t, c in zip(terms, row) if c
                }
                outcomes[variant][f"{window} {threshold}"] = {
                    **compare(found, true),
                    "exact": found.keys() == true.keys(),
                }
    return outcomes


def tuned(outcomes: Sequence[Outcome], variant: str) -> list[Outcome]:
    """The seeds' outcomes under the one setting with the lowest median error."""
    return min(
        ([o[variant][setting] for o in outcomes] for setting in outcomes[0][variant]), key=median_error
    )
