"""Watching a forward pass for its products of a weight with an input, whatever module makes them.

Each is seen as Y = X·Wᵀ + b. X has a row for each token, or for each patch of a convolution.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_l0pen.compression.inputs.batches import Batch

_CONVOLUTIONS = {f"conv{n}d": ("stride", "padding", "dilation", "groups") for n in (1, 2, 3)} | {
    f"conv_transpose{n}d": ("stride", "padding", "output_padding", "groups", "dilation")
    for n in (1, 2, 3)
}
#: The names of the arguments of each product.
PRODUCTS = {name: ("input", "weight", "bias", *rest) for name, rest in _CONVOLUTIONS.items()} | {
    "linear": ("input", "weight", "bias"),
    "addmm": ("bias", "input", "weight"),
    **dict.fromkeys(("matmul", "__matmul__", "mm"), ("input", "weight")),
}
#: In eval mode, these leave the entries of a tensor as they are, and in their order.
_HARMLESS = {"dropout", "view", "reshape", "contiguous", "to", "unflatten", "flatten"}


class Site(NamedTuple):
    """A weight, or one of its equal parts, such as the keys within a fused projection."""

    name: str
    part: int
    parts: int
    #: The dimension of the parameter that holds the outputs.
    outputs: int


@dataclass(eq=False)
class Product:
    """One multiplication of an input x by a weight, as a linear layer or a convolution."""

    site: Site
    #: A view of the parameter, as (outputs, inputs, *kernel).
    weight: Tensor
    bias: Tensor | None
    x: Tensor
    #: For a convolution, the same function with another input and weight.
    convolve: Callable[[Tensor, Tensor], Tensor] | None
    #: The device on which this product's sums and fit are computed.
    device: torch.device
    #: A bias that the model computes, and that a fit therefore cannot change.
    computed_bias: Tensor | None
    y: Any = None
    #: The running mean of a batch norm that takes y. It can stand in for a bias.
    norm_mean: Tensor | None = None
    #: What y is added to, once each of its channels has been multiplied by the scale.
    skip: Tensor | None = None
    scale: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.scale = torch.ones(len(self.weight), dtype=self.dtype, device=self.device)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype in which sums are taken: at least float32."""
        return torch.promote_types(self.weight.dtype, torch.float32)

    @property
    def columns(self) -> int:
        return math.prod(self.weight.shape[1:])

    @property
    def has_offset(self) -> bool:
        """Whether a constant can be added to y."""
        return self.bias is not None or self.norm_mean is not None

    def matrix(self) -> Tensor:
        return self.weight.flatten(1).to(self.device, self.dtype, copy=True)

    def zero_outputs(self) -> Tensor:
        """For a linear layer, zeros in the shape of y."""
        zero = torch.zeros((), dtype=self.x.dtype, device=self.device)
        return zero.expand(*self.x.shape[:-1], len(self.weight))

    def without_computed_bias(self, y: Tensor) -> Tensor:
        """A copy of y, with only what the weight and a stored bias give."""
        if (bias := self.computed_bias) is None:
            return y.clone()
        return y - (bias.view(-1, *[1] * (self.weight.ndim - 2)) if self.convolve else bias)

    def as_rows(self, y: Tensor, rows: Tensor | None) -> Tensor:
        """These rows, or all, of a tensor that is laid out like y, as rows by channels."""
        y = y.to(self.device)
        y = y.movedim(1 - self.weight.ndim, -1).reshape(-1, y.shape[1 - self.weight.ndim])
        return (y if rows is None else y[rows]).to(self.dtype)

    def inputs(self, rows: Tensor | None) -> Tensor:
        """These rows of X, or all. For a convolution, a row is a patch.

        The patches are found by convolving the places' numbers with one-hot kernels, which works
        for any stride, padding and dilation. Number 0 is padding.
        """
        if self.convolve is None:
            return self.as_rows(self.x, rows)
        (_, channels, *kernel), device = self.weight.shape, self.device
        sides = self.x.shape[-len(kernel) :]
        numbers = torch.arange(1, math.prod(sides) + 1, device="cpu").double().view(1, 1, *sides)
        one_hot = torch.eye(math.prod(kernel), device="cpu").double().view(-1, 1, *kernel)
        places = self.convolve(numbers, one_hot)[0].flatten(1).T.round().long()
        x = self.x.to(device, self.dtype).reshape(-1, channels, math.prod(sides))
        x = functional.pad(x.mT, (0, 0, 1, 0))
        rows = torch.arange(len(x) * len(places), device="cpu") if rows is None else rows
        index = places[rows % len(places)] + (rows // len(places) * x.shape[1])[:, None]
        patches = x.flatten(0, 1).index_select(0, index.flatten().to(device))
        return patches.view(len(rows), places.shape[1], channels).mT.flatten(1)

    def chosen_rows(self, batch: Batch, share: float = 1.0) -> Tensor | None:
        """The indices of the rows that count, or None for all: those that are not padding, or
        this share of a convolution's patches."""
        if self.convolve is None:
            real = batch.real_rows(self.x.shape[:-1])
            return None if real is None else real.nonzero()[:, 0]
        if share >= 1:
            return None
        generator = torch.Generator("cpu").manual_seed(batch.number)
        order = torch.randperm(self.rows, generator=generator, device="cpu")
        return order[: math.ceil(share * self.rows)]

    def owners(self, batch: Batch, rows: Tensor | None) -> Tensor:
        """For each of these rows, or for all, the index of its input within the batch."""
        places = torch.arange(self.rows, device="cpu") if rows is None else rows
        return (places * batch.size // max(self.rows, 1)).to(self.device)

    @property
    def rows(self) -> int:
        """The number of rows of X, including padding."""
        if self.convolve is None:
            return math.prod(self.x.shape[:-1])
        return self.y.numel() // len(self.weight)


class Stop(BaseException):
    """Ends a forward pass early. No `except Exception` of the model's catches it."""


class Tap(TorchFunctionMode):
    """A torch function mode that calls `around` for each product of a weight with an input.

    Until the next product, it follows the result on its way to a batch norm or a residual sum.
    `device` does the work; if it is None, each weight's own device does.
    """

    def __init__(self, model: nn.Module, device: torch.device | None) -> None:
        super().__init__()
        self._device = device
        self._names = {id(p): name for name, p in model.named_parameters()}
        self._stored = {id(t) for t in (*model.parameters(), *model.buffers())}
        #: The latest product, and the tensor that its result has become.
        self._followed: tuple[Product, Tensor] | None = None

    def __exit__(self, *error: Any) -> None:
        self._followed = None
        super().__exit__(*error)

    def around(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        """Called in place of each product, which `compute` runs. Returns the model's y."""
        return compute()

    def added(self, product: Product, other: Tensor) -> None:
        """Called just before the product's result is added to the tensor `other`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in PRODUCTS and (product := self._product(func, args, kwargs)):
            self._followed = None
            y = self.around(product, partial(func, *args, **kwargs))
            self._followed = product, y
            return y
        if self._followed is None or not any(arg is self._followed[1] for arg in args):
            return func(*args, **kwargs)
        product, tensor = self._followed
        goes_on = self._passes(product, tensor, name.strip("_"), args, kwargs)
        out = func(*args, **kwargs)
        if isinstance(out, Tensor):
            self._followed = (product, out) if goes_on else None
        return out

    def _passes(self, product: Product, tensor: Tensor, name: str, args: Any, kwargs: Any) -> bool:
        """Whether the operation's result is still y, up to a scale and shift of each channel."""
        if name == "batch_norm" and args[1] is not None and len(args[1]) == len(product.scale):
            keys = "input", "running_mean", "running_var", "weight"
            named = dict(zip(keys, args, strict=False)) | kwargs
            if tensor.ndim != product.weight.ndim:
                return False
            product.norm_mean = args[1] if bool((product.scale == 1).all()) else None
            product.scale = product.scale * (args[2] + named.get("eps", 1e-5)).rsqrt()
            product.scale *= 1 if named.get("weight") is None else named["weight"].detach()
            return True
        other = args[args[0] is tensor] if len(args) == 2 and not kwargs else None
        if name in ("mul", "rmul", "imul") and self._is_stored(other):
            fits = product.convolve is None and other.shape == product.scale.shape  # type: ignore[union-attr]
            product.scale = product.scale * other.detach() if fits else product.scale  # type: ignore[union-attr]
            return fits
        is_sum = name in ("add", "radd", "iadd") and isinstance(other, Tensor)
        if is_sum and other is not tensor and other.shape == tensor.shape:  # type: ignore[union-attr]
            self.added(product, other)  # type: ignore[arg-type]
        return name in _HARMLESS

    def _is_stored(self, value: Any) -> bool:
        return isinstance(value, Tensor) and id(base_of(value)) in self._stored

    def _product(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Product | None:
        kind = func.__name__
        named = dict(zip(PRODUCTS[kind], args, strict=False)) | kwargs
        x, weight, bias = (named.pop(key, None) for key in ("input", "weight", "bias"))
        convolves = kind in _CONVOLUTIONS
        if not isinstance(weight, Tensor) or named.pop("groups", 1) != 1 or named and not convolves:
            return None
        stored = base_of(weight)
        if id(stored) not in self._names or weight.ndim < 2 or stored.ndim != weight.ndim:
            return None
        if not convolves and weight.ndim != 2:
            return None
        inputs_first = "transpose" in kind or not (convolves or kind == "linear")
        outputs = int(inputs_first != (weight.stride() != stored.stride()))
        view = weight.detach().transpose(0, int(inputs_first))
        parts, rest = divmod(stored.shape[outputs], len(view))
        start = int(weight.storage_offset() - stored.storage_offset()) // stored.stride(outputs)
        if rest or start % len(view) or view.shape[1] != stored.shape[1 - outputs]:
            return None

        def convolve(x: Tensor, kernels: Tensor) -> Tensor:
            return func(x, kernels.transpose(0, int(inputs_first)), **named)

        has_bias = self._is_stored(bias) and bias.shape == (len(view),)
        site = Site(self._names[id(stored)], start // len(view), parts, outputs)
        return Product(
            site,
            view,
            bias=bias.detach() if has_bias else None,
            x=x,
            convolve=convolve if convolves else None,
            device=self._device or weight.device,
            computed_bias=None if has_bias else bias,
        )


def base_of(tensor: Tensor) -> Tensor:
    """The tensor that this one is a view of, or else itself."""
    return tensor if tensor._base is None else tensor._base
