"""Texts and pairs of texts: telling them from labels, and tokenizing them as the model would."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import nn

from torch_l0pen.model.calls import sentence_transformer_kind

#: The names under which sentence-transformers stores the prompts that it applies by itself.
_QUERY, _DOCUMENT = ["query"], ["document", "passage", "corpus"]
#: A label has at most this many letters.
_LONGEST_LABEL = 40


def is_texts(item: Any) -> bool:
    return isinstance(item, tuple | list) and bool(item) and all(isinstance(t, str) for t in item)


def is_pairs(item: Any) -> bool:
    """Whether the item is a batch of pairs of texts."""
    is_list = isinstance(item, tuple | list) and bool(item)
    return is_list and all(is_texts(pair) and len(pair) == 2 for pair in item)


def is_two_columns(item: Any, model: nn.Module) -> bool:
    """Whether it is a batch of pairs as a `DataLoader` joins them, perhaps with labels."""
    if not (isinstance(item, tuple | list) and item[1:] and all(map(is_texts, item[:2]))):
        return False
    if is_pairs(item) or is_embedder(model):
        return False
    return reads_only_pairs(model) or not are_labels(item[1])


def reads_only_pairs(model: nn.Module) -> bool:
    """Whether the model takes pairs of texts: it is a reranker, or answers questions."""
    name, labels = type(model).__name__, getattr(getattr(model, "config", None), "num_labels", 0)
    is_reranker = name.endswith("ForSequenceClassification") and labels == 1
    is_reader = name.endswith("ForQuestionAnswering")
    return is_reranker or is_reader or sentence_transformer_kind(model) == "CrossEncoder"


def is_embedder(model: nn.Module) -> bool:
    return sentence_transformer_kind(model) in ("SentenceTransformer", "SparseEncoder")


def are_labels(texts: Sequence[str]) -> bool:
    """Whether a second column of texts holds labels: short, and single words or often repeated."""
    are_words = all(text.isascii() and len(text.split()) == 1 for text in texts)
    repeat = 2 * len(set(texts)) <= len(texts)
    return max(map(len, texts)) <= _LONGEST_LABEL and (are_words or repeat)


def tokenized(model: Any, tokenizer: Any, texts: list[Any], number: int) -> Any:
    """The model's inputs for these strings or pairs. `number` is the number of their batch."""
    if sentence_transformer_kind(model):
        prompt = _prompt(model, texts, number)
        if hasattr(model, "preprocess"):
            return model.preprocess(texts, prompt=prompt or None)
        return model.tokenize([prompt + text for text in texts])  # In older releases.
    if tokenizer is None:
        raise TypeError("the data is text, so pass tokenizer=, or tokenize it first")
    columns = map(list, zip(*texts, strict=True)) if is_pairs(texts) else [texts]
    return tokenizer(*columns, padding=True, truncation=True, return_tensors="pt")


def _prompt(model: Any, texts: list[Any], number: int) -> str:
    """The prompt of sentence-transformers to put before the texts of this batch.

    A text may be a query or a document, so batches take the stored prompts in turn. Texts that
    start with one already get none.
    """
    stored = {name: prompt for name, prompt in model.prompts.items() if prompt}
    default = stored.get(model.default_prompt_name, "")
    if not is_embedder(model):
        return default
    if all(text.startswith(tuple(stored.values())) for text in texts):
        return ""
    roles = [
        next((stored[n] for n in names if n in stored), default) for names in (_QUERY, _DOCUMENT)
    ]
    prompts = list(dict.fromkeys([default, *roles] if default else roles))
    return prompts[number % len(prompts)]
