"""Which weights take the compiled loops of `fused_loops.py`, and how those are called.

The choice depends only on the weights and on the length of the run, never on a clock, so that a
resumed run rounds as the first one did.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.budgets import ranking
from torch_l0pen.penalties import Absolute, Huber, Parabola, Penalty, Quadratic
from torch_l0pen.training.groups.bundles import Buffer, Scratch
from torch_l0pen.training.groups.entries import Entries, Groups, whole_piece
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.training.step_size import Scalar, StepSize
from torch_l0pen.utils import compiled
from torch_l0pen.utils.shards import Sums
from torch_l0pen.utils.tensors import intercepted, on_host

#: The fewest weights × steps that repay loading or compiling a loop: that takes a second or two,
#: and saves about 2 ns for each weight and step.
LEAST_WORK = 1e9
#: Shorter rows than this are too short for vector instructions.
_LEAST_WIDTH = 16
#: Threads share a tensor in jobs of about this many weights, which take a fifth of a millisecond.
_JOB = 1 << 18


class Fused:
    """Steps large float32 CPU tensors with Numba's loops.

    Each step method returns the bundles that it has stepped, and torch steps the rest.
    """

    def __init__(self, layout: Layout, steps: int) -> None:
        slices: dict[Tensor, list[Entries]] = {}
        for bundle in filter(_suits, layout.entries):
            slices.setdefault(bundle.pieces[0].tensor, []).append(bundle)
        # Ranks add up their counts in this order, whichever tensors each of them has fused.
        counted = (b for b in layout.entries if b.singly and b.device.type == "cpu")
        self._shardings = dict.fromkeys(bundle.shards for bundle in counted)
        #: A loop needs no temporaries, so it takes a tensor as one bundle. For each such bundle,
        #: the layout's slices of that tensor.
        self._slices: dict[Entries, list[Entries]] = {}
        work = steps * sum(tensor.numel() for tensor in slices)
        if work >= LEAST_WORK and layout.thresholds.values.is_cpu:  # Reading T must not wait.
            for tensor, bundles in slices.items():
                piece = whole_piece(tensor, bundles[0].designations[0])
                whole = Entries([piece], Scratch(), layout.thresholds, layout.factors)
                self._slices[whole] = bundles

    def step_(self, memory: Buffer, recall: Scalar, counts: Sums) -> set[Groups]:
        """The compiled `step.step_`. It adds the number of weights that each T kept to `counts`."""
        jobs, owners = [], []
        for whole, arrays, numbers in self._prepared(memory):
            numbers.append(float(recall))
            jobs += (new := _jobs_("step_", whole, arrays, numbers))
            owners += [whole] * len(new)
        if not jobs:
            return set()
        totals = {shards: [0] * owners[0].index.count for shards in self._shardings}
        for whole, kept in zip(owners, compiled.in_parallel(jobs), strict=True):
            totals[whole.shards][whole.index.numbers[0]] += kept
        for shards, by_threshold in totals.items():
            counts.add_(shards, on_host(by_threshold))
        return {bundle for whole in set(owners) for bundle in self._slices[whole]}

    def plain_step_(
        self, lead: Buffer, p: Penalty, kappa_of: Callable[[Groups], StepSize]
    ) -> set[Groups]:
        """The compiled `step.plain_step_`, for `y_step=1`."""
        jobs, stepped = [], set[Groups]()
        if (fall := _fall(p)) is None:
            return stepped
        for whole, arrays, numbers in self._prepared(lead):
            kappa = kappa_of(whole)
            squares = _matrix(whole, kappa.moments[0]) if kappa.divides_by_a_root else None
            if squares is None and kappa.formula is not None:
                continue
            eps = 0.0 if squares is None else float(kappa.constants[0])
            numbers += [fall, float(kappa.rate), eps, kappa.unseen]
            jobs += _jobs_("plain_step_", whole, [*arrays, squares], numbers)
            stepped.update(self._slices[whole])
        compiled.in_parallel(jobs)
        return stepped

    def tally_(
        self, histogram: Tensor, values: Tensor, index: ranking.ThresholdIndex, of: ranking.Digits
    ) -> None:
        """The compiled `ranking.tally_`, which gives exactly the same counts."""
        if not (self._runs and len(index.numbers) == 1 and _is_ordinary(values)):
            return ranking.tally_(histogram, values, index, of)
        from torch_l0pen.training import fused_loops

        [number] = index.numbers
        bins = histogram.numpy()[int(of.first_bin[number]) :][: of.bins]
        bits = values.detach().contiguous().numpy().view(np.int32)
        fused_loops.tally_(bins, bits, of.shift, int(of.lowest[number]))

    @property
    def _runs(self) -> bool:
        return bool(self._slices) and not intercepted() and compiled.is_available()

    def _prepared(self, buffer: Buffer) -> Iterator[tuple[Entries, list[Any], list[float]]]:
        """For each tensor that a loop can take, the arrays and the numbers that both loops start
        with. No array is kept between steps, since torch may move a storage."""
        for whole in self._slices if self._runs else ():
            w = _matrix(whole, whole.weights())
            held = _matrix(whole, buffer.parts[whole.pieces[0].tensor])
            if w is not None and held is not None:
                threshold = whole.thresholds.values[whole.index.numbers[0]]
                yield whole, [w, held], [whole.side, float(threshold)]


def _jobs_(name: str, whole: Entries, arrays: list[Any], numbers: list[float]) -> list[Any]:
    """Calls of the named loop that cover the rows. The weights count as changed from here on."""
    from torch_l0pen.training import fused_loops

    torch.autograd.graph.increment_version(whole.weights())  # It cannot see NumPy's writes.
    rows, columns = _factors(whole)
    loop, constants = getattr(fused_loops, name), tuple(map(np.float32, numbers))
    height = math.ceil(_JOB / len(columns))
    parts = (slice(first, first + height) for first in range(0, len(rows), height))
    return [
        partial(
            loop, *(a if a is None else a[part] for a in arrays), rows[part], columns, *constants
        )
        for part in parts
    ]


def _factors(whole: Entries) -> tuple[np.ndarray, np.ndarray]:
    """d, as a factor for each row and one for each column, in the order of storage."""
    [piece] = whole.pieces
    rows, columns = np.ones(piece.shape[0], np.float32), np.ones((1, *piece.shape[1:]), np.float32)
    if whole.rows:
        rows[:], columns[:] = whole.rows[0].numpy().ravel(), whole.columns[0].numpy()
    return rows, columns.transpose(piece.order).ravel()


def _suits(bundle: Entries) -> bool:
    """Whether a bundle suits the loops: a slice of one tensor, with long rows and scores d·|z|."""
    piece = bundle.pieces[0]
    is_plain = bundle.direct and bundle.singly and not piece.designation.role.normed_over
    has_rows = piece.order[0] == 0 and math.prod(piece.shape[1:]) >= _LEAST_WIDTH
    is_usual = piece.tensor.is_cpu and piece.tensor.dtype == torch.float32
    return is_plain and has_rows and is_usual and bundle.lengths[0] > 0


def _is_ordinary(tensor: Tensor) -> bool:
    is_plain = type(tensor) in (Tensor, torch.nn.Parameter)
    return is_plain and tensor.is_cpu and tensor.dtype == torch.float32


def _matrix(whole: Entries, tensor: Tensor) -> np.ndarray | None:
    """The tensor's own memory by rows, if it is ordinary and lies in the bundle's order."""
    [piece] = whole.pieces
    if not _is_ordinary(tensor) or tensor.shape != piece.shape:
        return None
    # Called on the tensor itself, `numpy` would for ever forbid resizing its storage.
    stored = torch.from_dlpack(tensor.detach()).numpy().transpose(piece.order)
    return stored.reshape(len(stored), -1) if stored.flags.c_contiguous else None


def _fall(p: Penalty) -> float | None:
    """How far the profile of p falls before the knee, or None if it is not known to be linear.

    A subclass gets None, since it may have changed the profile.
    """
    if type(p) is Huber:
        return p.width
    return {Quadratic: 1.0, Parabola: 1.0, Absolute: 0.0}.get(type(p))
