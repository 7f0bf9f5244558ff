"""Where a run stands."""

from __future__ import annotations

from typing import Any

from torch.optim import Optimizer

START = dict(step=0, alpha=0.0, eta=0.0, fixed=False, ramp=0.0, measured=False, settled=False)


class Counters:
    """Each is the key `l0_NAME` of every parameter group, where all checkpoints keep it."""

    #: Steps taken, the warm-up included.
    step: int
    alpha: float
    #: The η that sets the scale of α.
    eta: float
    #: Whether the support is.
    fixed: bool
    #: How far the budget has fallen, from 0 to 1.
    ramp: float
    #: Whether T and d belong to the present parameters.
    measured: bool
    #: Whether the weights meet the target exactly.
    settled: bool

    def __init__(self, optimizer: Optimizer) -> None:
        vars(self)["_optimizer"] = optimizer

    def __getattr__(self, name: str) -> Any:
        if name not in START:
            raise AttributeError(name)
        return self._optimizer.param_groups[0].get(f"l0_{name}", START[name])

    def __setattr__(self, name: str, value: Any) -> None:
        for group in self._optimizer.param_groups:
            group[f"l0_{name}"] = value

    def write_(self, *, restart: bool = False) -> None:
        """Give every group every counter."""
        for name, start in START.items():
            setattr(self, name, start if restart else getattr(self, name))
