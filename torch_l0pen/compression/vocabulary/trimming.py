"""The step before all others: from a model and its data to those with a smaller vocabulary.

The work then goes on with the trimmed model as the dense one. Only the held-out batches are still
compared with the user's model, which reads their texts with its own tokenizer.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.compression.inputs.batches import Batch, Unpacker
from torch_l0pen.compression.inputs.data import Reader
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.inputs.splitting import Split
from torch_l0pen.compression.inputs.texts import tokenized
from torch_l0pen.compression.measures.classes import Spans
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.compression.vocabulary import tables
from torch_l0pen.compression.vocabulary.tokens import Tokens
from torch_l0pen.model.calls import kept_outputs, sentence_transformer_kind
from torch_l0pen.utils.tensors import are_close, on_host
from torch_l0pen.utils.text import first_few

#: On the same tokens, the trimmed model's outputs may differ by this share of the largest.
_ROUNDING = 0.02
#: The report names at most this many of the scripts that were dropped.
_SCRIPTS = 12
#: The report says so if the inputs get longer by this share. Less would print as 0%.
_TELLING_GROWTH = 0.005


def check(model: nn.Module, reader: Reader) -> Tokens:
    """Check that the vocabulary can be trimmed, before the data is read. Returns its tokens."""
    tables.rows_of(model)
    if not reader.has_texts:
        raise ValueError("vocabulary= needs the data as texts, to tokenize them both ways")
    return Tokens(reader.tokenizer)


class Trimming:
    """The model and the tokenizer with at most `size` tokens, and the way back to the old ones."""

    def __init__(
        self, dense: Any, reader: Reader, tokens: Tokens, texts: Sequence[str], size: int
    ) -> None:
        prompts = filter(None, dense.prompts.values()) if sentence_transformer_kind(dense) else ()
        before: Any = reader.tokenizer
        named = [number for prompt in prompts for number in before(prompt).input_ids]
        chosen = tokens.chosen(texts, [*tables.named_ids(dense), *named], size)
        self._new_id = {old: new for new, old in enumerate(sorted(chosen))}
        self._rows, self._tokens = tables.rows_of(dense), tokens
        #: The least useful token. In the dense model's scores it stands for the best that has gone.
        self._spare = self._new_id[chosen[-1]]
        self._before, self.tokenizer = before, tokens.tokenizer_of(self._new_id)
        self.model = tables.trimmed(dense, self._new_id, {id(before): self.tokenizer})
        self._unpack = Unpacker(self.model, self.tokenizer, texts[:1])
        #: For each held-out batch, the same texts as the user's model reads them.
        self.originals: dict[Batch, Batch] = {}

    def batch(self, batch: Batch) -> Batch:
        """The batch with its texts tokenized by the new tokenizer."""
        if batch.texts is None:
            raise ValueError("with vocabulary=, example= must be texts")
        return replace(batch, call=self._unpack.batch(list(batch.texts), batch.number).call)

    def split(self, split: Split, ranks: Ranks) -> Split:
        parts = "report", "choosing", "fit", "imitation", "varied", "sampled"
        batches = dict.fromkeys(batch for part in parts for batch in getattr(split, part))
        new = {batch: self.batch(batch) for batch in batches}
        held_out = {*split.report, *split.choosing} - {*split.fit}
        self.originals = {new[batch]: batch for batch in held_out}
        changed = sum(ranks.of_all(sum(self._changed(b, new[b]) for b in split.report)))
        note = (
            f"the vocabulary has {len(self._new_id):,} of {len(self._tokens):,} tokens, and "
            f"{changed:,} of {ranks.count(split.report):,} held-out inputs get other tokens"
        )
        before, now = (
            sum(ranks.of_all(sum(len(ids) for batch in each for ids in _ids(batch))))
            for each in (split.report, [new[batch] for batch in split.report])
        )
        if (growth := now / max(1, before) - 1) >= _TELLING_GROWTH:
            note += f". The inputs get {growth:.0%} longer, which FLOPs and speed-up do not count"
        if scripts := self._tokens.dropped_scripts(self._new_id):
            note += f". These scripts were dropped: {first_few(scripts, _SCRIPTS)}"
        moved: Any = {part: [new[batch] for batch in getattr(split, part)] for part in parts}
        return split._replace(**moved, notes=[*split.notes, note])

    def _changed(self, old: Batch, new: Batch) -> int:
        pairs = zip(_ids(old), _ids(new), strict=True)
        return sum([self._new_id.get(number) for number in before] != now for before, now in pairs)

    def check_outputs(self, model: nn.Module, runner: Runner, batch: Batch) -> None:
        """Raise ValueError if renumbering the tokens changes the model's outputs.

        A model may compute with its ids, as RoBERTa does with that of the padding. `batch` has the
        new tokens.
        """
        old_ids, old = (
            on_host(list(self._new_id)),
            replace(batch, call=batch.call.mapped(Tensor.clone)),
        )
        old.named["input_ids"].copy_(old_ids[batch.named["input_ids"]])
        found, wanted = (
            list(kept_outputs(runner.output(*pair), runner.task.pick).values())
            for pair in ((self.model, batch), (model, old))
        )
        wanted = [t[..., old_ids] if t.shape[-1] == self._rows else t for t in wanted]
        if not are_close(found, wanted, _ROUNDING):
            raise ValueError("vocabulary= cannot trim this model, whose outputs depend on the ids")

    def rows(self, runner: Runner, model: nn.Module, batch: Batch) -> list[Rows]:
        """The user's model's outputs for a held-out batch, in the form of the trimmed one's."""
        original = self.originals[batch]
        outputs = kept_outputs(runner.output(model, original), runner.task.pick)
        tokens = original.named["input_ids"].shape
        for name, output in outputs.items():
            if output.shape[:2] == tokens and (output.ndim > 2 or name in Spans.OUTPUTS):
                output = output[
                    torch.arange(len(output), device="cpu")[:, None], self._places(batch)
                ]
            outputs[name] = self._scores(output) if output.shape[-1] == self._rows else output
        return runner.task.rows(outputs, batch)

    def _scores(self, logits: Tensor) -> Tensor:
        """The dense model's logits for the tokens that stay.

        One spare token takes the best logit of those that have gone, so that the trimmed model does
        not count as agreeing where the dense one predicts such a token.
        """
        kept = torch.tensor(list(self._new_id), device=logits.device)
        found, lost = logits[..., kept], logits.index_fill(-1, kept, -torch.inf)
        found[..., self._spare] = found[..., self._spare].maximum(lost.amax(-1))
        return found

    def _places(self, batch: Batch) -> Tensor:
        """For each new token, the old one within which it starts."""
        old, new = (
            tokenized(self.model, tokenizer, list(batch.texts or ()), batch.number).encodings
            for tokenizer in (self._before, self.tokenizer)
        )
        rows = []
        for before, now in zip(old, new, strict=True):
            keys = list(_starts(before))
            rows.append([max(0, bisect.bisect(keys, key) - 1) for key in _starts(now)])
        return on_host(rows)


def _ids(batch: Batch) -> list[list[int]]:
    """The token ids of each input, without padding."""
    ids = batch.named["input_ids"]
    masks = batch.masks[0] if batch.masks else torch.ones_like(ids, dtype=torch.bool)
    return [row[mask].tolist() for row, mask in zip(ids, masks, strict=True)]


def _starts(encoding: Any) -> Iterator[tuple[int, int, int]]:
    """For each token, a key that rises: its part of the input, where it starts in that, and how
    many tokens before it start there too. Each special token is a part of its own."""
    key, before = (0, 0, 0), None
    tokens = encoding.sequence_ids, encoding.offsets, encoding.attention_mask
    for sequence, (start, _), is_real in zip(*tokens, strict=True):
        part = key[0] + (is_real and (sequence is None or sequence != before))
        start = start if is_real or not part else 1 << 30
        key, before = (part, start, key[2] + 1 if (part, start) == key[:2] else 0), sequence
        yield key
