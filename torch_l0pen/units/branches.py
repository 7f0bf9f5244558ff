"""Residual branches that can go whole: an attention, an MLP or a bottleneck.

A branch ends in the one layer that reads a family. Without that layer's weights the branch gives a
constant, and its modules can be skipped. Which modules those are is found by trying: a module is
skipped if the code around it then gives the same result.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_l0pen.model.calls import Call, above, tensors_in
from torch_l0pen.model.copying import sharing_copy, swapped
from torch_l0pen.model.watching import watching
from torch_l0pen.units import configs, pretrained
from torch_l0pen.units.graph import Family, Units
from torch_l0pen.units.portable import Skipped, skip_
from torch_l0pen.utils.store import Store, Stored
from torch_l0pen.utils.tensors import are_close

Form = dict[str, Any]
#: Results count as the same if they differ by no more than this share of the largest.
_ROUNDING = 1e-5


class Branch(NamedTuple):
    """A residual branch that can be removed."""

    #: The path of the branch's last layer; and by path, the arguments of each `Skipped` module that
    #: replaces a part of the branch.
    reader: str
    stubs: dict[str, Form]


class Seen(NamedTuple):
    """One call of a module."""

    #: The call with `Stored` in place of its tensors, or None if it was not to be kept.
    stored: Call | None
    #: Its first tensor argument, on the meta device and so without values.
    input: Tensor | None
    #: If the module returned a tuple, the `rest` with which a `Skipped` returns the same.
    rest: list[Any] | None = None
    #: The shape of its first output.
    shape: torch.Size | None = None

    def call(self) -> Call:
        assert self.stored is not None
        return tree_map_only(Stored, Stored.load, self.stored)


def first_tensor(call: Call) -> Tensor | None:
    values = *call.args, *call.kwargs.values()
    return next((value for value in values if isinstance(value, Tensor)), None)


def watched(model: nn.Module, calls: Iterable[Call], kept: Collection[str]) -> dict[str, Seen]:
    """Run the calls, and return the modules that ran once, in the order in which they ended.

    The modules at the paths `kept` have their arguments stored.
    """
    started: dict[str, list[Seen]] = {}
    seen: dict[str, Seen] = {}
    stored = partial(Stored, store=Store())

    def start(path: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        x = first_tensor(call := Call(path, args, kwargs))
        like = None if x is None else torch.empty(x.shape, dtype=x.dtype, device="meta")
        started.setdefault(path, []).append(
            Seen(call.mapped(stored) if path in kept else None, like)
        )

    def end(path: str, module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        first, rest = (output[0], output[1:]) if isinstance(output, tuple) else (output, None)
        keys = {id(v): k for k, v in [*enumerate(args), *kwargs.items()] if v is not None}
        handed = None if rest is None else [keys.get(id(value)) for value in rest]
        seen[path] = started[path][0]._replace(rest=handed, shape=getattr(first, "shape", None))

    with watching(model, enter=start, leave=end), torch.no_grad():
        for call in calls:
            call.mapped(Tensor.clone).run(model)
    return {path: found for path, found in seen.items() if len(started[path]) == 1}


def find_branches(
    units: Units, families: Iterable[Family], *, approximate: bool = False
) -> dict[Family, Branch]:
    """The removable branch of each family that has one.

    If `approximate`, a branch whose constant no module can give may go without that constant, along
    with its whole layer, as in a ConvNeXt.
    """
    readers = {family: path for family in families if (path := _sole_reader(units, family))}
    if not readers:
        return {}
    model = sharing_copy(units.model).eval()
    with torch.no_grad(), torch.random.fork_rng([]):
        scopes = {scope for path in readers.values() for scope in above(path)}
        seen = watched(model, units.calls, scopes)
        trials = {family: _Trial(model, seen, path) for family, path in readers.items()}
        found = {family: trial.branch(family) for family, trial in trials.items()}
        found |= {f: trials[f].whole_layer() for f in found if approximate and not found[f]}
    allowed = {
        family: branch
        for family, branch in found.items()
        if branch and pretrained.cache_allows_skipping(model, branch.stubs)
    }
    needed = pretrained.needed_by_cache(model, [branch.stubs for branch in allowed.values()])
    return {family: branch for family, branch in allowed.items() if branch.stubs is not needed}


def _sole_reader(units: Units, family: Family) -> str | None:
    if len(family.readers) != 1:
        return None
    [(name, dimension)] = family.readers
    read = units.of(units.record.leaves[name][dimension])
    is_whole = set(read) == set(family.units)
    return name.removesuffix(".weight") if is_whole and name.endswith(".weight") else None


def _ancestors(path: str) -> list[str]:
    """The paths from the module itself up to the model."""
    return [path, *reversed(above(path))]


class _Trial:
    """Finds, by trying, which modules can be skipped along with the layer `reader`."""

    def __init__(self, model: nn.Module, seen: Mapping[str, Seen], reader: str) -> None:
        self._model, self._seen, self._reader = model, seen, reader

    def branch(self, family: Family) -> Branch | None:
        reader: Any = self._model.get_submodule(self._reader)
        # torch's attention uses the weights of its last layer without calling it.
        ran = next((path for path in _ancestors(self._reader)[:2] if path in self._seen), None)
        shape = None if ran is None else self._seen[ran].shape
        if shape is None or "bias" not in reader._parameters:
            return None
        kept, dimensions = dict(reader._parameters), reader.weight.ndim - 2
        self._constant = [shape[-1 - dimensions], *[1] * dimensions]
        self._bias = torch.randn(self._constant[0], device="cpu").to(reader.weight)
        reader._parameters.update(weight=torch.zeros_like(reader.weight), bias=self._bias)
        try:
            inside = os.path.commonprefix([_ancestors(n)[::-1] for n, _ in family.producers])
            around = (path for path in _ancestors(self._reader)[1:] if path in inside)
            scope = next((path for path in around if self._bypasses(path, shape)), None)
            stubs = {} if scope is None else self._stubs(scope)
        finally:
            reader._parameters.update(kept)
        return Branch(self._reader, stubs) if stubs else None

    def whole_layer(self) -> Branch | None:
        """The whole layer around the reader as a branch, or None.

        The layer must return its input unchanged once the reader gives zeros.
        """
        layers, reader = dict(layers_of(self._model)), self._model.get_submodule(self._reader)
        path = next((path for path in _ancestors(self._reader)[1:] if path in layers), "")
        if not path or path not in self._seen:
            return None
        call, own = self._seen[path].call(), reader._parameters
        zeros = {name: None if p is None else torch.zeros_like(p) for name, p in own.items()}
        with swapped(reader, _parameters=zeros):
            x, found = first_tensor(call), outputs_of(self._model, call)
        form = {"constant": None, "rest": self._seen[path].rest}
        return Branch(self._reader, {path: form}) if x is not None and same(found, [x]) else None

    def _bypasses(self, path: str, shape: torch.Size) -> bool:
        """Whether a residual path leads around the silenced reader within this module.

        It does if the module's result still depends on its input.
        """
        x = self._seen[path].input if path in self._seen else None
        if x is None or x.shape != shape or not x.is_floating_point():
            return False
        x = first_tensor(call := self._seen[path].call())
        self._expected = outputs_of(self._model, call)
        moved = call.mapped(lambda t: t + torch.randn_like(t) if id(t) == id(x) else t)
        return bool(self._expected) and not same(outputs_of(self._model, moved), self._expected)

    def _stubs(self, scope: str) -> dict[str, Form]:
        """By path, the stand-ins for the modules that can be skipped within `scope`.

        They are the outermost module that gives the constant, and those before it that only feed
        it.
        """
        stubs: dict[str, Form] = {}
        chain = _ancestors(self._reader)[: _ancestors(self._reader).index(scope)]
        for last in (path for path in reversed(chain) if path in self._seen):
            feeding = self._feeding(last, scope)
            for count in range(len(feeding) + 1):
                trial = {last: {"constant": self._constant, "rest": self._seen[last].rest}}
                trial |= {
                    p: {"constant": None, "rest": self._seen[p].rest} for p in feeding[:count]
                }
                if self._seen[[last, *feeding][count]].input is None:
                    break
                if self._works(trial, scope):
                    stubs = trial
                elif stubs:
                    break
            if stubs:
                break
        return stubs

    def _feeding(self, last: str, scope: str) -> list[str]:
        """The outermost modules within the scope that ended before this one began, latest first."""
        earlier = list(self._seen)[: list(self._seen).index(last)]
        found: list[str] = []
        for path in reversed(earlier):
            holders = set(_ancestors(path))
            if scope in holders and not holders & {last, *found}:
                found.append(path)
        return found

    def _works(self, stubs: Mapping[str, Form], scope: str) -> bool:
        originals = {path: self._model.get_submodule(path) for path in stubs}
        try:
            for path, form in stubs.items():
                skip_(self._model, path, form, self._bias)
            return same(outputs_of(self._model, self._seen[scope].call()), self._expected)
        finally:
            for path, module in originals.items():
                self._model.set_submodule(path, module)


def outputs_of(model: nn.Module, call: Call) -> list[Tensor]:
    """The float tensors of the first output, or [] if the call fails."""
    try:
        output = call.mapped(Tensor.clone).run(model)
    except Exception:  # The model's code may object in any way.
        return []
    parts = output if isinstance(output, tuple) else [output]
    return [t for t in tensors_in(parts[:1]) if t.is_floating_point()]


def same(found: Collection[Tensor], expected: Collection[Tensor]) -> bool:
    return are_close(found, expected, _ROUNDING)


def remove_(model: nn.Module, branches: Iterable[Branch]) -> None:
    """Replace these branches with `Skipped` modules, which keep the last layer's bias."""
    loses_attention = False
    for reader, stubs in branches:
        loses_attention |= pretrained.has_cached_attention(model, stubs)
        bias: Any = model.get_submodule(reader).bias
        for path, form in stubs.items():
            if constant := form["constant"]:
                form = form | {"constant": [] if bias is None else [len(bias), *constant[1:]]}
            skip_(model, path, form, bias)
            if form["constant"]:
                model.get_submodule(path).requires_grad_(bias.requires_grad)
    if loses_attention:
        pretrained.renumber_attention_(model)


def layers_of(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Yields the path and module of each member of a `ModuleList` or `Sequential`."""
    for path, holder in model.named_modules():
        if isinstance(holder, nn.ModuleList | nn.Sequential):
            yield from ((f"{path}.{n}".lstrip("."), layer) for n, layer in holder.named_children())


def emptied_layers(model: nn.Module) -> list[str]:
    """The outermost layers that have had branches, and have no matrix left."""
    found: list[str] = []
    for path, layer in layers_of(model):
        had_branches = any(isinstance(m, Skipped) for m in list(layer.modules())[1:])
        if had_branches and _is_empty(layer) and not set(_ancestors(path)) & set(found):
            found.append(path)
    return found


def _is_empty(layer: nn.Module) -> bool:
    return all(parameter.ndim < 2 for parameter in layer.parameters())


def whole_layers(model: nn.Module, branches: Mapping[int, Branch]) -> list[list[int]]:
    """For each outermost layer that these branches fill, the keys of the branches within it.

    A layer is left out if no config could describe the model without it.
    """
    emptied = sharing_copy(model)
    for branch in branches.values():
        for path, form in branch.stubs.items():
            skip_(emptied, path, form)
    first_removable = cache(partial(configs.first_removable, model))
    found: dict[str, list[int]] = {}
    for path, layer in layers_of(emptied):
        keys = [key for key, branch in branches.items() if path in _ancestors(branch.reader)]
        is_part = isinstance(layer, Skipped) and layer.form["constant"] is not None
        if keys and _is_empty(layer) and not is_part and not found.keys() & _ancestors(path):
            holder, _, name = path.rpartition(".")
            if name in list(model.get_submodule(holder)._modules)[first_removable(holder) :]:
                found[path] = keys
    return list(found.values())
