"""Making Lightning's `EarlyStopping` wait for the target."""

from __future__ import annotations

import math
import warnings
from typing import Any

from torch_l0pen.utils.tensors import on_host


class Patience:
    """Holds off early stopping until the target is met.

    A score that stalls during pruning does not show that training is done, and stopping then would
    remove all the remaining weights at once.

    A stopper may run after any of our hooks. So `min_steps` is raised while it can fire, and its
    request is taken back when the next batch starts.
    """

    def __init__(self) -> None:
        self._min_steps: list[int | None] = []
        self.waited = self._told = False

    def hold(self, trainer: Any, when: str) -> None:
        if trainer.early_stopping_callbacks and not (self._min_steps or trainer.should_stop):
            self._min_steps, self.waited = [trainer.min_steps], True
            self._when = when
            trainer.fit_loop.epoch_loop.min_steps = max(
                trainer.min_steps or 0, trainer.global_step + 1
            )

    def restore(self, trainer: Any) -> None:
        if self._min_steps:
            trainer.fit_loop.epoch_loop.min_steps = self._min_steps.pop()

    def release(self, trainer: Any) -> None:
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

    def target_met(self, trainer: Any) -> None:
        """Reset the stoppers, so that the denser model's scores are not held against this one."""
        if self.waited:
            self.waited = False
            self._reset(trainer)

    def _reset(self, trainer: Any) -> None:
        for stopper in trainer.early_stopping_callbacks:
            stopper.wait_count = stopper.stopped_epoch = 0
            stopper.best_score = on_host(math.inf if stopper.mode == "min" else -math.inf)
            stopper.stopping_reason = type(stopper.stopping_reason).NOT_STOPPED
