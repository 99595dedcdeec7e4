"""Sends a command's table or text to standard output, or to the file of `--out`."""

import logging
from argparse import Namespace

import pandas as pd

from mfsindy.errors import InputError
from mfsindy.postprocess.store.files import as_csv, write_atomically

log = logging.getLogger(__name__)


def refuse_overwrite(arguments: Namespace) -> None:
    """Raise InputError if the file of `--out` exists and `--overwrite` is not given."""
    if arguments.out and arguments.out.exists() and not arguments.overwrite:
        raise InputError(f"{arguments.out} exists. Choose another file, or replace it with --overwrite.")


def write_table(table: pd.DataFrame, arguments: Namespace) -> None:
    """Print or write the table as CSV."""
    write_text(as_csv(table), arguments, f"{len(table)} rows")


def write_text(text: str, arguments: Namespace, what: str) -> None:
    """Print or write the text. `what` describes it in the log."""
    if arguments.out is None:
        print(text, end="")
    else:
        write_atomically(arguments.out, text)
        log.info("Wrote %s to %s.", what, arguments.out)
