"""Shows the progress of slow stages: as a bar on a terminal, or else as a log line now and then.

Nothing is shown unless the logger is set to INFO.
"""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Self, TypeVar

from rich import progress as bars
from rich.console import Console

log = logging.getLogger(__name__)
T = TypeVar("T")

_FIRST_LINE_SECONDS = 2.0
_LINE_SECONDS = 5.0


class Progress:
    """A context manager that counts the steps of one stage. Only the outermost open stage is shown."""

    _outermost: "Progress | None" = None

    def __init__(self, label: str, total: int | None = None) -> None:
        self.label, self.total, self.done, self.detail = label, total, 0, ""
        self._bar: bars.Progress | None = None
        self._next_line_time = time.monotonic() + _FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        if Progress._outermost is None and log.isEnabledFor(logging.INFO):
            Progress._outermost = self
            if sys.stderr.isatty():
                text = bars.TextColumn("{task.description}", markup=False)
                columns = (bars.BarColumn(20), bars.TimeElapsedColumn(), text)
                self._bar = bars.Progress(*columns, console=Console(stderr=True), transient=True)
                self._task = self._bar.add_task(self.label, total=self.total)
                self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if Progress._outermost is self:
            Progress._outermost = None

    def advance(self, detail: str = "") -> None:
        """Count one more step, and show `detail` from now on if it is given."""
        self.done += 1
        self.detail = detail or self.detail
        heartbeat()

    def _show(self) -> None:
        """Update the bar, or write a log line if one is due."""
        parts = [f"{self.done}/{self.total}" if self.total else "", self.detail]
        text = f"{self.label}: " + (", ".join(filter(None, parts)) or "working")
        if self._bar is not None:
            self._bar.update(self._task, completed=self.done, description=text)
        elif time.monotonic() > self._next_line_time:
            self._next_line_time = time.monotonic() + _LINE_SECONDS
            log.info("%s", text)


def heartbeat() -> None:
    """Let the open stage show that it is still working. Long inner loops call this."""
    if Progress._outermost is not None:
        Progress._outermost._show()


def track(items: Sequence[T], label: str) -> Iterator[T]:
    """Yield the items, counting each as a step of a stage with this label."""
    with Progress(label, len(items)) as progress:
        for item in items:
            yield item
            progress.advance()
