"""`shrink`: cut out the neurons, channels and heads that no longer affect a model's output."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

from torch_l0pen.export import pretrained_folder
from torch_l0pen.export.probing import OutputCheck
from torch_l0pen.model.calls import Call, unwrapped
from torch_l0pen.model.copying import copy_with
from torch_l0pen.units import branches, depth
from torch_l0pen.units.cutting import Constants, cut
from torch_l0pen.units.graph import (
    FIXED_BY_CODE,
    ONE_UNIT,
    UNUSED,
    Family,
    Units,
    explain,
    layer_of,
    passing,
)
from torch_l0pen.units.record import Place
from torch_l0pen.units.tracing import OUTPUTS, named_tensors
from torch_l0pen.utils.shards import is_distributed
from torch_l0pen.utils.tensors import untracked
from torch_l0pen.utils.text import first_few

Model = TypeVar("Model", bound=nn.Module)


def shrink(model: Model, example_inputs: Any) -> Model:
    """Cut out the units that pruning has zeroed, to give a physically smaller model.

    A unit is a neuron, a channel or a head, with all that is tied to it. It goes if nothing reads
    it, or if its weights are zero; the constant that it then emits moves into the next layer's
    bias. A residual branch goes whole if its last layer has only zeros. Each cut is checked against
    the model's outputs. A warning names the layers whose zeros have to stay, and says why.

    Args:
        model: the pruned model. It is left as it was.
        example_inputs: a tensor, a tuple of arguments, or a mapping of keyword arguments. Call the
            model as you will later, since only the code that runs is looked at.

    Returns:
        A smaller copy of the model, which takes the same inputs and in eval mode gives the same
        outputs, up to rounding. Store it with `save_model` or `save_shrunk`.

    Raises:
        ValueError: if the model fails on the example, or its weights are sharded or not loaded.
    """
    small, spared = shrunk_and_spared(model, example_inputs)
    with untracked():
        depth.delete_skipped_layers_(small, Call.of(example_inputs))
        pretrained_folder.finish_(small)
    if spared:
        names = first_few(list(map(layer_of, spared)))
        warnings.warn(
            f"removing units of {names} would change the output, so their zeros stay. "
            + explain(spared),
            stacklevel=2,
        )
    return small


@untracked()
def shrunk_and_spared(model: Any, example: Any) -> tuple[Any, dict[str, str]]:
    """The small model, with its layers still in their places, and the reason for each weight that
    has units of zeros left."""
    model, call = unwrapped(model), Call.of(example)
    if any(is_distributed(p) or p.is_meta for p in model.parameters()):
        raise ValueError(
            "shrink needs whole weights: load the full state dict into a model that is not sharded"
        )
    small, units = model, Units(model, [call], observe=True)
    check = OutputCheck(model, call)
    if (shallower := _without_branches(units, check)) is not None:
        small, units = shallower, Units(shallower, [call], observe=True)
    failed: dict[str, str] = {}
    # One cut can leave other units unread.
    while (smaller := _cut_once(units, check, failed)) is not None:
        small, units = smaller, Units(smaller, [call], observe=True)
    small = copy_with(model, {}) if small is model else small
    spared = _spared_with_zeros(units) | failed
    tell_of_unused_readers(units, model, small)
    return small, spared


def _without_branches(units: Units, check: OutputCheck) -> nn.Module | None:
    """A copy without the residual branches whose last layer has only zeros."""
    tensors, best = named_tensors(units.model), None
    unread = [f for f in units.families if not any(tensors[name].any() for name, _ in f.readers)]
    found = branches.find_branches(units, unread)

    def works(families: Sequence[Family]) -> bool:
        nonlocal best
        trial = copy_with(units.model, {})
        branches.remove_(trial, [found[family] for family in families])
        try:
            depth.skip_layers_(trial, units.calls, branches.emptied_layers(trial), exact=True)
        except Exception:  # The model's code may ask for what has gone.
            return False
        best = trial if (same := check.agrees(trial)) else best
        return same

    passing(list(found), works)
    return best


def tell_of_unused_readers(units: Units, model: nn.Module, small: nn.Module) -> None:
    """Warn of layers that the example does not run, such as an auxiliary head, if they may read
    units that were cut."""
    old, new = dict(model.named_parameters()), dict(small.named_parameters())
    narrowed = {
        old[name].shape[dimension]
        for name, dimension in (*units.record.producers, *(r.place for r in units.record.readings))
        if name in old and name in new and new[name].shape[dimension] < old[name].shape[dimension]
    }
    unused = (name for name, why in units.spared().items() if why == UNUSED and name in new)
    if names := [layer_of(name) for name in unused if new[name].shape[1] in narrowed]:
        warnings.warn(
            f"the example does not run {first_few(names)} in eval mode, so no input was cut there. "
            "If such a layer reads one that lost units, it will fail: remove it, or build it anew",
            stacklevel=2,
        )


def _cut_once(units: Units, check: OutputCheck, failed: dict[str, str]) -> nn.Module | None:
    """Cut all that can go now. The families whose cut fails its checks join `failed`."""
    gone, constants = _removable(units)
    best = None

    def works(families: Sequence[Family]) -> bool:
        nonlocal best
        numbers = np.concatenate([gone[family] for family in families])
        trial = cut(units, numbers, constants) if units.runs_alike(numbers) else None
        same = trial is not None and check.agrees(trial)
        best = trial if same else best
        return same

    tried = [family for family in gone if family.producers[0][0] not in failed]
    good = passing(tried, works)
    failed |= {family.producers[0][0]: FIXED_BY_CODE for family in tried if family not in good}
    return best


def _filled(weight: Tensor, dimension: int) -> np.ndarray:
    return weight.movedim(dimension, 0).reshape(weight.shape[dimension], -1).any(1).cpu().numpy()


def _removable(units: Units) -> tuple[dict[Family, np.ndarray], dict[Place, Constants]]:
    """The units that can go, and what each weight reads where its inputs are constant."""
    record, tensors = units.record, named_tensors(units.model)
    varies = np.zeros(units.count + 1, bool)
    for name, dimension in record.producers:
        made = units.of(record.leaves[name][dimension])
        varies[made[_filled(tensors[name], dimension)]] = True
    for labels in record.varying or ():
        varies[units.of(labels)] = True
    needed = np.zeros(units.count + 1, bool)
    constants: dict[Place, Constants] = {}
    for (name, dimension), module, foldable, levels in record.readings:
        read = units.of(record.leaves[name][dimension])
        harmless = np.zeros(len(read), bool)
        if levels is not None:
            first = constants.setdefault((name, dimension), Constants(module, levels))
            folds = foldable and module == first.module
            agrees = (levels == first.levels) & ((levels == 0) | folds)
            harmless = ~varies[read] & agrees.cpu().numpy()
        needed[read[_filled(tensors[name], dimension) & ~harmless]] = True
    gone = {}
    for family in units.families:
        unneeded = family.units[~needed[family.units]][: len(family.units) - 1]  # One stays.
        if len(unneeded):
            gone[family] = unneeded
    return gone, constants


def _spared_with_zeros(units: Units) -> dict[str, str]:
    """The spared weights that have outputs of zeros, or outputs that a weight does not read."""
    record, tensors = units.record, named_tensors(units.model)
    roots = record.labels.roots()
    read, unread = np.zeros((2, len(roots)), bool)
    for (name, dimension), *_ in record.readings:
        labels, filled = roots[record.leaves[name][dimension]], _filled(tensors[name], dimension)
        read[labels[filled]], unread[labels[~filled]] = True, True
    outputs, found = dict(record.producers.keys()), {}
    for name, reason in units.spared().items():
        dimension = outputs.get(name, 0)
        filled, axis = _filled(tensors[name], dimension), record.leaves[name][dimension]
        if axis is None or reason in (OUTPUTS, ONE_UNIT):
            continue
        if not filled.all() or (unread & ~read)[roots[axis]].any():
            found[name] = reason
    return found
