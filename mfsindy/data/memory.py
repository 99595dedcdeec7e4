"""The memory that this process may still take: the least that the machine, cgroups and rlimits allow.

SLURM and containers set a limit on a Linux control group (cgroup), and kill a job that passes it. `ulimit`
sets resource limits (rlimits).
"""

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
    """Return the number of bytes that can still be allocated."""
    return max(min([psutil.virtual_memory().available, *_free_in_cgroups(), *_free_under_rlimits()]), 0)


def _free_in_cgroups() -> Iterator[int]:
    """Yield the free bytes of each cgroup of this process, and of each of its ancestors.

    A limit on an ancestor holds too: SLURM sets it on the job, and runs the process in a step below that.
    """
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:  # not Linux
        return
    for _, controllers, path in memberships:
        for controller in set(controllers.split(",")) & _FILES.keys():
            limit, usage, cache = _FILES[controller]
            innermost = Path(path.lstrip("/"))
            for group in (_MOUNT / controller / folder for folder in (innermost, *innermost.parents)):
                with suppress(OSError, ValueError):  # no such group in this container, or a limit of "max"
                    free = int((group / limit).read_text()) - int((group / usage).read_text())
                    yield free + _read_statistic(group, cache)


def _read_statistic(group: Path, name: str) -> int:
    """Return an entry of a cgroup's memory.stat, or 0 if it cannot be read."""
    try:
        return int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[name])
    except (OSError, ValueError, KeyError):
        return 0


def _free_under_rlimits() -> Iterator[int]:
    """Yield the free bytes under the limits on address space and on data, where they are set."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken
