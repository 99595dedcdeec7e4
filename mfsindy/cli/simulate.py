"""`mfsindy simulate`, which integrates a saved law."""

import logging
from argparse import Namespace
from collections.abc import Iterable

import numpy as np

from mfsindy.cli.output import refuse_overwrite, write_table
from mfsindy.errors import InputError
from mfsindy.result import load

log = logging.getLogger(__name__)

_BAND_DRAWS = 200  # random simulations whose quantiles are the 95% bands


def _parse_assignments(entries: Iterable[str], flag: str) -> dict[str, str]:
    """Return entries of the form NAME=VALUE as a dict."""
    pairs = [entry.partition("=") for entry in entries]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise InputError(f"{flag} takes NAME=VALUE, as in x=1.")
    return {name.strip(): value for name, _, value in pairs}


def run(arguments: Namespace) -> None:
    """Print or write the solution as a table, with its bands if they are asked for."""
    refuse_overwrite(arguments)
    result = load(arguments.folder)
    times = None
    if arguments.points is not None:
        first, last = result.time_span(arguments.run)
        if arguments.until is not None:
            last = arguments.until
        times = np.linspace(first, last, max(arguments.points, 2))
    initial = arguments.initial
    if initial:
        initial = _parse_assignments(initial.split(","), "--initial")
    simulation = result.simulate(
        initial,
        until=arguments.until,
        times=times,
        inputs=_parse_assignments(arguments.input, "--input"),
        boundary=arguments.boundary,
        draws=_BAND_DRAWS if arguments.bands else 0,
        run=arguments.run,
    )
    table = simulation.frame
    if simulation.lower is not None and simulation.upper is not None:
        axes = len(result._variables.axes)
        lower, upper = simulation.lower.iloc[:, axes:], simulation.upper.iloc[:, axes:]
        table = table.join([lower.add_suffix("_lower"), upper.add_suffix("_upper")])
    elif arguments.bands:
        log.warning("There are no bands: they need the error bars of a joint fit.")
    if simulation.boundary is not None:
        log.info("Boundary: %s.", simulation.boundary)
    if simulation.leaves_data is not None:
        log.warning(
            "At t = %.6g the solution is outside the states that were seen, so the law is untested there.",
            simulation.leaves_data,
        )
    if simulation.blow_up is not None:
        log.warning("The solution blows up at t = %.6g; the table ends before that.", simulation.blow_up)
    write_table(table, arguments)
