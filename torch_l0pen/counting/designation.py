"""From the wrapper's arguments to a checked list of `Designation`s."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch import Tensor, nn

from torch_l0pen import selection
from torch_l0pen.checks import check_count, check_fraction
from torch_l0pen.counting.roles import Role, roles, warn_of_what_stays_dense
from torch_l0pen.counting.shards import Shards, local
from torch_l0pen.options import Options
from torch_l0pen.structures import (
    NM,
    ROWS,
    Heads,
    Structure,
    StructureLike,
    Structures,
    as_structure,
    fits,
)

Parameters: TypeAlias = Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Mapping[str, Tensor]


@dataclass(eq=False)
class Designation:
    """One parameter that is to be sparse, and what the user asked for it."""

    parameter: Tensor
    name: str
    #: The index of its parameter group, whose own budget `sparsity` and `nonzeros` are.
    group: int
    structure: Structure
    companions: list[Tensor]
    bounds: tuple[Any, Any]
    sparsity: float | None
    nonzeros: int | None
    #: Whether a batch norm may divide each of its rows by that row's deviation.
    normalised: bool
    role: Role
    #: Whether it is outside the run, until it is `ready`.
    waiting: bool

    @property
    def ready(self) -> bool:
        return not self.frozen and fits(self.structure, self.parameter.shape, self.axes)

    @property
    def frozen(self) -> bool:
        """A plain tensor is not: its gradient may be set by hand."""
        return isinstance(self.parameter, nn.Parameter) and not self.parameter.requires_grad

    @property
    def axes(self) -> tuple[int, int]:
        return self.role.axes

    @property
    def normed_over(self) -> tuple[int, ...]:
        return self.role.normed_over

    @property
    def norms(self) -> int:
        """How many slices `weight_norm` divides by their norms."""
        lengths = (n for d, n in enumerate(self.parameter.shape) if d not in self.normed_over)
        return math.prod(lengths) if self.normed_over else 0

    @property
    def has_own_budget(self) -> bool:
        return (self.sparsity, self.nonzeros) != (None, None)

    @property
    def pattern(self) -> NM | None:
        return self.structure if isinstance(self.structure, NM) else None

    @property
    def tiled(self) -> bool:
        return self.structure is not None and self.pattern is None

    @property
    def tile(self) -> tuple[int, ...]:
        """The shape of the weights that one x stands for."""
        shape, structure = self.parameter.shape, self.structure
        if structure is None or isinstance(structure, NM):
            return (1,) * len(shape)
        sides = dict(zip(self.axes, structure.tile([shape[a] for a in self.axes]), strict=True))
        return tuple(sides.get(a, n if a > min(sides) else 1) for a, n in enumerate(shape))

    @property
    def grid(self) -> tuple[int, ...]:
        """How many x there are along each dimension."""
        return tuple(map(operator.floordiv, self.parameter.shape, self.tile))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    def project_(self) -> None:
        """Project the parameter on its bounds."""
        weight = local(self.parameter)
        for bound, side in zip(self.bounds, ("min", "max"), strict=True):
            if bound is not None:
                limit = local(bound).to(weight) if isinstance(bound, Tensor) else bound
                weight.clamp_(**{side: limit})

    def rebound(self, new: Mapping[Tensor, Tensor]) -> Designation:
        """The same after parameters were unfrozen, or replaced as `fully_shard` does."""
        companions = [new.get(other, other) for other in self.companions]
        parameter = new.get(self.parameter, self.parameter)
        own = replace(self, parameter=parameter, companions=companions)
        return replace(own, waiting=own.waiting and not own.ready)


@dataclass
class Request:
    """Which parameters to designate and how. It applies to groups that are added later, too.

    `chosen` is None for the default: every parameter of two or more dimensions.
    """

    chosen: set[Tensor] | None
    #: Whether `chosen` is the default, which passes over what N:M cannot divide.
    by_default: bool
    #: With `flops` or `size`: the weights that read the chosen ones' units may be any of these.
    readers: set[Tensor]
    roles: dict[Tensor, Role]
    names: dict[Tensor, str]
    structure: Structures
    companions: dict[Tensor, list[Tensor]]
    row_companions: dict[Tensor, list[Tensor]] | None
    heads: dict[Tensor, tuple[int, list[Tensor]]]
    bounds: tuple[Any, Any]
    #: The widths of the model's batch norms, if there is a model to ask.
    norm_widths: set[int] | None

    @classmethod
    def read(
        cls,
        groups: Sequence[dict[str, Any]],
        params: Parameters | None,
        model: nn.Module | None,
        options: Options,
    ) -> Request:
        structure = options.asked_structure
        named = () if model is None else model.named_parameters()
        names: dict[Tensor, str] = {p: selection.plain_name(name) for name, p in named}
        if model is None and options.cost:
            raise ValueError(f"{options.cost}= needs model=")
        known = {} if model is None else roles(model)
        default = None if model is None else set(selection.select_parameters(model).values())
        chosen, owned = default, {p for group in groups for p in group["params"]}
        if params is not None:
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
        if model is not None and chosen == default and not (options.hold or options.cost):
            warn_of_what_stays_dense(model, chosen or set(), owned)
        if isinstance(structure, Mapping):
            for key in structure:
                if isinstance(key, str) and not any(_fits(key, name) for name in names.values()):
                    raise ValueError(f"structure: {key!r} matches no parameter's name; pass model=")
        structured = structure is not None or any("l0_structure" in group for group in groups)
        return cls(
            chosen,
            chosen == default,
            default if default and options.cost else set(),
            known,
            names,
            structure,
            {weight: list(others) for weight, others in (options.companions or {}).items()},
            selection.row_companions(model) if model is not None and structured else None,
            selection.attention_heads(model) if model is not None else {},
            options.asked_bounds,
            None if model is None else selection.batch_norm_widths(model),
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
        result, misfits = [], list[str]()
        for position, p in enumerate(group["params"]):
            name = self.names.get(p) or _default_name(index, position, group)
            if isinstance(p, nn.parameter.UninitializedParameter):
                raise ValueError(
                    f"{name} is lazy and still uninitialised: run the model once first"
                )
            wanted = p.ndim >= 2 if self.chosen is None else p in self.chosen or p in self.readers
            if not wanted or self.by_default and not (p.requires_grad or p.is_floating_point()):
                continue
            if not p.is_floating_point():
                raise ValueError(f"{name} has dtype {p.dtype}; only real weights can be designated")
            asked, others = group.get("l0_structure", self._structure(p, name)), []
            if asked == "heads" and self.heads:
                if p not in self.heads:
                    continue
                asked = Heads(self.heads[p][0])
            structure, role = as_structure(asked), self.roles.get(p, Role())
            if not fits(structure, p.shape, role.axes):
                misfit = f"{name} has shape {tuple(p.shape)}, which {structure} does not divide"
                if not (isinstance(structure, NM) and self.by_default or not p.requires_grad):
                    raise ValueError(misfit)
                misfits += [misfit] * p.requires_grad
            elif isinstance(structure, NM) and not _shards_keep_blocks(
                p, role.axes[1], structure.m
            ):
                raise ValueError(f"the shards of {name} divide its blocks of {structure.m} inputs")
            if structure == ROWS:
                others = with_rows.get(p, [])
            elif p in self.heads and structure == Heads(self.heads[p][0]):
                others = self.heads[p][1]
            bounds = _checked_bounds(group.get("l0_bounds", self.bounds), p, name)
            others = self.companions.get(p, [other for other in others if other.requires_grad])
            asked_for = structure, others, bounds, sparsity, nonzeros
            found = role.axes[0] == 0 and self._is_normalised(p), role, True
            result.append(Designation(p, name, index, *asked_for, *found).rebound({}))
        if misfits and all(own.waiting for own in result):
            raise ValueError(misfits[0])
        if misfits:
            more = f", as do {len(misfits) - 1} more" * (len(misfits) > 1)
            warnings.warn(f"{misfits[0]}. It stays dense{more}", stacklevel=2)
        return result

    def _is_normalised(self, weight: Tensor) -> bool:
        if weight.ndim < 2 or local(weight).shape[1:] != weight.shape[1:]:
            return False
        if self.norm_widths is None:
            return weight.ndim > 2
        return bool(self.norm_widths) if weight.ndim > 2 else len(weight) in self.norm_widths

    def _structure(self, parameter: Tensor, name: str) -> StructureLike:
        if not isinstance(self.structure, Mapping):
            return self.structure
        for key, structure in self.structure.items():
            if key is parameter or isinstance(key, str) and _fits(key, name):
                return structure
        return None


def _shards_keep_blocks(weight: Any, axis: int, size: int) -> bool:
    shards = Shards.of(weight)
    across = [shards.mesh.size(d) for d in shards.dimensions if weight.placements[d].is_shard(axis)]
    return weight.shape[axis] % (size * math.prod(across)) == 0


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
