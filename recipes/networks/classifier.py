"""An ordinary LightningModule for images. It knows nothing about sparsity."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from torch_l0pen.recipes.data.pictures import PictureFiles, Pictures

#: The loss of a report is taken on at most this many pictures, which costs a few steps.
_LOSS_PICTURES = 2000
Data = Pictures | tuple[Tensor, Tensor]


@dataclass
class Inputs:
    """What a network takes: pictures of this shape, with bytes as (byte/255 − mean) / deviation."""

    shape: tuple[int, int, int]
    mean: Sequence[float]
    deviation: Sequence[float]

    def __call__(self, images: Tensor) -> Tensor:
        images = images.expand(-1, self.shape[0], -1, -1)
        if images.dtype == torch.uint8:
            mean, deviation = torch.tensor([self.mean, self.deviation]).to(images.device)[
                ..., None, None
            ]
            images = (images / 255).sub_(mean).div_(deviation)
        if images.shape[2:] != self.shape[1:]:
            images = functional.interpolate(images, self.shape[1:], mode="bilinear", antialias=True)
        return images


class Classifier(LightningModule):
    """Trains a network to classify pictures.

    Each batch depends only on the seed and the step, so a run resumes exactly from any step.
    Several processes share each batch between them.

    The learning rate is constant for 60% of the steps, then falls linearly to 0.

    Args:
        inputs: turns the data's pictures into the network's.
        augment: flip half of the pictures, and crop or shift all at random.
        distortion: move each image by up to this many pixels, and turn, stretch and shear it
            by up to this many tenths.
    """

    def __init__(
        self,
        network: nn.Module,
        data: Data,
        make_optimizer: Callable[[nn.Module], torch.optim.Optimizer],
        *,
        epochs: int,
        batch_size: int,
        seed: int,
        distortion: float = 0.0,
        label_smoothing: float = 0.0,
        inputs: Inputs | None = None,
        augment: bool = False,
    ) -> None:
        super().__init__()
        self.network, self.make_optimizer, self.inputs = network, make_optimizer, inputs
        self.data = data if isinstance(data, Pictures) else Pictures(*data)
        self.batch_size = min(batch_size, len(self.data))
        self.steps_per_epoch = len(self.data) // self.batch_size
        self.steps = epochs * self.steps_per_epoch
        self.seed, self.distortion, self.label_smoothing = seed, distortion, label_smoothing
        large = isinstance(data, PictureFiles) and min(data.shape[1:]) > 64
        self.augment, self._crops, self._epoch = augment, augment and large, -1

    def train_dataloader(self) -> range:
        return range(self.steps)

    def _chosen(self, step: int) -> tuple[Tensor, Tensor | None]:
        """This process's pictures in a step, and how to crop them."""
        epoch, position = divmod(step, self.steps_per_epoch)
        if epoch != self._epoch:
            random, count = (
                torch.Generator().manual_seed(self.seed * 100_003 + epoch),
                len(self.data),
            )
            self._epoch, self._order = epoch, torch.randperm(count, generator=random)
            self._noise = 2 * torch.rand(count, 3, 2, generator=random) - 1
            self._chance = torch.rand(count, 5, generator=random)
        index = self._order[position * self.batch_size : (position + 1) * self.batch_size]
        if self._trainer is not None:
            index = index[self.global_rank :: self.trainer.world_size]
        return index, self._chance[index, 1:] if self._crops else None

    def batch(self, step: int) -> tuple[Tensor, Tensor]:
        index, crops = self._chosen(step)
        images = self.data.load(index, crops).to(self.device)
        images = images if self.inputs is None else self.inputs(images)
        if self.augment:
            images = _jittered(images, self._chance[index].to(self.device), shift=not self._crops)
        if self.distortion:
            images = _distorted(images, self.distortion * self._noise[index].to(self.device))
        if step + 1 < self.steps:
            self.data.prefetch(*self._chosen(step + 1))
        return images.to(next(self.parameters()).dtype), self.data.labels[index].to(self.device)

    def training_step(self, _: int) -> Tensor:
        images, labels = self.batch(self.global_step)
        torch.manual_seed((self.seed * 100_003 + self.global_step) * 1009 + self.global_rank)
        logits = self.network(images)  # The seed is for dropout.
        return functional.cross_entropy(logits, labels, label_smoothing=self.label_smoothing)

    def training_loss(self) -> float:
        """The loss f on evenly spaced training pictures, without augmentation."""
        part = self.data.part(slice(None, None, math.ceil(len(self.data) / _LOSS_PICTURES)))
        logits, labels = map(
            torch.cat, zip(*_answers(self.network, part, self.inputs), strict=True)
        )
        smoothing = self.label_smoothing
        return float(functional.cross_entropy(logits.float(), labels, label_smoothing=smoothing))

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.network)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1.0, (1 - step / self.steps) / 0.4)
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def _jittered(images: Tensor, chance: Tensor, *, shift: bool) -> Tensor:
    """Flip half of the images, and shift each by up to a sixteenth of its side."""
    images = torch.where(chance[:, :1, None, None] < 0.5, images.flip(3), images)
    if not (shift and (most := min(images.shape[2:]) // 16)):
        return images
    framed = functional.pad(images, (most,) * 4).permute(0, 2, 3, 1)
    windows = framed.unfold(1, images.shape[2], 1).unfold(2, images.shape[3], 1)
    down, right = (chance[:, 1:3] * (2 * most + 1)).long().T
    return windows[torch.arange(len(images), device=images.device), down, right]


def _distorted(images: Tensor, noise: Tensor) -> Tensor:
    """Each image under its own affine map. `noise` is (images, 3, 2)."""
    count, _, height, width = images.shape
    lines = [
        (2 * torch.arange(side, device=images.device) + 1) / side - 1 for side in (height, width)
    ]
    y, x = torch.cartesian_prod(*lines).T
    terms = torch.stack([0.1 * x, 0.1 * y, torch.full_like(x, 2 / width)])
    grid = (noise.mT @ terms).add_(torch.stack([x, y])).mT.view(count, height, width, 2)
    return functional.grid_sample(images, grid.contiguous(), "bilinear", "border", False)


@torch.no_grad()
def _answers(
    network: nn.Module, data: Pictures, inputs: Inputs | None
) -> list[tuple[Tensor, Tensor]]:
    """For each batch, the network's logits in eval mode, on the CPU, and the labels."""
    like, training, found = next(network.parameters()), network.training, []
    large = inputs is not None and min(inputs.shape[1:]) > 64
    for index in torch.arange(len(data)).split(64 if large else 500) if len(data) else ():
        images = data.load(index).to(like.device)
        images = images if inputs is None else inputs(images)
        found.append((network.eval()(images.to(like.dtype)).cpu(), data.labels[index]))
    network.train(training)
    return found


def correct(network: nn.Module, data: Pictures, inputs: Inputs | None = None) -> int:
    """How many of the pictures the network labels rightly."""
    answers = _answers(network, data, inputs)
    return sum(int((logits.argmax(1) == labels).sum()) for logits, labels in answers)


def accuracy(network: nn.Module, data: tuple[Tensor, Tensor]) -> float:
    return correct(network, Pictures(*data)) / len(data[1])
