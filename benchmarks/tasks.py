"""The networks and data that the benchmarks train on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_l0pen.recipes.data.images import standardised_mnist
from torch_l0pen.recipes.networks.models import mlp, resnet8, resnet20

Batch = tuple[Tensor, Tensor]
_CHARACTERS = 65
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


@dataclass
class Task:
    """When tuning, the held-out part is cut from the training data, and the test set is unseen."""

    model: Callable[[], nn.Module]
    batches: Callable[[], Iterator[Batch]]
    held_out: Batch
    #: Accuracy in per cent, or else the loss.
    accuracy: bool
    #: The module whose linear and convolution weights count; by default the whole model.
    counted: str = ""
    #: The share of the steps over which the learning rate rises at the start.
    warmup: float = 0.0
    #: Whether training runs under bf16 autocast, where that is fast. Scores are in float32.
    autocast: bool = False

    @property
    def example(self) -> Tensor:
        return self.held_out[0][:1]

    def layers(self, model: nn.Module) -> list[Any]:
        inside = model.get_submodule(self.counted).modules()
        return [module for module in inside if isinstance(module, nn.Linear | nn.Conv2d)]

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
        self.layers = nn.Sequential(Block(64), Block(64))
        self.head = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, _CHARACTERS))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.layers(self.tokens(tokens) + self.places.weight)).flatten(0, 1)


class MiniLM(nn.Module):
    """all-MiniLM-L6-v2 without dropout, with frozen embeddings and a new head on the mean token.

    In training it computes what `BertModel` does, but its linear layers skip the padding, a third
    of all. In eval mode it is `BertModel` itself.
    """

    def __init__(self) -> None:
        from transformers import BertModel

        super().__init__()
        self.bert = BertModel.from_pretrained(
            MINILM, hidden_dropout_prob=0, add_pooling_layer=False
        )
        self.bert.embeddings.requires_grad_(False)
        self.head = nn.Linear(384, 77)

    def forward(self, tokens: Tensor) -> Tensor:
        real = tokens != 0
        x = self._without_padding(tokens, real) if self.training else self.bert(tokens, real)[0]
        return self.head((x * real[..., None]).sum(1) / real.sum(1, keepdim=True))

    def _without_padding(self, tokens: Tensor, real: Tensor) -> Tensor:
        count = -(-int(real.sum()) // 32) * 32  # Few distinct shapes keep the kernels cached.
        taken = (~real).flatten().argsort(stable=True)[:count]

        def padded(x: Tensor) -> Tensor:
            rows = x.new_zeros(tokens.numel(), x.shape[1]).index_copy(0, taken, x)
            return rows.unflatten(0, tokens.shape)

        x = self.bert.embeddings(tokens).flatten(0, 1)[taken]
        for layer in self.bert.encoder.layer:
            attention = layer.attention.self
            parts = (
                padded(part(x)).float()
                for part in (attention.query, attention.key, attention.value)
            )
            q, k, v = (part.unflatten(2, (-1, 32)).transpose(1, 2) for part in parts)
            with torch.autocast("cpu", enabled=False):
                mixed = functional.scaled_dot_product_attention(q, k, v, real[:, None, None])
            mixed = mixed.transpose(1, 2).reshape(tokens.numel(), -1).index_select(0, taken)
            x = layer.feed_forward_chunk(layer.attention.output(mixed, x))
        return padded(x)


@cache
def load_task(name: str, data: Path, tuning: bool) -> Task:
    if name == "cifar":
        return _cifar_task(data, tuning)
    if name == "deep cifar":
        return _deep_cifar_task(data, tuning)
    if name == "banking":
        return _banking_task(data, tuning)
    if name in ("mlp", "convnet"):
        return _image_task(name == "convnet", data, tuning)
    return _text_task(name == "transformer", data, tuning)


def _shuffled(count: int, size: int) -> Iterator[Tensor]:
    """The indices of full batches, epoch after epoch."""
    while True:
        yield from torch.randperm(count)[: count // size * size].split(size)


def _cifar_task(data: Path, tuning: bool) -> Task:
    """The first 40,000 training images train and the last 10,000 test."""
    from PIL import Image

    sheets = [np.array(Image.open(data / "cifar10" / f"{sheet:02}.png")) for sheet in range(50)]
    images = torch.from_numpy(np.concatenate(sheets)).view(-1, 32, 32, 3).float()
    images = images.sub_(images[:32000].mean((0, 1, 2))).div_(images[:32000].std((0, 1, 2)))
    labels = torch.from_numpy(np.loadtxt(data / "cifar10" / "labels.txt", np.int64))
    cut, end = (32000, 40000) if tuning else (40000, 50000)

    def batches() -> Iterator[Batch]:
        for index in _shuffled(cut, 128):
            framed = functional.pad(images[index], (0, 0, 2, 2, 2, 2))
            framed[::2] = framed[::2].flip(2)
            windows = framed.unfold(1, 32, 1).unfold(2, 32, 1).movedim(3, 5)
            moved = windows[torch.arange(128), *torch.randint(5, (2, 128))]
            yield moved.permute(0, 3, 1, 2), labels[index]

    def model() -> nn.Module:
        return resnet8().to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    held_out = images[cut:end].permute(0, 3, 1, 2), labels[cut:end]
    return Task(model, batches, held_out, accuracy=True, autocast=True)


def _deep_cifar_task(data: Path, tuning: bool) -> Task:
    """ResNet-20, on images of half the side."""
    task = _cifar_task(data, tuning)

    def halved(batch: Batch) -> Batch:
        return functional.avg_pool2d(batch[0], 2), batch[1]

    def model() -> nn.Module:
        return resnet20().to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    held_out = halved(task.held_out)
    return Task(model, lambda: map(halved, task.batches()), held_out, accuracy=True, autocast=True)


def _banking_task(data: Path, tuning: bool) -> Task:
    import pandas
    from transformers import AutoTokenizer

    train, test = (pandas.read_csv(data / "banking77" / f"{n}.csv") for n in ("train", "test"))
    if tuning:
        test = train.sample(2000, random_state=0)
        train = train.drop(test.index)
    tokenizer, classes = AutoTokenizer.from_pretrained(MINILM), sorted(set(train.category))

    def encoded(table: pandas.DataFrame) -> Batch:
        rows = tokenizer(list(table.text), max_length=24, truncation=True, padding="max_length")
        return torch.tensor(rows.input_ids), torch.tensor(list(map(classes.index, table.category)))

    tokens, labels = encoded(train)

    def batches() -> Iterator[Batch]:
        return ((tokens[index], labels[index]) for index in _shuffled(len(labels), 32))

    return Task(MiniLM, batches, encoded(test), True, "bert.encoder", warmup=0.05, autocast=True)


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
        return ((images.index_select(0, i), labels[i]) for i in _shuffled(len(labels), size))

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
    if transformer:
        return Task(Transformer, batches, held_out, accuracy=False, counted="layers")
    return Task(character_mlp, batches, held_out, accuracy=False)
