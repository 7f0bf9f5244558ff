"""A quiet Lightning trainer with one progress bar over all steps."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer

from torch_l0pen.recipes.base import Recipe


class _Bar(Callback):
    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            steps = {"total": trainer.max_steps, "initial": trainer.global_step}
            self.bar = self.recipe.bar(**steps, unit=" steps", leave=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self.bar is not None and self.bar.update(trainer.global_step - self.bar.n):
            self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


@contextmanager
def make_trainer(
    recipe: Recipe, callbacks: list[Callback], steps: int, **hardware: Any
) -> Iterator[Trainer]:
    """Yield a Lightning trainer that runs for this many steps.

    `hardware` is Lightning's accelerator, devices, strategy and precision. The recipe's device,
    unless it is "auto", stands for the first two.
    """
    if recipe.device != "auto":
        device = torch.device(recipe.device)
        if hardware.get("accelerator", "auto") == "auto":
            hardware["accelerator"] = device.type
        if device.index is not None and device.type != "cpu":
            hardware["devices"] = [device.index]
    if any(name in hardware.get("strategy", "") for name in ("fsdp", "deepspeed")):
        raise ValueError(f"the strategy '{hardware['strategy']}' flattens the weights; use ddp")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings(), closing(_Bar(recipe)) as bar:
        # Advice on workers and resumed loaders does not apply to batches that the module makes.
        for topic in ("workers", "LeafSpec", "before the epoch ended", "Grad strides"):
            warnings.filterwarnings("ignore", f"(?s).*{topic}")
        try:
            trainer = Trainer(
                **{"devices": 1, **hardware},
                max_steps=steps,
                callbacks=[*callbacks, bar],
                logger=False,
                enable_checkpointing=False,
                enable_model_summary=False,
                enable_progress_bar=False,
            )
        except (MisconfigurationException, TypeError, RuntimeError) as error:
            raise ValueError(f"Lightning refuses these settings: {error}") from None
        yield trainer
