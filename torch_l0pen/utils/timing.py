"""The one timer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence


def shortest_times(
    actions: Sequence[Callable[[], object]], rounds: int, seconds: float = 0.0
) -> list[float]:
    """Each action's shortest time, in at least this many rounds and seconds.

    The actions take turns, so that a machine whose speed drifts favours none of them.
    """
    # Its clock waits for the accelerator. The module takes long to import.
    from torch.utils.benchmark import timer

    shortest, end = [math.inf] * len(actions), timer() + seconds
    while rounds > 0 or timer() < end:
        rounds -= 1
        for index, action in enumerate(actions):
            start = timer()
            action()
            shortest[index] = min(shortest[index], timer() - start)
    return shortest
