"""A quiet Lightning trainer with one progress bar over all steps."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from torch_l0pen.recipes.base import Recipe


class _Bar(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self.bar.update(trainer.global_step - self.bar.n):
            self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)


@contextmanager
def make_trainer(recipe: Recipe, callbacks: list[Callback], steps: int) -> Iterator[Trainer]:
    device = torch.device(recipe.device)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings(), recipe.bar(total=steps, unit=" steps", leave=False) as bar:
        # Advice on workers and resumed loaders does not apply to data that sits in memory.
        for topic in ("workers", "LeafSpec", "before the epoch ended"):
            warnings.filterwarnings("ignore", f"(?s).*{topic}")
        yield Trainer(
            accelerator=device.type,
            devices=1 if device.index is None or device.type == "cpu" else [device.index],
            max_steps=steps,
            callbacks=callbacks if bar.disable else [*callbacks, _Bar(bar)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
