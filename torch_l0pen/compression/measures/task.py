"""Which of a model's outputs count, and which measure suits each."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.inputs.texts import reads_only_pairs
from torch_l0pen.compression.measures.classes import (
    SOFT,
    Entities,
    Labels,
    NextToken,
    Spans,
    TopClass,
)
from torch_l0pen.compression.measures.intervals import Estimate, Worst
from torch_l0pen.compression.measures.kinds import Measure
from torch_l0pen.compression.measures.numbers import Regression, Scores, Vectors
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.model.calls import Pick, kept_outputs
from torch_l0pen.units.pretrained import pretrained_within

_KINDS = Vectors, TopClass, NextToken, Entities, Labels, Spans, Scores, Regression
_EMBEDDINGS = "embedding", "embeds", "hidden_state", "pooler_output"
#: An output's loss is divided by the loss of always answering its mean. One batch may vary little,
#: so this share of the loss of answering zeros is added to the divisor.
_EVEN_SHARE = 0.01


class Head(NamedTuple):
    """One output of the model, with its measure."""

    name: str
    measure: Measure
    #: The factor on its mean loss that makes all heads count alike. The first head has 1.
    weight: float = 1.0
    #: Whether the measure is a guess, since neither the model nor the user says what the output is.
    is_assumed: bool = False


class Figures(NamedTuple):
    """How well one model agrees with the dense one."""

    #: The name of the agreement. With several outputs, it is the figure of the worst of them.
    name: str
    agreement: Estimate
    measures: dict[str, Estimate]


@dataclass
class Task:
    """The outputs of one model that count, each with its measure. `pick` is `outputs=`."""

    pick: Pick | None
    heads: list[Head] = field(default_factory=list)
    #: The name of the measure that the user has chosen as the agreement.
    asked: str | None = None
    #: The names of the outputs that do not count, since they are empty or not finite.
    ignored: Sequence[str] = ()

    def rows(self, outputs: Mapping[str, Tensor], batch: Batch) -> list[Rows]:
        if missing := [head.name for head in self.heads if head.name not in outputs]:
            raise ValueError(
                f"the model gives no {missing[0]} on batch {batch.number} of the data; pass "
                "outputs=, a function that picks the tensor that must stay the same"
            )
        return [Rows(head.measure.tensor(outputs, head.name, batch), batch) for head in self.heads]

    @property
    def is_a_share(self) -> bool:
        """Whether the agreement is a share of things that are right or wrong."""
        return any((self.asked or h.measure.names[0]) in h.measure.shares for h in self.heads)

    def figures(self, estimates: Sequence[dict[str, Estimate]]) -> Figures:
        """Combine the heads' estimates. A head without the asked measure counts by its default."""
        measures = dict(estimates[0])
        if self.asked and not any(self.asked in found for found in estimates):
            raise ValueError(
                f"measure='{self.asked}' cannot be taken on these held-out inputs, which are too "
                f"few or not of that kind. They allow: {', '.join(measures)}"
            )
        counted = []
        for head, found in zip(self.heads, estimates, strict=True):
            name = self.asked if self.asked and self.asked in found else head.measure.names[0]
            counted.append((name, found[name]))
        if not self.heads[1:]:
            return Figures(*counted[0], measures)
        notes = "; ".join(estimate.note for _, estimate in counted if estimate.note)
        worst = Worst([estimate for _, estimate in counted], note=notes)
        name = next((n for n, estimate in counted if estimate.value == worst.value), counted[0][0])
        measures = {name: worst}
        for head, found in zip(self.heads, estimates, strict=True):
            measures |= {f"{head.name}: {figure}": found[figure] for figure in found}
        return Figures(name, worst, measures)


def task_of(
    model: nn.Module,
    output: Any,
    batch: Batch,
    pick: Pick | None,
    logits: bool | None,
    measure: str | None,
) -> Task:
    """The task that suits the model's output on one batch.

    `pick`, `logits` and `measure` are `outputs=`, `logits=` and `measure=` of `compress`.
    """
    outputs, asked = kept_outputs(output, pick), measure_named(measure)
    main, *others = outputs
    ignored = [n for n in others if not (outputs[n].numel() and outputs[n].isfinite().all())]

    def head(name: str) -> Head:
        """The head for one output.

        The asked measure overrides the main output's own, and is used for any output of unknown
        kind.
        """
        tensor, rows = outputs[name], Rows(outputs[name], batch).checked()
        told = _told(model, name, tensor, batch, logits if name == main else None)
        told = Spans() if name == main and has_spans else told
        if asked and (told is None or name == main and asked not in told.names):
            told = _asked_for(asked, tensor, rows) or told
        return Head(name, told or _assumed(rows), is_assumed=told is None)

    has_spans = (main, *others[:1]) == Spans.OUTPUTS
    names = [main, *(name for name in (others[1:] if has_spans else others) if name not in ignored)]
    task = Task(pick, list(map(head, names)), asked, ignored)
    measures = [head.measure for head in task.heads]
    offered = dict.fromkeys(name for each in measures for name in each.names)
    if asked and asked not in offered:
        raise ValueError(f"measure='{asked}' does not suit this model; it has {', '.join(offered)}")
    if names[1:]:
        scales = list(map(_scale, measures, task.rows(outputs, batch)))
        pairs = zip(task.heads, scales, strict=True)
        task.heads = [head._replace(weight=scales[0] / scale) for head, scale in pairs]
    return task


def measure_named(text: str | None) -> str | None:
    """A measure's whole name, from that or from a part of it such as "cosine" or "r2"."""
    if text is None:
        return None

    def plain(name: str) -> str:
        return name.casefold().replace("²", "2").replace("neighbor", "neighbour").removesuffix("y")

    names = list(dict.fromkeys(name for kind in _KINDS for name in kind.names))
    found = [name for name in names if plain(str(text)) == plain(name)]
    found = found or [name for name in names if plain(str(text)) in plain(name)]
    if len(found) != 1:
        raise ValueError(f"measure must be one of {found or names}, got {text!r}")
    return found[0]


def _told(
    model: nn.Module, name: str, tensor: Tensor, batch: Batch, logits: bool | None
) -> Measure | None:
    """The measure that the output's name and the model's config call for, if they do."""
    inner = next((part for _, part in pretrained_within(model)), model)
    config, rows = getattr(inner, "config", None), Rows(tensor, batch)
    problem = getattr(config, "problem_type", None) if name in ("logits", "scores") else None
    is_regression = problem == "regression" and not logits
    if problem == "multi_label_classification" and logits is not False:
        return Labels()
    if rows.matrix.shape[1] == 1 and (batch.queries or not is_regression):
        return (
            Scores() if batch.queries or reads_only_pairs(model) else Labels() if logits else None
        )
    if is_regression:
        return Regression(torch.cat(list(rows)))
    if logits is None:
        has_classes = tensor.shape[1:] == (getattr(model, "num_classes", None),)
        logits = (
            name.endswith("logits") or name == "scores" and reads_only_pairs(model) or has_classes
        )
    if not logits:
        return Vectors() if name.endswith(_EMBEDDINGS) else None
    tags = [str(tag) for _, tag in sorted((getattr(config, "id2label", None) or {}).items())]
    if tensor.ndim == 3 and "O" in tags and len(tags) == tensor.shape[2]:
        return Entities(tags)
    argument = "decoder_input_ids" if getattr(config, "is_encoder_decoder", False) else "input_ids"
    has_tokens = getattr(batch.named.get(argument), "shape", None) == tensor.shape[:-1]
    if tensor.ndim == 3 and has_tokens and getattr(inner, "can_generate", bool)():
        return NextToken(argument)
    return _top_class(tensor)


def _top_class(tensor: Tensor) -> TopClass:
    return TopClass(SOFT if tensor.ndim == 2 else 1.0)


def _assumed(rows: Rows) -> Measure:
    return Scores() if rows.matrix.shape[1] == 1 else Vectors(may_be_numbers=True)


def _asked_for(name: str, tensor: Tensor, rows: Rows) -> Measure | None:
    """The measure that gives the figure `name`, or None if it needs more than the tensor."""
    if name in Regression.names:
        return Regression(torch.cat(list(rows)))
    if name == Labels.names[0]:
        return Labels()
    fitting: list[Measure] = (
        [Scores(), Labels()] if rows.matrix.shape[1] == 1 else [Vectors(), _top_class(tensor)]
    )
    return next((measure for measure in fitting if name in measure.names), None)


def _scale(measure: Measure, rows: Rows) -> float:
    """About the mean loss of a model that has lost this output."""
    part = next(iter(rows))
    of_mean = measure.loss(part.mean(0).expand_as(part), part)
    scale = float(of_mean + _EVEN_SHARE * measure.loss(torch.zeros_like(part), part)) / len(part)
    return scale if 0 < scale < math.inf else 1.0
