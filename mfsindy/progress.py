"""Progress for slow stages: a bar on a terminal, a line now and then in a log, else silence."""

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
    """Counts the steps of one stage. Only the outermost open stage is shown."""

    _open: "Progress | None" = None

    def __init__(self, label: str, total: int | None = None) -> None:
        self.label, self.total, self.done, self.detail = label, total, 0, ""
        self._bar: bars.Progress | None = None
        self._due = time.monotonic() + _FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        if Progress._open is None and log.isEnabledFor(logging.INFO):
            Progress._open = self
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
        if Progress._open is self:
            Progress._open = None

    def advance(self, detail: str = "") -> None:
        self.done += 1
        self.detail = detail or self.detail
        heartbeat()

    def _show(self) -> None:
        parts = [f"{self.done}/{self.total}" if self.total else "", self.detail]
        text = f"{self.label}: " + (", ".join(filter(None, parts)) or "working")
        if self._bar is not None:
            self._bar.update(self._task, completed=self.done, description=text)
        elif time.monotonic() > self._due:
            self._due = time.monotonic() + _LINE_SECONDS
            log.info("%s", text)


def heartbeat() -> None:
    """Let the open stage show that it is alive; inner loops call this."""
    if Progress._open is not None:
        Progress._open._show()


def track(items: Sequence[T], label: str) -> Iterator[T]:
    with Progress(label, len(items)) as progress:
        for item in items:
            yield item
            progress.advance()
