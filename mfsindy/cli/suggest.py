"""`mfsindy suggest`, which says where to measure next to reduce a saved law's errors."""

import logging
from argparse import Namespace

from mfsindy.cli.output import refuse_overwrite, write_table
from mfsindy.result import load

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    """Print or write the table of suggested points or initial states."""
    refuse_overwrite(arguments)
    result = load(arguments.folder)
    table = result.suggest(arguments.count, what=arguments.what)
    if result._variables.axes[0] in table.columns:
        row_meaning = "a point to measure"
    else:
        row_meaning = "the initial state of another run, sampled as the first one was"
    log.info(
        "Each row is %s, the most telling first. error_left is the share of today's errors that should "
        "remain after the rows so far.",
        row_meaning,
    )
    write_table(table, arguments)
