"""Whether a model still computes the same when its finished modules are skipped.

It does not if a module leaves something on the side, say in a list or an attribute.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.passes.products import Product, Site, Stop, Tap
from torch_l0pen.compression.passes.replay import Replay, attempted
from torch_l0pen.utils.tensors import are_close

#: This many numbers of each tensor are compared. They may differ by this share of the largest.
_COMPARED, _ROUNDING = 1024, 1e-2


def _sample(tensor: Tensor) -> Tensor:
    stride = math.ceil(tensor.numel() / _COMPARED) | 1  # An odd stride meets many columns.
    return tensor.flatten()[::stride].clone()


class _Sampler(Tap):
    """Keeps a sample of the first input of each site, and stops the pass at one of them."""

    def expect(self, until: Site | None) -> None:
        self._until = until
        self.samples: dict[Site | None, Tensor] = {}

    def around(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        if product.site not in self.samples:
            self.samples[product.site] = _sample(product.x)
        if product.site == self._until:
            raise Stop
        return compute()


def can_be_replayed(job: Job) -> bool:
    """Whether replaying stored results leaves the outputs unchanged, on all ranks."""
    batches = [*job.data.report, *job.data.fit]
    other = next((batch for batch in batches if batch.number), batches[0])
    return bool(attempted(lambda: _agrees(job, other) or None, job.ranks))


def _agrees(job: Job, other: Batch) -> bool:
    """Whether each stage, when replayed, hands the next one what a whole pass does.

    The batch `other` runs first, and stages go from the last to the first. So anything that a
    skipped module keeps on the side still belongs to that other batch, and shows as a difference.
    """
    layers = [first for first, *_ in job.timeline.stages({s.name for s in job.timeline.layers})]
    finished = [job.timeline.finished(layer.times[0]) for layer in layers]
    live = {path for modules in finished for path in modules if modules[path]}
    stored = {path: path in live for modules in finished for path in modules}
    replay, tap = Replay(job.dense, job.runner, job.store), _Sampler(job.dense, job.runner.device)

    def reached(behind: dict[str, bool], until: Site | None) -> Tensor | None:
        tap.expect(until)
        outputs = replay.run(job.first, behind, {} if behind else stored, tap)
        if until or outputs is None:
            return tap.samples.get(until)
        return torch.cat([_sample(rows.matrix) for rows in outputs])

    outputs, inputs = reached({}, None), tap.samples
    job.reference.slices(other)
    ends = [*(layer.site for layer in layers[1:]), None]
    for behind, until in reversed(list(zip(finished, ends, strict=False))):
        found, expected = reached(behind, until), inputs.get(until) if until else outputs
        if found is None or expected is None or not are_close([found], [expected], _ROUNDING):
            return False
    return True
