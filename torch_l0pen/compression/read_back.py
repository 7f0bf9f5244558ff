"""Linear maps from the outputs of a model with a smaller hidden size back to the dense ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn import functional
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_l0pen.compression.algebra.moments import Moments
from torch_l0pen.compression.algebra.reconstruction import LayerProblem
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job

#: A weight and a bias.
Map = tuple[Tensor, Tensor]
#: A map is fitted as if its inputs had this relative error, which is bfloat16's. Otherwise it leans
#: on tiny changes of large inputs, and a narrow MiniLM has a cosine of 0.61 in bfloat16, not 0.90.
_ROUNDING = 2.0**-8


def _fitted(job: Job, pairs: Iterable[Mapping[int, tuple[Tensor, Tensor]]]) -> dict[int, Map]:
    """For each key, the least-squares map from x to y over all its pairs (x, y)."""
    moments: dict[int, Moments] = {}
    for each in pairs:
        for key, (x, y) in each.items():
            x, y = x.float(), y.float().to(x.device)
            if key not in moments:
                moments[key] = Moments(x.shape[1], y.shape[1], x)
            moments[key].add_(x, y)
    maps = {}
    for key, sums in moments.items():
        sums.close_(job.ranks).gram.diagonal().add_((_ROUNDING * sums.x_mean).square())
        weight = LayerProblem(sums.gram, sums.cross, sums.cross * 0 + 1e-30, sums.rows, 0).dense()
        maps[key] = weight, sums.y_mean - weight @ sums.x_mean
    return maps


def fit_after_pooling_(job: Job, place: int, small: Any) -> None:
    """Fit the linear layer after an embedder's pooling module, whose index is `place`."""

    def pooled(model: Any, batch: Batch) -> Tensor:
        seen: list[Tensor] = []
        with model[place].register_forward_hook(lambda *a: seen.append(a[2]["sentence_embedding"])):
            job.runner.output(model, batch)
        return seen[0]

    pairs = ({0: (pooled(small, batch), pooled(job.dense, batch))} for batch in job.data.fit)
    for parameter, value in zip(small[place + 1].parameters(), _fitted(job, pairs)[0], strict=True):
        parameter.copy_(value)


class ReadBack:
    """A hook that widens a model's outputs, so that they can be compared with the dense ones. It
    is no part of the model that the user gets."""

    def __init__(self, job: Job, small: nn.Module) -> None:
        def pairs(batch: Batch) -> dict[int, tuple[Tensor, Tensor]]:
            outputs = (tree_leaves(job.runner.output(model, batch)) for model in (small, job.dense))
            found = {}
            for place, (x, y) in enumerate(zip(*outputs, strict=True)):
                if isinstance(x, Tensor) and x.shape != y.shape:
                    real = batch.real_rows(x.shape[:-1])
                    rows = ... if real is None else real
                    found[place] = x.flatten(0, -2)[rows], y.flatten(0, -2)[rows]
            return found

        self._maps = _fitted(job, map(pairs, job.data.fit))

    def __call__(self, module: nn.Module, args: Any, output: Any) -> Any:
        leaves, structure = tree_flatten(output)
        for place, (weight, bias) in self._maps.items():
            x = leaves[place]
            leaves[place] = functional.linear(x, weight.to(x), bias.to(x))
        return tree_unflatten(leaves, structure)

    @staticmethod
    def taken_from_(model: nn.Module) -> ReadBack | None:
        hooks = model._forward_hooks
        key = next((key for key, hook in hooks.items() if isinstance(hook, ReadBack)), None)
        return None if key is None else hooks.pop(key)  # type: ignore[return-value]


@contextmanager
def reading_back(model: nn.Module, hook: ReadBack | None) -> Iterator[None]:
    if hook is None:
        yield
        return
    with model.register_forward_hook(hook):
        yield
