"""The order of a forward pass: its products, in stages and in blocks, and what lies behind each."""

from __future__ import annotations

import bisect
import itertools
import math
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.passes.products import Product, Site, Tap, base_of
from torch_l0pen.compression.passes.replay import Finished
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.model.calls import tensors_in
from torch_l0pen.model.watching import VALUE_READS, operation_name, watching


@dataclass(eq=False)
class Layer:
    """What one pass has shown of a site. `product` is its first call, without the activations."""

    product: Product
    #: Whether it reads the very tensor that the product before it read.
    shares_input: bool
    #: For each of its calls, the number of that operation in the pass.
    times: list[int]
    #: The rows of X for each input, without padding.
    rows: float = 0.0
    #: Whether its result goes into a residual sum.
    adds: bool = False

    @property
    def site(self) -> Site:
        return self.product.site

    @property
    def is_repeated(self) -> bool:
        return len(self.times) > 1

    @property
    def is_plain(self) -> bool:
        """Whether it is a linear layer that runs once, and feeds no residual sum."""
        return not (self.is_repeated or self.adds or self.product.convolve)


class Block(NamedTuple):
    """A stretch of the pass that can run by itself, such as one layer of a transformer."""

    #: The modules that are finished where it starts, and those that it finishes.
    behind: Finished
    ahead: Finished
    #: The module whose return ends it. The last block has none.
    last: str | None
    sites: Collection[Site]
    #: On the first batch: the bytes of all tensors that it makes, of those that its modules
    #: return, and of those that it hands on.
    made: int = 0
    returned: int = 0
    handed_on: int = 0

    @classmethod
    def whole(cls, sites: Collection[Site]) -> Block:
        return cls({}, {}, None, sites)

    @property
    def is_whole(self) -> bool:
        return not (self.behind or self.ahead)


class _Span(NamedTuple):
    """A call of a module: the operations from `start` to before `end`."""

    path: str
    start: int
    end: int
    #: The operations that made what it returned.
    results: set[int]
    bytes: int


class Timeline(Tap):
    """A record of one pass, made on construction. A "time" is the number of an operation."""

    def __init__(self, model: nn.Module, batch: Batch, runner: Runner) -> None:
        super().__init__(model, runner.device)
        self.layers: dict[Site, Layer] = {}
        self._batch, self._makers = batch, WeakIdKeyDictionary()
        #: For each operation, those that made its arguments, and the bytes that it took.
        self._sources: list[set[int]] = []
        self._bytes: list[int] = []
        self._reads: set[int] = set()
        self._spans: list[_Span] = []
        self._starts: list[int] = []
        self._latest_input: Callable[[], Tensor | None] = lambda: None
        with watching(model, enter=self._enter, leave=self._leave):
            runner.rows(model, batch, self)
        self._spans = self._replayable()
        self.replays = True

    def forbid_replays_(self) -> None:
        """Make the model one block, in which no module ever counts as finished."""
        self._spans, self.replays = [], False
        vars(self).pop("blocks", None)

    def named(self, names: Collection[str]) -> list[Layer]:
        """The layers that use these weights."""
        return [layer for site, layer in self.layers.items() if site.name in names]

    def _enter(self, *_: Any) -> None:
        self._starts.append(len(self._sources))

    def _leave(self, path: str, module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        tensors = [leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor)]
        start, end = self._starts.pop(), len(self._sources)
        self._spans.append(_Span(path, start, end, self._made(tensors), _bytes(tensors)))

    def _made(self, values: Any) -> set[int]:
        return {self._makers[t] for t in values if isinstance(t, Tensor) and t in self._makers}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        sources = self._made(tree_leaves((args, kwargs)))
        out = super().__torch_function__(func, types, args, kwargs)
        name = operation_name(func)
        changed = list(tensors_in(args[0] if name == "setitem" else out, 2))
        if changed or name in VALUE_READS:
            is_in_place = args and any(tensor is args[0] for tensor in changed)
            if is_in_place and args[0]._base is not None:
                sources |= self._made([args[0]._base])
                changed.append(args[0]._base)
            for tensor in changed:
                self._makers[tensor] = len(self._sources)
            if not changed:
                self._reads.add(len(self._sources))
            self._sources.append(sources)
            self._bytes.append(0 if is_in_place else _bytes(t for t in changed if base_of(t) is t))
        return out

    def around(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        product.y = y = compute()
        if product.site not in self.layers:
            self.layers[product.site] = Layer(product, self._latest_input() is product.x, [])
            self._latest_input = weakref.ref(product.x)
        layer, rows = self.layers[product.site], product.chosen_rows(self._batch)
        layer.times.append(len(self._sources))
        layer.rows += (product.rows if rows is None else len(rows)) / self._batch.size
        product.x = product.y = product.weight.new_empty(0)
        product.computed_bias = None
        return y

    def added(self, product: Product, other: Tensor) -> None:
        self.layers[product.site].adds = True

    def _replayable(self) -> list[_Span]:
        """The calls of modules that run once, and pass nothing on but what they return. The outer
        ones come first."""
        last_use = list(range(len(self._sources)))
        for time, sources in enumerate(self._sources):
            for source in sources:
                last_use[source] = time
        calls = Counter(span.path for span in self._spans)

        def leaks(span: _Span) -> bool:
            inside = set(range(span.start, span.end)) - span.results
            return any(last_use[time] >= span.end for time in inside)

        spans = (s for s in reversed(self._spans) if calls[s.path] == 1 and s.start < s.end)
        return [span for span in spans if not leaks(span)]

    def finished(self, time: int) -> dict[str, bool]:
        """The outermost modules that end before this operation, and whether each is still needed.

        A module is needed if anything from that operation on depends on its result by a way that
        leads through no other finished module.
        """
        owner: dict[int, str] = {}
        for span in self._spans:
            if span.end <= time and span.start not in owner:
                owner |= dict.fromkeys(range(span.start, span.end), span.path)
        needed = set[int]().union(*self._sources[time:])
        for earlier in reversed(range(time)):
            if earlier not in owner and (earlier in needed or earlier in self._reads):
                needed |= self._sources[earlier]
        live = {span.path for span in self._spans if span.results & needed}
        return {path: path in live for path in owner.values()}

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of the pass.

        It is divided where the fewest results cross: between two layers of a transformer, and not
        within one.
        """
        products = sorted(time for layer in self.layers.values() for time in layer.times)
        gaps: dict[int, tuple[float, _Span, Finished]] = {}
        for span in sorted(self._spans, key=lambda span: (span.end, -span.start)):
            gap = bisect.bisect_left(products, span.end)
            if 0 < gap < len(products) and span.path in (finished := self.finished(span.end)):
                crossing = sum(finished.values())
                is_best = gap not in gaps or crossing <= gaps[gap][0]
                if is_best and self._can_divide(span.end, finished):
                    gaps[gap] = crossing, span, finished
        counts = [math.inf, *(crossing for crossing, _, _ in gaps.values()), math.inf]
        cuts = [
            (span.end, span.path, finished)
            for index, (crossing, span, finished) in enumerate(gaps.values())
            if crossing == min(counts[index : index + 3])
        ]
        ends: list[Any] = [(0, None, {}), *cuts, (len(self._sources), None, {})]
        return [self._block(start, end) for start, end in itertools.pairwise(ends)]

    def _can_divide(self, time: int, finished: Finished) -> bool:
        """Whether no product before this operation would run again after it."""
        spans = [span for span in self._spans if span.path in finished]
        return all(
            any(span.start <= call < span.end for span in spans)
            for layer in self.layers.values()
            if layer.times[0] < time
            for call in layer.times
        )

    def _block(self, start: tuple[int, Any, Finished], end: tuple[int, Any, Finished]) -> Block:
        (first, _, behind), (stop, last, finished) = start, end
        ahead = {path: live for path, live in finished.items() if path not in behind}
        sites = {site for site, layer in self.layers.items() if first <= layer.times[0] < stop}
        handed_on = sum(span.bytes for span in self._spans if ahead.get(span.path))
        results = {frozenset(s.results): s.bytes for s in self._spans if first < s.end <= stop}
        made, returned = sum(self._bytes[first:stop]), sum(results.values())
        return Block(behind, ahead, last, sites, made, returned, handed_on)

    def stages(self, names: Collection[str]) -> list[list[Layer]]:
        """The layers of these weights. Those that read one input in turn share a stage."""
        stages: list[list[Layer]] = []
        for layer in self.layers.values():
            if not (layer.shares_input and layer.is_plain and stages[-1][-1].is_plain):
                stages.append([])
            stages[-1].append(layer)
        chosen = ([layer for layer in stage if layer.site.name in names] for stage in stages)
        return list(filter(None, chosen))


def _bytes(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors)
