"""How a model is called: on the user's example, or as it was in its first forward pass."""

from __future__ import annotations

import copy
import dataclasses
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

#: A function that picks, from what a model returns, the tensor that must stay the same.
Pick = Callable[[Any], Tensor]

MAIN_OUTPUTS = ("logits", "start_logits", "sentence_embedding", "scores", "last_hidden_state")
#: Hugging Face's models return these besides their results: losses, and their inner states.
_BY_PRODUCTS = re.compile(
    r"loss|losses|loss_dict|encoder_last_hidden_state|router_logits|auxiliary_outputs|past_.*"
    r"|.*(hidden_states|attentions|attention_mask|_model_output|token_embeddings)"
)


class Call(NamedTuple):
    """The arguments of one call of the module at `path`, which is "" for the model itself."""

    path: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, example: Any) -> Call:
        """The model's call on a tensor, a tuple of arguments, or a mapping of keyword arguments."""
        if isinstance(example, cls):
            return example
        if isinstance(example, Mapping):
            return cls("", (), dict(example))
        return cls("", tuple(example) if isinstance(example, tuple | list) else (example,), {})

    def mapped(self, function: Any) -> Call:
        """The call with `function` applied to each tensor.

        A key-value cache is copied, since running the call changes it.
        """

        def convert(leaf: Any) -> Any:
            if isinstance(leaf, Mapping):
                return tree_map(convert, dict(leaf))
            if isinstance(leaf, Tensor):
                return function(leaf)
            return copy.deepcopy(leaf) if is_cache(leaf) else leaf

        return Call(self.path, *tree_map(convert, (self.args, self.kwargs)))

    def on_device_of(self, model: nn.Module) -> Call:
        """A copy of the call on the model's device, with its floats in the model's dtype.

        It is always a copy, since a model may write to its inputs.
        """
        like = next(p for p in model.parameters() if p.is_floating_point())
        return self.mapped(
            lambda t: t.to(like.device, like.dtype if t.is_floating_point() else None, copy=True)
        )

    def run(self, model: nn.Module) -> Any:
        return model.get_submodule(self.path)(*self.args, **self.kwargs)


def output_field(output: Any, name: str) -> Any:
    return output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)


def main_output(output: Any) -> Any:
    """The logits, sentence embedding, scores or last hidden state, or else the first floats."""
    named = [output_field(output, name) for name in MAIN_OUTPUTS]
    return next((t for t in tensors_in([named, output]) if t.is_floating_point()), output)


def kept_outputs(output: Any, pick: Pick | None) -> dict[str, Tensor]:
    """By name, what `pick` takes, or else all results in floats, with the main one first."""
    main, named = (pick or main_output)(output), dict(_named_tensors(output, ""))
    kept = {next((name for name, tensor in named.items() if tensor is main), "output"): main}
    if pick or "sentence_embedding" in kept:  # An embedder hands on all that its modules make.
        return kept
    for name, tensor in named.items():
        is_new = not any(tensor is other for other in kept.values())
        if tensor.ndim and tensor.is_floating_point() and is_new:
            kept[name] = tensor
    return kept


def all_outputs(output: Any, pick: Pick | None) -> dict[str, Tensor]:
    """By name, the `kept_outputs`, and then results that no fit aims at, such as class numbers."""
    kept = kept_outputs(output, pick)
    if pick or output_field(output, "modality") or "sentence_embedding" in kept:
        return kept  # A model of sentence-transformers returns its inputs too.
    known = set(map(id, kept.values()))
    others = {n: tensor for n, tensor in _named_tensors(output, "") if id(tensor) not in known}
    return {n: t for n, t in (kept | others).items() if isinstance(t, Tensor)}


def _named_tensors(value: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    """Yields an output's tensors by name. Unnamed ones are "output", "output_1" and so on."""
    if isinstance(value, Tensor):
        yield name or "output", value
        return
    if dataclasses.is_dataclass(value) and not isinstance(value, Mapping | type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, Mapping):
        for key, part in value.items():
            if not _BY_PRODUCTS.fullmatch(str(key)):
                yield from _named_tensors(part, f"{name}.{key}" if name else str(key))
    elif isinstance(value, tuple | list):
        for index, part in enumerate(value):
            yield from _named_tensors(part, f"{name or 'output'}_{index}" if index else name)


def sentence_transformer_kind(model: nn.Module) -> str | None:
    """The name of the model's class in sentence-transformers, such as "CrossEncoder", or None."""
    library = sys.modules.get("sentence_transformers")
    kinds = ("SparseEncoder", "CrossEncoder", "SentenceTransformer")
    return next((kind for kind in kinds if isinstance(model, getattr(library, kind, ()))), None)


def is_cache(value: Any) -> bool:
    """Whether the value is a language model's key-value cache, whose heads change with a cut."""
    return "Cache" in type(value).__name__


def tensors_in(value: Any, depth: int = 8) -> Iterator[Tensor]:
    """Yields the tensors in containers and in objects' attributes, but not in a key-value cache."""
    if isinstance(value, Tensor):
        yield value
    elif depth and not (is_cache(value) or isinstance(value, nn.Module | type)):
        if isinstance(value, Mapping):
            value = list(value.values())
        elif not isinstance(value, tuple | list | set):
            slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
            value = [*slots, *getattr(value, "__dict__", {}).values()]
        for part in value:
            yield from tensors_in(part, depth - 1)


def unwrapped(model: nn.Module) -> nn.Module:
    """The model without the wrappers of DDP, Fabric and `torch.compile`."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif inner := {"_orig_mod", "_forward_module"} & set(model._modules.keys()):
            model = model.get_submodule(inner.pop())
        else:
            return model


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@torch.no_grad()
def layer_inputs(
    model: nn.Module, inputs: Any, layers: Iterable[nn.Module]
) -> dict[nn.Module, Tensor]:
    """Run the model, and return the first argument of each of these layers that was called."""
    seen: dict[nn.Module, Tensor] = {}

    def record(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        if arguments:
            seen[layer] = arguments[0].clone()

    hooks = [layer.register_forward_pre_hook(record) for layer in layers]
    try:
        with evaluating(model):
            Call.of(inputs).run(model)
    finally:
        for hook in hooks:
            hook.remove()
    return seen


class Listener:
    """Records the outermost calls of modules that have parameters.

    These need not be calls of the model: a LightningModule's own `forward` is often never called.
    If a training pass runs a module several times, as in a loop, its first call is listed that
    often.
    """

    def __init__(self, model: nn.Module) -> None:
        self._calls: dict[str, Call] = {}
        self._counts: Counter[str] = Counter()
        self._handles = [
            module.register_forward_pre_hook(
                _Ear(self._calls, path, self._counts), prepend=True, with_kwargs=True
            )
            for path, module in model.named_modules()
            if next(module.parameters(), None) is not None
            and not type(module).__module__.startswith("torch.jit")
        ]

    @property
    def calls(self) -> list[Call]:
        paths = self._calls
        outermost = [
            call for path, call in paths.items() if not any(p in paths for p in above(path))
        ]
        counts = [self._counts[call.path] for call in outermost]
        passes = min(filter(None, counts), default=1)
        return [
            call.mapped(Tensor.detach)
            for call, count in zip(outermost, counts, strict=True)
            for _ in range(max(1, round(count / passes)))
        ]

    def close(self) -> None:
        while self._handles:
            self._handles.pop().remove()

    __del__ = close


def above(path: str) -> list[str]:
    """The paths of the modules that hold this one, from the model down."""
    parts = path.split(".") if path else []
    return [".".join(parts[:depth]) for depth in range(len(parts))]


class _Ear:
    """A forward pre-hook that records a module's first call, and counts its training calls."""

    def __init__(
        self, calls: dict[str, Call], path: str, counts: Counter[str] | None = None
    ) -> None:
        self.calls, self.path, self.outer = calls, path, [path, *above(path)]
        self.counts = counts

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not any(path in self.calls for path in self.outer):
            self.calls[self.path] = Call(self.path, args, dict(kwargs))
        if self.counts is None or torch.compiler.is_compiling():
            return
        is_recomputed = torch._C._current_graph_task_id() >= 0  # Under gradient checkpointing.
        self.counts[self.path] += torch.is_grad_enabled() and not is_recomputed

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model, as for an average of its weights, gets a hook that does nothing.
        return _Ear, ({"": None}, "")
