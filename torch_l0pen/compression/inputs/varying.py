"""More texts from a few, for the dense model to answer: data augmentation without labels."""

from __future__ import annotations

import os
import random
import re
from collections.abc import Sequence
from typing import Any

#: A word with the space after it. In Chinese and Japanese, each letter counts as a word.
_WORD = re.compile("[\u3040-\u9fff]\\s*|[^\\s\u3040-\u9fff]+\\s*")
#: The share of new texts that get the end of another text, and the largest share of a text's words
#: that is then replaced.
_SPLICED, _MOST_REPLACED = 0.5, 0.5
#: Half of the new words come from the data, and half from this many of the tokenizer's first
#: tokens, which are its commoner ones. Tokens with fewer letters than the second number are left
#: out, since they are mostly parts of words.
_COMMON_TOKENS, _FEWEST_LETTERS = 12_000, 3


def varied(texts: Sequence[Any], count: int, tokenizer: Any, draw: random.Random) -> list[Any]:
    """`count` new texts or pairs, made by splicing these and replacing words.

    The two sides of pairs are varied separately.
    """
    common = _common_words(tokenizer)
    chosen = [draw.randrange(len(texts)) for _ in range(count)]
    if isinstance(texts[0], str):
        return _of_column(texts, chosen, common, draw)
    sides = (_of_column(column, chosen, common, draw) for column in zip(*texts, strict=True))
    return list(zip(*sides, strict=True))


def _of_column(
    texts: Sequence[str], chosen: Sequence[int], common: Sequence[str], draw: random.Random
) -> list[str]:
    """A variant of each chosen text. A start that all texts share, such as "query: ", stays."""
    split = [_WORD.findall(f"{text} ") for text in texts]
    start = list(os.path.commonprefix([words[:-1] for words in split]))
    split = [words[len(start) :] for words in split]
    seen = [word for words in split for word in words]

    def changed(words: list[str]) -> str:
        if draw.random() < _SPLICED:
            other, cut = draw.choice(split), draw.random()
            words = words[: round(cut * len(words))] + other[int(cut * len(other)) :]
        share = draw.uniform(0, _MOST_REPLACED)
        pools = (seen, common or seen)
        words = [draw.choice(draw.choice(pools)) if draw.random() < share else w for w in words]
        return "".join(start + words).strip()

    return [changed(split[index]) for index in chosen]


def _common_words(tokenizer: Any) -> list[str]:
    """Whole words among the tokenizer's first tokens, or [] if it is not one of Hugging Face's."""
    if not hasattr(tokenizer, "batch_decode") or not hasattr(tokenizer, "vocab_size"):
        return []
    tokens = [[number] for number in range(min(tokenizer.vocab_size, _COMMON_TOKENS))]
    words = map(str.strip, tokenizer.batch_decode(tokens))
    return [f"{word} " for word in words if word.isalpha() and len(word) >= _FEWEST_LETTERS]
