"""What `ulimit`, and the control groups of a container or a batch job, leave to this process."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the usage, and the prefix of the statistics, in versions 2 and 1 of control groups.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def memory_left() -> Iterator[int]:
    """The bytes that are left under each limit in force."""
    for group in _groups("memory"):
        for limit, usage, prefix in _MEMORY_FILES:
            # Without a limit the file is missing, or says "max".
            with suppress(OSError, ValueError):
                left = int((group / limit).read_text()) - int((group / usage).read_text())
                yield left + _cached_bytes(group, prefix)
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield most - size


def core_quotas() -> Iterator[int]:
    """Each quota of processor time in force, in cores, rounded up."""
    for group in _groups("cpu"):
        for names in _QUOTA_FILES:
            with suppress(OSError, ValueError):
                quota, period = (int(x) for n in names for x in (group / n).read_text().split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _groups(controller: str) -> Iterator[Path]:
    """This process's groups and all above them. A container may see only the top one."""
    try:
        lines = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top, own = _GROUPS / (controller if controllers else ""), Path(name.lstrip("/"))
            yield from (top / group for group in (own, *own.parents))


def _cached_bytes(group: Path, prefix: str) -> int:
    """Cached files count as used, but give way to a job that needs the room."""
    try:
        statistics = dict(x.split() for x in (group / "memory.stat").read_text().splitlines())
    except OSError:
        return 0
    return sum(int(statistics.get(f"{prefix}{x}_file", 0)) for x in ("active", "inactive"))
