"""Saving and reading the output folder: `result.json`, `arrays.npz` and `config.yaml`.

A *record* is the content of `result.json`, whose keys docs/results.md describes. `arrays.npz` holds a digest
of the record that it belongs to, so two files from different results are never taken for a pair.

`FORMAT` is the version of both files. A change to either needs a step in `_migrated` and a folder in
tests/fixtures.
"""

import hashlib
import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mfsindy.data.observations import Array, Run
from mfsindy.errors import InputError
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.contents import ResultContents, RunnerUpEquations
from mfsindy.postprocess.denoised import DenoisedField, TrainedSurrogate
from mfsindy.postprocess.law.equations import equations_from, records_of
from mfsindy.postprocess.law.law_function import ParametricForm
from mfsindy.postprocess.law.other_laws import OtherLaws
from mfsindy.postprocess.store.files import write_atomically
from mfsindy.postprocess.store.packed_arrays import pack, unpack_observations, unpack_pieces

FORMAT = 7
RESULT, ARRAYS = "result.json", "arrays.npz"
ERROR = "error.txt"  # in place of them, where a job of a sweep has failed
_NEW_ARRAYS = f"{ARRAYS}.new"  # while a result is being saved
# The fields of a result that a record holds as they are.
_PLAIN_FIELDS = (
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
_PLAIN_FIELDS_SINCE_FORMAT_4 = ("parameters", "conserved", "reactions")
_LISTS_SINCE_FORMAT_7 = ("findings", "other_terms", "parameter_profiles", "discrepancies")


def as_record(result: ResultContents) -> dict[str, Any]:
    """Return the record. A result that was read in an earlier format has no more to say, and keeps that."""
    observations, field = result._observations, result._field
    version = result._format or FORMAT
    record = {
        "format": version,
        "verdict": result.verdict,
        "probability": result.probability,
        "equations": records_of(result.equations),
        "runners_up": [
            {"behind": r.behind, "probability": r.probability, "equations": records_of(r.equations)}
            for r in result.runners_up
        ],
        "covariance": None if result.covariance is None else result.covariance.tolist(),
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        "outliers": result.outliers,
        "data": {
            "axes": list(observations.axes),
            "states": list(observations.states),
            "inputs": list(observations.inputs),
            "time_order": result._variables.time_order,
            "units": dict(observations.units),
            "runs": [[_run_entry(run, version) for run in level] for level in observations.levels],
            "periods": dict(observations.periods),
            "holds": dict(field.holds),
        },
        "kernel": dict(field.kernel_record),
        "surrogates": [_without(asdict(trained), "outliers") for trained in field.trained],
        "details": result._details,
    }
    if version >= 4:
        record |= {name: getattr(result, name) for name in _PLAIN_FIELDS_SINCE_FORMAT_4}
        record["model"] = {
            "states": list(result._variables.states),
            "observed": list(result._variables.observed),
            "step": result._step,
            "form": asdict(result._form) if result._form else None,
        }
    if version >= 5:
        record["profiles"] = result.profiles
    if version >= 7:
        record |= {name: getattr(result, name) for name in _LISTS_SINCE_FORMAT_7}
        record["model"]["other_laws"] = asdict(result._other_laws.form) if result._other_laws else None
    else:
        _delete_probabilities(record)
    if version == 1:
        _reduce_to_format_1(record)
    return record


def as_json(result: ResultContents) -> str:
    """Return the text of `result.json`."""
    return json.dumps(as_record(result), indent=1, allow_nan=False) + "\n"


def refuse_overwrite(folder: Path, overwrite: bool, how: str) -> None:
    """Raise an error if the folder cannot take a result. `how` names the option that allows replacing one."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The output folder {folder} is a file.")
    if (folder / RESULT).exists() and not overwrite:
        raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with {how}.")


def save(result: ResultContents, folder: Path) -> None:
    """Write the folder. `result.json` comes after the arrays, so a folder that has one is whole."""
    text = as_json(result)
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **pack(result), result=np.array(_digest(json.loads(text))))
    # When a result is replaced, the old pair stays whole until both new files are on the disk.
    write_atomically(folder / _NEW_ARRAYS, buffer.getvalue())
    write_atomically(folder / RESULT, text)
    (folder / _NEW_ARRAYS).replace(folder / ARRAYS)
    config = yaml.safe_dump(result.provenance["config"], sort_keys=False, allow_unicode=True)
    write_atomically(folder / "config.yaml", config)


def read_record(folder: Path) -> dict[str, Any]:
    """Return a folder's record, in the format in which it was stored."""
    try:
        record = json.loads((folder / RESULT).read_text(encoding="utf-8"))
        is_newer = record["format"] > FORMAT
    except OSError as error:
        raise InputError(
            f"Cannot open {folder / RESULT}: {error.strerror}. Expected a run's output folder."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / RESULT} is damaged or is not a result of mfsindy.") from error
    if is_newer:
        raise InputError(f"{folder / RESULT} has format {record['format']}; it needs a newer mfsindy.")
    return record


def read_fields(folder: Path, kernel: Any) -> dict[str, Any]:
    """Return the fields of `ResultContents` from an output folder, or from the path of its `result.json`."""
    if folder.name == RESULT:
        folder = folder.parent
    record = read_record(folder)
    try:
        arrays = _read_arrays(folder, _digest(record))
        return _fields_from(_migrated(record), arrays, kernel)
    except Exception as error:  # zipfile, NumPy and a missing key each raise another kind
        raise InputError(f"The result in {folder} is damaged or incomplete ({error}).") from error


def _run_entry(run: Run, version: int) -> dict[str, Any]:
    entry: dict[str, Any] = {"label": run.label, "states": list(run.states), "inputs": list(run.inputs)}
    if version >= 6:
        entry["start"] = float(run.box[0, 0]) if run.states else None
    return entry


def _delete_probabilities(record: dict[str, Any]) -> None:
    """Delete the probabilities of laws and terms, which format 7 added."""
    for law in (record, *record["runners_up"]):
        del law["probability"]
        for equation in law["equations"]:
            for term in equation["terms"]:
                del term["probability"]


def _reduce_to_format_1(record: dict[str, Any]) -> None:
    """Delete the keys that format 2 added."""
    for law in (record, *record["runners_up"]):
        for equation in law["equations"]:
            for term in equation["terms"]:
                del term["share"]
    for surrogate in record["surrogates"]:
        del surrogate["log_offset"]
    del record["noise_model"], record["data"]["periods"], record["data"]["holds"]


def _digest(record: dict[str, Any]) -> str:
    """Return a hash of the parts of a record that the arrays belong to."""
    text = json.dumps([record["data"], record["provenance"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _read_arrays(folder: Path, digest: str) -> dict[str, Array]:
    """Return the arrays with this digest. After an interrupted save they still have their temporary name."""
    for path in (folder / ARRAYS, folder / _NEW_ARRAYS):
        if path.exists():
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if archive["result"] == digest:
                    return dict(archive)
    raise ValueError(f"{ARRAYS} is missing or belongs to another result")


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record with the keys that its format lacks, and still with that format's number.

    Format 1 has no noise model, angles or holds. Its terms and surrogates take their classes' defaults.
    Before format 3, levels have no laws and pieces no coefficient draws; their readers allow for that.
    Before format 4, every law is a differential equation in the columns, without nonlinear parameters.
    Before format 5, no coefficient varies with position.
    Before format 6, a run starts at its first sample, no sample is censored, and no level lists what was
    `untried`; their readers allow for that.
    Before format 7, there are no probabilities, findings or other laws, and no parameter has an `interval`.
    """
    if record["format"] == 1:
        record = record | {"noise_model": None, "data": record["data"] | {"periods": {}, "holds": {}}}
    if record["format"] < 4:
        record = record | {name: [] for name in _PLAIN_FIELDS_SINCE_FORMAT_4}
        record["model"] = {"states": record["data"]["states"], "observed": [], "step": 0.0, "form": None}
    if record["format"] < 5:
        record = record | {"profiles": []}
    if record["format"] < 7:
        record = record | {name: [] for name in _LISTS_SINCE_FORMAT_7} | {"probability": None}
        record["runners_up"] = [other | {"probability": None} for other in record["runners_up"]]
        record["model"] = record["model"] | {"other_laws": None}
    return record


def _fields_from(record: dict[str, Any], arrays: dict[str, Array], kernel: Any) -> dict[str, Any]:
    """Return the fields of `ResultContents` from a migrated record and its arrays."""
    data, model = record["data"], record["model"]
    observations = unpack_observations(arrays, data)
    pieces = unpack_pieces(arrays, len(observations.axes))
    variables = Variables(
        observations.axes,
        tuple(model["states"]),
        observations.inputs,
        data["time_order"],
        tuple(model["observed"]),
        bool(model["step"]),
    )
    trained = [_trained_from(entry, record["outliers"]) for entry in record["surrogates"]]
    field = DenoisedField(
        observations, pieces, trained, record["kernel"], kernel, data["holds"], variables.quantities
    )
    runners_up = [
        RunnerUpEquations(r["behind"], equations_from(r["equations"]), r["probability"])
        for r in record["runners_up"]
    ]
    other_laws = None
    if form := model["other_laws"]:
        other_laws = OtherLaws(
            ParametricForm(**form), arrays["other_laws/draws"], arrays["other_laws/weights"]
        )
    return {
        "equations": equations_from(record["equations"]),
        "runners_up": tuple(runners_up),
        "covariance": None if record["covariance"] is None else np.array(record["covariance"]),
        **{name: record[name] for name in (*_PLAIN_FIELDS, *_PLAIN_FIELDS_SINCE_FORMAT_4)},
        **{name: record[name] for name in ("profiles", "probability", *_LISTS_SINCE_FORMAT_7)},
        "_discrepancy_points": tuple(arrays[f"discrepancy/{i}"] for i in range(len(record["discrepancies"]))),
        "_other_laws": other_laws,
        "_variables": variables,
        "_field": field,
        "_form": ParametricForm(**model["form"]) if model["form"] else None,
        "_step": model["step"],
        "_details": record["details"],
        "_format": record["format"],
    }


def _trained_from(entry: dict[str, Any], outliers: list[dict[str, Any]]) -> TrainedSurrogate:
    """Return an entry of a record's "surrogates", with those of all outliers that belong to it."""
    matching = [o for o in outliers if (o["level"], o["state"]) == (entry["level"], entry["state"])]
    return TrainedSurrogate(**entry, outliers=[_without(outlier, "level", "state") for outlier in matching])


def _without(entry: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key not in keys}
