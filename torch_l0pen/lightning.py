"""Lightning: `L0Callback` makes a module sparse, and `SparseCheckpoint` keeps the best result."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.model.averages import apply_support, averages
from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.trainers import checkpoints
from torch_l0pen.trainers.callback import CallbackBase
from torch_l0pen.trainers.length import Length
from torch_l0pen.trainers.patience import Patience
from torch_l0pen.training import state
from torch_l0pen.utils.checks import check_version
from torch_l0pen.utils.extras import needs_extra
from torch_l0pen.utils.shards import is_distributed

with needs_extra("lightning"):
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.utilities import rank_zero_info

_STATE_VERSION = 3
#: Logged, but kept off the progress bar, which has little room.
_NOT_SHOWN = ("l0_beyond_knee", "l0_penalty", "l0_price")
#: The report's loss is the mean over this many batches, or over as many as an epoch has if fewer.
_REPORTED_BATCHES = 50


@dataclass(kw_only=True, eq=False)
class L0Callback(CallbackBase, Callback):
    """Prune a Lightning module as it trains: `Trainer(callbacks=[L0Callback(sparsity=0.99)])`.

    It wraps each optimizer that holds a selected weight in an `L0Optimizer`, or drives one that the
    module returns. With several optimizers, each meets `sparsity` by itself, and they share
    `nonzeros` in proportion to their weights. Averaged copies of the model, as EMA and SWA
    callbacks keep them, get the model's zeros.

    It logs `l0_alpha`, `l0_complementarity` (xᵀy), `l0_penalty`, `l0_objective` (the batch's loss
    plus the penalty), `l0_sparsity` and `l0_beyond_knee`. Under `flops`, `size` or `speedup` it
    logs the share that is left as `l0_flops`, `l0_size` or `l0_time`. Under `rho` it logs
    `l0_price` (ρ‖w‖₀) and `l0_sparse_objective` (the batch's loss plus that price).

    With `delta`, a run that neither `max_epochs` nor `max_steps` limits ends by itself: once xᵀy ≤
    δ, the support is fixed and the final phase is run.

    `EarlyStopping` has to wait until the target is met, and checkpoints that meet it outrank those
    that do not. If anything else ends training sooner, the callback warns, prunes to the target at
    once and saves the last checkpoint again. Resuming from that checkpoint undoes this pruning.

    Args:
        include: name patterns or module types of the weights to prune; see `select_parameters`.
        exclude: name patterns or module types of the weights to leave dense.
        params: the parameters themselves, instead of `include`: a tensor, tensors, pairs of a name
            and a tensor, or a mapping from names to tensors.
        **options: one target (`flops`, `size`, `speedup`, `sparsity`, `nonzeros`, `rho`, `nm` or
            `hold`), and any other option that `help(L0Optimizer)` lists. `total_steps` comes from
            the trainer, and `example` defaults to the module's `example_input_array`.

    Attributes:
        optimizers: the `L0Optimizer`s of the latest fit, which give x±, y, α and xᵀy.

    Raises:
        ValueError: if the options are out of range or conflict, or both `params` and `include` are
            given. When the fit starts, also if no optimizer trains a selected weight, or if several
            do under `flops`, `size` or `speedup`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._uncut: dict[str, Any] | None = None
        self._logged: tuple[int, bool] | None = None
        self._patience = Patience()
        #: The losses of the latest batches, for the report.
        self._losses: deque[Tensor] = deque(maxlen=_REPORTED_BATCHES)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        changes = {"calibration": self._calibration(partial(getattr, trainer, "train_dataloader"))}
        if self.target.spans_the_model and self.example is None:
            changes["example"] = pl_module.example_input_array
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            changes |= {"warmup": 0, "final_phase": 0, "total_steps": None}
        # Optimizer state is restored after this hook, so it lands in the wrappers.
        trainer.strategy.optimizers = self._drive(trainer.optimizers, pl_module, **changes)
        self._logged = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._length = Length(trainer, by_time=self.schedule is None)
        if self._uncut is not None and trainer.ckpt_path is not None:
            self._undo_cut(pl_module, self._uncut)
        self._uncut = None
        if not trainer.global_step:  # A resumed run's place is sure only when a batch starts.
            self._set_steps_left(self._length.left(0), self._length.per_epoch)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._patience.release(trainer)
        self._set_epoch(trainer.current_epoch, begins=batch_idx == 0)
        self._set_steps_left(self._length.left(batch_idx), self._length.per_epoch)
        if not self._reached_target:
            checkpoints.demote(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._set_steps_left(self._length.left(batch_idx + 1), self._length.per_epoch)
        if (loss := _loss(trainer, outputs)) is not None:
            self._losses.append(loss)
        moment = trainer.global_step // (trainer.log_every_n_steps or 50), self._finalized  # type: ignore[attr-defined]
        if self._finalized and not (self._logged and self._logged[1]):
            self._thin_averages(trainer)
        ends = self._length.is_endless and all(o.finished for o in self.optimizers)
        trainer.should_stop |= ends
        if moment != self._logged or trainer.is_last_batch or ends:
            self._logged = moment
            for name, value in self._readings(None if loss is None else float(loss)).items():
                shown = name not in _NOT_SHOWN
                pl_module.log(name, value, prog_bar=shown, on_step=True, on_epoch=False)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._before_judging(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._before_judging(trainer)
        waits = trainer.min_epochs or trainer.min_steps
        if trainer.should_stop and not waits and not self._settle():
            self._cut(pl_module)

    def _before_judging(self, trainer: Trainer) -> None:
        """Before a score or a checkpoint: make the count exact, or else hold off early stopping."""
        if self._settle():
            self._patience.target_met(trainer)
            self._thin_averages(trainer)
        elif all(optimizer.total_steps for optimizer in self.optimizers):
            first = self.optimizers[0]
            self._patience.hold(trainer, f"after {first.steps_taken} of {first.total_steps} steps")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._patience.restore(trainer)
        self._patience = Patience()
        if not self._finalized or self._uncut is not None:
            if not self._settle():
                self._cut(pl_module)
            self._thin_averages(trainer)
            checkpoints.save_again(trainer)
        checkpoints.tell_of_a_dense_best(trainer, cut=self._uncut is not None)
        # After a cut, the losses so far are those of other weights.
        known = self._losses and self._uncut is None
        latest = [*self._losses][-int(min(trainer.num_training_batches, _REPORTED_BATCHES)) :]
        loss = float(torch.stack(latest).float().mean()) if known else None
        for report in self._reports(loss):
            rank_zero_info(report)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in self.optimizers if self._finalized else ():
            optimizer.finalize()  # A later callback may have put an average of its own in.

    def _thin_averages(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        for source, copy in averages(module, [module, *trainer.callbacks]):  # type: ignore[attr-defined]
            apply_support(source, copy)

    def _cut(self, module: LightningModule) -> None:
        """Meet the target early, and remember how to undo that."""
        self._uncut = {"weights": {}, "buffers": []}
        trained = {p for o in self.optimizers for group in o.param_groups for p in group["params"]}
        if not any(map(is_distributed, trained)):
            named = module.named_parameters()
            self._uncut = {
                "version": _STATE_VERSION,
                "weights": {n: p.detach().to("cpu", copy=True) for n, p in named if p in trained},
                "buffers": [
                    None if o.finalized else state.buffers(o.state_dict()) for o in self.optimizers
                ],
            }
        self._finalize_early()
        self._thin_averages(module.trainer)

    @torch.no_grad()
    def _undo_cut(self, module: LightningModule, uncut: dict[str, Any]) -> None:
        for name, weight in uncut["weights"].items():
            module.get_parameter(name).copy_(weight)
        for optimizer, buffers in zip(self.optimizers, uncut["buffers"], strict=True):
            if buffers is not None:
                saved = state.reopened(optimizer.state_dict(), buffers, uncut.get("version", 1))
                optimizer.load_state_dict(saved)

    def state_dict(self) -> dict[str, Any]:
        undoable = self._uncut is not None and self._uncut["weights"]
        uncut = self._uncut if undoable else None
        return {"version": _STATE_VERSION, "uncut": uncut, "waited": self._patience.waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        version = state_dict.get("version", _STATE_VERSION)
        check_version("the checkpoint's L0Callback state", version, _STATE_VERSION)
        self._uncut = state_dict.get("uncut")
        self._patience.waited = state_dict.get("waited", False)


class SparseCheckpoint(ModelCheckpoint):
    """A `ModelCheckpoint` that keeps as the best only checkpoints that meet the target.

    It takes the arguments of `ModelCheckpoint`. Before it ranks a checkpoint, it makes the number
    of nonzeros exact. Until the target is reached, it ranks none.
    """

    def check_monitor_top_k(self, trainer: Trainer, current: Tensor | None = None) -> bool:
        wrappers = [o for o in trainer.optimizers if isinstance(o, L0Optimizer)]
        stopped = any(c._uncut for c in trainer.callbacks if isinstance(c, L0Callback))  # type: ignore[attr-defined]
        # After an early cut, the monitored value belongs to the weights before it.
        met = all([wrapper.settle() for wrapper in wrappers]) and not stopped
        return met and super().check_monitor_top_k(trainer, current)


def _loss(trainer: Trainer, outputs: Any) -> Tensor | None:
    """The loss of the latest batch, if `training_step` returned one."""
    loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        return None
    return loss.detach().reshape(()) * trainer.accumulate_grad_batches  # Lightning divided it.
