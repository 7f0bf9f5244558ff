"""The penalty's part of a training step. `price.py` and `budget.py` are its two forms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.penalties import Penalty
from torch_l0pen.training import kernels
from torch_l0pen.training.slots import Entries, Groups, Slot
from torch_l0pen.training.sweep import Sweep, Varying

#: A run whose length is unknown starts α as a run of this length would.
NOMINAL_STEPS = 1000


@dataclass
class Rule(ABC):
    optimizer: Optimizer
    slots: Sequence[Slot]
    penalty: Penalty
    y_step: float
    fused: kernels.Fused | None

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep([slot for slot in self.slots if isinstance(slot, Entries)], self.fused)

    @cached_property
    def groups(self) -> list[Groups]:
        return [slot for slot in self.slots if isinstance(slot, Groups)]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "sweep"}

    def typical_step_size(self) -> float:
        """The η that sets the scale of α."""
        return 1.0

    def prepare(self) -> None:  # noqa: B027
        """Called before the inner optimizer's step."""

    @abstractmethod
    def alpha_range(self, steps: int | None, eta: float) -> tuple[float, float]:
        """The default first and last α."""

    @abstractmethod
    def step_(self, alpha: float, step: int, *, last: bool) -> None:
        """Update y and move x±. Before the support is fixed (`last`), x± may stay."""

    @abstractmethod
    def fix_support_(self, alpha: float, eta: float) -> None:
        """Turn each buffer into the mask of the zeros."""

    @abstractmethod
    def terms(
        self, slot: Slot, x: Tensor, buffer: Tensor, alpha: float, fixed: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """y, s and ρ for a piece of a slot."""

    @abstractmethod
    def describe(self) -> str:
        """The target, as checkpoints record it."""

    def mark_zeros_(self) -> None:
        """Make the present zeros the mask."""
        for slot in self.slots:
            for x, buffer in slot.pieces():
                buffer.copy_(x == 0)

    def hold_(self) -> None:
        self.sweep.run(kernels.hold_, lambda _: ())
        for slot in self.groups:
            slot.hold_()


def dither_at(step: int) -> Varying:
    """Multiples of the golden ratio cover [0, 1) evenly, and are the same on every rank."""
    return Varying(step * 0.6180339887498949 % 1)
