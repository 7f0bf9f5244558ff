"""Finding, in a model, the weights to make sparse and the parameters that go with them."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase

from torch import Tensor, fx, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd
from torch.nn.utils.parametrize import ParametrizationList

#: A name pattern such as "encoder.*.weight", a module's class name, or a module class.
Selector = str | type[nn.Module]

_LAYERS = (nn.Linear, nn.Bilinear, _ConvNd, nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_NORMS = (_NormBase, nn.GroupNorm, nn.LayerNorm, nn.RMSNorm)
#: Added to names by torch.compile, activation checkpointing and Fabric.
_WRAPPERS = ("_orig_mod.", "_checkpoint_wrapped_module.", "_forward_module.")
#: The parametrizations that only rescale, each with the parameter whose zeros are the weight's.
_KEEP_ZEROS = (("_WeightNorm", "original1"), ("_SpectralNorm", "original"))


def select_parameters(
    model: nn.Module,
    include: Selector | Iterable[Selector] | None = None,
    exclude: Selector | Iterable[Selector] | None = None,
) -> dict[str, Tensor]:
    """The weights to make sparse, by name. A tied weight appears once.

    By default these are the weights of linear, convolution, attention, recurrent and expert
    layers, without any that is tied to an embedding.

    Args:
        include: replaces the default. A selector is a pattern for a parameter's or a module's
            name ("fc1.weight", "encoder.*"), a module class, or its name ("Linear"). It selects
            parameters of two or more dimensions; others only by a pattern that ends in their
            own name ("*.bias").
        exclude: selectors to leave out.
    """
    owned = owned_parameters(model)

    def matching(selectors: Selector | Iterable[Selector]) -> set[Tensor]:
        found: set[Tensor] = set()
        for selector in [selectors] if isinstance(selectors, str | type) else selectors:
            hits = {p for name, module, p in owned if _matches(selector, name, module, p)}
            if not hits and isinstance(selector, str) and not hasattr(nn, selector):
                names = ", ".join(name for name, _, p in owned if p.ndim >= 2)
                raise ValueError(f"{selector!r} matches no weight; the model has: {names[:300]}")
            found |= hits
        return found

    if include is None:
        chosen = {p for name, module, p in owned if _is_layer_weight(name, module, p)}
        chosen -= matching(EMBEDDINGS)
    else:
        chosen = matching(include)
    chosen -= matching(exclude or ())
    return {plain_name(name): p for name, p in model.named_parameters() if p in chosen}


def owned_parameters(model: nn.Module) -> list[tuple[str, nn.Module, Tensor]]:
    """Each name of each parameter, with its layer. That of a parametrization's is the layer too."""
    found = []
    for path, module in model.named_modules(remove_duplicate=False):
        inside = isinstance(module, ParametrizationList)
        layer = model.get_submodule(".".join(path.split(".")[:-2])) if inside else module
        for leaf, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            found.append((plain_name(f"{path}.{leaf}".lstrip(".")), layer, parameter))
    return found


def parametrization(module: nn.Module) -> str | None:
    """The class names of the parametrizations, if the module is a list of them."""
    is_list = isinstance(module, ParametrizationList)
    return ",".join(type(own).__name__ for own in module.children()) if is_list else None


def holds_experts(name: str, module: nn.Module) -> bool:
    return "expert" in f"{name} {type(module).__name__}".lower() and not isinstance(module, _LAYERS)


def is_transposed(module: nn.Module) -> bool:
    """Whether it stores its inputs first."""
    flags = (getattr(module, flag, None) is True for flag in ("transposed", "is_transposed"))
    return any(flags) or type(module).__name__ in ("Conv1D", "Llama4TextExperts")


def plain_name(name: str) -> str:
    for wrapper in _WRAPPERS:
        name = name.replace(wrapper, "")
    return name


def _is_layer_weight(name: str, module: nn.Module, parameter: Tensor) -> bool:
    # Conv1D is the linear layer of Hugging Face's GPT-2.
    is_layer = isinstance(module, _LAYERS) or type(module).__name__ == "Conv1D"
    *path, leaf = name.split(".")
    if is_layer and path[-2:-1] == ["parametrizations"]:
        own = module.get_submodule(".".join(path[-2:]))
        return parameter.ndim >= 2 and (parametrization(own), leaf) in _KEEP_ZEROS
    if parameter.ndim == 3 and holds_experts(name, module):
        return "bias" not in leaf
    return is_layer and parameter.ndim >= 2 and "weight" in leaf and leaf != "weight_g"


def _matches(selector: Selector, name: str, module: nn.Module, parameter: Tensor) -> bool:
    if parameter.ndim < 2:
        leaf = name.rpartition(".")[2]
        named = isinstance(selector, str) and fnmatchcase(name, selector)
        return named and (selector == name or leaf != "weight" and str(selector).endswith(leaf))
    if isinstance(selector, type):
        return isinstance(module, selector)
    return (
        fnmatchcase(name, selector)
        or fnmatchcase(name, f"{selector}.*")
        or any(selector == kind.__name__ for kind in type(module).__mro__)
    )


def row_companions(model: nn.Module) -> dict[Tensor, list[Tensor]]:
    """For each weight: its bias, and the scale and shift of a norm that its output goes to."""
    found: dict[Tensor, list[Tensor]] = {}
    for module in model.modules():
        own = dict(module.named_parameters(recurse=False))
        for name, weight in own.items():
            bias = own.get(name.replace("weight", "bias"))
            if bias is not None and _is_row_vector(bias, weight, module):
                found[weight] = [bias]
    for module in model.modules():
        for layer, norm in _norms_after_layers(module):
            if (stored := layer._parameters.get("weight")) is not None:
                vectors = [p for p in norm.parameters() if _is_row_vector(p, stored, layer)]
                found[stored] = list(dict.fromkeys(found.get(stored, []) + vectors))
    return found


def guess_row_companions(parameters: Sequence[Tensor]) -> dict[Tensor, list[Tensor]]:
    """`row_companions` from the order of parameters alone, where that order is unambiguous.

    It is when a vector of the right length follows every weight. A convolution then takes all
    such vectors, and a linear layer the first, since a later one may be an unrelated norm.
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


def batch_norm_widths(model: nn.Module) -> set[int]:
    """Those of the norms that work channel by channel, instance norms included."""
    return {module.num_features for module in model.modules() if isinstance(module, _NormBase)}


def _is_row_vector(vector: Tensor, weight: Tensor, layer: nn.Module | None = None) -> bool:
    axis = layer is not None and is_transposed(layer)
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
