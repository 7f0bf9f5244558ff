"""`shrink`: cut out the neurons, channels and heads that no longer affect a model's output."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.counting.shards import is_distributed
from torch_l0pen.export.probing import Witness
from torch_l0pen.units import pretrained
from torch_l0pen.units.attention import NarrowAttention
from torch_l0pen.units.calls import Call, unwrapped
from torch_l0pen.units.graph import (
    FIXED_BY_CODE,
    ONE_UNIT,
    Family,
    Units,
    explain,
    layer_of,
    passing,
)
from torch_l0pen.units.tracing import OUTPUTS, named_tensors

Model = TypeVar("Model", bound=nn.Module)


def shrink(model: Model, example_inputs: Any) -> Model:
    """A physically smaller copy of the model, with the same inputs and outputs in eval mode.

    A unit is a neuron, a channel or a head, with all that is tied to it. It goes if nothing reads
    it, or if its weights are zero; the constant that it then emits moves into the next layer's
    bias. A warning names the layers whose zeros have to stay, and says why.

    Args:
        example_inputs: a tensor, a tuple of arguments, or a mapping of keyword arguments. Call the
            model as you will later, since only the code that runs is looked at.
    """
    small, stuck = shrunk_and_stuck(model, example_inputs)
    if stuck:
        names = ", ".join(map(layer_of, list(stuck)[:3])) + " and more" * (len(stuck) > 3)
        warnings.warn(
            f"removing units of {names} would change the output, so their zeros stay. "
            + explain(stuck),
            stacklevel=2,
        )
    return small


@torch.inference_mode(False)
@torch.no_grad()
def shrunk_and_stuck(model: Any, example: Any) -> tuple[Any, dict[str, str]]:
    """The small model, and the reason for each weight that has units of zeros left."""
    model, call = unwrapped(model), Call.of(example)
    if any(is_distributed(p) or p.is_meta for p in model.parameters()):
        raise ValueError(
            "shrink needs whole weights: load the full state dict into a model that is not sharded"
        )
    small, units = model, Units(model, [call], observe=True)
    witness = Witness(model, call)
    refused: dict[str, str] = {}
    # One cut can leave other units unread.
    while (smaller := _cut_once(units, witness, refused)) is not None:
        small, units = smaller, Units(smaller, [call], observe=True)
    small = _copy(model, {}) if small is model else small
    if pretrained.is_pretrained(model):
        shapes = {name: p.shape for name, p in small.named_parameters()}
        for key, value in (pretrained.changes_to_config(model, shapes) or {}).items():
            setattr(small.config, key, value)
    return small, _stuck(units) | refused


def _cut_once(units: Units, witness: Witness, refused: dict[str, str]) -> nn.Module | None:
    """Cut all that can go now. The families whose cut fails its checks join `refused`."""
    gone, levels = _removable(units)
    best = None

    def works(families: Sequence[Family]) -> bool:
        nonlocal best
        numbers = np.concatenate([gone[family] for family in families])
        trial = _cut(units, numbers, levels) if units.runs_alike(numbers) else None
        same = trial is not None and witness.agrees(trial)
        best = trial if same else best
        return same

    tried = [family for family in gone if family.producers[0][0] not in refused]
    good = passing(tried, works)
    refused |= {family.producers[0][0]: FIXED_BY_CODE for family in tried if family not in good}
    return best


def _filled(weight: Tensor, dimension: int) -> np.ndarray:
    return weight.movedim(dimension, 0).reshape(weight.shape[dimension], -1).any(1).cpu().numpy()


def _removable(units: Units) -> tuple[dict[Family, np.ndarray], dict[Any, tuple[str, Tensor]]]:
    """The units that can go; and for each weight that reads a constant, its module and these."""
    record, tensors = units.record, named_tensors(units.model)
    constant = np.ones(units.count + 1, bool)
    for name, dimension in record.producers:
        constant[units.of(record.leaves[name][dimension])[_filled(tensors[name], dimension)]] = (
            False
        )
    for labels in record.varying or ():
        constant[units.of(labels)] = False
    needed = np.zeros(units.count + 1, bool)
    levels: dict[Any, tuple[str, Tensor]] = {}
    for (name, dimension), module, foldable, level in record.readings:
        own = units.of(record.leaves[name][dimension])
        harmless = np.zeros(len(own), bool)
        if level is not None:
            first = levels.setdefault((name, dimension), (module, level))
            agrees = (level == first[1]) & ((level == 0) | (foldable and module == first[0]))
            harmless = constant[own] & agrees.cpu().numpy()
        needed[own[_filled(tensors[name], dimension) & ~harmless]] = True
    gone = {}
    for family in units.families:
        unneeded = family.units[~needed[family.units]][: len(family.units) - 1]  # One stays.
        if len(unneeded):
            gone[family] = unneeded
    return gone, levels


def _cut(units: Units, gone: np.ndarray, levels: dict[Any, tuple[str, Tensor]]) -> nn.Module:
    tensors = named_tensors(units.model)
    values = dict(tensors)
    shifts: dict[str, Tensor] = {}
    for (name, dimension), (module, level) in levels.items():
        lost = torch.from_numpy(~units.kept(gone, units.record.leaves[name][dimension]))
        weight = tensors[name].movedim(dimension, 1)[:, lost]
        shift = (weight.flatten(2).sum(2) if weight.ndim > 2 else weight) @ level[lost].to(weight)
        if shift.any():
            rows = units.record.leaves[name][1 - dimension]
            shifts[module] = (
                shift if rows is None else shift[torch.from_numpy(units.kept(gone, rows))]
            )
    for (name, dimension), own in units.slices():
        if not (kept := ~np.isin(own, gone)).all():
            index = torch.from_numpy(np.flatnonzero(kept)).to(values[name].device)
            values[name] = values[name].index_select(dimension, index)
    cut = {old: values[name] for name, old in tensors.items() if values[name] is not old}
    small = _copy(units.model, cut)
    for path, shift in shifts.items():
        layer: Any = small.get_submodule(path)
        like = layer.weight if layer.bias is None else layer.bias
        layer.bias = nn.Parameter(shift if layer.bias is None else shift + like, like.requires_grad)
    for (path, name), size in units.narrowed(gone)[1].items():
        setattr(small.get_submodule(path), name, size)
    NarrowAttention.adopt_narrowed_(small)
    return small


def _copy(model: nn.Module, replaced: dict[Tensor, Tensor]) -> nn.Module:
    memo: dict[int, Any] = {}
    for old, new in replaced.items():
        if old.ndim == 4 and not old.is_contiguous():
            new = new.contiguous(memory_format=torch.channels_last)
        is_parameter = isinstance(old, nn.Parameter)
        memo[id(old)] = nn.Parameter(new, old.requires_grad) if is_parameter else new
    for module in model.modules():  # What the last forward pass left cannot be deep-copied.
        left = [v for v in vars(module).values() if isinstance(v, Tensor) and not v.is_leaf]
        memo |= {id(tensor): tensor.detach().clone() for tensor in left}
    return copy.deepcopy(model, memo)


def _stuck(units: Units) -> dict[str, str]:
    """The spared weights that have outputs of zeros, or outputs that a weight does not read."""
    record, tensors = units.record, named_tensors(units.model)
    roots = record.labels.roots()
    read, unread = np.zeros((2, len(roots)), bool)
    for (name, dimension), *_ in record.readings:
        own, filled = roots[record.leaves[name][dimension]], _filled(tensors[name], dimension)
        read[own[filled]], unread[own[~filled]] = True, True
    outputs, found = dict(record.producers.keys()), {}
    for name, reason in units.spared().items():
        dimension = outputs.get(name, 0)
        filled, axis = _filled(tensors[name], dimension), record.leaves[name][dimension]
        if axis is None or reason in (OUTPUTS, ONE_UNIT):
            continue
        if not filled.all() or (unread & ~read)[roots[axis]].any():
            found[name] = reason
    return found
