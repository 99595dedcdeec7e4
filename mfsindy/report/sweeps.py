"""A sweep's folders as one table and one plot."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mfsindy.errors import InputError
from mfsindy.postprocess.store import storage
from mfsindy.report.canvas import as_png, plain

_MEASURES = ("objective", "e_2", "e_inf", "tpr")
_NOT_SETTINGS = re.compile(r"(logger|overwrite|report|checkpoint)\b")


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif key == "_target_":
            yield prefix[:-1], value.rpartition(".")[2]
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value


def gather(folder: Path) -> tuple[pd.DataFrame, list[str]]:
    """One row a job, and the names of the columns that hold the settings that vary."""
    rows: list[dict[str, Any]] = []
    settings: list[dict[str, Any]] = []
    for job in sorted(
        {path.parent for name in (storage.RESULT, storage.ERROR) for path in folder.rglob(name)}
    ):
        row: dict[str, Any] = {"job": job.relative_to(folder).as_posix()}
        try:
            if not (job / storage.RESULT).exists():
                raise InputError((job / storage.ERROR).read_text(encoding="utf-8").strip())
            record = storage.read_record(job)
        except InputError as error:
            rows.append(row | {"status": "failed", "error": str(error)})
            settings.append({})
            continue
        law = "; ".join(e.text(errors=False) for e in storage.equations_from(record["equations"]))
        measures = {"objective": record["objective"], **(record["metrics"] or {})}
        rows.append(row | {"status": "done", "verdict": record["verdict"], **measures, "equations": law})
        settings.append(
            {k: v for k, v in _flat(record["provenance"]["config"]) if not _NOT_SETTINGS.match(k)}
        )
    if not rows:
        raise InputError(
            f"There are no results under {folder}. Expected the folder of a sweep, such as multirun/burgers."
        )
    table, config = pd.DataFrame(rows), pd.DataFrame(settings)
    varied = _varied(config[table["status"] == "done"])
    return pd.concat([table[["job"]], config[varied], table.drop(columns="job")], axis=1), varied


def _varied(config: pd.DataFrame) -> list[str]:
    text = config.astype(object).where(config.notna(), "").astype(str)
    # A setting that only copies another, as an interpolation does, says nothing new.
    text = text.loc[:, text.nunique() > 1].T.drop_duplicates().T
    varied = [key for key in text if config[key].nunique() > 1]
    for key in text:  # nor does one that merely comes with another's choice, as `nu` comes with `matern`
        if key not in varied and (not varied or text.groupby(varied)[key].nunique().max() > 1):
            varied.append(key)
    return varied


def summarise(table: pd.DataFrame, varied: list[str]) -> pd.DataFrame:
    """Medians over the seeds."""
    done, keys = table[table["status"] == "done"], [key for key in varied if key != "seed"]
    groups = done.groupby(keys or ["status"], dropna=False)
    summary = groups[[name for name in _MEASURES[:3] if name in done]].median()
    summary.insert(0, "jobs", groups.size())
    if "tpr" in done:
        summary["exact"] = groups["tpr"].agg(lambda tpr: int((tpr == 1).sum()))
    return summary.reset_index()


def plot(table: pd.DataFrame, varied: list[str]) -> bytes:
    """The error, or without a true equation the objective, against the setting with the most values."""
    done = table[table["status"] == "done"]
    measure = "e_2" if "e_2" in done else "objective"
    keys = (
        sorted((key for key in varied if key != "seed"), key=lambda key: -done[key].nunique())
        or varied
        or ["job"]
    )
    figure = Figure(figsize=(8, 4.5), dpi=100, layout="constrained")
    ax = figure.subplots()
    x = done[keys[0]]
    x = x if x.dtype.kind in "if" else x.map(lambda value: plain(str(value)))
    for values, group in done.groupby(keys[1:] or ["status"], dropna=False):
        y = group[measure].astype(float) * (100 if measure == "e_2" else 1)
        label = ", ".join(f"{key}={value}" for key, value in zip(keys[1:], values))
        (line,) = ax.plot(y.groupby(x).median(), "o-", label=plain(label))
        ax.plot(x[group.index], y, ".", color=line.get_color(), alpha=0.35)
    ax.set(
        xlabel=plain(keys[0]),
        ylabel="E₂ (%)" if measure == "e_2" else "objective",
        title="Each job, and the median",
    )
    ax.set_yscale("log" if measure == "e_2" else "linear")
    if x.dtype.kind in "if" and x.max() > 20 * x.min() > 0:
        ax.set_xscale("log")
    if len(keys[1:]) > 0 and len(ax.lines) <= 24:
        ax.legend(frameon=False, fontsize="small")
    return as_png(figure)
