"""Imitation (distillation): training the pruned model on the dense outputs, with zeros held."""

from __future__ import annotations

import random
from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor, nn

from torch_l0pen.compression.algebra.reconstruction import is_pruned
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.measures.kinds import Slice
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.measures.task import Head
from torch_l0pen.model.copying import copy_with
from torch_l0pen.model.selection import EMBEDDINGS, select_parameters
from torch_l0pen.units.tracing import named_tensors

#: The learning rate rises over this share of the steps, and then falls evenly to 0.
_WARM_UP = 0.05
#: Gradients are scaled down to this norm.
_LARGEST_GRADIENT = 1.0


def imitate(
    job: Job,
    start: nn.Module,
    batches: Sequence[Batch],
    frozen: Collection[str],
    steps: int,
    lr: float,
) -> nn.Module:
    """A copy of `start` that is trained on the dense model's outputs.

    The copy stays in eval mode, as the dense model is, so norms keep their statistics. The weights
    in `frozen` do not change. Nor do embeddings, since most of their rows would see no data.
    Embeddings that were projected to a smaller hidden size do learn, which gave MiniLM 0.002 in
    cosine after 250 steps. Steps in 16 bits would be lost to rounding, so the copy trains in
    float32.
    """
    originals = named_tensors(start)
    tables = select_parameters(start, EMBEDDINGS).items()
    as_before = [
        table for name, table in tables if table.shape == job.dense.get_parameter(name).shape
    ]
    fixed = {*as_before, *map(originals.get, frozen)}
    widens = any(p.is_floating_point() and p.element_size() < 4 for p in start.parameters())

    def for_training(tensor: Tensor) -> Tensor:
        dtype = torch.float32 if widens and tensor.is_floating_point() else None
        return tensor.detach().to(job.runner.device, dtype, copy=tensor not in fixed)

    student = copy_with(start, {old: for_training(old) for old in originals.values()})
    for old, new in zip(start.parameters(), student.parameters(), strict=True):
        new.requires_grad_(old.is_floating_point() and old not in fixed)
    sparse: list[Tensor] = [*map(student.get_parameter, job.method.sparse)]
    sparse += [p for p in select_parameters(student).values() if is_pruned(p)]
    _train_(job, student, batches, sparse, steps, lr)
    student.zero_grad()
    trained = named_tensors(student)
    return copy_with(start, {old: trained[n].detach().to(old) for n, old in originals.items()})


class _Student(nn.Module):
    """Wraps the model so that it also returns the tensors from which the backward pass starts.

    DDP must find those among a module's outputs.
    """

    def __init__(self, job: Job, model: nn.Module) -> None:
        super().__init__()
        self.runner, self.model = job.runner, model

    def forward(self, batch: Batch) -> tuple[list[Tensor], list[Rows]]:
        outputs = self.runner.rows(self.model, batch)
        return [rows.matrix for rows in outputs], outputs


@torch.enable_grad()
def _backward_(job: Job, student: nn.Module, batch: Batch) -> None:
    """Backpropagate each output's mean loss over its rows, differentiating a slice at a time."""
    matrices, outputs = student(batch)

    def gradient(head: Head, rows: Rows, part: Slice) -> Tensor:
        loss = head.measure.loss(part.found.requires_grad_(), part.wanted)
        return torch.autograd.grad(loss * head.weight / len(rows), part.found)[0]

    ends = zip(
        matrices, job.task.heads, outputs, job.reference.compared(outputs, batch), strict=True
    )
    gradients = {
        matrix: rows.joined(gradient(head, rows, part) for part in slices)
        for matrix, head, rows, slices in ends
        if matrix.requires_grad
    }
    torch.autograd.backward(list(gradients), list(gradients.values()))


def _train_(
    job: Job,
    student: nn.Module,
    batches: Sequence[Batch],
    sparse: Sequence[Tensor],
    steps: int,
    lr: float,
) -> None:
    if not (trained := [p for p in student.parameters() if p.requires_grad]):
        return
    fused = trained[0].device.type in ("cpu", "cuda")
    optimizer = torch.optim.Adam(trained, lr, betas=(0.9, 0.99), fused=fused)
    rising = max(1.0, _WARM_UP * steps)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / rising, 1 - step / steps)
    )
    zeros = {weight: weight == 0 for weight in sparse if weight.requires_grad}
    student = _Student(job, student)
    if job.ranks.world > 1:
        student = nn.parallel.DistributedDataParallel(
            student, broadcast_buffers=False, find_unused_parameters=True
        )
    stream = _epochs(batches, job.seed)
    for _ in job.ranks.progress(range(steps), "imitating"):
        optimizer.zero_grad()
        _backward_(job, student, next(stream))
        nn.utils.clip_grad_norm_(trained, _LARGEST_GRADIENT)
        optimizer.step()
        schedule.step()
        for weight, held in zeros.items():
            weight.detach().masked_fill_(held, 0)


def _epochs(batches: Sequence[Batch], seed: int) -> Iterator[Batch]:
    shuffler = random.Random(seed)
    while True:
        yield from shuffler.sample(batches, len(batches))
