"""How much more memory this process may take: the least that the machine, cgroups and rlimits allow."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, as /proc/self/cgroup names it: the files of the limit and of the usage, and the entry of
# memory.stat for the file cache that the kernel can take back. Version 2 names no controller.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_memory() -> float:
    """Return the bytes that are left. SLURM and containers kill a job at its cgroup's limit."""
    return max(min([psutil.virtual_memory().available, *_left_in_cgroups(), *_left_by_rlimits()]), 0)


def _left_in_cgroups() -> Iterator[int]:
    """A limit on any ancestor holds too: SLURM sets it on the job, and runs the process in a step below."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:  # not Linux
        return
    for _, controllers, path in memberships:
        for controller in set(controllers.split(",")) & _FILES.keys():
            limit, usage, cache = _FILES[controller]
            own = Path(path.lstrip("/"))
            for group in (_MOUNT / controller / folder for folder in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no such group in this container, or a limit of "max"
                    left = int((group / limit).read_text()) - int((group / usage).read_text())
                    yield left + _statistic(group, cache)


def _statistic(group: Path, name: str) -> int:
    try:
        return int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[name])
    except (OSError, ValueError, KeyError):
        return 0


def _left_by_rlimits() -> Iterator[int]:
    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken
