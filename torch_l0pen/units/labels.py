"""A label for each position along an axis of a parameter, and what is learnt about the labels.

Operations pass labels on to their results. Labels that meet are tied: they go or stay together.
A label that reaches something that cannot be narrowed is pinned, with all that is tied to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

#: The labels along one axis of a tensor, or None if its length cannot change.
Axis: TypeAlias = np.ndarray | None


class Labels:
    def __init__(self) -> None:
        self.count = 0
        self._ties: list[tuple[np.ndarray, np.ndarray]] = []
        #: The labels that cannot be cut, each with the reason, in the order of their discovery.
        self.pins: list[tuple[np.ndarray, str]] = []

    def fresh(self, length: int) -> Axis:
        if length < 2:
            return None
        self.count += length
        return np.arange(self.count - length, self.count)

    def pin(self, axis: Axis, reason: str) -> None:
        if axis is not None:
            self.pins.append((axis, reason))

    def tie(self, axes: Sequence[Axis], reason: str) -> Axis:
        """Tie axes of one length, position by position, and return one of them.

        If any is fixed (None), the others are pinned for this reason, and the result is None.
        """
        known = [axis for axis in axes if axis is not None]
        if len(known) < len(axes) or not axes:
            for axis in known:
                self.pin(axis, reason)
            return None
        self._ties += [(known[0], other) for other in known[1:] if other is not known[0]]
        return known[0]

    def roots(self) -> np.ndarray:
        """For each label, the smallest that it is tied to."""
        roots = np.arange(self.count)
        if not self._ties:
            return roots
        left, right = (np.concatenate(side) for side in zip(*self._ties, strict=True))
        while (left != right).any():
            np.minimum.at(roots, np.maximum(left, right), np.minimum(left, right))
            while (roots[roots] != roots).any():
                roots = roots[roots]
            left, right = roots[left], roots[right]
        return roots
