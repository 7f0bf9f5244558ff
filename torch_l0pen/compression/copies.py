"""The copy of the user's model that `compress` works on, and the model that it hands back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torch_l0pen.export import pretrained_folder
from torch_l0pen.model.calls import Call, unwrapped
from torch_l0pen.model.copying import copy_with, sharing_copy
from torch_l0pen.model.plain import plain
from torch_l0pen.model.roles import check_initialised
from torch_l0pen.units import depth
from torch_l0pen.units.attention import NarrowAttention
from torch_l0pen.units.tracing import named_tensors
from torch_l0pen.utils.capacity import free_bytes
from torch_l0pen.utils.shards import is_distributed
from torch_l0pen.utils.tensors import is_quantised
from torch_l0pen.utils.text import first_line


def gathered(model: nn.Module, device: Any) -> tuple[nn.Module, torch.device | None]:
    """The plain model with its weights at hand, and the device for the work if that is elsewhere.

    A model that accelerate has spread over devices, or offloaded, is copied to the CPU. Its first
    device then does the work, unless another is asked for.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    model = unwrapped(model)
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            "the model is TorchScript, whose layers cannot be changed: compress the module that it "
            "was scripted or traced from"
        )
    if hooks := [module._hf_hook for module in model.modules() if hasattr(module, "_hf_hook")]:
        parts = (part for hook in hooks for part in _parts(hook))
        used = (getattr(part, "execution_device", None) for part in parts)
        device = next((place for place in (device, *used) if place is not None), None)
        model = _without_accelerate(model, hooks)
    model = plain(model)
    if device is None:
        return model, None
    try:
        zero = torch.zeros(1, device=device)
        zero.item()
    except Exception as error:  # Each backend has errors of its own.
        raise ValueError(f"device={device!r} cannot be used: {first_line(error)}") from None
    is_there = all(parameter.device == zero.device for parameter in model.parameters())
    return model, None if is_there else zero.device


def _without_accelerate(model: nn.Module, hooks: Sequence[Any]) -> nn.Module:
    from accelerate.hooks import ModelHook, remove_hook_from_module

    offloaded: dict[torch.Tensor, tuple[Any, str]] = {}
    for module in model.modules():
        for hook in _parts(getattr(module, "_hf_hook", None)):
            if getattr(hook, "offload", False):
                owned = module.named_parameters(recurse=hook.place_submodules)
                buffers = module.named_buffers(recurse=hook.place_submodules)
                offloaded |= {t: (hook, name) for name, t in (*owned, *buffers) if t.is_meta}
    away = sum(tensor.nbytes for tensor in named_tensors(model).values() if not tensor.is_cpu)
    if away > (free := free_bytes(torch.device("cpu"))):
        raise ValueError(
            f"this job cannot fit: a model with a device_map is gathered on the CPU, which takes "
            f"{away / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB of memory is free: load the model in "
            "bfloat16, if it is not"
        )
    values = {t: t.detach().cpu() for t in named_tensors(model).values() if not t.is_meta}
    values |= {
        t: hook.weights_map[name].to("cpu", t.dtype) for t, (hook, name) in offloaded.items()
    }
    whole = copy_with(model, values, {id(hook): ModelHook() for hook in hooks})
    remove_hook_from_module(whole, recurse=True)
    for module in whole.modules():
        forward = vars(module).get("forward")
        if getattr(forward, "__func__", None) is type(module).forward:
            del module.forward
        vars(module).pop("hf_device_map", None)
    return whole


def _parts(hook: Any) -> Sequence[Any]:
    """The single hooks within one hook of accelerate, which may chain several."""
    return (
        [part for each in hook.hooks for part in _parts(each)] if hasattr(hook, "hooks") else [hook]
    )


def check_model(model: nn.Module) -> None:
    for name, parameter in model.named_parameters():
        check_initialised(parameter, name)
        if is_distributed(parameter) or parameter.is_meta:
            raise ValueError(f"compress needs whole weights, but {name} is sharded or not loaded")
    for path, module in model.named_modules():
        weight = module._parameters.get("weight")
        is_packed = ".quantized" in type(module).__module__ or hasattr(module, "qweight")
        is_coarse = weight is not None and (is_quantised(weight) or weight.element_size() == 1)
        if is_packed or is_coarse or getattr(module, "is_quantized", None) is True:
            raise ValueError(
                f"{path or 'the model'} is quantised: compress the model in floats, and quantise "
                "the result"
            )
    for name, parameter in model.named_parameters():
        if parameter.numel() and not _is_finite(parameter):
            raise ValueError(f"the model has NaN or infinity in {name}")
    if not any(parameter.is_floating_point() for parameter in model.parameters()):
        raise ValueError("the model has no weights to compress")


def _is_finite(tensor: torch.Tensor) -> bool:
    """Whether all entries are finite. Testing the extremes finds NaN too, and takes no memory."""
    extremes = tensor.detach().aminmax() if tensor.is_floating_point() else [tensor]
    return all(value.isfinite().all() for value in extremes)


def working_copy(model: nn.Module) -> nn.Module:
    """A frozen copy in eval mode that shares the model's weights.

    Its `nn.MultiheadAttention` modules become `NarrowAttention`, whose products can be watched.
    """
    dense = sharing_copy(model).eval().requires_grad_(False)
    if "_original_forward" in vars(dense):  # Accelerate has put `forward` under autocast.
        dense.forward = dense._original_forward  # type: ignore[assignment]
    for module in dense.modules():
        NarrowAttention.adopt_(module)
        if type(module).__name__ == "SpladePooling":  # In eval mode it overwrites what g needs.
            module.train()
    return dense


def hand_back_(model: nn.Module, result: nn.Module, example: Call) -> None:
    """Make the result ready for the user, in place.

    It gets the model's own attention classes where they fit, the model's `requires_grad` flags, and
    a config that describes its new shape. Skipped layers are deleted where that is possible.
    """
    for path, module in result.named_modules():
        if (
            isinstance(module, NarrowAttention)
            and module.num_heads * module.head_dim == module.embed_dim
        ):
            original = model.get_submodule(path)
            module.__class__ = type(original)  # type: ignore[assignment]
            module._qkv_same_embed_dim = original._qkv_same_embed_dim  # type: ignore[assignment]
    result.eval()
    originals = dict(model.named_parameters())
    trains = any(parameter.requires_grad for parameter in originals.values())
    for name, parameter in result.named_parameters():
        parameter.requires_grad_(originals[name].requires_grad if name in originals else trains)
    depth.delete_skipped_layers_(result, example)
    pretrained_folder.finish_(result)
