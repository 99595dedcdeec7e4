"""`mfsindy discover`, which finds the law behind the user's files."""

from argparse import Namespace
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

from mfsindy.api import discover_with_settings
from mfsindy.data.reading.options import ReadOptions
from mfsindy.model.candidates.building import LibrarySettings
from mfsindy.model.measurement.statements import MeasurementSettings
from mfsindy.model.written import LawSettings
from mfsindy.postprocess.store.storage import as_json
from mfsindy.result import Result


def run(arguments: Namespace) -> None:
    """Discover the law, print it and save the output folder."""

    def values_of(*names: str) -> dict[str, Any]:
        return {name: getattr(arguments, name) for name in names}

    def announce(result: Result) -> None:
        print(as_json(result).rstrip() if arguments.json else result, flush=True)

    # Each setting has a flag of its name, except for this one.
    library_flags = [name for name in _field_names(LibrarySettings) if name != "reactions"]
    discover_with_settings(
        {
            "dataset": values_of("files", "low", *_field_names(ReadOptions)),
            "library": values_of(*library_flags),
            "law": values_of(*_field_names(LawSettings)),
            "measurement": values_of(*_field_names(MeasurementSettings)),
        },
        values_of("seed", "overwrite", "checkpoint"),
        arguments.method,
        arguments.set,
        arguments.config_dir,
        arguments.out or Path("outputs", f"{datetime.now():%Y-%m-%d_%H-%M-%S-%f}"),
        announce,
        wandb_in_subprocess=arguments.is_program,
    )


def _field_names(settings: type) -> list[str]:
    return [field.name for field in fields(settings)]
