"""Loops that Numba compiles for the CPU, if it is installed, and the threads that run them.

Import a module of such loops only after `is_available` has said yes.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])
#: Sums may be reordered and fused, so that they use vector instructions. NaN and ∞ stay exact.
FAST_SUMS = frozenset({"reassoc", "contract"})


@cache
def is_available() -> bool:
    """Whether Numba imports, and `NUMBA_DISABLE_JIT=1` has not turned it off."""
    try:
        from numba.core import config
    except ImportError:  # Numba also raises this beside a NumPy that is too new for it.
        return False
    return not getattr(config, "DISABLE_JIT", False)


def kernel(function: Function, fastmath: frozenset[str] = FAST_SUMS) -> Function:
    """Compile a function at its first call, and keep the machine code on disk for later runs.

    It runs without Python's lock, and a division by zero gives ∞ or NaN, as in torch. Numba renews
    the stored code only when the function's own file changes, so a kernel must not call a kernel
    of another file.
    """
    import numba

    options: dict[str, Any] = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder for the cache can be written.
        return cast(Function, numba.njit(**options)(function))


def in_parallel(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """The jobs' results, in order, from as many threads as torch is set to use.

    Numba's own threads are not used: they abort a forked process, or two threads that call at once.
    """
    threads = min(torch.get_num_threads(), len(jobs))
    if threads <= 1:
        return [job() for job in jobs]
    results: list[Any] = [None] * len(jobs)
    waiting = iter(range(len(jobs)))

    def work() -> None:
        for position in waiting:
            results[position] = jobs[position]()

    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        list(waiting)  # After an error or an interrupt, no further job starts.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The thread pool of this process. A fork gets its own, since it inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torch_l0pen")
