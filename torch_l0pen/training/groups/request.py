"""From the wrapper's arguments to a checked list of `Designation`s."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch import Tensor, nn

from torch_l0pen.model.designation import Designation
from torch_l0pen.model.roles import Role, guessed_roles, roles, warn_of_what_stays_dense
from torch_l0pen.model.selection import select_parameters
from torch_l0pen.model.structures import ROWS, Heads, StructureLike, as_structure, fits
from torch_l0pen.options import Options
from torch_l0pen.utils.checks import check_count, check_fraction
from torch_l0pen.utils.shards import Shards, local

Parameters: TypeAlias = Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Mapping[str, Tensor]
#: The keys that a user may give a parameter group, and those that a run leaves in it.
_GROUP_KEYS = "l0_sparsity", "l0_nonzeros", "l0_structure", "l0_bounds"
_RUN_KEYS = re.compile(
    "l0_(step|alpha|eta|fixed|ramp|measured|settled|lr|gap|closed|version|target|layout|units"
    "|carried)"
)


class Request:
    """Which parameters to designate and how. It applies to groups that are added later, too."""

    _named: set[Tensor] | None = None

    def __init__(
        self,
        groups: Sequence[dict[str, Any]],
        params: Parameters | None,
        model: nn.Module | None,
        options: Options,
    ) -> None:
        target = options.target
        target.check_model(model)
        if note := options.note_on_unused():
            warnings.warn(note, stacklevel=3)
        self._structure, self._bounds = options.asked_structure, options.asked_bounds
        self._companions = {p: list(others) for p, others in (options.companions or {}).items()}
        structured = self._structure is not None or any("l0_structure" in g for g in groups)
        self._roles = {} if model is None else roles(model, with_rows=structured)
        self._names = {parameter: role.name for parameter, role in self._roles.items()}
        self._guesses_rows = not structured

        trained = {p for group in groups for p in group["params"]}
        default = None if model is None else set(select_parameters(model).values())
        #: None, without `params` or a model: every parameter of two or more dimensions.
        self.chosen = default if params is None else self._read(params, trained)
        #: Whether the choice is the default, which passes over what N:M cannot divide.
        self.by_default = self.chosen == default
        self._wanted = self.chosen
        #: The parameters that the user named, and so expects zeros in.
        self._named = self.chosen if target.promises_zeros and params is not None else None
        if model is not None and self.chosen is not None and default is not None:
            self._wanted = target.designated(self.chosen, default)
            if self.by_default and target.promises_zeros:
                warn_of_what_stays_dense(model, default, trained)
        for key in self._structure if isinstance(self._structure, Mapping) else ():
            if isinstance(key, str) and not any(_matches(key, n) for n in self._names.values()):
                raise ValueError(f"structure: {key!r} matches no parameter's name; pass model=")

    def _read(self, params: Parameters, trained: set[Tensor]) -> set[Tensor]:
        """Check the given parameters, note their names, and return them as a set.

        A model's frozen parameters need not be in the optimizer, since they may join it later.
        """
        named = named_parameters(params)
        self._names |= {parameter: name for name, parameter in named if name}
        for position, (_, parameter) in enumerate(named):
            if parameter not in trained and (parameter.requires_grad or not self._roles):
                raise ValueError(
                    f"{self._names.get(parameter, f'params[{position}]')}, of shape "
                    f"{tuple(parameter.shape)}, is not one of the optimizer's parameters"
                )
        return {parameter for _, parameter in named}

    def designate(self, index: int, group: dict[str, Any]) -> list[Designation]:
        """The designations within one parameter group. Its `l0_` keys override the request."""
        _check_keys(index, group)
        sparsity, nonzeros = group.get("l0_sparsity"), group.get("l0_nonzeros")
        check_fraction(l0_sparsity=sparsity)
        check_count(0, l0_nonzeros=nonzeros)
        if sparsity is not None and nonzeros is not None:
            raise ValueError(f"parameter group {index} has both l0_sparsity and l0_nonzeros")
        found = []
        for weight, role in self._roles_in(index, group).items():
            if not self._wants(weight, role):
                continue
            asked = group.get("l0_structure", self._structure_of(weight, role.name))
            if asked == "heads" and any(other.heads for other in self._roles.values()):
                if not role.heads:
                    continue
                asked = Heads(role.heads)
            designation = Designation(
                parameter=weight,
                role=role,
                structure=as_structure(asked),
                companions=self._companions_of(weight, role, asked),
                bounds=_checked_bounds(group.get("l0_bounds", self._bounds), weight, role.name),
                param_group=index,
                sparsity=sparsity,
                nonzeros=nonzeros,
            )
            found.append(designation.rebound({}))
        self._check_shapes(found)
        if not found and (keys := [key for key in _GROUP_KEYS if key in group]):
            warnings.warn(
                f"{keys[0]} cannot take effect: no weight of parameter group {index} is designated",
                stacklevel=2,
            )
        return found

    def tell_of_unused_keys(self, designations: Sequence[Designation]) -> None:
        """Warn of keys of `structure` and `companions` that apply to no designated weight."""
        structure = self._structure if isinstance(self._structure, Mapping) else {}
        unused = {
            "structure": [k for k in structure if not any(_is_for(k, d) for d in designations)],
            "companions": set(self._companions) - {d.parameter for d in designations if d.tiled},
        }
        for argument, keys in unused.items():
            for key in keys:
                name = key if isinstance(key, str) else self._names.get(key, "a parameter")
                kind = "designated" if argument == "structure" else "designated in groups"
                warnings.warn(f"{argument} names {name}, which is not {kind}", stacklevel=2)

    def tell_of_the_frozen(self, designations: Sequence[Designation]) -> None:
        """Warn of weights that the user named, but that never joined the run."""
        absent = (self._named or set()) - {designation.parameter for designation in designations}
        if names := sorted(self._names.get(p, "a weight") for p in absent if not p.requires_grad):
            more = f", as do {len(names) - 1} more" if names[1:] else ""
            warnings.warn(f"{names[0]} is selected, but frozen. It stays dense{more}", stacklevel=2)

    def _roles_in(self, index: int, group: dict[str, Any]) -> dict[Tensor, Role]:
        pairs = zip(group["params"], _default_names(index, group), strict=True)
        names = [self._names.get(parameter, name) for parameter, name in pairs]
        found = {}
        for weight, guess in guessed_roles(group["params"], names).items():
            role = self._roles.get(weight, guess)
            whole_rows = local(weight).shape[1:] == weight.shape[1:]
            found[weight] = role._replace(
                name=guess.name,
                normalised=role.normalised and whole_rows,
                row_companions=(guess if self._guesses_rows else role).row_companions,
            )
        return found

    def _wants(self, weight: Tensor, role: Role) -> bool:
        wanted = weight.ndim >= 2 if self._wanted is None else weight in self._wanted
        if not wanted or weight.is_floating_point():
            return wanted
        if self.by_default and not weight.requires_grad:
            return False
        raise ValueError(
            f"{role.name} has dtype {weight.dtype}; only real weights can be designated"
        )

    def _structure_of(self, parameter: Tensor, name: str) -> StructureLike:
        if not isinstance(self._structure, Mapping):
            return self._structure
        for key, structure in self._structure.items():
            if key is parameter or isinstance(key, str) and _matches(key, name):
                return structure
        return None

    def _companions_of(self, weight: Tensor, role: Role, asked: StructureLike) -> list[Tensor]:
        structure, found = as_structure(asked), list[Tensor]()
        if structure == ROWS:
            found += role.row_companions
        elif role.heads and structure == Heads(role.heads):
            found += role.head_companions
        return self._companions.get(weight, [other for other in found if other.requires_grad])

    def _check_shapes(self, designations: Sequence[Designation]) -> None:
        misfits = []
        for designation in designations:
            weight, name, pattern = designation.parameter, designation.name, designation.pattern
            if not fits(designation.structure, weight.shape, designation.axes):
                shape = tuple(weight.shape)
                misfit = f"{name} has shape {shape}, which {designation.structure} does not divide"
                if weight.requires_grad and not (pattern and self.by_default):
                    raise ValueError(misfit)
                if weight.requires_grad:
                    misfits.append(misfit)
            elif pattern and not _shards_keep_patterns(weight, designation.axes[1], pattern.m):
                raise ValueError(f"the shards of {name} divide its blocks of {pattern.m} inputs")
        if misfits and all(designation.waiting for designation in designations):
            raise ValueError(misfits[0])
        if misfits:
            more = f", as do {len(misfits) - 1} more" if misfits[1:] else ""
            warnings.warn(f"{misfits[0]}. It stays dense{more}", stacklevel=2)


def _check_keys(index: int, group: dict[str, Any]) -> None:
    """Refuse an unknown `l0_` key. Those that a run or a checkpoint leaves are allowed."""
    for key in group:
        if key.startswith("l0_") and key not in _GROUP_KEYS and not _RUN_KEYS.fullmatch(key):
            raise ValueError(
                f"parameter group {index} has the key {key}, but a group can only set "
                f"{', '.join(_GROUP_KEYS)}. All else, ρ included, is one setting for the optimizer"
            )


def _is_for(key: Tensor | str, designation: Designation) -> bool:
    return _matches(key, designation.name) if isinstance(key, str) else key is designation.parameter


def _shards_keep_patterns(weight: Any, axis: int, size: int) -> bool:
    shards = Shards.of(weight)
    across = [shards.mesh.size(d) for d in shards.dimensions if weight.placements[d].is_shard(axis)]
    return weight.shape[axis] % (size * math.prod(across)) == 0


def _matches(pattern: str, name: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


def named_parameters(params: Parameters) -> list[tuple[str | None, Tensor]]:
    """Any form of `params` as pairs of a name, if there is one, and a tensor."""
    if isinstance(params, Tensor):
        return [(None, params)]
    items = params.items() if isinstance(params, Mapping) else params
    named = [item if isinstance(item, tuple) else (None, item) for item in items]
    for _, parameter in named:
        if not isinstance(parameter, Tensor):
            raise TypeError(f"params must hold tensors, got {type(parameter).__name__}")
    return named  # type: ignore[return-value]


def _default_names(index: int, group: dict[str, Any]) -> list[str]:
    positions = range(len(group["params"]))
    return group.get("param_names") or [f"parameter {n} of group {index}" for n in positions]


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
