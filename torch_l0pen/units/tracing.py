"""One forward pass, in which each torch call passes on the labels of its arguments.

A call that no rule covers pins all the labels that it gets. So does code that cannot be followed.
"""

from __future__ import annotations

import itertools
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_l0pen.model.calls import Call, tensors_in
from torch_l0pen.model.watching import VALUE_READS, operation_name
from torch_l0pen.units import layers, shapes
from torch_l0pen.units.attention import NarrowAttention
from torch_l0pen.units.flops import flop_counter
from torch_l0pen.units.portable import ConfigView
from torch_l0pen.units.record import Node, Operation, Record, Size, Step, Unsupported

OUTPUTS = "they are outputs of the model"
_RULES = layers.RULES | shapes.RULES
#: Attributes that tell the width of a module's input, and of its output.
_WIDTHS = (
    ("in_features", "in_channels", "nx", "num_features", "num_channels", "num_parameters"),
    ("out_features", "out_channels", "nf", "embedding_dim"),
)


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The model's parameters and buffers by name. A tied one appears under its first name."""
    return dict(itertools.chain(model.named_parameters(), model.named_buffers()))


def trace(
    model: nn.Module,
    calls: Sequence[Call],
    shapes: Mapping[str, Sequence[int]] | None = None,
    sizes: Mapping[tuple[str, str], int] | None = None,
    *,
    observe: bool = False,
) -> Record:
    """Trace the model in eval mode, as if its tensors and attributes had these shapes and sizes.

    Unless values are to be observed, zeros that take no memory stand in for the parameters. So
    the result is the same whatever the weights are, and wherever their shards lie.
    """
    record, tensors = Record(observe), named_tensors(model)
    first = next(model.parameters(), torch.empty(0, device="cpu"))
    device = torch.device("cpu") if first.is_meta else first.device
    dtypes = {p.dtype for p in model.parameters() if p.is_floating_point()}
    common = dtypes.pop() if len(dtypes) == 1 else None if observe else torch.float32

    stacks: dict[Any, Tensor] = {}

    def like_the_weights(tensor: Tensor) -> Tensor:
        return tensor.to(device, common if tensor.is_floating_point() else None, copy=True)

    def stand_in(name: str, tensor: Tensor) -> Tensor:
        shape = (shapes or {}).get(name)
        if observe:
            return tensor.detach()
        if shape is None and type(tensor) is Tensor and not tensor.is_meta:
            return tensor.to(device, copy=True) if dtypes == set() else like_the_weights(tensor)
        zero = like_the_weights(torch.zeros((), dtype=tensor.dtype, device=device))
        shape = tuple(tensor.shape if shape is None else shape)
        if len(shape) != 3:
            return zero.expand(shape)
        if (shape, zero.dtype) not in stacks:  # The kernel for experts wants real strides.
            stacks[shape, zero.dtype] = zero.new_zeros(shape)
        return stacks[shape, zero.dtype].detach()

    with ExitStack() as stack:
        for context in _isolated(device):
            stack.enter_context(context)
        stand_ins = {tensor: stand_in(name, tensor) for name, tensor in tensors.items()}
        for name, tensor in tensors.items():
            axes = record.leaves[name] = list(map(record.labels.fresh, stand_ins[tensor].shape))
            record.nodes[stand_ins[tensor]] = Node(axes, name)
        tracer = _Tracer(record, stack.enter_context(flop_counter()))
        for path, module in model.named_modules():
            stack.enter_context(_prepared(module, path, stand_ins, sizes or {}, tracer))
        for call in calls:
            tracer.run(model, call.mapped(like_the_weights))
    return record


def joined(model: nn.Module, calls: Sequence[Call]) -> Sequence[Call]:
    """One call of the whole model in place of these calls of its parts, where it does the same.

    It must run the same modules, at first on inputs of the same size. Hooks see only the parts when
    the user calls `forward` by name.
    """

    def work(trial: Sequence[Call]) -> dict[str, int]:
        return {s.module: s.flops for s in reversed(trace(model, trial).steps) if s.flops}

    whole = [calls[0]._replace(path="")]
    try:
        return whole if calls[1:] and work(whole) == work(calls) else calls
    except Exception:  # The model may have no forward, or one that takes other inputs.
        return calls


def _isolated(device: torch.device) -> Iterator[Any]:
    yield torch.inference_mode(False)
    yield torch.no_grad()
    yield torch.random.fork_rng(devices=[])
    yield torch.compiler.set_stance("force_eager")
    yield warnings.catch_warnings(action="ignore")
    if torch.amp.is_autocast_available(device.type):
        yield torch.autocast(device.type, enabled=False)


@contextmanager
def _prepared(
    module: nn.Module,
    path: str,
    stand_ins: dict[Tensor, Tensor],
    sizes: Mapping[tuple[str, str], int],
    tracer: _Tracer,
) -> Iterator[None]:
    """Change the module for the trace, then undo that and all that its forward has stored."""
    if isinstance(module, torch.jit.ScriptModule):
        tracer.pin([stand_ins[p] for p in module.parameters()], f"{path} is TorchScript")
        yield
        return
    attributes, kind = vars(module), type(module)
    before = attributes.copy()

    def sized(name: str, value: int) -> Size:
        size = Size(sizes.get((path, name), value))
        size.key = path, name
        return size

    try:
        attributes["training"] = False
        NarrowAttention.adopt_(module)
        for table in ("_parameters", "_buffers"):
            attributes[table] = {
                name: stand_ins.get(tensor) for name, tensor in attributes[table].items()
            }
        for name, value in before.items():
            if type(value) is int and not name.startswith("_"):
                attributes[name] = sized(name, value)
            elif name == "config" and "head_dim" in before:
                counts = {key: getattr(value, key, None) for key in shapes.CONFIG_HEADS}
                numbers = {k: sized(f"config.{k}", n) for k, n in counts.items() if type(n) is int}
                attributes[name] = ConfigView(value, dict(numbers))
            elif name.startswith("_forward_"):
                attributes[name] = type(value)((k, v) for k, v in value.items() if not _shards(v))
        module.register_forward_pre_hook(
            lambda *call: tracer.enter(path, *call), prepend=True, with_kwargs=True
        )
        module.register_forward_hook(tracer.leave)
        yield
    finally:
        attributes.clear()
        attributes.update(before)
        module.__class__ = kind


def _shards(hook: Any) -> bool:
    """Whether the hook is from FSDP2 or tensor parallelism. The whole stand-ins need neither."""
    return (getattr(hook, "__module__", None) or "").startswith("torch.distributed")


class _Frame:
    """A call of a module, with the tensors that its own code has had in hand."""

    def __init__(self, path: str, module: nn.Module | None, inputs: list[Node]) -> None:
        self.path, self.module, self.inputs = path, module, inputs
        self.seen, self.branches = list(inputs), False


class _Tracer(TorchFunctionMode):
    def __init__(self, record: Record, counter: Any) -> None:
        super().__init__()
        self.record, self.counter = record, counter
        self.frames = [_Frame("", None, [])]
        self.following = False

    def run(self, model: nn.Module, call: Call) -> None:
        for tensor in tensors_in(call):
            self.record.nodes[tensor] = Node([None] * tensor.ndim, live=True)
        with _Unfollowed(self), self:
            output = call.run(model)
        pins = self.record.labels.pins
        earlier = len(pins)
        self.pin(list(tensors_in(output)), OUTPUTS)
        # Of several reasons for a pin, this is the most useful, so it goes first.
        pins[:] = pins[earlier:] + pins[:earlier]

    def use(self, values: Any) -> list[Node]:
        nodes = [self.record.node(t) for t in tree_leaves(values) if isinstance(t, Tensor)]
        for node in nodes:
            while node.debts:
                self.record.labels.pin(*node.debts.pop())
        return nodes

    def pin(self, values: Any, reason: str) -> None:
        for node in self.use(values):
            for axis in node.axes:
                self.record.labels.pin(axis, reason)

    def enter(self, path: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        inputs = [self.record.node(tensor) for tensor in tensors_in((args, kwargs), 3)]
        self.frames.append(_Frame(path, module, inputs))

    def leave(self, module: nn.Module, args: Any, output: Any) -> None:
        while (frame := self.frames.pop()).module is not module:
            pass  # Those calls ended in an exception, which this module caught.
        outputs = [self.record.node(tensor) for tensor in tensors_in(output, 3)]
        self.frames[-1].seen += frame.inputs + outputs
        op = Operation(self.record, "the code", output, frame.path, module)
        for node in frame.seen if frame.branches else ():
            op.pin(node.axes, "branches on the input's values")
        for names, nodes in zip(_WIDTHS, (frame.inputs, outputs), strict=True):
            for name, axis in itertools.product(names, nodes[0].axes if nodes else ()):
                op.bind(vars(module).get(name), axis)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        flops, self.following = self.counter.get_total_flops(), True
        try:
            out = func(*args, **(kwargs or {}))
            self._follow(func, args, kwargs or {}, out, self.counter.get_total_flops() - flops)
        finally:
            self.following = False
        return out

    def _follow(self, func: Any, args: Any, kwargs: Any, out: Any, flops: int) -> None:
        record, frame, name = self.record, self.frames[-1], operation_name(func)
        results = [leaf for leaf in tree_leaves(out) if isinstance(leaf, Tensor)]
        reads = name in VALUE_READS and not results
        if not (results or reads or name == "setitem"):
            return
        nodes = self.use((args, kwargs))
        live = any(node.live for node in nodes)
        frame.branches |= reads and live and not _is_making_a_mask()
        op = Operation(record, name, out, frame.path, frame.module)
        rule = _RULES.get(name) or (layers.pointwise if layers.is_pointwise(name) else None)
        try:
            if rule is None or not results or "out" in kwargs or _changes_shape(func, name):
                raise Unsupported
            axes: Any = rule(op, *args, **kwargs)
            axes = [axes] if isinstance(out, Tensor) else axes
        except (Unsupported, TypeError):
            op.pin((axis for node in nodes for axis in node.axes), "cannot be narrowed")
            axes = [[None] * result.ndim for result in results]
        for result, labels in zip(results, axes, strict=True):
            record.nodes[result] = node = Node(labels, op.leaf, live, op.debts)
            frame.seen.append(node)
            if live:
                record.observe(result, labels, must_be_zero=False)
        if name == "setitem" and live:
            record.nodes[args[0]] = Node(record.node(args[0]).axes, live=True)
        resized = name in shapes.RESIZED or name.startswith("conv")
        numbers = [v for v in tree_leaves((args, kwargs)) if isinstance(v, int | float)]
        constants = "" if resized else repr(numbers)
        factors = [*axes[0], *op.contracted] if flops else []
        lengths = [tuple(result.shape) for result in results]
        record.steps.append(Step(name, frame.path, constants, lengths, axes, flops, factors))


def _is_making_a_mask() -> bool:
    """Whether transformers is building an attention mask.

    It reads a mask's values, to leave out one that hides nothing. That decides nothing else in the
    module that has asked for the mask, so it does not count as a branch.
    """
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(frame.f_globals.get("__name__") == "transformers.masking_utils" for frame in frames)


def _changes_shape(func: Any, name: str) -> bool:
    """Whether the call changes a shape in place, as `squeeze_` does, and so hides the old one."""
    return name in shapes.RULES and getattr(func, "__name__", "") == f"{name}_"


class _Unfollowed(TorchDispatchMode):
    """Sees the operations that the tracer does not, such as those of TorchScript."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer = self.tracer
        with torch._C.DisableTorchFunction():
            if tracer.following:
                return func(*args, **(kwargs or {}))
            frame, before = tracer.frames[-1], tracer.counter.get_total_flops()
            tracer.pin((args, kwargs), f"compiled code takes them in {frame.path or 'the model'}")
            out = func(*args, **(kwargs or {}))
        if flops := tracer.counter.get_total_flops() - before:
            tracer.record.steps.append(Step(str(func), frame.path, "", [], [], flops, []))
        return out
