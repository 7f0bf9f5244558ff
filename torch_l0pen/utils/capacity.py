"""The memory of this process: how much it can still get, and giving back what it has freed."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from pathlib import Path

import psutil
import torch

#: Where a container's limit stands, under version 2 and version 1 of control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def free_bytes(device: torch.device) -> float:
    """The bytes that can still be allocated on the device, or ∞ if it does not report them."""
    if device.type == "cpu":
        return _free_on_host()
    try:
        free, _ = torch.accelerator.get_memory_info(device)
        cached = torch.accelerator.memory_reserved(device)
        return free + cached - torch.accelerator.memory_allocated(device)
    except (RuntimeError, ValueError):
        return math.inf


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a failed allocation caused the error. On the CPU that is a plain RuntimeError."""
    is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_typed or "can't allocate memory" in str(error)


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps what lies between live objects, which
    would add up from block to block."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _free_on_host() -> float:
    """The free bytes of main memory. The processes of a `torchrun` each get an even share."""
    process, sharing = psutil.Process(), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    used = process.memory_info()
    room = [(psutil.virtual_memory().available + psutil.swap_memory().free) / sharing]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
            room.append(int(limit) / sharing - (used.rss - getattr(used, "shared", 0)))
    if hasattr(process, "rlimit") and (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(addresses - used.vms)
    return max(0, min(room))
