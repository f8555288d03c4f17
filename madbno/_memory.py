"""Refuse work that does not fit in memory, before it starts."""

from pathlib import Path

import psutil

# The limit and the use of a container's memory, under cgroups 2 and 1.
_CGROUP_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)


def available_bytes() -> float:
    """The memory that this process can still take: the least that any of its limits leaves."""
    room = [float(psutil.virtual_memory().available)]
    for limit, stat, key in _CGROUP_FILES:
        try:
            used = dict(line.split() for line in Path(stat).read_text().splitlines())[key]
            room.append(float(Path(limit).read_text()) - float(used))
        except (OSError, ValueError, KeyError):  # No such cgroup, or its limit is "max".
            continue
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            room.append(address_space - process.memory_info().vms)
    return min(room)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise a `MemoryError` if `what` needs more bytes than there are."""
    if needed > 2**26 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB "
            f"is available. {cure}"
        )
