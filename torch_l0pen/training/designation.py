"""From the wrapper's arguments to a checked list of `Designation`s."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch import Tensor, nn

from torch_l0pen import selection
from torch_l0pen.checks import check_count, check_fraction
from torch_l0pen.structures import ROWS, Heads, StructureLike, as_structure, check_fit
from torch_l0pen.training.slots import Designation

Parameters: TypeAlias = Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Mapping[str, Tensor]
Structures: TypeAlias = StructureLike | Mapping[Any, StructureLike]


@dataclass
class Request:
    """Which parameters to designate and how. It applies to groups that are added later, too.

    `chosen` is None for the default: every trainable parameter of two or more dimensions.
    """

    chosen: set[Tensor] | None
    names: dict[Tensor, str]
    structure: Structures
    companions: dict[Tensor, list[Tensor]]
    row_companions: dict[Tensor, list[Tensor]] | None
    heads: dict[Tensor, tuple[int, list[Tensor]]]
    bounds: tuple[Any, Any]

    @classmethod
    def read(
        cls,
        groups: Sequence[dict[str, Any]],
        params: Parameters | None,
        model: nn.Module | None,
        structure: Structures,
        companions: Mapping[Tensor, Iterable[Tensor]] | None,
        bounds: tuple[Any, Any] | None,
    ) -> Request:
        named = () if model is None else model.named_parameters()
        names: dict[Tensor, str] = {p: selection.plain_name(name) for name, p in named}
        chosen = None
        if params is not None:
            owned = {p for group in groups for p in group["params"]}
            chosen = set()
            for position, (name, parameter) in enumerate(_named(params)):
                chosen.add(parameter)
                names.update({parameter: name} if name else {})
                if parameter not in owned and (parameter.requires_grad or model is None):
                    label = names.get(parameter, f"params[{position}]")
                    raise ValueError(
                        f"{label}, of shape {tuple(parameter.shape)}, is not one of the "
                        "optimizer's parameters"
                    )
        elif model is not None:
            chosen = set(selection.select_parameters(model).values())
        if isinstance(structure, Mapping):
            for key in structure:
                if isinstance(key, str) and not any(_fits(key, name) for name in names.values()):
                    raise ValueError(f"structure: {key!r} matches no parameter's name; pass model=")
        structured = structure is not None or any("l0_structure" in group for group in groups)
        return cls(
            chosen,
            names,
            structure,
            {weight: list(others) for weight, others in (companions or {}).items()},
            selection.row_companions(model) if model is not None and structured else None,
            selection.attention_heads(model) if model is not None else {},
            bounds or (None, None),
        )

    def designate(self, index: int, group: dict[str, Any]) -> list[Designation]:
        """The designations within one parameter group. Its `l0_` keys override the request."""
        sparsity, nonzeros = group.get("l0_sparsity"), group.get("l0_nonzeros")
        check_fraction(l0_sparsity=sparsity)
        check_count(0, l0_nonzeros=nonzeros)
        if sparsity is not None and nonzeros is not None:
            raise ValueError(f"parameter group {index} has both l0_sparsity and l0_nonzeros")
        with_rows = self.row_companions
        if with_rows is None:
            with_rows = selection.guess_row_companions(group["params"])
        result = []
        for position, p in enumerate(group["params"]):
            if not (p.ndim >= 2 and p.requires_grad if self.chosen is None else p in self.chosen):
                continue
            name = self.names.get(p) or _default_name(index, position, group)
            if not p.is_floating_point():
                raise ValueError(f"{name} has dtype {p.dtype}; only real weights can be designated")
            asked, others = group.get("l0_structure", self._structure(p, name)), []
            if asked == "heads" and self.heads:
                if p not in self.heads:
                    continue
                asked = Heads(self.heads[p][0])
            structure = as_structure(asked)
            check_fit(structure, p.shape, name)
            if structure == ROWS:
                others = with_rows.get(p, [])
            elif p in self.heads and structure == Heads(self.heads[p][0]):
                others = self.heads[p][1]
            bounds = _checked_bounds(group.get("l0_bounds", self.bounds), p, name)
            others = self.companions.get(p, others)
            result.append(
                Designation(p, name, index, structure, others, bounds, sparsity, nonzeros)
            )
        return result

    def _structure(self, parameter: Tensor, name: str) -> StructureLike:
        if not isinstance(self.structure, Mapping):
            return self.structure
        for key, structure in self.structure.items():
            if key is parameter or isinstance(key, str) and _fits(key, name):
                return structure
        return None


def rebound(designation: Designation, new: Mapping[Tensor, Tensor]) -> Designation:
    """The same designation after parameters were replaced, as `fully_shard` replaces them."""
    return replace(
        designation,
        parameter=new.get(designation.parameter, designation.parameter),
        companions=[new.get(other, other) for other in designation.companions],
    )


def _fits(pattern: str, name: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


def _named(params: Parameters) -> list[tuple[str | None, Tensor]]:
    if isinstance(params, Tensor):
        return [(None, params)]
    items = params.items() if isinstance(params, Mapping) else params
    named = [item if isinstance(item, tuple) else (None, item) for item in items]
    for _, parameter in named:
        if not isinstance(parameter, Tensor):
            raise TypeError(f"params must hold tensors, got {type(parameter).__name__}")
    return named  # type: ignore[return-value]


def _default_name(index: int, position: int, group: dict[str, Any]) -> str:
    if "param_names" in group:
        return group["param_names"][position]
    return f"parameter {position} of group {index}"


def _checked_bounds(bounds: Sequence[Any], parameter: Tensor, name: str) -> tuple[Any, Any]:
    if len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper)")
    for bound, sign in zip(bounds, (-1, 1), strict=True):
        inside = bound is None or sign * bound >= 0
        if not (inside.all() if isinstance(inside, Tensor) else inside):
            raise ValueError(f"the bounds of {name} must include 0, or no weight could be zero")
        if isinstance(bound, Tensor):
            try:
                bound.expand(parameter.shape)
            except RuntimeError:
                raise ValueError(
                    f"a bound of shape {tuple(bound.shape)} does not fit {name}"
                ) from None
    lower, upper = (None if isinstance(b, float) and math.isinf(b) else b for b in bounds)
    return lower, upper
