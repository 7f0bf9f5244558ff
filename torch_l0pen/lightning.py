"""Lightning: `L0Callback` makes a module sparse, and `SparseCheckpoint` keeps the best result."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.counting.shards import is_distributed
from torch_l0pen.driver import Driver
from torch_l0pen.extras import needs_extra
from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.support import apply_support, averages
from torch_l0pen.training import state

with needs_extra("lightning"):
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint

_STATE_VERSION = 2


@dataclass(kw_only=True, eq=False)
class L0Callback(Driver, Callback):
    """Train the module to exact zeros: `Trainer(callbacks=[L0Callback(sparsity=0.99)])`.

    It wraps each optimizer that holds a selected weight in an `L0Optimizer`, or drives one that
    the module returns. It logs `l0_alpha`, `l0_complementarity`, `l0_sparsity`, `l0_beyond_knee`,
    and `l0_flops` or `l0_size` under those targets. `EarlyStopping` has to wait until the target
    is met. If anything else ends training before that, the callback warns, cuts to the target and
    saves the last checkpoint again. Resuming from that one goes on as if nothing had been cut.

    It takes the options of `L0Optimizer`, and `include`, `exclude` or `params`. With several
    optimizers, each meets `sparsity` by itself, and they share `nonzeros` in proportion to their
    weights. Averaged copies of the model, as EMA and SWA callbacks keep them, get its zeros.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._uncut: dict[str, Any] | None = None
        self._logged: tuple[int, bool] | None = None
        self._patience = _Patience()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        changes: dict[str, Any] = {}
        if self.cost and self.example is None:
            changes["example"] = pl_module.example_input_array
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            changes |= {"warmup": 0, "final_phase": 0, "total_steps": None}
        # Optimizer state is restored after this hook, so it lands in the wrappers.
        trainer.strategy.optimizers = self._drive(trainer.optimizers, pl_module, **changes)
        self._logged = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps, per_epoch = _planned_steps(trainer)
        timers = [c for c in trainer.callbacks if hasattr(c, "time_remaining")]  # type: ignore[attr-defined]
        limits = [timer for timer in timers if steps is None and timer.time_remaining() is not None]
        self._clock = _Clock(limits[0]) if limits and self.schedule is None else None
        if self._clock:  # Until the first steps have been timed.
            steps = 1000 * (self._fewest_steps + trainer.global_step)
        for optimizer in self.optimizers:
            if length := steps if optimizer in self._timed else optimizer.total_steps:
                optimizer.set_length(length, per_epoch)
        if self._uncut is not None and trainer.ckpt_path is not None:
            with torch.no_grad():
                for name, weight in self._uncut["weights"].items():
                    pl_module.get_parameter(name).copy_(weight)
            for optimizer, buffers in zip(self.optimizers, self._uncut["buffers"], strict=True):
                if buffers is not None:
                    version = self._uncut.get("version", 1)
                    optimizer.load_state_dict(
                        state.reopened(optimizer.state_dict(), buffers, version)
                    )
        self._uncut = None

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._patience.release(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._clock and (steps := self._clock.steps(trainer)):
            for optimizer in self._timed:
                optimizer.set_length(max(steps, self._fewest_steps))
        self._catch_up(_steps_done(trainer))
        moment = trainer.global_step // (trainer.log_every_n_steps or 50), self._finalized  # type: ignore[attr-defined]
        if self._finalized and not (self._logged and self._logged[1]):
            self._thin_averages(trainer)
        if moment != self._logged or trainer.is_last_batch:
            self._logged = moment
            for name, value in self._readings().items():
                shown = name != "l0_beyond_knee"
                pl_module.log(name, value, prog_bar=shown, on_step=True, on_epoch=False)

    @property
    def _fewest_steps(self) -> int:
        return 20 + 2 * int(self.warmup + self.final_phase)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._before_judging(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._before_judging(trainer)
        waits = trainer.min_epochs or trainer.min_steps
        if trainer.should_stop and not waits and not self._settle():
            self._cut(pl_module)

    def _before_judging(self, trainer: Trainer) -> None:
        """Scores and checkpoints that follow are of a model that meets its target, if it can."""
        if self._settle():
            self._patience.target_met(trainer)
            self._thin_averages(trainer)
        elif all(optimizer.total_steps for optimizer in self.optimizers):
            self._patience.hold(trainer, self.optimizers[0])

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._patience.restore(trainer)
        self._patience = _Patience()
        if self._finalized and self._uncut is None:
            return
        if not self._settle():
            self._cut(pl_module)
        self._thin_averages(trainer)
        for saver in trainer.checkpoint_callbacks:
            if hasattr(saver, "last_model_path"):  # A ModelCheckpoint, under either import name.
                _save_again(saver, trainer)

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

    def state_dict(self) -> dict[str, Any]:
        undoable = self._uncut is not None and self._uncut["weights"]
        uncut = self._uncut if undoable else None
        return {"version": _STATE_VERSION, "uncut": uncut, "waited": self._patience.waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version", _STATE_VERSION) > _STATE_VERSION:
            raise ValueError("the checkpoint's L0Callback state is newer; upgrade torch_l0pen")
        self._uncut = state_dict.get("uncut")
        self._patience.waited = state_dict.get("waited", False)


class SparseCheckpoint(ModelCheckpoint):
    """A `ModelCheckpoint` whose best checkpoints are chosen among those that meet the target."""

    def check_monitor_top_k(self, trainer: Trainer, current: Tensor | None = None) -> bool:
        wrappers = [o for o in trainer.optimizers if isinstance(o, L0Optimizer)]
        stopped = any(c._uncut for c in trainer.callbacks if isinstance(c, L0Callback))  # type: ignore[attr-defined]
        # After an early cut, the monitored value belongs to the weights before it.
        met = all([wrapper.settle() for wrapper in wrappers]) and not stopped
        return met and super().check_monitor_top_k(trainer, current)


class _Patience:
    """Makes `EarlyStopping` wait for the target: a score that stalls while weights are being
    removed says nothing, and stopping then would mean a cut at one stroke.

    A stopper may run after any of our hooks. So `min_steps` is raised while it can fire, and its
    request is taken back when the next batch starts.
    """

    def __init__(self) -> None:
        self._min_steps: list[int | None] = []
        self.waited = self._told = False

    def hold(self, trainer: Trainer, optimizer: L0Optimizer) -> None:
        if trainer.early_stopping_callbacks and not (self._min_steps or trainer.should_stop):
            self._min_steps, self.waited = [trainer.min_steps], True
            self._when = f"after {optimizer.steps_taken} of {optimizer.total_steps} steps"
            trainer.fit_loop.epoch_loop.min_steps = max(
                trainer.min_steps or 0, trainer.global_step + 1
            )

    def restore(self, trainer: Trainer) -> None:
        if self._min_steps:
            trainer.fit_loop.epoch_loop.min_steps = self._min_steps.pop()

    def release(self, trainer: Trainer) -> None:
        if not self._min_steps:
            return
        self.restore(trainer)
        reasons = {stopper.stopping_reason.name for stopper in trainer.early_stopping_callbacks}
        if trainer.should_stop and reasons & {"PATIENCE_EXHAUSTED", "STOPPING_THRESHOLD"}:
            trainer.should_stop = False
            self._reset(trainer)
            if not self._told:
                warnings.warn(
                    f"training would have ended early, {self._when}, but goes on until the target "
                    "is met. Plan a shorter run to meet it sooner",
                    stacklevel=2,
                )
            self._told = True

    def target_met(self, trainer: Trainer) -> None:
        """Scores of the denser model are no yardstick for this one."""
        if self.waited:
            self.waited = False
            self._reset(trainer)

    def _reset(self, trainer: Trainer) -> None:
        for stopper in trainer.early_stopping_callbacks:
            stopper.wait_count = stopper.stopped_epoch = 0
            stopper.best_score = torch.tensor(math.inf if stopper.mode == "min" else -math.inf)
            stopper.stopping_reason = type(stopper.stopping_reason).NOT_STOPPED


class _Clock:
    """Tells the length of a run that only `max_time` limits, from the pace so far."""

    def __init__(self, timer: Any) -> None:
        self._timer, self._first, self._asked = timer, (0, math.nan), -1

    def steps(self, trainer: Trainer) -> int | None:
        done, left = _steps_done(trainer), self._timer.time_remaining()
        if math.isnan(self._first[1]):
            self._first = done, left
        timed, asked, self._asked = done - self._first[0], self._asked, done
        if done == asked or not timed or timed.bit_count() > 1 and timed % 32:
            return None
        pace = max(self._first[1] - left, 1e-9) / timed
        return trainer.strategy.broadcast(done + int(max(left, 0) / pace))


def _planned_steps(trainer: Trainer) -> tuple[int | None, int | None]:
    """Steps of each optimizer in the whole run and in an epoch, where they are known."""
    steps = trainer.estimated_stepping_batches
    per_epoch = trainer.num_training_batches / trainer.accumulate_grad_batches
    if trainer.max_steps > 0 and not trainer.lightning_module.automatic_optimization:
        steps = min(steps, math.ceil(trainer.max_steps / len(trainer.optimizers)))
    return (
        int(steps) if 0 < steps < math.inf else None,
        math.ceil(per_epoch) if 0 < per_epoch < math.inf else None,
    )


def _steps_done(trainer: Trainer) -> int:
    if trainer.lightning_module.automatic_optimization:
        return trainer.global_step
    batches = trainer.fit_loop.epoch_loop.total_batch_idx + 1
    return batches if trainer.max_steps <= 0 else trainer.global_step // len(trainer.optimizers)


def _save_again(saver: Any, trainer: Trainer) -> None:
    """Bring the checkpoints that stand for the end of training up to date."""
    paths = {saver.last_model_path} - {""}
    if saver.monitor is None and saver.best_model_path:
        paths.add(saver.best_model_path)
    if not paths and saver.save_top_k != 0 and saver.dirpath is not None:
        name = saver.CHECKPOINT_NAME_LAST + saver.FILE_EXTENSION
        saver.last_model_path = os.path.join(saver.dirpath, name)
        paths.add(saver.last_model_path)
    for path in sorted(paths):
        trainer.save_checkpoint(path, weights_only=saver.save_weights_only)
