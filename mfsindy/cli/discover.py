"""`mfsindy discover`"""

from argparse import Namespace
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

from mfsindy.api import discover_with
from mfsindy.data.reading.options import ReadOptions
from mfsindy.model.candidates.building import LibrarySettings
from mfsindy.model.measurement.statements import MeasurementSettings
from mfsindy.model.written import LawSettings
from mfsindy.postprocess.store.storage import as_json
from mfsindy.result import Result


def run(arguments: Namespace) -> None:
    def picked(*names: str) -> dict[str, Any]:
        return {name: getattr(arguments, name) for name in names}

    def announce(result: Result) -> None:
        print(as_json(result).rstrip() if arguments.json else result, flush=True)

    discover_with(
        {
            "dataset": picked("files", "low", *(field.name for field in fields(ReadOptions))),
            "library": picked(
                *(field.name for field in fields(LibrarySettings) if field.name != "reactions")
            ),
            "law": picked(*(field.name for field in fields(LawSettings))),
            "measurement": picked(*(field.name for field in fields(MeasurementSettings))),
        },
        picked("seed", "overwrite", "checkpoint"),
        arguments.method,
        arguments.set,
        arguments.config_dir,
        arguments.out or Path("outputs", f"{datetime.now():%Y-%m-%d_%H-%M-%S-%f}"),
        announce,
        aside=arguments.is_program,
    )
