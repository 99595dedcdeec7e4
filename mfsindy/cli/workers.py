"""Divides one machine among the jobs of a sweep. A launcher is the Hydra plugin that starts them."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count(launcher: Mapping[str, Any], cores: int) -> int:
    """Return how many jobs joblib runs at once, or 1 for any other launcher."""
    jobs = launcher.get("n_jobs") or 1
    return jobs if jobs > 0 else max(1, cores + 1 + jobs)  # to joblib, -1 means all cores


def worker_threads(launcher: Mapping[str, Any], cores: int) -> int | None:
    """Return how many threads a job may use beside the launcher's other jobs, or None if it is alone."""
    if "cpus_per_task" in launcher:
        return launcher["cpus_per_task"] or 1
    if "n_jobs" in launcher:
        return max(1, cores // worker_count(launcher, cores))
    return None


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Limit torch and the numerical libraries to `count` threads within the block, unless that is None."""
    if count is None:
        yield
        return
    import scipy.linalg  # noqa: F401 (a thread pool can only be limited once it is loaded)
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count):
            log.info("This worker uses %d of the machine's threads.", torch.get_num_threads())
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on a job's folder within the block.

    Optuna may draw the same trial twice at once. The second then waits, and finds the result.
    """
    with ExitStack() as cleanup:
        with suppress(ImportError, OSError):  # Windows and some network file systems have no such lock
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            cleanup.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
