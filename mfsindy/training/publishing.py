"""Hands a result to the terminal, the output folder and Weights & Biases (W&B), in that order."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mfsindy.errors import SaveError
from mfsindy.postprocess.store import storage
from mfsindy.postprocess.store.files import write_atomically
from mfsindy.result import Result
from mfsindy.training.tracking import Tracker

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Publisher:
    """Where a result goes. A failure in one place does not keep it from the others."""

    announce: Callable[[Result], None] | None  # prints it
    folder: Path | None
    tracker: Tracker
    report: bool  # whether figures are drawn, for the page and for W&B

    def publish(self, result: Result) -> None:
        """Announce, save and log the result. Raises SaveError, which holds it, if it could not be saved."""
        try:
            if self.announce is not None:
                self.announce(result)
        finally:  # a closed pipe must not lose it
            self._store(result)

    def _store(self, result: Result) -> None:
        """Save the result, log it with its figures and write the report, and only then raise a failure."""
        folder = self.folder
        pictures = []
        failure = None
        try:
            if folder is not None:
                storage.save(result, folder)
                (folder / "report.html").unlink(missing_ok=True)  # it would show an overwritten result
        except OSError as error:
            failure = error
        if self.report and (folder is not None or self.tracker.is_logging):
            from mfsindy.report import figures  # matplotlib is slow to import
            from mfsindy.report.page import render_page

            pictures = figures.draw(result)
        self.tracker.log_result(result, pictures)
        try:
            if folder is not None and pictures and failure is None:
                write_atomically(folder / "report.html", render_page(result, pictures))
        except OSError as error:
            failure = error
        if failure is not None:
            unsaved = SaveError(f"Could not write to {folder}: {failure.strerror}.")
            unsaved.result = result
            raise unsaved from failure
        if folder is not None:
            log.info("Saved in %s", folder)
