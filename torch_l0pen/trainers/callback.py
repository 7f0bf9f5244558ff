"""What the callbacks for Lightning and for Hugging Face's `Trainer` share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, IterableDataset

from torch_l0pen.model.selection import plain_name, select_parameters
from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.options import Options
from torch_l0pen.training.groups.request import named_parameters


class _TrainingBatches:
    """The batches of a trainer's loader, read through a new `DataLoader`.

    The trainer's own loader keeps its workers and its position.
    """

    def __init__(self, loader: Callable[[], Any]) -> None:
        self._loader = loader

    def __len__(self) -> int:
        return len(self._loader())

    def __iter__(self) -> Iterator[Any]:
        loader = self._loader()
        if not isinstance(loader, DataLoader):
            raise TypeError(
                f"calibration=True needs one DataLoader, but training has a "
                f"{type(loader).__name__}; pass the inputs as calibration="
            )
        batching: dict[str, Any] = {"batch_sampler": loader.batch_sampler}
        if isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None:
            batching = {"batch_size": loader.batch_size}
        return iter(DataLoader(loader.dataset, collate_fn=loader.collate_fn, **batching))


@dataclass(kw_only=True, eq=False)
class CallbackBase(Options):
    """Wraps a trainer's optimizers, and sees to it that they meet the target.

    Args:
        include: name patterns or module types of the weights to prune; see `select_parameters`.
        exclude: name patterns or module types of the weights to leave dense.
        params: the parameters themselves, instead of `include`: a tensor, tensors, pairs of a name
            and a tensor, or a mapping from names to tensors.
    """

    include: Any = None
    exclude: Any = None
    params: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.params is not None and self.include is not None:
            raise ValueError("give params or include, not both")
        if self.params is not None:  # A generator could be read only once.
            self.params = [parameter for _, parameter in named_parameters(self.params)]
        #: The wrappers that are being driven.
        self.optimizers: list[L0Optimizer] = []
        #: The wrappers that were given no `total_steps`, and so take their length from the trainer.
        self._paced: list[L0Optimizer] = []

    def _drive(self, optimizers: Sequence[Any], model: nn.Module, **changes: Any) -> list[Any]:
        """Wrap the optimizers and return them. If one is already a wrapper, none is wrapped."""
        if not any(isinstance(optimizer, L0Optimizer) for optimizer in optimizers):
            optimizers = self._wrapped(optimizers, model, self.shared() | changes)
        elif given := self.given() + self._selectors:
            warnings.warn(
                "the trainer was given an L0Optimizer, whose own target applies, so "
                f"{' and '.join(given)} cannot take effect; {type(self).__name__}() needs no "
                "arguments to drive it",
                stacklevel=2,
            )
        self.optimizers = [o for o in optimizers if isinstance(o, L0Optimizer)]
        self._paced = [o for o in self.optimizers if o.total_steps is None]
        return list(optimizers)

    def _calibration(self, loader: Callable[[], Any]) -> Any:
        return _TrainingBatches(loader) if self.calibration is True else self.calibration

    @property
    def _selectors(self) -> list[str]:
        return [n for n in ("include", "exclude", "params") if getattr(self, n) is not None]

    def _selected(self, model: nn.Module) -> dict[str, Tensor]:
        if self.params is None:
            return select_parameters(model, self.include, self.exclude)
        names = {parameter: plain_name(name) for name, parameter in model.named_parameters()}
        for position, parameter in enumerate(self.params):
            if parameter not in names:
                raise ValueError(
                    f"params[{position}], of shape {tuple(parameter.shape)}, is not one of the "
                    "model's parameters. If the trainer replaces those, name them with include="
                )
        excluded = set(select_parameters(model, self.exclude or ()).values())
        return {names[p]: p for p in self.params if p not in excluded}

    def _wrapped(
        self, optimizers: Sequence[Optimizer], model: nn.Module, options: dict[str, Any]
    ) -> list[Any]:
        selected = self._selected(model)
        owned = [{p for group in o.param_groups for p in group["params"]} for o in optimizers]
        # Frozen weights join when a fine-tuning callback adds them to an optimizer.
        waiting = {p for p in selected.values() if not p.requires_grad}.difference(*owned)
        trainable = {p for p in selected.values() if p.requires_grad}
        sizes = [sum(p.numel() for p in trainable & held) for held in owned]
        if not any(sizes):
            raise ValueError("nothing is designated: no optimizer trains a selected weight")
        untrained = trainable.difference(*owned)
        if untrained and (self.include is not None or self.params is not None):
            names = ", ".join(name for name, p in selected.items() if p in untrained)
            warnings.warn(
                f"no optimizer trains {names[:300]}, which is selected and so stays dense",
                stacklevel=2,
            )
        if self.target.spans_the_model and len([size for size in sizes if size]) > 1:
            raise ValueError(f"{self.targets[0]}= needs one optimizer for all the selected weights")
        result = list(optimizers)
        for index in (index for index, size in enumerate(sizes) if size):
            weights = {n: p for n, p in selected.items() if p in owned[index] or p in waiting}
            arguments = options | self.target.split(sizes, index)
            chosen = weights if self._selectors else None
            result[index] = L0Optimizer(result[index], chosen, model=model, **arguments)
        return result

    def _set_steps_left(self, steps: int | None, steps_per_epoch: int | None) -> None:
        """Tell the wrappers how many steps are left.

        This must be repeated, since a wrapper counts only its own steps. The run may have started
        late, change its pace, or have steps skipped by a gradient scaler.
        """
        steps_per_epoch = self.steps_per_epoch or steps_per_epoch
        for optimizer in self.optimizers:
            if optimizer in self._paced and steps is not None:
                optimizer.set_steps_left(steps, steps_per_epoch)
            elif optimizer.total_steps:
                optimizer.set_length(optimizer.total_steps, steps_per_epoch)

    def _set_epoch(self, epoch: int, *, begins: bool) -> None:
        for optimizer in self.optimizers if self.steps_per_epoch is None else ():
            optimizer.set_epoch(epoch, begins=begins)

    @property
    def _finalized(self) -> bool:
        return all(optimizer.finalized for optimizer in self.optimizers)

    @property
    def _reached_target(self) -> bool:
        return all(optimizer.phase.reached_target for optimizer in self.optimizers)

    def _settle(self) -> bool:
        return all([optimizer.settle() for optimizer in self.optimizers])

    def _finalize_early(self, more: str = "") -> None:
        first = next(optimizer for optimizer in self.optimizers if not optimizer.finalized)
        # A run with no length always ends this way, and its wrapper warns if the cut is large.
        if first.total_steps:
            warnings.warn(
                f"training ended early, after {first.steps_taken} of {first.total_steps} steps. "
                "The weights are cut to the target now, with no training afterwards: check the "
                f"accuracy{more}",
                stacklevel=2,
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "training ended early")
            for optimizer in self.optimizers:
                optimizer.finalize()

    def _readings(self, loss: float | None) -> dict[str, float]:
        """The values to log, by name, combined over the wrappers.

        The objective is this loss plus the penalty, and the sparse objective is this loss plus
        ρ‖w‖₀.
        """
        each = [optimizer.readings() for optimizer in self.optimizers]
        sums = {name: sum(values.get(name, 0) for values in each) for one in each for name in one}
        sums["alpha"] = max(values["alpha"] for values in each)
        sums["sparsity"] = 1 - sums.pop("nonzeros") / sums.pop("designated")
        if loss is not None:
            sums["objective"] = loss + sums["penalty"]
        if loss is not None and "price" in sums:
            sums["sparse_objective"] = loss + sums["price"]
        return {f"l0_{name}": float(value) for name, value in sums.items()}

    def _reports(self, loss: float | None) -> list[str]:
        """The report of each wrapper that has `rho=`, whose sparsity is not known in advance."""
        priced = [optimizer for optimizer in self.optimizers if "price" in optimizer.readings()]
        return [optimizer.report(None if priced[1:] else loss) for optimizer in priced]
