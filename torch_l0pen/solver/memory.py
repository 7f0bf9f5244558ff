"""Refusing a problem that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

import math
import re
import sys
from pathlib import Path


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Raise a MemoryError that names `what` if `size` bytes are more than is free."""
    if size > 1 << 26 and size > (free := _available()):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and {max(free, 0) / 1e9:.3g} GB "
            f"are free{'; ' * bool(advice)}{advice}"
        )


def _available() -> float:
    """The free bytes: the least that the machine, a container and the process's limits leave.

    Only Linux is asked. Elsewhere this is ∞, and the allocation itself has to fail.
    """
    if sys.platform != "linux":
        return math.inf
    import resource

    room = [1024 * _number("/proc/meminfo", "MemAvailable:", math.inf)]
    held = _number("/sys/fs/cgroup/memory.stat", "anon", 0)
    room.append(_number("/sys/fs/cgroup/memory.max", "", math.inf) - held)
    for limit, used in ((resource.RLIMIT_DATA, "VmData:"), (resource.RLIMIT_AS, "VmSize:")):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            room.append(cap - 1024 * _number("/proc/self/status", used, 0))
    return min(room)


def _number(path: str, label: str, absent: float) -> float:
    try:
        found = re.search(rf"^{label}\s*(\d+)", Path(path).read_text(), re.MULTILINE)
    except OSError:
        return absent
    return int(found[1]) if found else absent
