"""The copy of the user's model that `compress` works on, and the model that it hands back."""

from __future__ import annotations

from torch import nn

from torch_l0pen.export import pretrained_folder
from torch_l0pen.model.calls import Call
from torch_l0pen.model.roles import check_initialised
from torch_l0pen.units import depth
from torch_l0pen.units.attention import NarrowAttention
from torch_l0pen.units.cutting import sharing_copy
from torch_l0pen.utils.shards import is_distributed
from torch_l0pen.utils.tensors import is_quantised


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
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
        if not parameter.isfinite().all():
            raise ValueError(f"the model has NaN or infinity in {name}")
    if not any(parameter.is_floating_point() for parameter in model.parameters()):
        raise ValueError("the model has no weights to compress")


def working_copy(model: nn.Module) -> nn.Module:
    """Frozen and in eval mode. It shares the weights, and its attention shows its products."""
    dense = sharing_copy(model).eval().requires_grad_(False)
    if "_original_forward" in vars(dense):  # Accelerate has put `forward` under autocast.
        dense.forward = dense._original_forward  # type: ignore[assignment]
    for module in dense.modules():
        NarrowAttention.adopt_(module)
    return dense


def hand_back_(model: nn.Module, result: nn.Module, example: Call) -> None:
    """Give the result the model's own classes where they fit, its flags, and a true config."""
    for path, module in result.named_modules():
        if (
            isinstance(module, NarrowAttention)
            and module.num_heads * module.head_dim == module.embed_dim
        ):
            original = model.get_submodule(path)
            module.__class__ = type(original)  # type: ignore[assignment]
            module._qkv_same_embed_dim = original._qkv_same_embed_dim  # type: ignore[assignment]
    originals = dict(model.named_parameters())
    for name, parameter in result.named_parameters():
        parameter.requires_grad_(name in originals and originals[name].requires_grad)
    depth.delete_skipped_layers_(result, example)
    pretrained_folder.finish_(result)
