"""Finding the smallest rung of a ladder of model sizes that passes a test.

Rung 0 is the dense model, and each further rung costs less. Making a rung takes long, so few are
made: the predicted errors say where to look.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

#: Each rung costs this many times as much as the next, so the result is within 15% of the least.
STEP = 1.14
#: The first try keeps about this share of the cost. Most floors end within half or twice that.
_FIRST_SHARE = 1 / 3
#: A loss grows with about this power of the predicted error: 1 for a cosine, and 0.5 for a share.
#: After two tries the power is estimated from them, and kept within `_POWERS`.
_POWER, _POWERS = 0.75, (0.3, 1.5)
#: A loss is clipped to within this factor of the allowed loss. Beyond that, it says no more about
#: how far away the right rung is.
_FARTHEST = 30.0


class Ladder(NamedTuple):
    #: The number of the last rung, which is the smallest model.
    last: int
    #: A rung's predicted error, which is quick to get.
    error: Callable[[int], float]
    #: Builds a rung's model, and returns its loss over the allowed loss: at most 1 is good enough.
    loss: Callable[[int], float]

    def near_the_limit(self, tries: int) -> int:
        """A rung next to the one where the loss is expected to cross 1."""
        losses: dict[int, float] = {}
        rung = self._first
        while len(losses) < tries:
            losses[rung] = self.loss(rung)
            rung = self._guess(losses)
            if abs((nearest := min(losses, key=lambda tried: abs(tried - rung))) - rung) <= 1:
                return nearest
        return rung

    def smallest_within(self, tries: int) -> int:
        """The smallest rung that was found with a loss of at most 1, or else 0."""
        losses: dict[int, float] = {}
        rung = self._first
        while len(losses) < tries and rung not in losses:
            losses[rung] = self.loss(rung)
            rung = self._guess(losses)
        return self._bracket(losses)[0]

    def tested(self, start: int, passes: Callable[[int], bool]) -> list[int]:
        """The rungs that pass, from `start` towards smaller models until one fails.

        If `start` itself fails, larger models are tried in growing strides, and the result has the
        first that passes, or is empty.
        """
        if passes(rung := start):
            while rung < self.last and passes(rung + 1):
                rung += 1
            return list(range(start, rung + 1))
        while rung > 1:
            rung = max(1, rung - max(1, start - rung - 1))
            if passes(rung):
                return [rung]
        return []

    @property
    def _first(self) -> int:
        return max(1, min(round(-math.log(_FIRST_SHARE, STEP)), (self.last + 1) // 2))

    def _bracket(self, losses: Mapping[int, float]) -> tuple[int, int]:
        """The smallest rung that is good enough, and the next smaller one that was tried."""
        good = max((rung for rung, loss in losses.items() if loss <= 1), default=0)
        return good, min((rung for rung in losses if rung > good), default=self.last + 1)

    def _guess(self, losses: Mapping[int, float]) -> int:
        """The smallest rung that should be good enough, strictly within the bracket if any is."""
        good, bad = self._bracket(losses)
        if bad - good == 1:
            return max(good, 1)

        def log_error(rung: int) -> float:
            return math.log(max(self.error(rung), 1e-300))

        def log_loss(rung: int) -> float:
            loss = losses[rung]
            return math.log(max(loss, 1 / _FARTHEST) if loss < _FARTHEST else _FARTHEST)

        near, *others = sorted(losses, key=lambda r: (r not in (good, bad), abs(log_loss(r))))
        power = _POWER
        if others and (rise := log_error(others[0]) - log_error(near)):
            power = (log_loss(others[0]) - log_loss(near)) / rise
            power = min(max(power, _POWERS[0]), _POWERS[1])
        allowed = log_error(near) - log_loss(near) / power
        return max(good + 1, good + bisect.bisect(range(good + 1, bad), allowed, key=log_error))
