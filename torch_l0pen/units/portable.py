"""Gives a freshly built model the widths and the depth of a compressed one.

This file needs only torch, since a copy of it goes into each saved folder that needs it.
"""

from typing import Any

import torch
from torch import Tensor, nn


class Skipped(nn.Module):
    """Stands where a module was removed, and returns its first argument.

    Args:
        constant: the shape of a bias. The result is then that bias in the argument's shape, or
            zeros if the shape is empty.
        rest: if the module returned a tuple, what follows the result: None, or the position or
            name of an argument that is handed on.
    """

    def __init__(self, constant: list[int] | None = None, rest: list[Any] | None = None) -> None:
        super().__init__()
        self.form = {"constant": constant, "rest": rest}
        self.bias: Tensor | None
        self.register_parameter("bias", None)
        self.batch_first, self.in_proj_bias = False, None  # torch's own encoders ask for these.

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        arguments: dict[Any, Any] = dict(enumerate(args)) | kwargs
        result = next(value for value in arguments.values() if isinstance(value, Tensor))
        constant, rest = self.form["constant"], self.form["rest"]
        if constant is not None:
            result = torch.zeros_like(result)
            result = result if self.bias is None else result + self.bias.view(constant)
        return result if rest is None else (result, *map(arguments.get, rest))


def skip_(model: nn.Module, path: str, form: dict[str, Any], bias: Tensor | None = None) -> None:
    stub, old = Skipped(**form), model.get_submodule(path)
    stub.train(old.training).batch_first = getattr(old, "batch_first", False)
    if form["constant"]:
        like = next(p for p in model.parameters() if p.is_floating_point())
        stub.bias = nn.Parameter(like.new_zeros(form["constant"][0]) if bias is None else bias)
    model.set_submodule(path, stub)
    for module in model.modules():  # Their fused kernels would ask for the removed weights.
        if isinstance(module, nn.TransformerEncoderLayer) and stub in module.children():
            module.activation_relu_or_gelu = 0
        elif isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False


class ConfigView:
    """A model's config as one layer sees it: with numbers of its own."""

    def __init__(self, base: Any, numbers: dict[str, int]) -> None:
        self.base, self.numbers = base, numbers

    def __getattr__(self, name: str) -> Any:
        if name in ("base", "numbers") or name.startswith("__"):
            raise AttributeError(name)
        return self.numbers[name] if name in self.numbers else getattr(self.base, name)


def set_size_(module: Any, name: str, size: Any) -> None:
    """An attribute such as `num_heads`, or `config.num_attention_heads` for this module alone."""
    if name.startswith("config."):
        if not isinstance(module.config, ConfigView):
            module.config = ConfigView(module.config, {})
        module.config.numbers[name.removeprefix("config.")] = size
    elif isinstance(size, list):
        setattr(module, name, size if isinstance(getattr(module, name, ()), list) else tuple(size))
    else:
        setattr(module, name, size)


def no_cache_shape() -> None:
    """Layers differ in their heads, so a static cache must take its shapes from what it gets."""


def rebuild_(model: Any, layout: dict[str, Any]) -> None:
    """`layout` has the modules that are skipped, the shapes of tensors, and modules' sizes."""
    for path, form in layout["skipped"].items():
        skip_(model, path, form)
    replaced: dict[Tensor, Tensor] = {}
    for name, shape in layout["shapes"].items():
        path, _, leaf = name.rpartition(".")
        module = model.get_submodule(path)
        old = getattr(module, leaf)
        like = module.weight if old is None else old  # A layer may have gained a bias.
        new = like.new_empty(shape)
        new = nn.Parameter(new, like.requires_grad) if isinstance(like, nn.Parameter) else new
        setattr(module, leaf, new if old is None else replaced.setdefault(old, new))
    for path, sizes in layout["sizes"].items():
        for name, size in sizes.items():
            set_size_(model.get_submodule(path), name, size)
    model._get_static_cache_init_shape = no_cache_shape
