"""A fine-tuned text classifier and its folder. See docs/formats.md."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.recipes.networks import hub
from torch_l0pen.recipes.output import Output
from torch_l0pen.utils.checks import check_version

FORMAT = "torch_l0pen.text"
VERSION = 1
FILE = "classifier.json"


@dataclass
class TextModel:
    network: Any
    tokenizer: Any
    #: The columns that it was trained on.
    text: str
    target: str
    max_length: int

    @property
    def classes(self) -> list[str]:
        names = self.network.config.id2label
        return [names[code] for code in range(len(names))]

    def encode(self, texts: Sequence[str]) -> dict[str, Tensor]:
        options = {"truncation": True, "max_length": self.max_length, "padding": True}
        filled = [text or " " for text in texts]  # Some tokenizers would give no token at all.
        encoded = self.tokenizer(filled, return_tensors="pt", **options)
        return {name: part.to(self.network.device) for name, part in encoded.items()}

    @torch.no_grad()
    def probabilities(self, texts: Sequence[str]) -> Tensor:
        order = torch.tensor([len(text) for text in texts]).argsort()  # This saves padding.
        batches = ([texts[row] for row in rows] for rows in order.split(64))
        logits = [self.network.eval()(**self.encode(batch)).logits.cpu() for batch in batches]
        return torch.cat(logits).float().softmax(1)[order.argsort()]

    def save(self, output: Output) -> str:
        """Save the classifier, and return the line of code that opens it without this library."""
        opener = hub.save_model(self.network, output.folder, self.tokenizer)
        settings = {"text": self.text, "target": self.target, "max_length": self.max_length}
        output.json(FILE, {"format": FORMAT, "version": VERSION, **settings})
        return opener

    @classmethod
    def load(cls, folder: Path) -> TextModel:
        path = folder / FILE
        try:
            fields = json.loads(path.read_bytes())
            newer = fields["version"] > VERSION
            settings = [] if newer else [fields[name] for name in ("text", "target", "max_length")]
            if (
                fields["format"] != FORMAT
                or not newer
                and list(map(type, settings)) != [str, str, int]
            ):
                raise ValueError
        except (ValueError, LookupError, TypeError, RecursionError):
            raise ValueError(f"{path} is cut short, or l0pen finetune did not write it") from None
        check_version(path, fields["version"], VERSION)
        return cls(hub.load_model(folder), hub.load_tokenizer(folder), *settings)
