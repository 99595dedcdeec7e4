"""The results of a sweep as one table and one plot.

A sweep is a folder with one output folder for each job. Its measures are the objective and, where the true
equation is known, the coefficients' relative errors `e_2` and `e_inf` and the terms' true positivity ratio
`tpr`, which is 1 if exactly the true terms were found.
"""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mfsindy.errors import InputError
from mfsindy.postprocess.law.equations import equations_from
from mfsindy.postprocess.store import storage
from mfsindy.report.canvas import as_png, escape_dollars

_MEDIAN_MEASURES = ("objective", "e_2", "e_inf")
_IRRELEVANT_KEYS = re.compile(r"(logger|overwrite|report|checkpoint)\b")  # of the config


def gather(folder: Path) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with a row for each job, and the names of its columns with the settings that vary."""
    jobs = sorted({path.parent for name in (storage.RESULT, storage.ERROR) for path in folder.rglob(name)})
    if not jobs:
        raise InputError(
            f"There are no results under {folder}. Expected the folder of a sweep, such as multirun/burgers."
        )
    rows, configs = [], []
    for job in jobs:
        outcome, config = _read_job(job)
        rows.append({"job": job.relative_to(folder).as_posix(), **outcome})
        configs.append(config)
    table, settings = pd.DataFrame(rows), pd.DataFrame(configs)
    varied = _varied_settings(settings[table["status"] == "done"])
    return pd.concat([table[["job"]], settings[varied], table.drop(columns="job")], axis=1), varied


def summarise(table: pd.DataFrame, varied: list[str]) -> pd.DataFrame:
    """Return for each combination of settings the medians over the seeds, and how many laws were exact."""
    done = table[table["status"] == "done"]
    keys = [key for key in varied if key != "seed"]
    groups = done.groupby(keys or ["status"], dropna=False)  # without keys, all jobs are one group
    summary = groups[[name for name in _MEDIAN_MEASURES if name in done]].median()
    summary.insert(0, "jobs", groups.size())
    if done["probability"].notna().any():
        summary["probability"] = groups["probability"].median()
    if "tpr" in done:
        summary["exact"] = groups["tpr"].agg(lambda tpr: int((tpr == 1).sum()))
    return summary.reset_index()


def plot(table: pd.DataFrame, varied: list[str]) -> bytes:
    """Return a PNG of the error, or without a true equation the objective, against one of the settings.

    That is the setting with the most values. Each combination of the others, but for the seed, gets a line.
    """
    done = table[table["status"] == "done"]
    if "e_2" in done:
        measure, factor, y_label, y_scale = "e_2", 100, "E₂ (%)", "log"
    else:
        measure, factor, y_label, y_scale = "objective", 1, "objective", "linear"
    by_count = sorted((key for key in varied if key != "seed"), key=lambda key: -done[key].nunique())
    x_key, *line_keys = by_count or varied or ["job"]
    is_numeric = done[x_key].dtype.kind in "if"
    x = done[x_key] if is_numeric else done[x_key].map(lambda value: escape_dollars(str(value)))
    figure = Figure(figsize=(8, 4.5), dpi=100, layout="constrained")
    ax = figure.subplots()
    for values, group in done.groupby(line_keys or ["status"], dropna=False):
        y = group[measure].astype(float) * factor
        label = ", ".join(f"{key}={value}" for key, value in zip(line_keys, values))
        (line,) = ax.plot(y.groupby(x).median(), "o-", label=escape_dollars(label))
        ax.plot(x[group.index], y, ".", color=line.get_color(), alpha=0.35)
    ax.set(xlabel=escape_dollars(x_key), ylabel=y_label, title="Each job, and the median")
    ax.set_yscale(y_scale)
    if is_numeric and x.max() > 20 * x.min() > 0:
        ax.set_xscale("log")
    if line_keys and len(ax.lines) <= 24:
        ax.legend(frameon=False, fontsize="small")
    return as_png(figure)


def _read_job(job: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a job's outcome and its settings. One that failed has a message and no settings."""
    if not (job / storage.RESULT).exists():
        return {"status": "failed", "error": (job / storage.ERROR).read_text(encoding="utf-8").strip()}, {}
    try:
        record = storage.read_record(job)
    except InputError as error:
        return {"status": "failed", "error": str(error)}, {}
    law = "; ".join(equation.text(errors=False) for equation in equations_from(record["equations"]))
    measures = {
        "probability": record.get("probability"),
        "objective": record["objective"],
        **(record["metrics"] or {}),
    }
    config = _flatten(record["provenance"]["config"])
    settings = {key: value for key, value in config if not _IRRELEVANT_KEYS.match(key)}
    return {"status": "done", "verdict": record["verdict"], **measures, "equations": law}, settings


def _flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a nested config's values under dotted keys, with a list as text and a target by its last name."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        elif key == "_target_":
            yield prefix[:-1], value.rpartition(".")[2]
        elif isinstance(value, list):
            yield prefix + key, json.dumps(value, ensure_ascii=False)
        else:
            yield prefix + key, value


def _varied_settings(settings: pd.DataFrame) -> list[str]:
    """Return the columns that differ between the jobs, without those that follow from the others."""
    text = settings.astype(object).where(settings.notna(), "").astype(str)
    # A setting that only copies another, as an interpolation does, says nothing new.
    text = text.loc[:, text.nunique() > 1].T.drop_duplicates().T
    varied = [key for key in text if settings[key].nunique() > 1]
    # Nor does one that merely comes with another's choice, as `nu` comes with `matern`.
    for key in text:
        if key not in varied and (not varied or text.groupby(varied)[key].nunique().max() > 1):
            varied.append(key)
    return varied
