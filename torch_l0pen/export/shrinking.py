"""`shrink`: cut out the neurons and channels that no longer affect a model's output."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_l0pen.export.probing import call, layer_inputs
from torch_l0pen.extras import needs_extra

_Layer = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d


def shrink(model: nn.Module, example_inputs: Any) -> nn.Module:
    """A physically smaller copy of the model, with the same inputs and outputs in eval mode.

    A unit goes if nothing reads it, or if its weights are zero; the constant that it then emits
    moves into the next layer's bias. Channels that a residual sum ties together go only when all
    can. Each cut is checked on the example and on a perturbed copy of it. One that changes the
    output, as under a LayerNorm or a hard-coded reshape, is left out with a warning.

    Args:
        example_inputs: a tensor, a tuple of arguments, or a mapping of keyword arguments.
    """
    small = copy.deepcopy(model).eval().requires_grad_()
    probes = [example_inputs, tree_map_only(Tensor, _perturbed, example_inputs)]
    expected = _outputs(small, probes)
    refused: list[str] = []
    # One cut can make another possible, so each is looked for on the latest model.
    while names := [c.name for c in _possible_cuts(small, example_inputs) if c.name not in refused]:
        for name in names:
            trial = copy.deepcopy(small)
            try:
                for cut in _possible_cuts(trial, example_inputs, only=name):
                    cut.apply()
                same = _agree(_outputs(trial, probes), expected)
            except (RuntimeError, IndexError, AssertionError):
                same = False
            if same:
                small = trial
            else:
                refused.append(name)
    if refused:
        layers = ", ".join(refused)
        warnings.warn(f"removing units of {layers} would change the output", stacklevel=2)
    frozen = {name for name, parameter in model.named_parameters() if not parameter.requires_grad}
    for name, parameter in small.named_parameters():
        parameter.requires_grad_(name not in frozen)
    for name, module in model.named_modules():
        small.get_submodule(name).training = module.training
    return small


class _Cut:
    """The removable output channels of one layer, and of all the layers tied to it."""

    def __init__(self, name: str, group: Any, graph: Any, seen: dict[nn.Module, Tensor]) -> None:
        self.name, self.group = name, group
        width = len(group[0].idxs)
        constant, readers = torch.ones(width, dtype=torch.bool), []
        for item in group.items:
            layer = item.dep.target.module
            if not _is_mixing(layer):
                continue
            own, shared = torch.tensor(item.idxs), torch.tensor(item.root_idxs)
            if graph.is_out_channel_pruning_fn(item.dep.handler):
                constant[shared[layer.weight.flatten(1).any(1).cpu()[own]]] = False
            else:
                readers.append((layer, own, shared))
        removable = torch.full((width,), bool(readers))
        self.folds = []
        for layer, own, shared in readers:
            level, foldable = _levels(layer, seen[layer])
            read = layer.weight.transpose(0, 1).flatten(1).any(1).cpu()[own]
            removable[shared[read & ~(constant[shared] & foldable.cpu()[own])]] = False
            self.folds.append((layer, own, shared, level))
        removable[0] &= not removable.all()  # A layer keeps one channel.
        self.removable = removable

    @torch.no_grad()
    def apply(self) -> None:
        for layer, own, shared, level in self.folds:
            gone = own[self.removable[shared]].unique()
            weight = layer.weight[:, gone]
            shift = (weight.flatten(2).sum(2) if weight.ndim > 2 else weight) @ level[gone]
            if layer.bias is not None:
                layer.bias += shift
            elif shift.any():
                layer.bias = nn.Parameter(shift)
        root = self.group[0].dep.target.module
        width = len(root.weight)
        self.group.prune(self.removable.nonzero()[:, 0].tolist())
        if len(root.weight) == width:
            raise RuntimeError(f"Torch-Pruning left {self.name} as it was")


def _possible_cuts(model: nn.Module, inputs: Any, only: str | None = None) -> list[_Cut]:
    with needs_extra("shrink"):
        from torch_pruning import DependencyGraph
    with torch.enable_grad():
        graph = DependencyGraph().build_dependency(model, inputs, forward_fn=call, verbose=False)
    layers = {name: module for name, module in model.named_modules() if _is_mixing(module)}
    seen = layer_inputs(model, inputs, layers.values())
    cuts, covered = [], set()
    for name, layer in layers.items():
        if only not in (None, name) or layer in covered or layer not in graph.module2node:
            continue
        prune = graph.get_pruner_of_module(layer).prune_out_channels
        group = graph.get_pruning_group(layer, prune, list(range(len(layer.weight))))
        for item in group.items:
            tied = graph.is_out_channel_pruning_fn(item.dep.handler)
            if tied and len(item.idxs) == len(layer.weight):
                covered.add(item.dep.target.module)
        cuts.append(_Cut(name, group, graph, seen))
    return [cut for cut in cuts if cut.removable.any()]


def _is_mixing(module: nn.Module) -> bool:
    """A layer whose every output reads every input."""
    return isinstance(module, _Layer) and getattr(module, "groups", 1) == 1


def _levels(layer: Any, received: Tensor) -> tuple[Tensor, Tensor]:
    """Each input channel's value, and whether a bias could stand in for it."""
    linear = isinstance(layer, nn.Linear)
    channels = received.movedim(-1 if linear else 1 - layer.weight.ndim, 0)
    low, high = channels.reshape(len(channels), -1).aminmax(dim=1)
    flat = high - low <= 1e-6 * high.abs()
    padded = not linear and layer.padding_mode == "zeros" and layer.padding != "valid"
    return high, flat & (high == 0) if padded and any(layer.padding) else flat


def _perturbed(tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor
    noise = torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0))
    return tensor + noise.to(tensor)


@torch.no_grad()
def _outputs(model: nn.Module, probes: list[Any]) -> list[Tensor]:
    leaves = tree_leaves([call(model, probe) for probe in probes])
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


def _agree(outputs: list[Tensor], expected: list[Tensor]) -> bool:
    def close(new: Tensor, old: Tensor) -> bool:
        share = 200 * torch.finfo(old.dtype).eps if old.is_floating_point() else 0
        limit = min(share, 0.02) * float(old.nan_to_num(0, 0, 0).abs().max())
        return new.shape == old.shape and torch.allclose(new, old, 0, limit, equal_nan=True)

    return all(map(close, outputs, expected))
