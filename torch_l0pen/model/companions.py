"""The parameters that go with a weight's rows or heads, such as its bias and the norm after it.

A run needs them when it is built, before the model has seen an input. So they are read from each
module's code with `torch.fx`, and not from a trace as units are.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence

from torch import Tensor, fx, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd

from torch_l0pen.model.selection import is_transposed

_NORMS = (_NormBase, nn.GroupNorm, nn.LayerNorm, nn.RMSNorm)


def row_companions(model: nn.Module) -> dict[Tensor, list[Tensor]]:
    """For each weight: its bias, and the scale and shift of a norm that its output goes to."""
    found: dict[Tensor, list[Tensor]] = {}
    for module in model.modules():
        direct = dict(module.named_parameters(recurse=False))
        for name, weight in direct.items():
            bias = direct.get(name.replace("weight", "bias"))
            if bias is not None and _is_row_vector(bias, weight, module):
                found[weight] = [bias]
    for module in model.modules():
        for layer, norm in _norms_after_layers(module):
            if (stored := layer._parameters.get("weight")) is not None:
                vectors = [p for p in norm.parameters() if _is_row_vector(p, stored, layer)]
                found[stored] = list(dict.fromkeys(found.get(stored, []) + vectors))
    return found


def guess_row_companions(parameters: Sequence[Tensor]) -> dict[Tensor, list[Tensor]]:
    """Guess `row_companions` from the order of parameters alone, or return {} if that is unsafe.

    The order is trusted if a vector of the right length follows every weight. A convolution then
    takes all such vectors, and a linear layer the first, since a later one may be an unrelated
    norm.
    """
    found: dict[Tensor, list[Tensor]] = {}
    for position, weight in enumerate(parameters):
        if weight.ndim >= 2:
            found[weight] = []
            for vector in parameters[position + 1 : position + (4 if weight.ndim > 2 else 2)]:
                if not _is_row_vector(vector, weight):
                    break
                found[weight].append(vector)
    return found if all(found.values()) else {}


def attention_heads(model: nn.Module) -> dict[Tensor, tuple[int, list[Tensor]]]:
    """For each attention output weight: the number of heads, and the input projections."""
    return {
        module.out_proj.weight: (
            module.num_heads,
            [p for name, p in module.named_parameters(recurse=False) if "proj" in name],
        )
        for module in model.modules()
        if isinstance(module, nn.MultiheadAttention)
    }


def _is_row_vector(vector: Tensor, weight: Tensor, layer: nn.Module | None = None) -> bool:
    axis = 1 if layer is not None and is_transposed(layer) else 0
    return weight.ndim >= 2 and vector.shape == (weight.shape[axis],)


class _OneLevel(fx.Tracer):
    """Traces one module's forward without running any of its children."""

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return True


def _norms_after_layers(module: nn.Module) -> Iterator[tuple[nn.Module, nn.Module]]:
    children = list(module.children())
    if not any(isinstance(child, _NORMS) for child in children):
        return
    try:
        calls = [n for n in _OneLevel().trace(copy.copy(module)).nodes if n.op == "call_module"]
        pairs = [
            (module.get_submodule(str(call.target)), module.get_submodule(str(user.target)))
            for call in calls
            for user in call.users
            if len(call.users) == 1 and user.op == "call_module"
        ]
    except Exception:  # A forward that cannot be traced: trust the order of batch norms only.
        pairs = [pair for pair in itertools.pairwise(children) if isinstance(pair[1], _NormBase)]
    for layer, norm in pairs:
        if isinstance(layer, nn.Linear | _ConvNd) and isinstance(norm, _NORMS):
            yield layer, norm
