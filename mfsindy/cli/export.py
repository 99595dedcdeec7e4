"""`mfsindy export`"""

from argparse import Namespace

from mfsindy.cli.output import refuse_overwrite, write_text
from mfsindy.result import load


def run(arguments: Namespace) -> None:
    refuse_overwrite(arguments)
    write_text(load(arguments.folder).export(arguments.to, run=arguments.run), arguments, "the law")
