"""Which of an optimizer's parameters are designated, as they join, move or are replaced."""

from __future__ import annotations

import operator
from collections.abc import Sequence

from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.model.designation import Designation
from torch_l0pen.training.groups.request import Request


class Roster:
    """A snapshot of an optimizer's parameters, and of which are designated."""

    def __init__(self, optimizer: Optimizer, candidates: Sequence[Designation]) -> None:
        self._optimizer, self.parameters = optimizer, _parameters(optimizer)
        #: The designations, with those that are waiting to be unfrozen.
        self.candidates = list(candidates)
        self.designations = [candidate for candidate in candidates if not candidate.waiting]
        if not self.designations:
            raise ValueError(
                "nothing is designated: pass params=, or an optimizer that has a trainable "
                "parameter with two or more dimensions"
            )
        self.bounded = [d for d in self.designations if any(b is not None for b in d.bounds)]
        self._kinds = self._present_kinds()

    @classmethod
    def first(cls, optimizer: Optimizer, request: Request) -> Roster:
        return cls(optimizer, _in_new_groups(optimizer, request, known=[]))

    def _present_kinds(self) -> list[object]:
        tensors = (t for d in self.designations for t in (d.parameter, *d.companions))
        return [(tensor.device, tensor.dtype) for tensor in tensors]

    @property
    def outdated(self) -> bool:
        """Whether a group was added, or a parameter replaced, moved or unfrozen."""
        present = _parameters(self._optimizer)
        return (
            len(present) != len(self.parameters)
            or any(map(operator.is_not, present, self.parameters))
            or any(candidate.ready for candidate in self.candidates if candidate.waiting)
            or self._kinds != self._present_kinds()
        )

    def updated(self, request: Request) -> tuple[Roster, dict[Tensor, Tensor]]:
        """A new roster, and a mapping from each old parameter to the one now in its place."""
        successors = dict(zip(self.parameters, _parameters(self._optimizer), strict=False))
        candidates = [candidate.rebound(successors) for candidate in self.candidates]
        candidates += _in_new_groups(self._optimizer, request, list(successors.values()))
        return Roster(self._optimizer, candidates), successors

    def designation(self, parameter: Tensor) -> Designation:
        for designation in self.designations:
            if designation.parameter is parameter:
                return designation
        raise ValueError(f"the parameter of shape {tuple(parameter.shape)} is not designated")


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def _in_new_groups(
    optimizer: Optimizer, request: Request, known: Sequence[Tensor]
) -> list[Designation]:
    found, seen = [], set(known)
    for index, group in enumerate(optimizer.param_groups):
        if not seen.issuperset(group["params"]):
            found += request.designate(index, group)
    return found
