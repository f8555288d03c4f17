"""Refuse work that does not fit in memory, before it starts."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# By controller, for cgroups 2 and 1: the file of a group's limit, and the entry of `memory.stat`
# that counts what the group and those below it use and cannot give back.
_LIMITS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}

# The numbers in a work array, unless that leaves too few rows for matrix products to be fast.
_WORK_ENTRIES = 2**24
_FEWEST_ROWS = 16


def available_bytes() -> float:
    """The memory that this process can still take: the least that any of its limits leaves."""
    room = [float(psutil.virtual_memory().available), *_room_in_cgroups()]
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


def rows_at_once(width: int, most: int) -> int:
    """How many rows of this many numbers to work on together, to keep work arrays small."""
    return min(max(_WORK_ENTRIES // max(width, 1), _FEWEST_ROWS), most)


def _room_in_cgroups() -> Iterator[float]:
    """What each limit leaves, from the process's own group up to the root.

    A container sets its limit on the root that it shows; Slurm and systemd set theirs further down.
    """
    try:
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        lines = []
    paths = {name: path for _, names, path in lines for name in names.split(",")}
    for controller, (limit, key) in _LIMITS.items():
        own = Path(paths.get(controller, "/").lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUPS / controller / group
            try:
                most = float((folder / limit).read_text())
                words = (folder / "memory.stat").read_text().split()
                yield most - float(words[words.index(key) + 1])
            except (OSError, ValueError):  # No such group, or its limit is "max".
                continue
