"""Measures for logits: classes, the next token, entities, several labels, and answers' spans."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.measures.intervals import Estimate, Mapped, Share, Smooth, Worst, exp
from torch_l0pen.compression.measures.kinds import Measure, Slice, Tally

TOP_CLASSES, WORST_CLASS = "equal top classes", "worst class's share"
PERPLEXITY, ENTITIES = "ratio of perplexities", "F1 of the entities"
#: The temperature of distillation for the logits of whole inputs; those of tokens have 1. A
#: classifier is often sure of its class, and then its plain softmax says little of the other
#: classes.
SOFT = 2.0
#: Probabilities are clamped to this, since smaller ones lead to subnormal floats, which are slow.
_LEAST_SHARE = 1e-15
#: A class with fewer held-out rows cannot be the worst, since one miss would decide its share.
_FEWEST_ROWS = 5
#: An answer has at most this many tokens, as in the usual scoring of SQuAD.
_LONGEST_ANSWER = 30
#: The logit of a place that is padding. It fits in 16 bits.
_NEVER = -1e4


class TopClass(Measure):
    """Agreement on the top class. The loss is the KL divergence, as in distillation."""

    names: ClassVar[tuple[str, ...]] = TOP_CLASSES, WORST_CLASS
    shares = names

    def __init__(self, temperature: float) -> None:
        self._temperature = temperature

    def loss(self, found: Tensor, wanted: Tensor) -> Tensor:
        found, wanted = ((rows / self._temperature).log_softmax(1) for rows in (found, wanted))
        return functional.kl_div(found, wanted, reduction="sum", log_target=True)

    def direction(self, rows: Tensor, noise: Tensor) -> Tensor:
        shares = (rows / self._temperature).softmax(1).clamp_(min=_LEAST_SHARE)
        noise = noise * shares.sqrt()
        return (noise - shares * noise.sum(1, keepdim=True)).div_(math.sqrt(2) * self._temperature)

    def terms(self, part: Slice) -> Tensor:
        """Each model's top class, and the number of classes."""
        found, wanted = part.found.argmax(1), part.wanted.argmax(1)
        return torch.stack([found, wanted, torch.full_like(found, part.found.shape[1])], 1)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        """The share of equal top classes, over all rows and for the worst class.

        Rare classes are left out of the second, unless the user has made it the agreement.
        """
        (found, wanted, _), count = tally.terms.T, tally.terms[0, 2]
        classes, sizes = np.unique(wanted, return_counts=True)
        fewest = 1 if tally.asked == WORST_CLASS else _FEWEST_ROWS
        members = [wanted == each for each in classes[sizes >= fewest]]
        shares = [
            Share(tally.summed(rows & (found == wanted)), tally.summed(rows), float(rows.all()))
            for rows in members
        ]
        if not shares:
            return {TOP_CLASSES: _equal(tally)}
        how_often = "never" if fewest == 1 else f"under {fewest} times"
        note = (
            f"the {WORST_CLASS} says nothing of {count - len(shares):,} of the {count:,} classes, "
            f"which the dense model gives {how_often} on the held-out inputs"
        )
        worst = Worst(shares, note=note if count > len(shares) else "")
        return {TOP_CLASSES: _equal(tally), WORST_CLASS: worst}


def _equal(tally: Tally) -> Share:
    """The share of the rows whose first two terms are equal."""
    found, wanted = tally.terms[:, :2].T
    commonest = np.unique(wanted, return_counts=True)[1].max() / len(wanted)
    return Share(tally.summed(found == wanted), tally.counts, float(commonest))


class NextToken(TopClass):
    """Agreement of language models. `argument` names the input whose tokens the rows predict."""

    names, shares = (TOP_CLASSES, PERPLEXITY), (TOP_CLASSES,)

    def __init__(self, argument: str) -> None:
        super().__init__(1.0)
        self._argument = argument

    def terms(self, part: Slice) -> Tensor:
        """The terms of `TopClass`, the next token or −1, and each model's cross-entropy on it."""
        tokens = part.batch.named[self._argument]
        if (real := part.batch.real_rows(tokens.shape)) is not None:
            tokens = tokens.masked_fill(~real.view(tokens.shape), -1)
        following = functional.pad(tokens[:, 1:], (0, 1), value=-1).flatten()[part.places]
        following = following.to(part.found.device, torch.int64)
        losses = [
            functional.cross_entropy(rows, following, reduction="none", ignore_index=-1)
            for rows in (part.found, part.wanted)
        ]
        return torch.column_stack([super().terms(part), following, *losses])

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        following, found, wanted = tally.terms[:, -3:].T.astype(float)
        if not (known := following >= 0).any():
            return {TOP_CLASSES: _equal(tally)}
        shares = np.unique(following[known], return_counts=True)[1] / known.sum()
        constant = -(shares * np.log(shares)).sum() - wanted[known].mean()
        sums = tally.summed(found - wanted), tally.summed(known)
        added = Smooth.ratio(*sums, constant, (-math.inf, math.inf))
        return {TOP_CLASSES: _equal(tally), PERPLEXITY: Mapped(exp, added)}


class Entities(TopClass):
    """The F1 of a tagger's entities. Its tags are "O" outside any entity, and such as "B-PER"."""

    names = shares = ENTITIES, *TopClass.names

    def __init__(self, tags: Sequence[str]) -> None:
        super().__init__(1.0)
        #: For each class, its letter in the IOB or BILOU scheme, and its kind of entity.
        self._tags = [
            (tag[0], tag[2:]) if tag[1:2] in ("-", "_") or tag in ("B", "I") else ("I", tag)
            for tag in tags
        ]

    def _entities(self, classes: np.ndarray, inputs: np.ndarray) -> set[tuple[int, int, str]]:
        """The entities in these tags, each as (first row, last row, kind)."""
        found: list[tuple[int, int, str]] = []
        unfinished = None
        for row, number in enumerate(classes):
            letter, kind = self._tags[number]
            if kind == "O":
                unfinished = None
                continue
            goes_on = unfinished == (inputs[row], kind) and letter not in "BSU"
            found.append((found.pop()[0] if goes_on else row, row, kind))
            unfinished = None if letter in "ELSU" else (inputs[row], kind)
        return set(found)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        found, wanted = (self._entities(classes, tally.inputs) for classes in tally.terms.T[:2])

        def counted(entities: set[tuple[int, int, str]]) -> np.ndarray:
            units = tally.units[[first for first, _, _ in entities]]
            return np.bincount(units, minlength=len(tally.counts))

        f1 = Share(2 * counted(found & wanted), counted(found) + counted(wanted), 0.0)
        return {ENTITIES: f1} | super().estimates(tally)


class Labels(Measure):
    """Multi-label agreement: each label has its own sigmoid, and is on if its logit is positive.

    A model with a single label is a classifier of two classes.
    """

    names = shares = "F1 of the labels", TOP_CLASSES

    def loss(self, found: Tensor, wanted: Tensor) -> Tensor:
        shares = (wanted / SOFT).sigmoid()
        found, least = (
            functional.binary_cross_entropy_with_logits(rows / SOFT, shares, reduction="sum")
            for rows in (found, wanted)
        )
        return found - least

    def direction(self, rows: Tensor, noise: Tensor) -> Tensor:
        shares = (-rows.abs() / SOFT).sigmoid().clamp_(min=_LEAST_SHARE)
        return noise * (shares * (1 - shares) / 2).sqrt() / SOFT

    def terms(self, part: Slice) -> Tensor:
        return torch.stack([part.found, part.wanted], 1)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        """The F1 of the labels, and for a single label the share of equal classes too.

        The best constant answer, to which F1 is compared, turns on some of the commonest labels.
        """
        are_probabilities = tally.terms[:, 1].min() >= 0 and tally.terms[:, 1].max() <= 1
        are_on = tally.terms > (0.5 if are_probabilities else 0)
        found, wanted = are_on.swapaxes(0, 1)
        commonest = np.sort(wanted.sum(0))[::-1].cumsum()
        given = len(wanted) * np.arange(1, len(commonest) + 1)
        constant = float((2 * commonest / (given + wanted.sum())).max())
        hits, counts = 2 * (found & wanted).sum(1), found.sum(1) + wanted.sum(1)
        f1 = Share(tally.summed(hits), tally.summed(counts), constant)
        if are_probabilities:
            f1.note = "all outputs lie between 0 and 1, so a label counts as on above 0.5"
        if wanted.shape[1] > 1:
            return {self.names[0]: f1}
        return {self.names[0]: f1, TOP_CLASSES: _equal(tally._replace(terms=are_on[:, :, 0]))}


class Spans(TopClass):
    """Agreement on extractive answers.

    An input has two rows, for the start and the end, whose classes are the places in its text.
    """

    names = shares = ("equal spans",)
    OUTPUTS = "start_logits", "end_logits"

    def __init__(self) -> None:
        super().__init__(SOFT)

    def tensor(self, outputs: Mapping[str, Tensor], name: str, batch: Batch) -> Tensor:
        both = torch.stack([outputs[each] for each in self.OUTPUTS], 1)
        if (real := batch.real_rows(outputs[name].shape)) is None:
            return both
        return both.masked_fill(~real.view(len(both), 1, -1).to(both.device), _NEVER)

    def terms(self, part: Slice) -> Tensor:
        """For each model, a number that identifies the input's best span, in both of its rows."""
        spans = []
        for rows in (part.found, part.wanted):
            ends = functional.pad(rows[1::2], (0, _LONGEST_ANSWER - 1), value=-math.inf)
            scores = rows[::2, :, None] + ends.unfold(1, _LONGEST_ANSWER, 1)
            spans.append(scores.flatten(1).argmax(1))
        return torch.stack(spans, 1).repeat_interleave(2, 0)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        inputs = tally._replace(terms=tally.terms[::2], units=tally.units[::2])
        return {self.names[0]: _equal(inputs)}
