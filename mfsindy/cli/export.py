"""`mfsindy export`, which writes a saved law as Python, SBML or LaTeX."""

from argparse import Namespace

from mfsindy.cli.output import refuse_overwrite, write_text
from mfsindy.result import load


def run(arguments: Namespace) -> None:
    """Print the law in the chosen format, or write it to the file of `--out`."""
    refuse_overwrite(arguments)
    write_text(load(arguments.folder).export(arguments.to, run=arguments.run), arguments, "the law")
