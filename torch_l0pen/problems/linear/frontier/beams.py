"""The best few supports of every size, found by additions, removals and swaps."""

from __future__ import annotations

import bisect
import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_l0pen.problems.linear.frontier import loops
from torch_l0pen.problems.linear.frontier.block import Block

#: No support grows beyond this, since every size on the way is searched.
LARGEST = 128
_SIZES = np.arange(LARGEST + 1)
#: Neighbours are sought among about this many columns; 400 were no better, and 100 worse.
_NEAR = 200
#: Those columns are chosen anew once a support has gained this share of others.
_DRIFT = 0.5
#: How many swaps, removals and additions of a support may be refitted; two were too few. A small
#: support gets the second number over its size, since its predictions are rough and refits cheap.
_TRIES, _SMALL = 3, 24
#: A move that is predicted to fail is still tried if recent predictions were off by as much. That
#: doubt fades by a factor at each refit, and is at most a share of the weakest feature's worth.
_MEMORY, _DOUBT = 0.95, 0.5


class Node(NamedTuple):
    """A support, and the best fit on it."""

    loss: float
    #: The model's numbers of the optional columns, in rising order.
    support: tuple[int, ...]
    #: The columns among which its neighbours are sought, and the support that they were chosen for.
    block: Block
    origin: frozenset[int]
    #: The positions there of the optional columns and then of all others, and their values.
    held: np.ndarray
    values: np.ndarray


def node_at(whole: Block, columns: np.ndarray, values: np.ndarray) -> Node:
    """The best fit on these columns, starting from these values."""
    block = whole.part(np.sort(columns))
    order = np.argsort(~whole.optional[columns], kind="stable")
    held, values = np.searchsorted(block.index, columns[order]), values[order]
    support = tuple(block.index[block.optional].tolist())
    return focused(
        whole, Node(block.refit(held, values), support, block, frozenset(), held, values)
    )


def focused(whole: Block, node: Node) -> Node:
    """The same fit, among the columns that come closest to joining it or replacing one of it."""
    columns, width = node.block.index[node.held], len(whole.index)
    if width <= 1.5 * _NEAR:
        kept = whole.index
    else:
        table = whole.changes(columns, node.values, len(node.support))[:, :-1]
        # The best of each stretch of a row is nearly as good as the row's best few, and faster.
        stretch = -(-width // max(1, 2 * _NEAR // (3 * len(table))))
        replacing = [
            start + table[:, start : start + stretch].argmin(1)
            for start in range(0, width, stretch)
        ]
        joining = table[-1].argpartition(_NEAR // 3)[: _NEAR // 3]
        kept = np.unique(np.concatenate([*replacing, joining, columns]))
    block = node.block if len(node.block.index) == width else whole.part(kept)
    held = np.searchsorted(block.index, columns)
    return node._replace(block=block, origin=frozenset(node.support), held=held)


class Beams:
    """Keeps the `width` best supports of each size, and looks at the neighbours of all of them.

    Args:
        noise: a change of the loss below this does not count.
        may_grow: says whether the supports of a size get more features.
    """

    def __init__(self, whole: Block, noise: float, may_grow: Callable[[Beams, int], bool]) -> None:
        self.whole, self.noise, self.may_grow, self.width = whole, noise, may_grow, 1
        #: By size: the best supports, the lowest loss, and the loss of the first that was offered.
        self.best: list[list[Node]] = [[] for _ in _SIZES]
        self.losses = np.full(len(_SIZES), math.inf)
        self.first_losses: dict[int, float] = {}
        self._seen: set[tuple[int, ...]] = set()
        self._waiting: list[tuple[int, Node]] = []
        self._doubt = 0.0

    def best_size(self, rho: float) -> int:
        return int((self.losses + rho * _SIZES).argmin())

    def offer(self, node: Node) -> None:
        """Keep a support if it is good enough. `settle` will then look at its neighbours."""
        if self._keep(node):
            heapq.heappush(self._waiting, (len(node.support), node))

    def merge(self, other: Beams) -> None:
        """Take over the better supports of another search that has settled."""
        self.first_losses = other.first_losses | self.first_losses
        self._doubt = other._doubt
        for beam in filter(None, other.best):
            self._keep(beam[0])

    def widen(self, width: int) -> None:
        """Keep more supports of each size, and search again."""
        if width > self.width:
            self.width, self._seen = width, set()
            self._waiting = [(size, beam[0]) for size, beam in enumerate(self.best) if beam]
            self.settle()

    def settle(self) -> None:
        """Go on until no support that is kept has a neighbour that would be."""
        while self._waiting:
            size, node = heapq.heappop(self._waiting)
            if node.loss > self.best[size][-1].loss:
                continue
            gained = size - len(node.origin.intersection(node.support))
            if node is self.best[size][0] and gained > _DRIFT * len(node.origin):
                node = self.best[size][0] = focused(self.whole, node)
            self._expand(node)

    def confirm(self, size: int, drift: float) -> bool:
        """Seek the neighbours of the best of this size among all columns. Say False, and do
        nothing, if that was done for a support that differs from it by no more than this share."""
        node = self.best[size][0]
        is_near = len(node.origin.symmetric_difference(node.support)) <= drift * size
        if is_near or len(node.block.index) == len(self.whole.index):
            return False
        node = self.best[size][0] = focused(self.whole, node)
        self._expand(node)
        self.settle()
        return True

    def _bar(self, size: int) -> float:
        beam = self.best[size]
        return beam[-1].loss - self.noise if len(beam) == self.width else math.inf

    def _keep(self, node: Node) -> bool:
        beam = self.best[size := len(node.support)]
        if not node.loss < self._bar(size) or any(node.support == held.support for held in beam):
            return False
        self._seen.add(node.support)
        self.first_losses.setdefault(size, node.loss)
        bisect.insort(beam, node)
        del beam[self.width :]
        self.losses[size] = beam[0].loss
        return True

    def _expand(self, node: Node) -> None:
        """Refit the neighbours that may be kept."""
        block, size = node.block, len(node.support)
        table = block.changes(node.held, node.values, size)
        may_grow = size < LARGEST and self.may_grow(self, size)
        worth = max(table[:-1, -1].min() if size else node.loss, self.noise)
        for change, leaving, joining in loops.best_moves(table, max(_TRIES, _SMALL // (size + 1))):
            after = size + (leaving < 0) - (joining < 0)
            if after > size and not (may_grow and change < -self.noise):
                continue
            bar = self._bar(after)
            if node.loss + change < bar + self._doubt * worth and (
                moved := self._moved(node, leaving, joining, bar)
            ):
                surprise = (node.loss + change - moved.loss) / worth
                self._doubt = min(max(_MEMORY * self._doubt, surprise), _DOUBT)
                self.offer(moved)

    def _moved(self, node: Node, leaving: int, joining: int, bar: float) -> Node | None:
        """None if that support has been seen."""
        block, support = node.block, list(node.support)
        held, values = node.held.tolist(), node.values.tolist()
        if leaving >= 0:
            support.remove(block.index.item(held.pop(leaving)))
            del values[leaving]
        if joining >= 0:
            bisect.insort(support, block.index.item(joining))
            held, values = [joining, *held], [0.0, *values]
        if (key := tuple(support)) in self._seen:
            return None
        self._seen.add(key)
        columns, fitted = np.array(held, np.int64), np.array(values)
        return Node(block.refit(columns, fitted, bar), key, block, node.origin, columns, fitted)
