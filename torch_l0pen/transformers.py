"""Hugging Face: `L0TrainerCallback` makes the model of a `Trainer` sparse."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer

from torch_l0pen.counting.shards import is_distributed
from torch_l0pen.driver import Driver
from torch_l0pen.extras import needs_extra
from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.training import state as saving

with needs_extra("transformers"):
    from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
    from transformers.trainer_callback import CallbackHandler

#: The key of the first parameter group that carries the wrapper's tensors through a checkpoint.
#: The `Trainer` loads one before a callback is asked, and would cast them to the weights' dtype.
_CARRIED = "l0_carried"


@dataclass(kw_only=True, eq=False)
class L0TrainerCallback(Driver, TrainerCallback):
    """Train the model to exact zeros: `Trainer(callbacks=[L0TrainerCallback(sparsity=0.9)])`.

    It takes the arguments of `L0Callback`, and logs the same values. The `Trainer`'s checkpoints
    resume exactly. Only those that meet the target can count as the best, and early stopping
    waits for it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._hook: Any = None
        self._stepped: list[L0Optimizer] = []

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **given: Any
    ) -> None:
        model, optimizer = given["model"], given["optimizer"]
        if args.deepspeed or any(hasattr(module, "_flat_param") for module in model.modules()):
            raise ValueError("DeepSpeed and FSDP1 flatten the weights; use DDP or FSDP2")
        while type(optimizer).__name__ == "AcceleratedOptimizer":
            optimizer = optimizer.optimizer
        self._log_before_the_others()
        if self._hook:
            self._hook.remove()
        carried = optimizer.param_groups[0].pop(_CARRIED, None)
        saved = carried and saving.unpacked(optimizer.state_dict(), carried["state"])
        [wrapper] = self._drive([optimizer], model)
        self._stepped = [] if wrapper is optimizer else [wrapper]
        resumed = carried or wrapper.steps_taken
        self._first_step = carried["first_step"] if carried else 0 if resumed else state.global_step
        if state.global_step and not resumed:
            warnings.warn(
                "the checkpoint holds no state of L0TrainerCallback, so the way to the target "
                "starts anew, over the steps that are left",
                stacklevel=2,
            )
        if self._timed:
            wrapper.set_length(max(1, state.max_steps - self._first_step))
        if saved:
            wrapper.load_state_dict(saved)
        if self._stepped and not any(map(is_distributed, model.parameters())):
            self._hook = optimizer.register_state_dict_post_hook(self._carry)

    def _carry(self, optimizer: Optimizer, inner: dict[str, Any]) -> dict[str, Any]:
        plain, ours = saving.packed(self.optimizers[0]._run.save(inner))
        plain["param_groups"][0][_CARRIED] = {"state": ours, "first_step": self._first_step}
        return plain

    def _log_before_the_others(self) -> None:
        """TensorBoard and its like come before a user's callbacks, and would miss our values.
        The handler that calls this one is not among the arguments."""
        frame: Any = inspect.currentframe()
        while frame and not isinstance(handler := frame.f_locals.get("self"), CallbackHandler):
            frame = frame.f_back
        if frame:
            first, *others = (other for other in handler.callbacks if other is not self)
            handler.callbacks = [first, self, *others]

    def on_step_begin(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        counters = self.optimizers[0]._run.counters
        if not (counters.fixed or counters.ramp == 1):
            _forget_the_best(state)

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        for wrapper in self._stepped:
            wrapper._run.prepare()

    def on_optimizer_step(self, *_: Any, **given: Any) -> None:
        skipped = getattr(given["optimizer"], "step_was_skipped", False)
        for wrapper in () if skipped else self._stepped:
            wrapper._run.step()

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._catch_up(state.global_step - self._first_step)
        if control.should_evaluate or control.should_save:
            self._settle()

    def on_epoch_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        if not self._settle() and control.should_training_stop:
            _forget_the_best(state)
            self._finalize_early()

    def on_log(self, args: Any, state: TrainerState, control: Any, **given: Any) -> None:
        if self.optimizers and "loss" in given["logs"]:
            given["logs"].update(readings := self._readings())
            state.log_history[-1].update(readings)

    def on_train_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        if args.load_best_model_at_end and state.best_model_checkpoint and self._settle():
            self.optimizers[0]._run.watched = False  # That one met the target, on its own support.
        elif not self._settle():
            self._finalize_early()


def _forget_the_best(state: TrainerState) -> None:
    state.best_metric = state.best_global_step = state.best_model_checkpoint = None
