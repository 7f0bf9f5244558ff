"""An `Optimizer` that stands in for another, as schedulers, Lightning and Accelerate expect."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.utils.shards import Shards, has_values, local, total


class OptimizerWrapper(Optimizer):
    """Shares the inner optimizer's groups, state and defaults, and has hooks of its own.

    Loading a state dict replaces those objects, so they are properties. Few other attributes are
    forwarded, on purpose: a `GradScaler` that saw `_step_supports_amp_scaling` would call `step`
    after an overflow, instead of skipping it.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"expected a torch optimizer to wrap, got {type(optimizer).__name__}")
        if isinstance(optimizer, OptimizerWrapper):
            raise ValueError("this optimizer is already an L0Optimizer")
        self.inner = optimizer
        super().__setstate__({})  # Creates the hook tables without touching the groups.

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.inner.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.inner.param_groups = groups

    @property
    def state(self) -> Any:
        return self.inner.state

    @state.setter
    def state(self, state: Any) -> None:
        self.inner.state = state

    @property
    def defaults(self) -> dict[str, Any]:
        return self.inner.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.inner.defaults = defaults

    def __getattr__(self, name: str) -> Any:
        # Forward the methods of schedule-free optimizers and of `ZeroRedundancyOptimizer`.
        if name in ("train", "eval", "consolidate_state_dict"):
            return getattr(self.inner, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.inner.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's state dict, with the wrapper's state under keys `l0_*`."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        saved = self._save()
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = after(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a state dict. That of a plain optimizer starts the pruning afresh.

        Raises:
            ValueError: if it is of another model, selection or target, or of a newer release.
        """
        state_dict = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, state_dict) or state_dict
        self._load(state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _save(self) -> dict[str, Any]:
        return self.inner.state_dict()

    def _load(self, saved: dict[str, Any]) -> None:
        self.inner.load_state_dict(saved)

    def __getstate__(self) -> dict[str, Any]:
        # Hooks are dropped, as torch drops them. A scheduler's `step` points at the original.
        return {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}

    def __eq__(self, other: object) -> bool:
        # Lightning's LearningRateMonitor logs each distinct optimizer, and a scheduler still
        # points at the inner one.
        return self.inner is (other.inner if isinstance(other, OptimizerWrapper) else other)

    def __hash__(self) -> int:
        return hash(self.inner)

    @torch.compiler.disable
    def _is_priming(self) -> bool:
        """Whether this step is the one that distributed checkpointing takes to fill an empty
        state: every learning rate is 0 and so is every gradient."""
        for group in self.param_groups:
            lr = group.get("lr", 1.0)
            if isinstance(lr, Tensor) and not (lr.is_cpu and has_values(lr)) or lr != 0:
                return False
        gradients = [p.grad for g in self.param_groups for p in g["params"] if p.grad is not None]
        if not gradients or not all(has_values(g) and not g.is_sparse for g in gradients):
            return False
        return not total((Shards.of(g), local(g).any().long()) for g in gradients)
