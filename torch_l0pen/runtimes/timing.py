"""The one timer, and the speed-up of one model over another."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import nn

from torch_l0pen.model.calls import Call, Pick, evaluating
from torch_l0pen.runtimes.running import Runtime, runner

#: A comparison of two models takes at least this many seconds by default. It is made in two halves,
#: whose difference shows the noise.
_SECONDS = 0.4
#: Each half has two rounds or more, unless a pass takes this many seconds, which is long enough to
#: even out the noise.
_LONG_PASS = 1.0
#: In its turn, an action is repeated for up to this many seconds. Its first run finds the caches
#: full of the other's weights, which made a small model take four times as long as in a server.
_TURN = 0.02


def shortest_times(
    actions: Sequence[Callable[[], object]], rounds: int, seconds: float = 0.0
) -> list[float]:
    """Each action's shortest time, in at least this many rounds and seconds.

    The actions take turns, so that a machine whose speed drifts favours none of them.
    """
    # This timer waits for the accelerator. It is imported here since its module is slow to load.
    from torch.utils.benchmark import timer

    shortest, end = [math.inf] * len(actions), timer() + seconds
    while rounds > 0 or timer() < end:
        rounds -= 1
        for index, action in enumerate(actions):
            stop = timer() + min(_TURN, seconds)
            while True:
                start = timer()
                action()
                now = timer()
                shortest[index] = min(shortest[index], now - start)
                if now >= stop:
                    break
    return shortest


class Timing(NamedTuple):
    speedup: float
    #: By what share the two halves of the measurement differ.
    noise: float


def _half(passes: Sequence[Callable[[], object]], seconds: float) -> list[float]:
    first = shortest_times(passes, 1)
    if max(first) >= _LONG_PASS:
        return first
    return list(map(min, first, shortest_times(passes, 1, seconds)))


class Stopwatch:
    """Times models against a dense one, in one runtime."""

    def __init__(
        self, dense: nn.Module, call: Call, runtime: Runtime, pick: Pick | None = None
    ) -> None:
        self._dense, self._runner = dense, partial(runner, call=call, runtime=runtime, pick=pick)
        self._run_dense = self._runner(dense)

    def __call__(self, small: nn.Module, seconds: float = _SECONDS) -> Timing:
        with evaluating(small), torch.random.fork_rng([]):
            return self.of_pass(self._runner(small), seconds)

    def of_pass(self, run: Callable[[], object], seconds: float = _SECONDS) -> Timing:
        """The speed-up of `run`, a function that makes one pass over the example in any runtime."""
        with evaluating(self._dense), torch.random.fork_rng([]):
            halves = [_half([self._run_dense, run], seconds / 2) for _ in range(2)]
        first, second = sorted(slow / fast for slow, fast in halves)
        slow, fast = map(min, *halves)
        return Timing(slow / fast, second / first - 1)
