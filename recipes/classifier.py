"""An ordinary LightningModule for images. It knows nothing about sparsity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn import functional


class Classifier(LightningModule):
    """Each batch depends only on the seed and the step, so a run resumes exactly from any step.

    The learning rate is constant for 60% of the steps, then falls linearly to 0.

    Args:
        distortion: move each image by up to this many pixels, and turn, stretch and shear it
            by up to this many tenths.
    """

    def __init__(
        self,
        network: nn.Module,
        data: tuple[Tensor, Tensor],
        make_optimizer: Callable[[nn.Module], torch.optim.Optimizer],
        *,
        epochs: int,
        batch_size: int,
        seed: int,
        distortion: float = 0.0,
        label_smoothing: float = 0.0,
    ) -> None:
        super().__init__()
        self.network, self.make_optimizer = network, make_optimizer
        self.images, self.labels = data
        self.batch_size = min(batch_size, len(self.labels))
        self.steps_per_epoch = len(self.labels) // self.batch_size
        self.steps = epochs * self.steps_per_epoch
        self.seed, self.distortion, self.label_smoothing = seed, distortion, label_smoothing
        self._epoch = -1

    def train_dataloader(self) -> range:
        return range(self.steps)

    def batch(self, step: int) -> tuple[Tensor, Tensor]:
        epoch, position = divmod(step, self.steps_per_epoch)
        if epoch != self._epoch:
            random = torch.Generator().manual_seed(self.seed * 100_003 + epoch)
            self._epoch, self._order = epoch, torch.randperm(len(self.labels), generator=random)
            self._noise = 2 * torch.rand(len(self.labels), 3, 2, generator=random) - 1
        index = self._order[position * self.batch_size : (position + 1) * self.batch_size]
        images = self.images.index_select(0, index).to(self.device)
        if self.distortion:
            images = _distorted(images, self.distortion * self._noise[index].to(self.device))
        return images, self.labels[index].to(self.device)

    def training_step(self, _: int) -> Tensor:
        images, labels = self.batch(self.global_step)
        logits = self.network(images)
        return functional.cross_entropy(logits, labels, label_smoothing=self.label_smoothing)

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.network)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1.0, (1 - step / self.steps) / 0.4)
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def _distorted(images: Tensor, noise: Tensor) -> Tensor:
    """Each square image under its own affine map. `noise` is (images, 3, 2)."""
    count, side = len(images), images.shape[-1]
    line = (2 * torch.arange(side, device=images.device) + 1) / side - 1
    y, x = torch.cartesian_prod(line, line).T
    terms = torch.stack([0.1 * x, 0.1 * y, torch.full_like(x, 2 / side)])
    grid = (noise.mT @ terms).add_(torch.stack([x, y])).mT.view(count, side, side, 2)
    return functional.grid_sample(images, grid.contiguous(), "bilinear", "border", False)


@torch.no_grad()
def accuracy(network: nn.Module, data: tuple[Tensor, Tensor]) -> float:
    device, training = next(network.parameters()).device, network.training
    guesses = [network.eval()(part.to(device)).argmax(1).cpu() for part in data[0].split(500)]
    network.train(training)
    return float((torch.cat(guesses) == data[1]).double().mean())
