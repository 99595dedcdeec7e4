"""`mfsindy suggest`"""

import logging
from argparse import Namespace

from mfsindy.cli.output import refuse_overwrite, write
from mfsindy.result import load

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    refuse_overwrite(arguments)
    result = load(arguments.folder)
    table = result.suggest(arguments.count, what=arguments.what)
    is_start = result._variables.axes[0] not in table.columns
    log.info(
        "Each row is %s, the most telling first. error_left is the share of today's errors that should "
        "remain after the rows so far.",
        "the initial state of another run, sampled as the first one was"
        if is_start
        else "a point to measure",
    )
    write(table, arguments)
