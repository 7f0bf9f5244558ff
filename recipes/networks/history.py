"""The record of a run of `l0pen train`: a score and a checkpoint after each epoch."""

from __future__ import annotations

import signal
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from torch_l0pen.lightning import L0Callback
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.data.pictures import Pictures
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.networks.classifier import correct
from torch_l0pen.recipes.output import Output
from torch_l0pen.utils.checks import check_version
from torch_l0pen.utils.files import atomic_path

_CHECKPOINT = "checkpoint.ckpt"
#: The entries of version 1 lack "complementarity", "loss" and "objective".
_VERSION = 2


@dataclass(eq=False)
class Keeper(Callback):
    """Scores and saves after each epoch. On Ctrl-C it finishes the step, saves, and stops."""

    recipe: Recipe
    output: Output
    sparsify: L0Callback
    held_out: Pictures
    history: list[Metrics] = field(default_factory=list)
    interrupted: bool = False

    @property
    def state_key(self) -> str:
        return "_Keeper"  # Saved checkpoints have this key.

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._handler = signal.signal(signal.SIGINT, lambda *_: setattr(self, "interrupted", True))
        if trainer.is_global_zero:
            self.recipe.save_config(self.output)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        epoch, rest = divmod(trainer.global_step, pl_module.steps_per_epoch)
        if not rest:
            self._record(trainer, pl_module, epoch)
        stop = self.interrupted
        if trainer.world_size > 1:  # All must stop at one step. Asking makes a GPU wait.
            asking = trainer.global_step % 10 == 0
            stop = asking and trainer.strategy.reduce_boolean_decision(stop, all=False)
        if stop or not rest:
            self._save(trainer)
        if stop:
            note(f"stopped; continue with: l0pen train --resume {self.output.folder}")
            raise SystemExit(130)  # Lightning would turn KeyboardInterrupt into status 1.

    def _record(self, trainer: Trainer, module: Any, epoch: int) -> None:
        optimizer = self.sparsify.optimizers[0]
        optimizer.settle()
        for buffer in module.network.buffers() if trainer.world_size > 1 else ():
            torch.distributed.broadcast(buffer, 0)  # Score the statistics that are saved.
        mine = self.held_out.part(slice(trainer.global_rank, None, trainer.world_size))
        hits = torch.tensor(correct(module.network, mine, module.inputs), device=module.device)
        score = int(trainer.strategy.reduce(hits, reduce_op="sum")) / len(self.held_out)
        counts, readings = optimizer.counts(), optimizer.readings()
        loss = module.training_loss()
        self.history.append(
            {
                "epoch": epoch,
                "accuracy": score,
                "sparsity": counts.sparsity,
                "nonzeros": counts.nonzeros,
                "beyond_knee": counts.beyond_knee,
                "alpha": optimizer.alpha,
                "complementarity": readings["complementarity"],
                "loss": loss,
                "objective": loss + readings.get("price", 0),
            }
        )
        module.log("accuracy", score, prog_bar=True)

    def _save(self, trainer: Trainer) -> None:
        if not trainer.is_global_zero:  # Every process takes part, and the first one writes.
            return trainer.save_checkpoint(_CHECKPOINT, weights_only=False)
        with atomic_path(self.output.path(_CHECKPOINT)) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if hasattr(self, "_handler"):
            signal.signal(signal.SIGINT, self._handler)

    def state_dict(self) -> dict[str, Any]:
        return {"version": _VERSION, "history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version("the checkpoint's history", state_dict["version"], _VERSION)
        self.history = state_dict["history"]

    def saved_history(self) -> list[Metrics]:
        """The history in the checkpoint, for when other processes did the training."""
        saved = torch.load(self.output.path(_CHECKPOINT), "cpu", weights_only=True)
        return saved["callbacks"][self.state_key]["history"]
