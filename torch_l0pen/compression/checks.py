"""Checks for `compress`: which layers can be fitted, whether the data suffices and runs, and
whether the result has kept its 2:4 patterns and can still generate."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job, Subject
from torch_l0pen.compression.measures.reference import KEPT_BYTES
from torch_l0pen.compression.passes.timeline import Layer, Timeline
from torch_l0pen.export.inference import has_pattern
from torch_l0pen.export.source import quiet
from torch_l0pen.model.calls import tensors_in
from torch_l0pen.model.selection import EMBEDDINGS, select_parameters
from torch_l0pen.units.graph import layer_of
from torch_l0pen.units.pretrained import is_pretrained
from torch_l0pen.utils.tensors import are_close
from torch_l0pen.utils.text import first_few, first_line, warn

#: By default the fit takes enough inputs to give each layer this many rows of X for each column,
#: within these limits. Layers with less than a small share of the work need fewer.
_ROWS_PER_COLUMN, _FEWEST_ROWS_PER_COLUMN, _SMALL_SHARE = 10, 2, 0.01
_FEWEST_INPUTS, _MOST_INPUTS = 64, 4096
#: The tolerance for equal outputs, as a share of the largest. In bfloat16, an output can depend
#: this much on the size of its batch.
_ROUNDING = 0.05
#: The number of tokens in the prompt on which generation is tested.
_PROMPT = 4
#: The reason given for not refitting a weight that appears in no product of the pass.
UNSEEN = "the pass makes no plain linear layer or ungrouped convolution of their weights"


def obstacles(dense: nn.Module, timeline: Timeline) -> dict[str, str]:
    """By name, the weights that may not be refitted because they have another use, and why."""
    embeddings = set(select_parameters(dense, EMBEDDINGS).values())
    found = {n: "they are embeddings too" for n, p in dense.named_parameters() if p in embeddings}
    for site in timeline.layers:
        ways = [other for other in timeline.layers if other.name == site.name]
        if len(ways) != site.parts or any(way[2:] != site[2:] for way in ways):
            found[site.name] = "their weights are used in more than one way, or only in part"
    return found


def fittable(dense: nn.Module, timeline: Timeline) -> set[str]:
    return {site.name for site in timeline.layers} - obstacles(dense, timeline).keys()


def inputs_wanted(layers: Sequence[Layer]) -> int:
    work = [layer.rows * layer.product.weight.numel() for layer in layers]
    needs = [
        (_ROWS_PER_COLUMN if part >= _SMALL_SHARE * sum(work) else _FEWEST_ROWS_PER_COLUMN)
        * layer.product.columns
        / layer.rows
        for layer, part in zip(layers, work, strict=True)
        if layer.rows
    ]
    return math.ceil(min(max([_FEWEST_INPUTS, *needs]), _MOST_INPUTS))


def warn_of_too_few(layers: Sequence[Layer], inputs: int) -> None:
    needs = {layer: layer.product.columns / layer.rows for layer in layers if layer.rows}
    if needs and needs[worst := max(needs, key=needs.__getitem__)] > inputs:
        warn(
            f"too few inputs: the layer '{worst.site.name.removesuffix('.weight')}' has "
            f"{worst.product.columns} weights for each output, and needs at least "
            f"{math.ceil(needs[worst])} inputs to fit them, but the fit has {inputs}. Give more "
            "data, or pass compress a higher samples="
        )


def warn_of_lost_patterns(dense: nn.Module, small: Any) -> None:
    """Warn of layers that had a 2:4 pattern, and lost it when some of their inputs were cut."""
    left = dict(small.named_parameters())
    lost = [
        layer_of(name)
        for name, weight in select_parameters(dense).items()
        if name in left and left[name].shape != weight.shape
        if has_pattern(weight) and weight.count_nonzero() == weight.numel() // 2
        if not has_pattern(left[name])
    ]
    if lost:
        warn(
            f"{first_few(lost)} kept their zeros, but not their 2:4 pattern; narrow first, then nm="
        )


def warn_if_generation_fails(job: Job, small: Any) -> None:
    """Warn if the result cannot generate with its key-value cache, which the fit never uses."""
    tokens = job.first.named.get("input_ids")
    if not (is_pretrained(small) and small.can_generate() and isinstance(tokens, Tensor)):
        return

    def fault(model: Any) -> str | None:
        ids = tokens[:1, : max(1, min(_PROMPT, tokens.shape[1] - 2))].to(model.device)
        options = dict(max_new_tokens=2, min_new_tokens=2, do_sample=False, num_beams=1)
        options |= dict(output_logits=True, return_dict_in_generate=True)
        try:
            with quiet(), warnings.catch_warnings(action="ignore"):
                cached, afresh = (
                    model.generate(ids, **options, use_cache=on).logits for on in (True, False)
                )
        except Exception as error:  # The model's code may object in any way.
            return first_line(error)
        return None if are_close(cached, afresh, _ROUNDING) else "it gives other tokens"

    if (reason := fault(small)) and not fault(job.model):
        warn(f"the result does not generate with its cache ({reason}); pass use_cache=False")


def is_separable(subject: Subject) -> bool:
    """Whether the last row of a batch gives the same outputs when it runs alone. It does not if
    the first dimension is that of time, or if inputs look at each other."""
    first, rows_of = subject.first, partial(subject.runner.rows, subject.dense)
    if not first.has_rows or first.size == 1:
        return first.has_rows
    try:
        alone = [rows.matrix for rows in rows_of(first.only([first.size - 1]))]
    except (ValueError, TypeError):
        return False
    whole = [rows.matrix[-len(part) :] for rows, part in zip(rows_of(first), alone, strict=True)]
    return are_close(alone, whole, _ROUNDING)


def check_batches(job: Job, steps: int) -> None:
    """Run the dense model on one batch of each form, so that bad data fails before the long work.

    The batches whose outputs are needed later are run too, if those outputs can be stored.
    """
    held_out = [*job.data.report, *job.data.choosing]
    needed = [*held_out, *(job.data.imitation if steps else ())]
    needed = needed if job.output_bytes * sum(batch.size for batch in needed) <= KEPT_BYTES else []
    forms: dict[Any, Batch] = {}
    for batch in (*needed, *held_out, *job.data.fit, *job.data.imitation):
        tensors = tensors_in(batch.call)
        shapes = [(t.dtype, t.shape[1:] if t.is_floating_point() else t.ndim) for t in tensors]
        forms.setdefault((*batch.call.kwargs, *shapes), batch)
    for batch in job.ranks.progress(dict.fromkeys([*forms.values(), *needed]), "dense outputs"):
        job.reference.slices(batch)
