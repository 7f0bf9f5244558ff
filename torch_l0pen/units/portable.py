"""Gives a freshly built model the widths and the depth of a compressed one.

This file needs only torch, since a copy of it goes into each saved folder that needs it.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

#: transformers takes the name of the weights file from this key of a config, if it is there.
#: `NEEDS_CODE` is no file's name, so the stock class fails with those words, instead of filling
#: gaps with random weights.
WEIGHTS_KEY = "transformers_weights"
NEEDS_CODE = "this folder opens only with an Auto class and trust_remote_code=True"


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
    """Set a size such as `num_heads`, or `config.num_attention_heads` for this module alone."""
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
    """Give a freshly built model the layout of a compressed one, in place.

    `layout` has the modules that are skipped, the shapes of tensors, and modules' sizes. In a
    shape, None stands for a size that has not changed.
    """
    if layout.get("class", type(model).__name__) != type(model).__name__:
        layout = _under_another_head(model, layout)
    for path, form in layout["skipped"].items():
        skip_(model, path, form)
    replaced: dict[Tensor, Tensor] = {}
    for name, shape in layout["shapes"].items():
        path, _, leaf = name.rpartition(".")
        module = model.get_submodule(path)
        old = getattr(module, leaf)
        like = module.weight if old is None else old  # A layer may have gained a bias.
        new = like.new_empty([like.shape[i] if n is None else n for i, n in enumerate(shape)])
        new = nn.Parameter(new, like.requires_grad) if isinstance(like, nn.Parameter) else new
        setattr(module, leaf, new if old is None else replaced.setdefault(old, new))
    for path, sizes in layout["sizes"].items():
        for name, size in sizes.items():
            set_size_(model.get_submodule(path), name, size)
    model._get_static_cache_init_shape = no_cache_shape


def base_prefix(model: Any) -> str:
    """The prefix of the names within the base model, such as "bert.", or "" without a head."""
    return "" if model.base_model is model else f"{model.base_model_prefix}."


def _under_another_head(model: Any, layout: dict[str, Any]) -> dict[str, Any]:
    """The part of the layout that this model shares with the saved one, under its own names."""
    known = {*dict(model.named_modules(remove_duplicate=False)), *model.state_dict()}
    known |= {name.removesuffix("weight") + "bias" for name in known}

    def moved(entries: dict[str, Any]) -> dict[str, Any]:
        inside = (name for name in entries if f"{name}.".startswith(layout["base"]))
        names = {n: (base_prefix(model) + n[len(layout["base"]) :]).rstrip(".") for n in inside}
        return {new: entries[old] for old, new in names.items() if new in known}

    return {part: moved(layout[part]) for part in ("skipped", "shapes", "sizes")}


def with_layout(stock: Any, finish_: Callable[[Any], None] | None = None) -> Any:
    """A subclass of the transformers class `stock` that applies the layout in its config."""

    class Compressed(stock):
        compressed_layout = True

        def __init__(self, config: Any, *args: Any, **kwargs: Any) -> None:
            super().__init__(config, *args, **kwargs)
            rebuild_(self, config.compressed)
            if finish_:
                finish_(self)

        @classmethod
        def from_pretrained(cls, *args: Any, **kwargs: Any) -> Any:
            if kwargs.get("config") is None:
                kwargs[WEIGHTS_KEY] = None
            else:
                vars(kwargs["config"]).pop(WEIGHTS_KEY, None)
            return super().from_pretrained(*args, **kwargs)

        def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> None:
            super().save_pretrained(save_directory, *args, **kwargs)
            if (path := Path(save_directory, "config.json")).exists():
                config = json.loads(path.read_bytes()) | {WEIGHTS_KEY: NEEDS_CODE}
                path.write_text(json.dumps(config, indent=1), "utf-8")

    Compressed.__name__ = Compressed.__qualname__ = stock.__name__
    return Compressed
