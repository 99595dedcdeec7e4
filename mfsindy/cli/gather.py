"""`mfsindy gather`, which collects the results of a sweep's jobs."""

import logging
from argparse import Namespace

from mfsindy.postprocess.store.files import as_csv, write_atomically
from mfsindy.report import sweeps

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    """Write sweep.csv and sweep.png, print a summary, and warn of each job that failed."""
    table, varied = sweeps.gather(arguments.folder)
    write_atomically(arguments.folder / "sweep.csv", as_csv(table))
    failed = table[table["status"] == "failed"]
    if len(failed) < len(table):
        print(sweeps.summarise(table, varied).to_string(index=False, float_format="{:.4g}".format))
        write_atomically(arguments.folder / "sweep.png", sweeps.plot(table, varied))
    for _, job in failed.iterrows():
        log.warning("%s failed: %s", job["job"], job["error"])
    log.info("Gathered %d jobs into %s.", len(table), arguments.folder / "sweep.csv")
