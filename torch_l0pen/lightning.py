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
from torch_l0pen.extras import needs_extra
from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.options import Options
from torch_l0pen.selection import select_parameters
from torch_l0pen.training.state import PLAIN

with needs_extra("lightning"):
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint

_STATE_VERSION = 2


@dataclass(kw_only=True, eq=False)
class L0Callback(Options, Callback):
    """Train the module to exact zeros: `Trainer(callbacks=[L0Callback(sparsity=0.99)])`.

    It wraps each optimizer that holds a selected weight in an `L0Optimizer`, or drives one that
    the module returns, and logs `l0_alpha`, `l0_complementarity`, `l0_sparsity` and
    `l0_beyond_knee`. `EarlyStopping` has to wait until the target is met. If anything else ends
    training before that, the callback warns, cuts to the target and saves the last checkpoint
    again. Resuming from that checkpoint goes on as if nothing had been cut.

    It takes the options of `L0Optimizer`. With several optimizers, each meets `sparsity` by
    itself, and they share `nonzeros` in proportion to their weights.

    Args:
        include: name patterns or module types; see `select_parameters`.
        exclude: likewise.
        params: the parameters themselves, instead.
    """

    include: Any = None
    exclude: Any = None
    params: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        #: The wrappers that are being driven.
        self.optimizers: list[L0Optimizer] = []
        self._timed: list[L0Optimizer] = []
        self._uncut: dict[str, Any] | None = None
        self._logged: tuple[int, bool] | None = None
        self._patience = _Patience()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Optimizer state is restored after this hook, so it lands in the wrappers.
        optimizers = list(trainer.optimizers)
        if any(isinstance(optimizer, L0Optimizer) for optimizer in optimizers):
            if self.targets:
                warnings.warn(
                    "the module returns an L0Optimizer, whose own target applies; "
                    "L0Callback() needs no arguments to drive it",
                    stacklevel=2,
                )
        else:
            trainer.strategy.optimizers = optimizers = self._wrapped(optimizers, pl_module)
        self.optimizers = [o for o in optimizers if isinstance(o, L0Optimizer)]
        self._timed = [o for o in self.optimizers if o.total_steps is None]
        self._logged = None

    def _wrapped(self, optimizers: list[Any], module: LightningModule) -> list[Any]:
        selected = select_parameters(module, self.include, self.exclude)
        if self.params is not None:
            self.params = list(self.params)
            selected = {n: p for n, p in module.named_parameters() if p in set(self.params)}
        owned = [{p for group in o.param_groups for p in group["params"]} for o in optimizers]
        # Frozen weights join when a fine-tuning callback adds them to an optimizer.
        groups = [group for o in optimizers for group in o.param_groups]
        joined = {p for group in groups if "l0_step" in group for p in group["params"]}
        frozen = {n: p for n, p in selected.items() if not (p.requires_grad or p in joined)}
        waiting = {n: p for n, p in frozen.items() if not any(p in held for held in owned)}
        shares = [
            {n: p for n, p in selected.items() if p in held and n not in frozen} for held in owned
        ]
        sizes = [sum(p.numel() for p in share.values()) for share in shares]
        if not any(sizes):
            raise ValueError("nothing is designated: no optimizer trains a selected weight")
        result = []
        for index, (optimizer, share) in enumerate(zip(optimizers, shares, strict=True)):
            arguments = self.shared()
            if arguments["nonzeros"] is not None and arguments["scope"] == "global":
                ends = [
                    arguments["nonzeros"] * sum(sizes[:i]) // sum(sizes) for i in (index, index + 1)
                ]
                arguments["nonzeros"] = ends[1] - ends[0]
            if share:
                optimizer = L0Optimizer(optimizer, share | waiting, model=module, **arguments)
            result.append(optimizer)
        return result

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps, per_epoch = _planned_steps(trainer)
        for optimizer in self.optimizers:
            if length := steps if optimizer in self._timed else optimizer.total_steps:
                optimizer.set_length(length, per_epoch)
        if self._uncut is not None and trainer.ckpt_path is not None:
            with torch.no_grad():
                for name, weight in self._uncut["weights"].items():
                    pl_module.get_parameter(name).copy_(weight)
            for optimizer, buffers in zip(self.optimizers, self._uncut["buffers"], strict=True):
                if buffers is not None:
                    _reopen(optimizer, buffers, self._uncut.get("version", 1))
        self._uncut = None

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._patience.release(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # A wrapper falls behind if a scaler skips steps, or if it does not step on every batch.
        for optimizer in self._timed:
            if not optimizer.finalized and (steps := optimizer.total_steps):
                spare = self.final_phase if self.final_phase >= 1 else self.final_phase * steps
                if _steps_done(trainer) >= steps - spare // 2:
                    optimizer.finalize()
        moment = trainer.global_step // (trainer.log_every_n_steps or 50), self._finalized  # type: ignore[attr-defined]
        if moment != self._logged or trainer.is_last_batch:
            self._logged = moment
            self._log(pl_module)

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
        elif all(optimizer.total_steps for optimizer in self.optimizers):
            self._patience.hold(trainer, self.optimizers[0])

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._patience.restore(trainer)
        self._patience = _Patience()
        if self._finalized and self._uncut is None:
            return
        if not self._settle():
            self._cut(pl_module)
        for saver in trainer.checkpoint_callbacks:
            if hasattr(saver, "last_model_path"):  # A ModelCheckpoint, under either import name.
                _save_again(saver, trainer)

    @property
    def _finalized(self) -> bool:
        return all(optimizer.finalized for optimizer in self.optimizers)

    def _settle(self) -> bool:
        return all([optimizer.settle() for optimizer in self.optimizers])

    def _cut(self, module: LightningModule) -> None:
        """Meet the target early, and remember how to undo that."""
        first = next(optimizer for optimizer in self.optimizers if not optimizer.finalized)
        warnings.warn(
            f"training ended early, after {first.steps_taken} of {first.total_steps} steps. The "
            "weights are cut to the target now, with no training afterwards: check the accuracy",
            stacklevel=2,
        )
        self._uncut = {"weights": {}, "buffers": []}
        trained = {p for o in self.optimizers for group in o.param_groups for p in group["params"]}
        if not any(map(is_distributed, trained)):
            named = module.named_parameters()
            self._uncut = {
                "version": _STATE_VERSION,
                "weights": {n: p.detach().to("cpu", copy=True) for n, p in named if p in trained},
                "buffers": [_buffers(optimizer) for optimizer in self.optimizers],
            }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "training ended early")
            for optimizer in self.optimizers:
                optimizer.finalize()

    def _log(self, module: LightningModule) -> None:
        counts = [optimizer.counts() for optimizer in self.optimizers]
        designated, nonzeros, beyond_knee = map(sum, zip(*counts, strict=True))
        shown = {
            "l0_alpha": max(optimizer.alpha for optimizer in self.optimizers),
            "l0_complementarity": sum(float(o.complementarity()) for o in self.optimizers),
            "l0_sparsity": 1 - nonzeros / designated,
        }
        module.log_dict(shown, prog_bar=True, on_step=True, on_epoch=False)
        module.log("l0_beyond_knee", float(beyond_knee), on_step=True, on_epoch=False)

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


def _buffers(optimizer: L0Optimizer) -> dict[int, dict[str, Tensor]] | None:
    """A copy of the buffers, which finalizing overwrites; None if that has happened already."""
    if optimizer.finalized:
        return None
    return {
        key: {n: t.to("cpu", copy=True) for n, t in entry.items() if n.startswith("l0_buffer")}
        for key, entry in optimizer.state_dict()["state"].items()
    }


def _reopen(optimizer: L0Optimizer, buffers: dict[int, Any], version: int) -> None:
    saved = optimizer.state_dict()
    for key, entry in buffers.items():
        saved["state"][key].update({"l0_y": entry} if version == 1 else entry)
    for group in saved["param_groups"]:
        group["l0_fixed"] = False
        if version == 1:
            group.update(l0_version=1, l0_target=group["l0_target"].removesuffix(PLAIN))
    optimizer.load_state_dict(saved)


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
