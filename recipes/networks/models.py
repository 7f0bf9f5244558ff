"""The networks that the recipes train."""

from __future__ import annotations

import math
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.recipes.data.text import note

#: The shape of one picture: channels, height and width.
Shape = tuple[int, int, int]
#: DenseNet's published weights say "norm.1" where the model says "norm1".
_DENSENET = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12])")


def mlp(inputs: int = 784, first: int = 300, second: int = 100, classes: int = 10) -> nn.Sequential:
    """By default, LeNet-300-100."""
    layers = OrderedDict[str, nn.Module](
        flatten=nn.Flatten(),
        fc1=nn.Linear(inputs, first),
        relu1=nn.ReLU(),
        fc2=nn.Linear(first, second),
        relu2=nn.ReLU(),
        fc3=nn.Linear(second, classes),
    )
    return nn.Sequential(layers)


def lenet5(shape: Shape = (1, 28, 28), classes: int = 10) -> nn.Sequential:
    """LeNet-5 as Caffe defines it, with a ReLU after each convolution."""
    layers = OrderedDict[str, nn.Module](
        conv1=nn.Conv2d(shape[0], 20, 5),
        pool1=nn.MaxPool2d(2),
        relu1=nn.ReLU(),
        conv2=nn.Conv2d(20, 50, 5),
        pool2=nn.MaxPool2d(2),
        relu2=nn.ReLU(),
        flatten=nn.Flatten(),
        fc1=nn.Linear(50 * math.prod(max(1, (side - 12) // 4) for side in shape[1:]), 500),
        relu3=nn.ReLU(),
        fc2=nn.Linear(500, classes),
    )
    return nn.Sequential(layers)


class BasicBlock(nn.Module):
    """Two 3 × 3 convolutions around a shortcut, which is projected where the shape changes."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.norm1 = _convolution(inputs, outputs, 3, stride)
        self.conv2, self.norm2 = _convolution(outputs, outputs, 3, 1)
        same = inputs == outputs and stride == 1
        self.shortcut = nn.Sequential(*() if same else _convolution(inputs, outputs, 1, stride))

    def forward(self, x: Tensor) -> Tensor:
        inner = self.norm1(self.conv1(x)).relu()
        return (self.norm2(self.conv2(inner)) + self.shortcut(x)).relu()


def _convolution(inputs: int, outputs: int, side: int, stride: int) -> tuple[nn.Module, nn.Module]:
    return nn.Conv2d(inputs, outputs, side, stride, side // 2, bias=False), nn.BatchNorm2d(outputs)


def resnet(channels: int, classes: int, *, width: int, depth: int, stride: int) -> nn.Sequential:
    """A stem of the given stride, then three stages of `depth` blocks, each twice as wide."""
    layers = OrderedDict[str, nn.Module]()
    layers["stem"] = nn.Sequential(*_convolution(channels, width, 3, stride), nn.ReLU())
    for stage in range(3):
        inputs, outputs = width << max(stage - 1, 0), width << stage
        rest = (BasicBlock(outputs, outputs, 1) for _ in range(depth - 1))
        first = BasicBlock(inputs, outputs, 2 if stage else 1)
        layers[f"stage{stage + 1}"] = nn.Sequential(first, *rest)
    layers.update(pool=nn.AdaptiveAvgPool2d(1), flatten=nn.Flatten())
    return nn.Sequential(OrderedDict(layers, fc=nn.Linear(4 * width, classes)))


def resnet8(shape: Shape = (3, 32, 32), classes: int = 10) -> nn.Sequential:
    return resnet(shape[0], classes, width=32, depth=1, stride=2)


def resnet20(shape: Shape = (3, 32, 32), classes: int = 10) -> nn.Sequential:
    """He, Zhang, Ren and Sun's network for CIFAR, with projections in its shortcuts."""
    return resnet(shape[0], classes, width=16, depth=3, stride=1)


def lenet300(shape: Shape = (1, 28, 28), classes: int = 10) -> nn.Sequential:
    return mlp(math.prod(shape), classes=classes)


MODELS: dict[str, Callable[..., nn.Module]] = {
    make.__name__: make for make in (lenet300, lenet5, resnet8, resnet20)
}


def check_model(name: str) -> None:
    from torchvision import models

    if name not in (known := [*MODELS, *models.list_models(models)]):
        close = " or ".join(get_close_matches(name, known))
        raise ValueError(
            f"unknown model '{name}'; choose from {', '.join(MODELS)} and torchvision's classifiers"
            + f". Did you mean {close}?" * bool(close)
        )


def make_model(name: str, shape: Shape, classes: int) -> tuple[nn.Module, Shape]:
    """The network, and the shape that it takes: the pictures' own, where that can be."""
    from torchvision import models

    if name in MODELS:
        network, sides = MODELS[name](shape, classes), []
    else:
        with_extra_heads = name in ("googlenet", "inception_v3")
        options = {"aux_logits": False, "init_weights": True} if with_extra_heads else {}
        network = models.get_model(name, num_classes=classes, **options)
        shape, sides = (3, *shape[1:]), [64, 96, 224, 299]
    for tried in (shape, *((3, side, side) for side in sides)):
        try:
            with torch.no_grad():
                network.eval()(torch.zeros(1, *tried))
        except (RuntimeError, AssertionError):
            continue
        if tried != shape:
            note(f"{name} cannot take {shape[1]} × {shape[2]}: scaling to {tried[1]} × {tried[2]}")
        return network.train(), tried
    raise ValueError(f"pictures of {shape[1]} × {shape[2]} are too small for {name}")


def load_pretrained(network: nn.Module, saved: Mapping[str, Any], source: object) -> None:
    """Load saved weights. Only the last layer may be missing, or made for other classes."""
    for prefix in ("network.", "module.", "model.", "_orig_mod."):
        if all(name.startswith(prefix) for name in saved):
            saved = {name.removeprefix(prefix): value for name, value in saved.items()}
    saved = {_DENSENET.sub(r"\1\2", name): value for name, value in saved.items()}
    present = network.state_dict()
    fitting = {
        n: saved[n] for n in present if getattr(saved.get(n), "shape", None) == present[n].shape
    }
    layers = [n for n, m in network.named_modules() if isinstance(m, nn.Linear | nn.Conv2d)]
    missing = [n for n in present if n not in fitting and not n.endswith("num_batches_tracked")]
    if wrong := [name for name in missing if name.rpartition(".")[0] != layers[-1]]:
        found = f"has shape {tuple(saved[wrong[0]].shape)}" if wrong[0] in saved else "is missing"
        raise ValueError(
            f"{source} is not for this model: {wrong[0]} {found}, and {len(wrong) - 1} more "
            "do not fit"
        )
    if missing:
        note(f"{source} has no {layers[-1]} for these classes, so that layer starts afresh")
    if unused := [name for name in saved if name not in present and "aux" not in name.lower()]:
        note(f"{source} has {len(unused)} tensors that this model lacks, such as {unused[0]}")
    present.update(fitting)
    network.load_state_dict(present)
