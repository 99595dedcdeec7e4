"""The output folder: `result.json`, and `arrays.npz` with the observations and the fitted field.

`FORMAT` covers both. A change to either adds a migration in `_migrated` and a folder in tests/fixtures.
"""

import hashlib
import io
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mfsindy.data.observations import Array, Observations, Run, Samples, grid_points
from mfsindy.errors import InputError
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.contents import ResultContents, RunnerUp
from mfsindy.postprocess.denoised import Field, Trained
from mfsindy.postprocess.law.equations import equations_from, records_of
from mfsindy.postprocess.law.form import Form
from mfsindy.postprocess.store.files import write_atomically

FORMAT = 6
RESULT, ARRAYS = "result.json", "arrays.npz"
ERROR = "error.txt"  # in place of them, where a job of a sweep has failed
_PLAIN = (
    "verdict",
    "reason",
    "method",
    "noise",
    "noise_model",
    "fidelity",
    "metrics",
    "objective",
    "notes",
    "provenance",
)
_SINCE_FORMAT_4 = ("parameters", "conserved", "reactions")


def record(result: ResultContents) -> dict[str, Any]:
    observations, field = result._observations, result._field
    runs = [[_run_record(run, result._format or FORMAT) for run in level] for level in observations.levels]
    content = {
        "format": FORMAT,
        "verdict": result.verdict,
        "equations": records_of(result.equations),
        "runners_up": [{"behind": r.behind, "equations": records_of(r.equations)} for r in result.runners_up],
        "covariance": None if result.covariance is None else result.covariance.tolist(),
        **{name: getattr(result, name) for name in _PLAIN},
        "outliers": result.outliers,
        "data": {
            **{name: list(getattr(observations, name)) for name in ("axes", "states", "inputs")},
            "time_order": result._variables.time_order,
            "units": dict(observations.units),
            "runs": runs,
            "periods": dict(observations.periods),
            "holds": dict(field.holds),
        },
        "kernel": dict(field.kernel_record),
        "surrogates": [
            {k: v for k, v in asdict(trained).items() if k != "outliers"} for trained in field.trained
        ],
        "details": result._details,
    }
    if (result._format or FORMAT) >= 4:
        content |= {name: getattr(result, name) for name in _SINCE_FORMAT_4}
        content["model"] = {
            "states": list(result._variables.states),
            "observed": list(result._variables.observed),
            "step": result._step,
            "form": result._form and asdict(result._form),
        }
    if (result._format or FORMAT) >= 5:
        content["profiles"] = result.profiles
    # A result that was stored in an earlier format has nothing more to say, and stays as it was.
    content["format"] = result._format or FORMAT
    return _in_format_1(content) if result._format == 1 else content


def _run_record(run: Run, version: int) -> dict[str, Any]:
    entry: dict[str, Any] = {"label": run.label, "states": list(run.states), "inputs": list(run.inputs)}
    if version >= 6:
        entry["start"] = float(run.box[0, 0]) if run.states else None
    return entry


def _in_format_1(content: dict[str, Any]) -> dict[str, Any]:
    equations = [*content["equations"], *(e for other in content["runners_up"] for e in other["equations"])]
    for term in (term for equation in equations for term in equation["terms"]):
        del term["share"]
    for surrogate in content["surrogates"]:
        del surrogate["log_offset"]
    del content["noise_model"], content["data"]["periods"], content["data"]["holds"]
    return content


def as_json(result: ResultContents) -> str:
    return json.dumps(record(result), indent=1, allow_nan=False) + "\n"


def refuse_overwrite(folder: Path, overwrite: bool, how: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The output folder {folder} is a file.")
    if (folder / RESULT).exists() and not overwrite:
        raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with {how}.")


def _pack(field: Field) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for level, runs in enumerate(field.observations.levels):
        for index, run in enumerate(runs):
            for number, samples in enumerate([*run.states.values(), *run.inputs.values()]):
                key = f"samples/{level}/{index}/{number}"
                arrays[f"{key}/values"] = samples.values
                known = {"sigma": samples.sigma, "censored": samples.censored}
                arrays |= {f"{key}/{name}": values for name, values in known.items() if values is not None}
                if samples.coords.shape[1] > 1 and samples.grid is not None and samples.grid.complete:
                    arrays |= {f"{key}/axis{a}": axis for a, axis in enumerate(samples.grid.axes)}
                else:
                    arrays[f"{key}/coords"] = samples.coords
    arrays["pieces"] = np.array([(piece.run, piece.degree) for piece in field.pieces], int).reshape(-1, 2)
    for i, piece in enumerate(field.pieces):
        arrays |= {f"piece/{i}/knots{a}": knots for a, knots in enumerate(piece.knots)}
        parts = {
            "coefficients": piece.coefficients,
            "draws": piece.draws,
            "steps": piece.coefficient_draws,
            "rivals": piece.competitors,
        }
        arrays |= {f"piece/{i}/{name}": part for name, part in parts.items() if part is not None}
    return arrays


def _unpack(data: dict[str, Any], arrays: dict[str, Array]) -> tuple[Observations, list[SplinePiece]]:
    axes = range(len(data["axes"]))

    def samples(key: str) -> Samples:
        coords = arrays.get(f"{key}/coords")
        coords = grid_points([arrays[f"{key}/axis{a}"] for a in axes]) if coords is None else coords
        return Samples(
            coords, arrays[f"{key}/values"], arrays.get(f"{key}/sigma"), arrays.get(f"{key}/censored")
        )

    def run(key: str, entry: dict[str, Any]) -> Run:
        found = {name: samples(f"{key}/{i}") for i, name in enumerate(entry["states"] + entry["inputs"])}
        states, inputs = ({name: found[name] for name in entry[side]} for side in ("states", "inputs"))
        return Run(
            states, inputs, entry["label"], math.inf if entry.get("start") is None else float(entry["start"])
        )

    levels = tuple(
        tuple(run(f"samples/{i}/{j}", e) for j, e in enumerate(runs)) for i, runs in enumerate(data["runs"])
    )
    pieces = [
        SplinePiece(
            run,
            degree,
            [arrays[f"piece/{i}/knots{a}"] for a in axes],
            arrays[f"piece/{i}/coefficients"],
            arrays[f"piece/{i}/draws"],
            arrays.get(f"piece/{i}/steps"),
            arrays.get(f"piece/{i}/rivals"),
        )
        for i, (run, degree) in enumerate(arrays["pieces"].tolist())
    ]
    return Observations(
        tuple(data["axes"]),
        tuple(data["states"]),
        levels,
        tuple(data["inputs"]),
        data["units"],
        data["periods"],
    ), pieces


def save(result: ResultContents, folder: Path) -> None:
    """`result.json` comes last, so a folder that has one is whole."""
    buffer, text = io.BytesIO(), as_json(result)
    np.savez(buffer, allow_pickle=False, **_pack(result._field), result=np.array(_digest(text)))
    # When a result is replaced, the old pair stays whole until both new files are on the disk.
    write_atomically(folder / f"{ARRAYS}.new", buffer.getvalue())
    write_atomically(folder / RESULT, text)
    (folder / f"{ARRAYS}.new").replace(folder / ARRAYS)
    write_atomically(
        folder / "config.yaml",
        yaml.safe_dump(result.provenance["config"], sort_keys=False, allow_unicode=True),
    )


def _digest(text: str) -> str:
    """Of the parts of a record that the arrays belong to."""
    content = json.loads(text)
    return hashlib.sha256(
        json.dumps([content["data"], content["provenance"]], sort_keys=True).encode()
    ).hexdigest()


def read_record(folder: Path) -> dict[str, Any]:
    try:
        content = json.loads((folder / RESULT).read_text(encoding="utf-8"))
        newer = content["format"] > FORMAT
    except OSError as error:
        raise InputError(
            f"Cannot open {folder / RESULT}: {error.strerror}. Expected a run's output folder."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / RESULT} is damaged or is not a result of mfsindy.") from error
    if newer:
        raise InputError(f"{folder / RESULT} has format {content['format']}; it needs a newer mfsindy.")
    return content


def _read_arrays(folder: Path, digest: str) -> dict[str, Array]:
    for path in (folder / ARRAYS, folder / f"{ARRAYS}.new"):
        if path.exists():
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if archive["result"] == digest:
                    return dict(archive)
    raise ValueError(f"{ARRAYS} is missing or belongs to another result")


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no noise model, angles or holds. Its terms and surrogates take their classes' defaults.

    Before format 3, levels have no laws and pieces no steps; their readers allow for that. Before
    format 4, every law is a differential equation in the columns, with no numbers but its coefficients.
    Before format 5, no coefficient varies with position. Before format 6, a run starts at its first sample,
    no sample is censored, and no level lists what was `untried`; their readers allow for that.
    """
    if content["format"] == 1:
        content = content | {"noise_model": None, "data": content["data"] | {"periods": {}, "holds": {}}}
    if content["format"] < 4:
        model: dict[str, Any] = {
            "states": content["data"]["states"],
            "observed": [],
            "step": 0.0,
            "form": None,
        }
        content = content | {name: [] for name in _SINCE_FORMAT_4} | {"model": model}
    return content


def read(folder: Path, kernel: Any) -> dict[str, Any]:
    """The fields of the result in an output folder."""
    folder = folder.parent if folder.name == RESULT else folder
    content = read_record(folder)
    try:
        arrays, content = _read_arrays(folder, _digest(json.dumps(content))), _migrated(content)
        observations, pieces = _unpack(content["data"], arrays)
        data, trained = content["data"], list[Trained]()
        model: dict[str, Any] = content["model"]
        variables = Variables(
            observations.axes,
            tuple(model["states"]),
            observations.inputs,
            data["time_order"],
            tuple(model["observed"]),
            bool(model["step"]),
        )
        for entry in content["surrogates"]:
            own = [
                o for o in content["outliers"] if (o["level"], o["state"]) == (entry["level"], entry["state"])
            ]
            trained.append(
                Trained(
                    **entry,
                    outliers=[{k: v for k, v in o.items() if k not in ("level", "state")} for o in own],
                )
            )
        return dict(
            equations=equations_from(content["equations"]),
            runners_up=tuple(
                RunnerUp(r["behind"], equations_from(r["equations"])) for r in content["runners_up"]
            ),
            covariance=None if content["covariance"] is None else np.array(content["covariance"]),
            **{name: content[name] for name in (*_PLAIN, *_SINCE_FORMAT_4)},
            profiles=content["profiles"] if content["format"] >= 5 else [],
            _variables=variables,
            _field=Field(
                observations, pieces, trained, content["kernel"], kernel, data["holds"], variables.quantities
            ),
            _form=model["form"] and Form(**model["form"]),
            _step=model["step"],
            _details=content["details"],
            _format=content["format"],
        )
    except Exception as error:  # zipfile, NumPy and a missing key each have their own
        raise InputError(f"The result in {folder} is damaged or incomplete ({error}).") from error
