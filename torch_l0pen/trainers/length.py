"""How many steps a Lightning run has left."""

from __future__ import annotations

import math
from typing import Any

#: A run that only `max_time` limits is planned at this length until its first steps are timed.
_UNTIMED_STEPS = 20_000
#: Once timed, such a run is planned at no fewer steps than this, since the first steps are slow.
_FEWEST_TIMED_STEPS = 20
#: The pace of such a run is measured after 1, 2, 4 and more steps, and then this often.
_TIMING_INTERVAL = 32


class Length:
    """Counts the optimizer steps that a Lightning run has left.

    Under manual optimization, each optimizer is taken to step once a batch.

    Args:
        by_time: whether to estimate the length from `max_time`, if nothing else limits it.
    """

    def __init__(self, trainer: Any, *, by_time: bool) -> None:
        self._trainer = trainer
        timers = [c for c in trainer.callbacks if hasattr(c, "time_remaining")]
        timers = [timer for timer in timers if by_time and timer.time_remaining() is not None]
        self._clock = _Clock(trainer, timers[0]) if timers else None
        schedulers = (c for c in trainer.callbacks if hasattr(c, "get_accumulate_grad_batches"))
        self._accumulation = next(schedulers, None)
        self._later: dict[tuple[int, ...], float] = {}

    @property
    def per_epoch(self) -> int | None:
        steps = self._steps_in(self._trainer.current_epoch)
        return int(steps) if 0 < steps < math.inf else None

    @property
    def is_endless(self) -> bool:
        """Whether neither a number of epochs nor a number of steps limits the run."""
        epochs = self._trainer.max_epochs
        return (epochs is None or epochs < 0) and self._trainer.max_steps < 0

    def left(self, batches_done: int) -> int | None:
        """The steps left after this many batches of the present epoch, or None if unknown."""
        trainer = self._trainer
        left = self._steps_in(trainer.current_epoch, batches_done) + self._in_later_epochs()
        if trainer.max_steps > 0:
            automatic = trainer.lightning_module.automatic_optimization
            counted = 1 if automatic else len(trainer.optimizers)
            left = min(left, math.ceil((trainer.max_steps - trainer.global_step) / counted))
        if left < math.inf:
            return max(0, int(left))
        return self._clock.left() if self._clock else None

    def _steps_in(self, epoch: int, batches_done: int = 0) -> float:
        batches, together = (
            self._trainer.num_training_batches,
            self._trainer.accumulate_grad_batches,
        )
        if self._accumulation:
            together = self._accumulation.get_accumulate_grad_batches(epoch)
        if batches == math.inf:
            return math.inf
        if batches_done >= batches:
            return 0
        return math.ceil(batches / together) - batches_done // together

    def _in_later_epochs(self) -> float:
        trainer = self._trainer
        first, end = trainer.current_epoch + 1, trainer.max_epochs
        if end is None or end < 0:
            return math.inf
        if not self._accumulation:
            return (end - first) * self._steps_in(first) if end > first else 0
        if (key := (first, end, trainer.num_training_batches)) not in self._later:
            self._later = {key: sum(map(self._steps_in, range(first, end)))}
        return self._later[key]


class _Clock:
    """Estimates the length of a run under `max_time` from its pace so far."""

    def __init__(self, trainer: Any, timer: Any) -> None:
        self._trainer, self._timer = trainer, timer
        #: The steps that were done, and the seconds that were left, when timing began.
        self._start: tuple[int, float] | None = None
        self._first = self._asked = self._done
        self._end = self._done + _UNTIMED_STEPS

    @property
    def _done(self) -> int:
        if self._trainer.lightning_module.automatic_optimization:
            return self._trainer.global_step
        return self._trainer.fit_loop.epoch_loop.total_batch_idx + 1

    def left(self) -> int:
        if (done := self._done) != self._asked:
            self._asked, seconds = done, self._timer.time_remaining()
            self._start = self._start or (done, seconds)
            timed = done - self._start[0]
            if timed and (timed.bit_count() == 1 or timed % _TIMING_INTERVAL == 0):
                pace = max(self._start[1] - seconds, 1e-9) / timed
                end = max(done + int(max(seconds, 0) / pace), self._first + _FEWEST_TIMED_STEPS)
                self._end = self._trainer.strategy.broadcast(end)
        return max(0, self._end - done)
