"""What a job will take in memory, disk and time, worked out from one pass over its first batch.

The constants count the copies that the code holds at its peak.
"""

from __future__ import annotations

import math
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.compression.calibration import patch_share
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.measures.reference import KEPT_BYTES
from torch_l0pen.compression.passes.timeline import Layer
from torch_l0pen.model.selection import EMBEDDINGS, select_parameters
from torch_l0pen.runtimes import timing
from torch_l0pen.units.graph import layer_of
from torch_l0pen.utils.capacity import free_bytes
from torch_l0pen.utils.store import IN_MEMORY

#: A layer's fit holds this many matrices of the size of H, and as many of the size of its weight.
_MATRICES = 6
#: A block's backward pass holds its activations and about as much in gradients, and the sums over
#: a layer's X hold this many copies of it.
_ACTIVATIONS, _INPUTS = 2, 3
#: Imitation holds the dense outputs and a gradient, besides the student's own.
_OUTPUTS = 2
#: An allocator takes about this many times what activations need, as their sizes keep changing.
_SLACK = 1.5
#: Adam holds the weights, their gradients and two moments, in float32.
_BYTES_PER_TRAINED_WEIGHT = 16
#: Costs in forward passes: of surveying a batch, of fitting on it, of the student's step of
#: imitation, and of all that checks and times the result.
_SURVEY, _FIT, _STEP, _CHECKS = 3.5, 3, 3, 20
#: Costs in products of a weight with H: of its dense fit with the ranking of its inputs, and of its
#: sparse fit.
_DENSE_PRODUCTS, _SPARSE_PRODUCTS = 10, 40
#: A batch size that is advised takes this share of the room, since the estimate may be low.
_MARGIN = 0.5
#: The speed of matrix products is timed on square matrices with this side.
_SIDE = 512
_HOST = torch.device("cpu")


class _Phase(NamedTuple):
    """What one phase holds on the working device, besides the result."""

    what: str
    bytes: float
    #: The advice on how to lower that need.
    remedy: str


class Needs(NamedTuple):
    #: The bytes of memory that are needed on each device.
    memory: dict[torch.device, float]
    disk: float


def check(job: Job, steps: int) -> None:
    """Refuse a job that cannot fit, on all ranks."""
    if faults := [fault for found in job.ranks.of_all([*_faults(job, steps)]) for fault in found]:
        raise ValueError(f"this job cannot fit: {'. Also, '.join(dict.fromkeys(faults))}")


def tell(job: Job, steps: int, models: int) -> None:
    if job.ranks.shows_progress:
        needed = estimate(job, steps)
        parts = [_duration(seconds(job, steps, models))]
        for device, size in needed.memory.items():
            parts.append(f"{_size(size)} {'of memory' if device == _HOST else f'on {device}'}")
        if needed.disk > IN_MEMORY:
            parts.append(f"{_size(needed.disk)} of disk in {tempfile.gettempdir()}")
        job.ranks.say(f"compress will take roughly: {', '.join(parts)}")


def estimate(job: Job, steps: int) -> Needs:
    memory: dict[torch.device, float] = dict(_result(job))
    device = _working_device(job)
    memory[device] = memory.get(device, 0) + max(phase.bytes for phase in _phases(job, steps))
    return Needs(memory, _disk(job))


def _result(job: Job) -> Counter[torch.device]:
    sizes = Counter[torch.device]()
    for parameter, count in _left(job).items():
        sizes[parameter.device] += count * parameter.element_size()
    return sizes


def _left(job: Job) -> dict[Tensor, int]:
    """About how many entries of each parameter the result has."""
    method, named = job.method, job.dense.named_parameters()
    return {p: round(p.numel() * (method.share if n in method.changing else 1)) for n, p in named}


def _working_device(job: Job) -> torch.device:
    return job.runner.device or _result(job).most_common(1)[0][0]


def _layers(job: Job) -> list[Layer]:
    return job.timeline.named(job.method.changing & job.fittable)


def _in_first_batches(job: Job, batches: Iterable[Batch]) -> float:
    return sum(batch.elements for batch in batches) / job.first.elements


def _phases(job: Job, steps: int, room: float = math.inf) -> Iterator[_Phase]:
    """Yields each phase's need of memory, with a remedy that aims to fit it in `room` bytes."""
    batches = *job.data.fit, *job.data.imitation, *job.data.varied
    blocks, largest = job.timeline.blocks, max(batches, key=lambda b: b.elements)
    scale = _in_first_batches(job, [largest])
    held = [sum(job.timeline.layers[s].product.weight.nbytes for s in b.sites) for b in blocks]
    weights = max(held) if job.runner.device else 0

    inputs = job.first.size * max((_inputs(job, layer) for layer in _layers(job)), default=0)
    made = _ACTIVATIONS * max(block.made for block in blocks) + _INPUTS * inputs
    activations = _SLACK * scale * made
    fitting = min(1, (room - weights) / max(activations, 1)) * largest.size
    size = math.ceil(_MARGIN * fitting)
    smaller = f"give batches of {size}" if job.data.came_in_batches else f"set batch_size={size}"
    remedy = smaller if fitting >= 1 else "give shorter or smaller inputs"
    yield _Phase(f"a batch of {largest.size}", weights + activations, remedy)

    matrices = {layer.site.name: weights + _matrices(layer) for layer in _layers(job)}
    if matrices:
        widest = max(matrices, key=matrices.__getitem__)
        wide = [name for name, size in matrices.items() if size > room]
        names = dict.fromkeys(layer_of(n) for name in wide for n in job.method.to_exclude(name))
        remedy = f"set exclude={[*names]}, and a target that the other layers can meet"
        yield _Phase(f"the fit of {layer_of(widest)}", matrices[widest], remedy)

    if steps:
        frozen = set(select_parameters(job.dense, EMBEDDINGS).values())
        trained = sum(count for parameter, count in _left(job).items() if parameter not in frozen)
        made = sum(block.made for block in blocks) + _OUTPUTS * job.output_bytes * job.first.size
        yield _Phase(
            "imitation", _BYTES_PER_TRAINED_WEIGHT * trained + _SLACK * scale * made, "set steps=0"
        )


def _inputs(job: Job, layer: Layer) -> float:
    """The bytes of X for one input."""
    rows = patch_share(layer, job.inputs) * layer.rows
    return rows * layer.product.columns * layer.product.dtype.itemsize


def _matrices(layer: Layer) -> int:
    product = layer.product
    return _MATRICES * product.dtype.itemsize * (product.columns**2 + product.weight.numel())


def _disk(job: Job) -> float:
    """The bytes that the job stores.

    For each input of the fit, that is about what one block returns. A survey adds as much again,
    and what crosses between all blocks. The dense outputs on the held-out inputs come on top.
    """
    blocks, outputs = job.timeline.blocks, job.output_bytes * job.first.size
    stored = max(block.returned - (0 if block.last else outputs) for block in blocks)
    if job.method.needs_survey(job):
        stored += stored + sum(block.handed_on for block in blocks)
    kept = job.output_bytes * sum(batch.size for batch in (*job.data.report, *job.data.choosing))
    return _in_first_batches(job, job.data.fit) * stored + min(kept, KEPT_BYTES)


def _faults(job: Job, steps: int) -> Iterator[str]:
    result, working = _result(job), _working_device(job)
    for device in {*result, working}:
        free = free_bytes(device)
        where = f"{_size(free)} {'of memory is' if device == _HOST else f'on {device} is'} free"
        if result[device] > free:
            elsewhere = f"keep the model on the CPU, and set device='{device}'"
            remedy = "load the model in bfloat16, if it is not" if device == _HOST else elsewhere
            yield f"the result needs about {_size(result[device])}, and {where}: {remedy}"
        elif device == working:
            for what, size, remedy in _phases(job, steps, free - result[device]):
                if (total := result[device] + size) > free:
                    yield f"{what} needs about {_size(total)}, and {where}: {remedy}"
    if (disk := _disk(job)) > IN_MEMORY:
        folder = tempfile.gettempdir()
        if disk > (free := shutil.disk_usage(folder).free):
            yield (
                f"the activations need about {_size(disk)}, and {folder} has {_size(free)} free: "
                f"set TMPDIR to a folder on a larger disk, or samples={_samples_within(job, free)}"
            )


def _samples_within(job: Job, free: float) -> int:
    """A `samples=` that fits in `free` bytes, less one batch, since the fit takes whole batches."""
    largest = max(batch.size for batch in job.data.fit) * job.ranks.world
    return max(1, int(job.inputs * free / _disk(job)) - largest)


def seconds(job: Job, steps: int, models: int = 1) -> float:
    """The job's estimated time, from a timed pass and a timed matrix product on its device."""
    matrix = torch.ones(_SIDE, _SIDE, device=_working_device(job))
    [product] = timing.shortest_times([lambda: matrix @ matrix], 3)
    with torch.random.fork_rng([]):  # The number of rounds must not change the result.
        [one_pass] = timing.shortest_times([lambda: job.runner.rows(job.dense, job.first)], 1, 0.05)

    fit = _in_first_batches(job, job.data.fit)
    step = _in_first_batches(job, job.data.imitation) / len(job.data.imitation)
    held_out = _in_first_batches(job, [*job.data.report, *job.data.choosing])
    steps *= 2 if job.data.varied else 1
    each = _FIT * fit + _CHECKS + (steps * step * _STEP + 2 * held_out) * job.method.share
    passes = _SURVEY * job.method.needs_survey(job) * fit + steps * step + held_out + models * each
    products = _SPARSE_PRODUCTS if job.method.sparse else _DENSE_PRODUCTS
    multiplications = 0.0
    for layer in _layers(job):
        (outputs, *_), columns = layer.product.weight.shape, layer.product.columns
        rows = patch_share(layer, job.inputs) * layer.rows * job.inputs / job.ranks.world
        multiplications += columns * (rows * (columns + outputs) + products * outputs * columns)
    return passes * one_pass + models * multiplications / _SIDE**3 * product


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def _duration(time: float) -> str:
    if time < 90:
        return f"{math.ceil(time)} s"
    return f"{time / 60:.0f} min" if time < 5400 else f"{time / 3600:.1f} h"
