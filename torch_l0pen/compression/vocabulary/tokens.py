"""Which tokens stay, and the tokenizer that has only those."""

from __future__ import annotations

import json
import re
import tempfile
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

#: A script is the data's own if it has this share of its letters. One stray Chinese letter must
#: not bring in thousands.
_OWN_SCRIPT = 1e-3
#: A script is reported as dropped only if it had at least this many tokens.
_TELLING_TOKENS = 20
#: The signs before this one include curly quotes, dashes and currencies, which any text may have.
_RARE_SIGNS = "\u2100"
_KINDS = "WordPiece", "Unigram", "BPE", "WordLevel"


@cache
def _script(letter: str) -> str:
    """The letter's script, such as "Latin" or "CJK", or "" for digits, punctuation and symbols."""
    name = unicodedata.name(letter, "").partition(" ")[0]
    is_letter = unicodedata.category(letter)[0] in "LM" and name not in ("COMBINING", "MODIFIER")
    return (name if name == "CJK" else name.title()) if is_letter else ""


class Tokens:
    """The tokens of one tokenizer, by their ids."""

    def __init__(self, tokenizer: Any) -> None:
        if not hasattr(tokenizer, "backend_tokenizer"):
            kind = type(tokenizer).__name__
            raise ValueError(f"vocabulary= needs a tokenizer with a tokenizer.json, not a {kind}")
        self._tokenizer, self._backend = tokenizer, tokenizer.backend_tokenizer
        self._file = json.loads(self._backend.to_str())
        self._model = self._file["model"]
        if self._model["type"] not in _KINDS:
            raise ValueError(
                f"vocabulary= cannot trim a tokenizer of the kind {self._model['type']}"
            )
        self._id_of: dict[str, int] = self._backend.get_vocab()
        self._names = {number: name for name, number in self._id_of.items()}
        prefix, ids = self._model.get("continuing_subword_prefix") or "", sorted(self._names)
        texts = self._backend.decode_batch([[number] for number in ids], False)
        self._texts = {n: t.strip().removeprefix(prefix) for n, t in zip(ids, texts, strict=True)}
        #: Under BPE, the tokens that each is merged from.
        self._parts: dict[int, set[int]] = defaultdict(set)
        for first, second, merged in self._merges():
            self._parts[merged] |= {first, second}

    def __len__(self) -> int:
        return len(self._names)

    def _merges(self) -> Iterator[tuple[int, int, int]]:
        prefix = self._model.get("continuing_subword_prefix") or ""
        for merge in self._model.get("merges", ()):
            first, second = merge.split(" ") if isinstance(merge, str) else merge
            merged = first + second.removeprefix(prefix)
            yield self._id_of[first], self._id_of[second], self._id_of[merged]

    def _needed(self) -> Iterator[int]:
        """Special tokens, and those that let any text be encoded: the unknown one, or all bytes."""
        yield from (token["id"] for token in self._file["added_tokens"])
        yield from filter(lambda n: n is not None, [self._model.get("unk_id")])
        has_bytes = '"ByteLevel"' in json.dumps(self._file["pre_tokenizer"])
        suffix = self._model.get("end_of_word_suffix") or ""
        for name, number in self._id_of.items():
            is_byte = has_bytes and len(name.removesuffix(suffix)) == 1
            if is_byte or name == self._model.get("unk_token") or re.fullmatch("<0x..>", name):
                yield number

    def chosen(self, texts: Sequence[str], named: Iterable[int], size: int) -> list[int]:
        """The ids to keep, at most `size`, the most useful first. `named` always stay.

        Raises:
            ValueError: if the size does not allow the tokens that are needed to spell the texts.
        """
        encoded = self._tokenizer(list(texts), add_special_tokens=False, verbose=False).input_ids
        used = Counter(number for ids in encoded for number in ids)
        letters = Counter[str]()
        for number, count in used.items():
            letters.update(dict.fromkeys(self._texts[number], count))
        scripts = Counter[str]()
        for letter, count in letters.items():
            scripts[_script(letter)] += count
        own = {""} | {name for name, n in scripts.items() if n >= _OWN_SCRIPT * scripts.total()}

        singles = [n for n, text in self._texts.items() if text in letters or not text]
        kept: dict[int, None] = {}
        for number in (*self._needed(), *named, *singles):
            kept |= self._with_parts(number, kept)
        if len(kept) > size:
            raise ValueError(
                f"vocabulary={size} is too small: the special tokens and the letters of the data "
                f"take {len(kept):,}"
            )
        for number in (*dict(used.most_common()), *self._unused(set(letters), own)):
            if len(kept) + len(more := self._with_parts(number, kept)) <= size:
                kept |= more
        return list(kept)

    def _unused(self, letters: set[str], scripts: set[str]) -> list[int]:
        """The tokens in these scripts: single letters and signs, then those that the data's letters
        spell, then the others. Within each, the likeliest come first."""
        is_scored = self._model["type"] == "Unigram"
        scores = dict(enumerate(score for _, score in self._model["vocab"])) if is_scored else {}

        def rank(number: int) -> tuple[int, float]:
            text = self._texts[number]
            is_letter = len(text) == 1 and (text < _RARE_SIGNS or bool(_script(text)))
            is_spelt = letters >= set(text) and not text.startswith("[unused")
            return 0 if is_letter else 1 if is_spelt else 2, -scores.get(number, -number)

        return sorted(
            (n for n, t in self._texts.items() if scripts >= set(map(_script, t))), key=rank
        )

    def _with_parts(self, number: int, kept: Mapping[int, None]) -> dict[int, None]:
        """The token and all that it is merged from, as far as they are not kept yet."""
        found: dict[int, None] = {}
        waiting = [number]
        while waiting:
            if (number := waiting.pop()) not in kept and number not in found:
                found[number] = None
                waiting += self._parts.get(number, ())
        return found

    def dropped_scripts(self, kept: Iterable[int]) -> list[str]:
        """The scripts that have lost most of their tokens, the largest first.

        A script with a few single letters left counts as dropped.
        """

        def counts(ids: Iterable[int]) -> Counter[str]:
            return Counter(name for n in ids for name in set(map(_script, self._texts.get(n, ""))))

        before, after = counts(self._texts), counts(kept)
        most = max((count for name, count in after.items() if name), default=0)
        return [
            name
            for name, count in before.most_common()
            if name and count >= _TELLING_TOKENS and 2 * after[name] < min(count, most / 10)
        ]

    def tokenizer_of(self, new_id: Mapping[int, int]) -> Any:
        """A tokenizer with only these tokens. The new ids must keep the order of the old ones."""
        with tempfile.TemporaryDirectory() as scratch:
            self._tokenizer.save_pretrained(folder := Path(scratch))
            for path in folder.glob("*"):  # Older forms of the vocabulary would be out of date.
                if path.is_file() and not re.match(r"tokenizer.*\.json|chat_template", path.name):
                    path.unlink()
            (folder / "tokenizer.json").write_text(json.dumps(self._trimmed(new_id)), "utf-8")
            settings = json.loads((path := folder / "tokenizer_config.json").read_bytes())
            settings.pop("added_tokens_decoder", None)
            path.write_text(json.dumps(settings), "utf-8")
            tokenizer = type(self._tokenizer).from_pretrained(folder)
        tokenizer.name_or_path = self._tokenizer.name_or_path
        if tokenizer.get_vocab() != {
            self._names[o]: n for o, n in new_id.items() if o in self._names
        }:
            kind = type(tokenizer).__name__
            raise ValueError(f"vocabulary= cannot trim a {kind}, which numbers its tokens itself")
        return tokenizer

    def _trimmed(self, new_id: Mapping[int, int]) -> dict[str, Any]:
        model, vocabulary = dict(self._model), self._model["vocab"]
        if isinstance(vocabulary, list):
            model["vocab"] = [entry for number, entry in enumerate(vocabulary) if number in new_id]
        else:
            model["vocab"] = {name: new_id[n] for name, n in vocabulary.items() if n in new_id}
        if "merges" in model:
            pairs = zip(model["merges"], self._merges(), strict=True)
            model["merges"] = [merge for merge, ids in pairs if new_id.keys() >= set(ids)]
        if model.get("unk_id") is not None:
            model["unk_id"] = new_id[model["unk_id"]]
        others = {key: self._file[key] for key in ("added_tokens", "post_processor", "padding")}
        return self._file | _renumbered(others, new_id) | {"model": model}


def _renumbered(value: Any, new_id: Mapping[int, int], key: str = "") -> Any:
    """A part of tokenizer.json, with the new ids under the keys that hold ids."""
    if isinstance(value, dict):
        return {name: _renumbered(part, new_id, name) for name, part in value.items()}
    if isinstance(value, list):
        return [_renumbered(part, new_id, key) for part in value]
    is_id = type(value) is int and key in ("id", "ids", "pad_id", "sep", "cls")
    return new_id[value] if is_id else value
