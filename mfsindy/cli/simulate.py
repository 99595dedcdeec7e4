"""`mfsindy simulate`"""

import logging
from argparse import Namespace
from collections.abc import Iterable

import numpy as np

from mfsindy.cli.output import refuse_overwrite, write
from mfsindy.errors import InputError
from mfsindy.result import load

log = logging.getLogger(__name__)


def _assignments(entries: Iterable[str], flag: str) -> dict[str, str]:
    pairs = [entry.partition("=") for entry in entries]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise InputError(f"{flag} takes NAME=VALUE, as in x=1.")
    return {name.strip(): value for name, _, value in pairs}


def run(arguments: Namespace) -> None:
    refuse_overwrite(arguments)
    result, times = load(arguments.folder), None
    if arguments.points is not None:
        first, last = result.time_span(arguments.run)
        times = np.linspace(
            first, last if arguments.until is None else arguments.until, max(arguments.points, 2)
        )
    simulation = result.simulate(
        arguments.initial and _assignments(arguments.initial.split(","), "--initial"),
        until=arguments.until,
        times=times,
        inputs=_assignments(arguments.input, "--input"),
        boundary=arguments.boundary,
        draws=200 * arguments.bands,
        run=arguments.run,
    )
    table = simulation.frame
    if simulation.lower is not None and simulation.upper is not None:
        table = table.join(
            [
                simulation.lower.iloc[:, 1:].add_suffix("_lower"),
                simulation.upper.iloc[:, 1:].add_suffix("_upper"),
            ]
        )
    elif arguments.bands:
        log.warning("There are no bands: they need an ODE with error bars.")
    if simulation.boundary is not None:
        log.info("Boundary: %s.", simulation.boundary)
    if simulation.blow_up is not None:
        log.warning("The solution blows up at t = %.6g; the table ends before that.", simulation.blow_up)
    write(table, arguments)
