"""Finding, in a model, the weights to make sparse."""

from __future__ import annotations

from collections.abc import Iterable
from fnmatch import fnmatchcase

from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd
from torch.nn.utils.parametrize import ParametrizationList

#: A name pattern such as "encoder.*.weight", a module's class name, or a module class.
Selector = str | type[nn.Module]

_LAYERS = (nn.Linear, nn.Bilinear, _ConvNd, nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
#: Added to names by torch.compile, activation checkpointing and Fabric.
_WRAPPERS = ("_orig_mod.", "_checkpoint_wrapped_module.", "_forward_module.")
#: The parametrizations that only rescale, each with the parameter whose zeros are the weight's.
_KEEP_ZEROS = (("_WeightNorm", "original1"), ("_SpectralNorm", "original"))


def select_parameters(
    model: nn.Module,
    include: Selector | Iterable[Selector] | None = None,
    exclude: Selector | Iterable[Selector] | None = None,
) -> dict[str, Tensor]:
    """Select the weights of a model to make sparse.

    By default these are the weights of linear, convolution, attention, recurrent and expert layers,
    without any that is tied to an embedding.

    A selector is a pattern for a parameter's or a module's name ("fc1.weight", "encoder.*"), a
    module class, or its name ("Linear"). It selects parameters of two or more dimensions, and
    others only by a pattern that ends in their own name ("*.bias").

    Args:
        model: the model whose parameters are searched.
        include: one selector or several, which replace the default.
        exclude: one selector or several for the parameters to leave out.

    Returns:
        The selected parameters by name, in the model's order. A tied weight appears once.

    Raises:
        ValueError: if a selector is a string that matches no weight, and is not the name of a class
            in `torch.nn`.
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
    """A triple (name, layer, parameter) for each name of each parameter.

    A parametrization's parameters belong to the layer that it is attached to.
    """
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
    return ",".join(type(part).__name__ for part in module.children()) if is_list else None


def holds_experts(name: str, module: nn.Module) -> bool:
    return "expert" in f"{name} {type(module).__name__}".lower() and not isinstance(module, _LAYERS)


def is_transposed(module: nn.Module) -> bool:
    """Whether the module's weight has its inputs as the first dimension, before its outputs."""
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
        holder = module.get_submodule(".".join(path[-2:]))
        return parameter.ndim >= 2 and (parametrization(holder), leaf) in _KEEP_ZEROS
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
