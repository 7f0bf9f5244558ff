"""Backpropagation through one block at a time, as with activation checkpoints.

Only what crosses between blocks is stored: results on the way forwards, gradients on the way back.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.passes.products import Product, Site, Stop, Tap
from torch_l0pen.compression.passes.replay import Replay
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.compression.passes.timeline import Block
from torch_l0pen.utils.store import Store, Stored

#: A tensor that crosses between blocks: a module's path, and a place within its output.
_Crossing = tuple[str, int]


def _probe(tensor: Tensor) -> Tensor:
    """Zeros to add to the tensor. Their gradient is the sum's, even if that is changed in place."""
    return tensor.new_zeros(()).expand_as(tensor).requires_grad_()


class _Prober(Tap):
    def __init__(self, model: nn.Module, device: torch.device | None) -> None:
        super().__init__(model, device)
        self.sites: Collection[Site] = ()
        self.products: list[Product] = []

    def around(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        y = compute()
        if product.site not in self.sites:
            return y
        product.x, product.y = product.x.detach().clone(), _probe(y)
        self.products.append(product)
        return y + product.y


class Backprop:
    """Gradients by block, for the survey.

    Call `forwards_` for each block but the last, and then `backwards_` from the last block to the
    first. `direction` gives the gradient of each of the model's outputs.
    """

    def __init__(
        self,
        model: nn.Module,
        runner: Runner,
        store: Store,
        direction: Callable[[Sequence[Rows]], list[Tensor]],
    ) -> None:
        self._replay, self._prober = Replay(model, runner, store), _Prober(model, runner.device)
        self._store, self._direction = store, direction
        self._gradients: dict[Batch, dict[_Crossing, Stored]] = defaultdict(dict)

    def forwards_(self, block: Block, batch: Batch) -> None:
        def stop_at_the_end(path: str, output: Any) -> Any:
            if path == block.last:
                raise Stop
            return output

        self._replay.run(batch, block.behind, block.ahead, handler=stop_at_the_end)

    def backwards_(self, block: Block, batch: Batch, sites: Collection[Site]) -> list[Product]:
        """Backpropagate through a block. Returns the sites' products, with gradient g as `y`."""
        waiting = self._gradients[batch]
        starts: dict[_Crossing, Tensor] = {}
        ends: list[tuple[Tensor, Tensor]] = []

        def cross(crossing: _Crossing, tensor: Tensor) -> Tensor:
            if block.behind.get(crossing[0]) and tensor.is_floating_point():
                starts[crossing] = _probe(tensor)
                return tensor + starts[crossing]
            if crossing[0] in block.ahead and crossing in waiting:
                ends.append((tensor.clone(), waiting.pop(crossing).load()))
            return tensor

        def handler(path: str, output: Any) -> Any:
            places = itertools.count()
            crossed = tree_map_only(Tensor, lambda t: cross((path, next(places)), t), output)
            if path == block.last:
                raise Stop
            return crossed if path in block.behind else output

        products: list[Product] = []
        self._prober.sites, self._prober.products = sites, products
        with torch.enable_grad():
            outputs = self._replay.run(batch, block.behind, block.ahead, self._prober, handler)
        if outputs is not None and block.last is None:
            matrices = [rows.checked().matrix for rows in outputs]
            ends += zip(matrices, self._direction(outputs), strict=True)
        self._replay.forget_(batch, block.ahead)

        gradients = _gradients(ends, [*starts.values(), *(product.y for product in products)])
        for crossing, g in zip(starts, gradients, strict=False):
            if g is not None:
                total = g + waiting[crossing].load() if crossing in waiting else g
                waiting[crossing] = Stored(total, self._store)
        for product, g in zip(products, gradients[len(starts) :], strict=True):
            product.y = product.y.detach() if g is None else g
        return products


def _gradients(ends: list[tuple[Tensor, Tensor]], probes: list[Tensor]) -> list[Tensor | None]:
    """The gradient at each probe, from pairs of an end tensor and its gradient.

    It is None for a probe on which no end depends.
    """
    ends = [(end, gradient) for end, gradient in ends if end.requires_grad]
    if not (ends and probes):
        return [None] * len(probes)
    outputs, gradients = zip(*ends, strict=True)
    return list(torch.autograd.grad(outputs, probes, gradients, allow_unused=True))
