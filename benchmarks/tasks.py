"""The networks and data that the benchmarks train on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_l0pen.recipes.data.images import standardised_mnist
from torch_l0pen.recipes.models import mlp

Batch = tuple[Tensor, Tensor]
_CHARACTERS = 65


@dataclass
class Task:
    """When tuning, the held-out part is cut from the training data, and the test set is unseen."""

    model: Callable[[], nn.Module]
    batches: Callable[[], Iterator[Batch]]
    held_out: Batch
    #: Accuracy in per cent, or else the loss.
    accuracy: bool

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        inputs, labels = self.held_out
        logits = torch.cat([model.eval()(part) for part in inputs.split(500)])
        if self.accuracy:
            return 100 * float((logits.argmax(1) == labels).double().mean())
        return float(functional.cross_entropy(logits, labels))


def convnet() -> nn.Module:
    """Four convolutions with batch norm, for images of 14 × 14."""
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 32, 2), (32, 64, 2), (64, 64, 2)):
        conv = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        layers += [conv, nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))


def character_mlp() -> nn.Module:
    """Predicts a character from the eight before it. It is far from fitting its training set."""
    hidden = nn.Linear(128, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU()
    return nn.Sequential(
        nn.Embedding(_CHARACTERS, 16), nn.Flatten(), *hidden, nn.Linear(128, _CHARACTERS)
    )


class Block(nn.Module):
    """Built from plain linear layers, since torch's pruning fails on `nn.MultiheadAttention`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.qkv = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.out = nn.Linear(width, width)
        wide = nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width)
        self.mlp = nn.Sequential(nn.LayerNorm(width), *wide)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(x).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        mixed = functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Transformer(nn.Module):
    """Two layers of width 64, with a context of 48 characters."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(_CHARACTERS, 64), nn.Embedding(48, 64)
        self.layers = nn.Sequential(
            Block(64), Block(64), nn.LayerNorm(64), nn.Linear(64, _CHARACTERS)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        return self.layers(self.tokens(tokens) + self.places.weight).flatten(0, 1)


@cache
def load_task(name: str, data: Path, tuning: bool) -> Task:
    if name in ("mlp", "convnet"):
        return _image_task(name == "convnet", data, tuning)
    return _text_task(name == "transformer", data, tuning)


def _image_task(small: bool, data: Path, tuning: bool) -> Task:
    (images, labels), test = standardised_mnist(data), standardised_mnist(data, train=False)
    if tuning:
        images, labels, test = images[:50000], labels[:50000], (images[50000:], labels[50000:])
    if small:
        images, test = (
            functional.avg_pool2d(images, 2),
            (functional.avg_pool2d(test[0], 2), test[1]),
        )
    size = 64 if small else 256

    def batches() -> Iterator[Batch]:
        while True:
            for index in torch.randperm(len(labels))[: len(labels) // size * size].split(size):
                yield images.index_select(0, index), labels[index]

    return Task(convnet if small else mlp, batches, test, accuracy=True)


def _text_task(transformer: bool, data: Path, tuning: bool) -> Task:
    raw = np.fromfile(data / "text" / "tinyshakespeare.txt", np.uint8)
    text = torch.from_numpy(np.unique(raw, return_inverse=True)[1])
    cut = int(0.9 * len(text))
    train, test = (
        (text[: cut - 60000], text[cut - 60000 : cut]) if tuning else (text[:cut], text[cut:])
    )
    context, size = (48, 16) if transformer else (8, 128)

    def windows(source: Tensor, starts: Tensor) -> Batch:
        window = source[starts[:, None] + torch.arange(context + 1)]
        return window[:, :-1], window[:, 1:].flatten() if transformer else window[:, -1]

    def batches() -> Iterator[Batch]:
        while True:
            yield windows(train, torch.randint(len(train) - context, (size,)))

    held_out = windows(test, torch.arange(0, len(test) - context, context if transformer else 2))
    return Task(Transformer if transformer else character_mlp, batches, held_out, accuracy=False)
