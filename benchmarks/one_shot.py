"""Peers that make a language model sparse without training, written from their descriptions.

Each takes a layer's weights and H = XᵀX, and a share of zeros, or None for 2:4.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.model.calls import Call

Pruner = Callable[[Tensor, Tensor, float | None], Tensor]
_BLOCK = 128


def _smallest(scores: Tensor, share: float, group: int) -> Tensor:
    """The mask of that share of each `group` consecutive scores."""
    groups = scores.reshape(-1, group)
    lowest = groups.topk(round(share * group), largest=False, sorted=False).indices
    return torch.zeros_like(groups, dtype=torch.bool).scatter_(1, lowest, True).view(scores.shape)


def wanda(weights: Tensor, gram: Tensor, sparsity: float | None) -> Tensor:
    """Sun, Liu, Bair and Kolter (2023): by |w| times its input's norm, within each row."""
    scores = weights.abs() * gram.diagonal().sqrt()
    gone = _smallest(scores, sparsity, len(gram)) if sparsity else _smallest(scores, 0.5, 4)
    return weights.masked_fill(gone, 0)


def sparsegpt(weights: Tensor, gram: Tensor, sparsity: float | None) -> Tensor:
    """Frantar and Alistarh (2023): columns go in order, and later ones make up for their zeros."""
    damped = gram + 0.01 * gram.diagonal().mean() * torch.eye(len(gram))
    upper = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(damped)), upper=True)
    columns, pivots = weights.T.contiguous(), upper.diagonal()[:, None]
    span = _BLOCK if sparsity else 4
    for start in range(0, len(columns), _BLOCK):
        end = min(start + _BLOCK, len(columns))
        errors = torch.zeros_like(columns[start:end])
        for j in range(start, end):
            if j % span == 0:
                scores = (columns[j : j + span] / pivots[j : j + span]).abs().T
                gone = _smallest(scores, sparsity or 0.5, scores.numel() if sparsity else 4).T
            errors[j - start] = columns[j] * gone[j % span] / pivots[j]
            columns[j + 1 : end].addr_(upper[j, j + 1 : end], errors[j - start], alpha=-1)
            columns[j].masked_fill_(gone[j % span], 0)
        columns[end:].addmm_(upper[start:end, end:].T, errors, alpha=-1)
    return columns.T


def admm(
    weights: Tensor, gram: Tensor, sparsity: float | None, cross: Tensor | None = None
) -> Tensor:
    """Boža (2024): 20 iterations with a damping of 0.1, while the mask grows over the first 15.

    `cross` is YᵀX, for other targets Y than the layer's own outputs.
    """
    norms = gram.diagonal().sqrt() + 1e-8
    identity, w = torch.eye(len(gram)), weights * norms
    scaled = gram / norms / norms[:, None]
    aim = (w @ scaled if cross is None else cross / norms) + 0.1 * w
    inverse, dual = torch.linalg.inv(scaled + 1.1 * identity), torch.zeros_like(w)
    for iteration in range(1, 21):
        if iteration <= 15:
            scores = (w + dual).abs()
            if not sparsity:
                scores.masked_fill_(~_smallest(scores, 0.5, 4), torch.inf)
            count = round((sparsity or 0.5) * (iteration / 15) ** 3 * scores.numel())
            gone = scores <= scores.flatten().kthvalue(max(count, 1)).values
        sparse = (w + dual).masked_fill_(gone, 0)
        dual += w - sparse
        w = (aim + sparse - dual) @ inverse
    return (w + dual).masked_fill_(gone, 0) / norms


PRUNERS: dict[str, Pruner] = {"SparseGPT": sparsegpt, "Wanda": wanda, "ADMM": admm}


def blocks_in_turn(model: Any, batches: Sequence[Call]) -> Iterator[tuple[nn.Module, list[Call]]]:
    """Each block of a Llama with its calls, which come from the earlier blocks as they are then."""
    blocks, calls = model.model.layers, []
    model.model.layers = blocks[:1]

    def record(block: nn.Module, args: Any, kwargs: Any) -> None:
        calls.append(Call("", args, kwargs))

    with blocks[0].register_forward_pre_hook(record, with_kwargs=True):
        for batch in batches:
            batch.run(model.model)
    model.model.layers = blocks
    for block in blocks:
        yield block, calls
        calls = [call._replace(args=(call.run(block),)) for call in calls]


def input_sums(
    block: nn.Module, calls: Sequence[Call], layers: Sequence[nn.Module], term: Callable[..., Any]
) -> dict[nn.Module, Tensor]:
    """For each layer, the sum over the calls of term(X). Layers that share an input share it."""
    sums: dict[nn.Module, Any] = dict.fromkeys(layers, 0)
    latest: list[Any] = [None, None]

    def add(layer: nn.Module, args: Any) -> None:
        if args[0] is not latest[0]:
            latest[:] = args[0], term(args[0].flatten(0, 1))
        sums[layer] = sums[layer] + latest[1]

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(add))
        for call in calls:
            call.run(block)
    return sums


@torch.no_grad()
def prune_(model: Any, batches: Sequence[Call], method: str, sparsity: float | None) -> None:
    def term(x: Tensor) -> Tensor:
        return x.square().sum(0).diag() if method == "Wanda" else x.T @ x

    for block, calls in blocks_in_turn(model, batches):
        layers: list[Any] = [layer for layer in block.modules() if isinstance(layer, nn.Linear)]
        grams = input_sums(block, calls, layers, term)
        for layer in layers:
            layer.weight.copy_(PRUNERS[method](layer.weight, grams[layer], sparsity))
