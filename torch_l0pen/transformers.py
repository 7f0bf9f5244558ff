"""Hugging Face: `L0TrainerCallback` makes the model of a `Trainer` sparse."""

from __future__ import annotations

import inspect
import math
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch.optim import Optimizer

from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.trainers.callback import CallbackBase
from torch_l0pen.training import state as saving
from torch_l0pen.utils.extras import needs_extra
from torch_l0pen.utils.shards import is_distributed

with needs_extra("transformers"):
    from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
    from transformers.trainer_callback import CallbackHandler


@dataclass(kw_only=True, eq=False)
class L0TrainerCallback(CallbackBase, TrainerCallback):
    """Prune under Hugging Face's `Trainer`: `callbacks=[L0TrainerCallback(sparsity=0.9)]`.

    It adds the values that `L0Callback` logs, such as `l0_sparsity` and `l0_alpha`, to the
    `Trainer`'s logs. The `Trainer`'s checkpoints resume exactly. Only those that meet the target
    can count as the best, and early stopping waits for the target. If training ends sooner, the
    callback warns and prunes to the target at once.

    Args:
        include: name patterns or module types of the weights to prune; see `select_parameters`.
        exclude: name patterns or module types of the weights to leave dense.
        params: the parameters themselves, instead of `include`: a tensor, tensors, pairs of a name
            and a tensor, or a mapping from names to tensors.
        **options: one target (`flops`, `size`, `speedup`, `sparsity`, `nonzeros`, `rho`, `nm` or
            `hold`), and any other option that `help(L0Optimizer)` lists. `total_steps` comes from
            the `Trainer`.

    Attributes:
        optimizers: a list that holds the `L0Optimizer`, once training has begun.

    Raises:
        ValueError: if the options are out of range or conflict, or both `params` and `include` are
            given. When training begins, also if no selected weight is trained, or under DeepSpeed
            or FSDP1, which flatten the weights.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._hooks: list[Any] = []
        #: The wrappers whose inner optimizer the `Trainer` steps.
        self._stepped: list[L0Optimizer] = []
        self._overflowed = False

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **given: Any
    ) -> None:
        model, optimizer = given["model"], given["optimizer"]
        if args.deepspeed or any(hasattr(module, "_flat_param") for module in model.modules()):
            raise ValueError("DeepSpeed and FSDP1 flatten the weights; use DDP or FSDP2")
        while type(optimizer).__name__ == "AcceleratedOptimizer":
            optimizer = optimizer.optimizer
        self._log_before_the_others()
        while self._hooks:
            self._hooks.pop().remove()
        saved = optimizer.state_dict() if saving.is_carried(optimizer.param_groups[0]) else None
        calibration = self._calibration(partial(given.get, "train_dataloader"))
        [wrapper] = self._drive([optimizer], model, calibration=calibration)
        if saved:
            wrapper.load_state_dict(saved)
        elif state.global_step and not wrapper.steps_taken:
            warnings.warn(
                "the checkpoint holds no state of L0TrainerCallback, so the way to the target "
                "starts anew, over the steps that are left",
                stacklevel=2,
            )
        self._epoch: int | None = None
        self._per_epoch = _steps_per_epoch(args, given.get("train_dataloader"))
        self._set_steps_left(max(0, state.max_steps - state.global_step), self._per_epoch)
        self._stepped = [] if wrapper is optimizer else [wrapper]
        if self._stepped:
            self._hooks.append(optimizer.register_step_post_hook(self._note_overflow))
        if self._stepped and not any(map(is_distributed, model.parameters())):
            self._hooks.append(optimizer.register_state_dict_post_hook(self._carry))

    def _carry(self, optimizer: Optimizer, inner: dict[str, Any]) -> dict[str, Any]:
        """Put the wrapper's state into the inner optimizer's state dict, where loading keeps it.

        The `Trainer` loads a checkpoint into the inner optimizer before any callback is called.
        """
        saved = self.optimizers[0].extended(inner)
        return saving.carried(saved, saved["state"])

    def _note_overflow(self, optimizer: Optimizer, *_: Any) -> None:
        """Note a skipped step. A scaler calls a fused optimizer even after an overflow."""
        self._overflowed = bool(getattr(optimizer, "found_inf", False))

    def _log_before_the_others(self) -> None:
        """Move this callback ahead of loggers such as TensorBoard, which would miss its values.

        The `CallbackHandler` is not passed to callbacks, so it is looked up on the call stack.
        """
        frame: Any = inspect.currentframe()
        while frame and not isinstance(handler := frame.f_locals.get("self"), CallbackHandler):
            frame = frame.f_back
        if frame:
            first, *others = (other for other in handler.callbacks if other is not self)
            handler.callbacks = [first, self, *others]

    def on_epoch_begin(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        # `state.epoch` has a fraction in a run that resumes within an epoch, and after an epoch of
        # a stream, whose length the `Trainer` does not know.
        done = state.epoch or 0
        if self._epoch is None:
            self._epoch = math.floor(done)
            self._set_epoch(self._epoch, begins=done == self._epoch)
        else:
            self._epoch += 1
            self._set_epoch(self._epoch, begins=True)

    def on_step_begin(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        if not self._reached_target:
            _forget_the_best(state)

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        for wrapper in self._stepped:
            wrapper.before_step()

    def on_optimizer_step(self, *_: Any, **given: Any) -> None:
        skipped = self._overflowed or getattr(given["optimizer"], "step_was_skipped", False)
        for wrapper in () if skipped else self._stepped:
            wrapper.after_step()

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._set_steps_left(max(0, state.max_steps - state.global_step), self._per_epoch)
        if control.should_evaluate or control.should_save:
            self._settle()

    def on_epoch_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._settle()

    def on_log(self, args: Any, state: TrainerState, control: Any, **given: Any) -> None:
        if self.optimizers and "loss" in (logs := given["logs"]):
            logs.update(readings := self._readings(float(logs["loss"])))
            state.log_history[-1].update(readings)

    def on_train_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        if not self._settle():
            _forget_the_best(state)
            self._finalize_early(". Checkpoints hold the weights from before, so that they resume")
        elif args.load_best_model_at_end and state.best_model_checkpoint:
            self.optimizers[0].release()  # That one met the target, on its own support.
        losses = [entry["loss"] for entry in state.log_history if "loss" in entry]
        for report in self._reports(losses[-1] if losses else None):
            if state.is_world_process_zero:
                print(report, file=sys.stderr)


def _steps_per_epoch(args: TrainingArguments, loader: Any) -> int | None:
    try:
        return math.ceil(len(loader) / args.gradient_accumulation_steps) or None
    except TypeError:  # A stream has no length.
        return None


def _forget_the_best(state: TrainerState) -> None:
    state.best_metric = state.best_global_step = state.best_model_checkpoint = None
