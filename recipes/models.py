"""The networks that the recipes train."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable

from torch import nn


def mlp(inputs: int = 784, first: int = 300, second: int = 100) -> nn.Sequential:
    """By default, LeNet-300-100."""
    layers = OrderedDict[str, nn.Module](
        flatten=nn.Flatten(),
        fc1=nn.Linear(inputs, first),
        relu1=nn.ReLU(),
        fc2=nn.Linear(first, second),
        relu2=nn.ReLU(),
        fc3=nn.Linear(second, 10),
    )
    return nn.Sequential(layers)


def lenet5() -> nn.Sequential:
    """LeNet-5 as Caffe defines it, with a ReLU after each convolution."""
    layers = OrderedDict[str, nn.Module](
        conv1=nn.Conv2d(1, 20, 5),
        pool1=nn.MaxPool2d(2),
        relu1=nn.ReLU(),
        conv2=nn.Conv2d(20, 50, 5),
        pool2=nn.MaxPool2d(2),
        relu2=nn.ReLU(),
        flatten=nn.Flatten(),
        fc1=nn.Linear(800, 500),
        relu3=nn.ReLU(),
        fc2=nn.Linear(500, 10),
    )
    return nn.Sequential(layers)


MODELS: dict[str, Callable[[], nn.Module]] = {"lenet300": mlp, "lenet5": lenet5}
