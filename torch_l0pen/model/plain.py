"""A model without what was added to it for training or for speed: adapters, and compiled parts."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_l0pen.model.calls import unwrapped
from torch_l0pen.model.copying import copy_with
from torch_l0pen.utils.text import first_line


def plain(model: nn.Module) -> nn.Module:
    """The model with adapters merged, and without wrappers or compiled parts.

    It is the model itself if there is nothing to remove within it. Otherwise it is a copy, which
    shares the weights that it can.
    """
    model, adapted = unwrapped(model), _adapted(model)
    if not (adapted or any(map(_is_compiled, model.modules()))):
        return model
    changing = {p for layer in adapted for p in layer.parameters()}
    values: dict[Tensor, Tensor] = {
        p: p.detach().clone() if p in changing else p.detach() for p in model.parameters()
    }
    forwards = {path: _uncompiled(m) for path, m in model.named_modules() if "forward" in vars(m)}
    modules, copy = dict(model.named_modules()), copy_with(model, values)
    for path, forward in forwards.items():
        if getattr(forward, "__self__", None) is modules[path]:
            module = copy.get_submodule(path)
            module.forward = forward.__func__.__get__(module)  # type: ignore[method-assign]
            if forward.__func__ is type(module).forward:
                del module.forward
    copy = _replaced(copy, unwrapped)
    return _merged(copy) if adapted else copy


def _uncompiled(module: nn.Module) -> Any:
    forward: Any = vars(module).get("forward")
    is_compiled = hasattr(forward, "_torchdynamo_orig_callable")
    return inspect.unwrap(forward, stop=inspect.ismethod) if is_compiled else forward


def _is_compiled(module: nn.Module) -> bool:
    return unwrapped(module) is not module or _uncompiled(module) is not vars(module).get("forward")


def _replaced(module: nn.Module, stand_in: Callable[[nn.Module], nn.Module]) -> nn.Module:
    module = stand_in(module)
    for name, child in module._modules.items():
        module._modules[name] = None if child is None else _replaced(child, stand_in)
    return module


def is_peft_wrapper(model: nn.Module) -> bool:
    peft = sys.modules.get("peft")
    return peft is not None and isinstance(model, peft.PeftModel | peft.PeftMixedModel)


def has_adapter(model: nn.Module) -> bool:
    return bool(_adapted(model))


def _adapted(model: nn.Module) -> list[Any]:
    """The layers that peft has replaced."""
    if (peft := sys.modules.get("peft")) is None:
        return []
    for wrapper in filter(is_peft_wrapper, model.modules()):
        configs: Any = wrapper.peft_config
        if any(config.is_prompt_learning for config in configs.values()):
            raise ValueError("the model's adapter is a learned prompt, which cannot be merged")
    kinds = peft.tuners.tuners_utils.BaseTunerLayer, peft.utils.AuxiliaryTrainingWrapper
    return [module for module in model.modules() if isinstance(module, kinds)]


def _merged(model: nn.Module) -> nn.Module:
    """Merge the active adapters into the weights and drop all others, in place."""
    layers = set(_adapted(model))

    def without_adapter(module: Any) -> nn.Module:
        while is_peft_wrapper(module) or module in layers:
            module = module.base_model.model if is_peft_wrapper(module) else _merged_layer(module)
        if vars(module).pop("_hf_peft_config_loaded", None):
            vars(module).pop("_weight_conversions", None)  # They are those of the adapter's file.
        vars(module).pop("peft_config", None)
        return module

    try:
        model = _replaced(model, without_adapter)
    except (NotImplementedError, ValueError, RuntimeError) as error:
        raise ValueError(f"the model's adapter cannot be merged: {first_line(error)}") from error
    for inner in (m for m in model.modules() if hasattr(m, "get_output_embeddings")):
        _declare_untied_(inner)
    return model


def _merged_layer(layer: Any) -> nn.Module:
    is_on = not layer.disable_adapters
    if not hasattr(layer, "get_base_layer"):  # A whole layer that was trained beside the adapter.
        if not (is_on and layer.active_adapters):
            return layer.original_module
        return layer.unload_and_optionally_merge_module(True, False, None)
    base = layer.get_base_layer()
    for name, own in list(base.named_parameters(recurse=False)):  # Another layer may share them.
        setattr(base, name, nn.Parameter(own.detach().clone(), own.requires_grad))
    if hasattr(layer, "unload_and_optionally_merge_module"):
        return layer.unload_and_optionally_merge_module(is_on, False, None)
    if is_on and not layer.merged:
        layer.merge()
    return layer.base_layer


def _declare_untied_(model: Any) -> None:
    head = model.get_output_embeddings()
    if head is not None and head.weight is not model.get_input_embeddings().weight:
        model.config.tie_word_embeddings = False


class SharedWeights(TorchFunctionMode):
    """A context that raises ValueError if any of this model's parameters is used within it.

    A copy of the model would use them if a `forward` or a hook is a function that refers to the
    original.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._names = {id(parameter): name for name, parameter in model.named_parameters()}
        self._used: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") != "__get__":
            self._used += filter(None, map(self._names.get, map(id, tree_leaves((args, kwargs)))))
        return func(*args, **kwargs or {})

    def __exit__(self, *problem: Any) -> None:
        super().__exit__(*problem)
        if self._used:
            raise ValueError(
                f"a copy of the model still uses the original's {self._used[0]}: a forward or a "
                "hook was replaced by a function that refers to the model. Put that code in a class"
            )
