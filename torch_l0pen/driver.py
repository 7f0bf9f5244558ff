"""What the callbacks for Lightning and for Hugging Face's `Trainer` share."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.options import Options
from torch_l0pen.selection import select_parameters


@dataclass(kw_only=True, eq=False)
class Driver(Options):
    """Wraps a trainer's optimizers, and sees to it that they meet the target.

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
        #: Those of them whose length is the trainer's.
        self._timed: list[L0Optimizer] = []

    def _drive(self, optimizers: Sequence[Any], model: nn.Module, **changes: Any) -> list[Any]:
        """The optimizers, wrapped unless one of them is already."""
        if not any(isinstance(optimizer, L0Optimizer) for optimizer in optimizers):
            optimizers = self._wrapped(optimizers, model, self.shared() | changes)
        elif self.targets:
            warnings.warn(
                "the trainer was given an L0Optimizer, whose own target applies; "
                f"{type(self).__name__}() needs no arguments to drive it",
                stacklevel=2,
            )
        self.optimizers = [o for o in optimizers if isinstance(o, L0Optimizer)]
        self._timed = [o for o in self.optimizers if o.total_steps is None]
        return list(optimizers)

    def _wrapped(
        self, optimizers: Sequence[Optimizer], model: nn.Module, options: dict[str, Any]
    ) -> list[Any]:
        selected = select_parameters(model, self.include, self.exclude)
        if self.params is not None:
            self.params = list(self.params)
            selected = {n: p for n, p in model.named_parameters() if p in set(self.params)}
        owned = [{p for group in o.param_groups for p in group["params"]} for o in optimizers]
        # Frozen weights join when a fine-tuning callback adds them to an optimizer.
        waiting = {p for p in selected.values() if not p.requires_grad}.difference(*owned)
        trained = [{p for p in selected.values() if p.requires_grad} & held for held in owned]
        sizes = [sum(p.numel() for p in own) for own in trained]
        if not any(sizes):
            raise ValueError("nothing is designated: no optimizer trains a selected weight")
        if self.cost and sum(map(bool, sizes)) > 1:
            raise ValueError(f"{self.cost}= needs one optimizer for all the selected weights")
        result = []
        for index, (optimizer, held) in enumerate(zip(optimizers, owned, strict=True)):
            own = dict(options)
            if self.nonzeros is not None and self.scope == "global":
                ends = [self.nonzeros * sum(sizes[:i]) // sum(sizes) for i in (index, index + 1)]
                own["nonzeros"] = ends[1] - ends[0]
            share = {n: p for n, p in selected.items() if p in held or p in waiting}
            result.append(
                L0Optimizer(optimizer, share, model=model, **own) if sizes[index] else optimizer
            )
        return result

    def _catch_up(self, done: int) -> None:
        """A wrapper falls behind if a scaler skips steps, or if it does not step on every batch."""
        for optimizer in self._timed:
            steps, spare = optimizer.total_steps, optimizer._run.phases.final_steps
            if steps and not optimizer.finalized and done >= steps - spare // 2:
                optimizer.finalize()

    @property
    def _finalized(self) -> bool:
        return all(optimizer.finalized for optimizer in self.optimizers)

    def _settle(self) -> bool:
        return all([optimizer.settle() for optimizer in self.optimizers])

    def _finalize_early(self) -> None:
        first = next(optimizer for optimizer in self.optimizers if not optimizer.finalized)
        warnings.warn(
            f"training ended early, after {first.steps_taken} of {first.total_steps} steps. The "
            "weights are cut to the target now, with no training afterwards: check the accuracy",
            stacklevel=2,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "training ended early")
            for optimizer in self.optimizers:
                optimizer.finalize()

    def _readings(self) -> dict[str, float]:
        counts = [optimizer.counts() for optimizer in self.optimizers]
        designated, nonzeros, beyond_knee = map(sum, zip(*counts, strict=True))
        costs = {f"l0_{c}": o.cost() for o in self.optimizers if (c := o._run.options.cost)}
        return costs | {
            "l0_alpha": max(optimizer.alpha for optimizer in self.optimizers),
            "l0_complementarity": sum(float(o.complementarity()) for o in self.optimizers),
            "l0_sparsity": 1 - nonzeros / designated,
            "l0_beyond_knee": float(beyond_knee),
        }
