"""What one forward pass has shown, and the view of a single operation that its rule gets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_l0pen.units.labels import Axis, Labels

#: The name of a parameter or buffer, and one of its dimensions.
Place = tuple[str, int]
#: A channel whose values differ by no more than this share is constant, up to rounding.
_FLAT = 1e-6


class Size(int):
    """An integer attribute of a module, such as `num_heads`, that can be recognised in a call."""

    #: The module's path, and the attribute's name.
    key: tuple[str, str]


@dataclass
class Node:
    """What is known of a tensor."""

    axes: list[Axis]
    #: The tensor's name if it is a parameter or buffer, even a transposed, split or converted one.
    leaf: str | None = None
    #: Whether it depends on the model's inputs.
    live: bool = False
    #: Pins that apply only if the tensor is ever used.
    debts: list[tuple[Axis, str]] = field(default_factory=list)


class Step(NamedTuple):
    """One operation. Its FLOPs are in proportion to the length of each of its `factors`."""

    name: str
    module: str
    #: The arguments that a cut must not change.
    constants: str
    shapes: list[tuple[int, ...]]
    axes: list[list[Axis]]
    flops: int
    factors: list[Axis]

    @property
    def call(self) -> tuple[str, str, str]:
        return self.name, self.module, self.constants


class Reading(NamedTuple):
    """One use of a weight that sums over the channels of a tensor."""

    place: Place
    module: str
    #: Whether that module's bias could stand in for a constant channel.
    foldable: bool
    #: Each channel's first value, if values are observed.
    levels: Tensor | None


class Record:
    """What a trace has found: the labels, the operations, and the weights that make and read."""

    def __init__(self, observe: bool) -> None:
        self.labels, self.nodes = Labels(), WeakIdKeyDictionary()
        self.steps: list[Step] = []
        self.leaves: dict[str, list[Axis]] = {}
        self.readings: list[Reading] = []
        #: The weights that make channels anew, each with the dimension of its outputs.
        self.producers: dict[Place, None] = {}
        #: The weights of depthwise and grouped convolutions, through which units pass.
        self.filters: set[str] = set()
        #: The weights of embeddings, and the modules that slice heads out of one projection.
        self.tables: set[str] = set()
        self.slicers: set[str] = set()
        #: The attributes that hold the length of an axis.
        self.sizes: dict[tuple[str, str], np.ndarray] = {}
        #: If values are observed: the labels of channels that may vary though no producer feeds
        #: them.
        self.varying: list[np.ndarray] | None = [] if observe else None

    def node(self, tensor: Tensor) -> Node:
        return self.nodes.get(tensor) or Node([None] * tensor.ndim)

    def observe(self, tensor: Tensor, axes: Sequence[Axis], *, must_be_zero: bool) -> None:
        for dimension, axis in enumerate(axes if self.varying is not None else ()):
            if axis is not None and self.varying is not None and tensor.numel():
                low, high = tensor.movedim(dimension, 0).reshape(len(axis), -1).aminmax(dim=1)
                low, high = low.float(), high.float()
                flat = (high - low <= _FLAT * high.abs()) & ((high == 0) | (not must_be_zero))
                self.varying.append(axis[~flat.cpu().numpy()])


def _starts_within(part: Axis, whole: np.ndarray) -> bool:
    return part is not None and whole[0] <= part[0] <= whole[-1]


class Unsupported(Exception):
    """Raised by a rule that does not cover the arguments it has been given."""


class Operation:
    """One torch call, as its rule sees it.

    `out` is the call's result. A rule returns the axes of that result, or of each of its tensors.
    """

    def __init__(self, record: Record, name: str, out: Any, path: str, module: Any) -> None:
        self.record, self.name, self.out, self.path, self.module = record, name, out, path, module
        self.where = f"{path or 'the model'} ({type(module).__name__})"
        #: The axes that are summed over, on which the FLOPs depend besides those of the result.
        self.contracted: list[Axis] = []
        self.leaf: str | None = None
        self.debts: list[tuple[Axis, str]] = []

    def axes(self, tensor: Tensor) -> list[Axis]:
        return list(self.record.node(tensor).axes)

    def reason(self, what: str) -> str:
        return f"{self.name} {what} in {self.where}"

    def pin(self, axes: Iterable[Axis], what: str = "spans them") -> None:
        for axis in axes:
            self.record.labels.pin(axis, self.reason(what))

    def tie(self, *axes: Axis) -> Axis:
        return self.record.labels.tie(axes, self.reason("joins them to a fixed width"))

    def bind(self, size: Any, axis: Axis) -> None:
        """If `size` is a module's attribute, a cut keeps it equal to the length of this axis."""
        if isinstance(size, Size) and axis is not None and size == len(axis):
            self.record.sizes.setdefault(size.key, axis)

    def mark_varying_unless_zero(self, tensor: Tensor) -> None:
        """Note that the tensor's constant channels can vary after this operation, unless zero."""
        self.record.observe(tensor, self.axes(tensor), must_be_zero=True)

    def vary(self, axes: Iterable[Axis]) -> None:
        """Note that the channels of these axes can vary after this operation, even if zero."""
        if self.record.varying is not None:
            self.record.varying += [axis for axis in axes if axis is not None]

    def place(self, weight: Tensor, dimension: int) -> Place | None:
        """Where in a parameter this dimension of the weight lies, if that can be said."""
        node = self.record.node(weight)
        for stored, axis in enumerate(self.record.leaves[node.leaf] if node.leaf else ()):
            if node.leaf and axis is not None and _starts_within(node.axes[dimension], axis):
                return node.leaf, stored
        return None

    def produce(self, weight: Tensor, dimension: int, bias: Tensor | None = None) -> Axis:
        axis = self.axes(weight)[dimension]
        if place := self.place(weight, dimension):
            self.record.producers[place] = None
        else:
            self.pin([axis], "takes a computed weight")
        return axis if bias is None else self.tie(axis, *self.axes(bias))

    def read(self, x: Tensor, channel: int, weight: Tensor, dimension: int, foldable: bool) -> None:
        both = self.axes(x)[channel], self.axes(weight)[dimension]
        self.contracted.append(self.tie(*both))
        if (place := self.place(weight, dimension)) is None:
            return self.pin(both, "takes a computed weight")
        levels = None
        is_whole = both[1] is self.record.leaves[place[0]][place[1]]
        if self.record.varying is not None and x.numel() and is_whole:
            levels = x.movedim(channel, 0).reshape(x.shape[channel], -1)[:, 0].clone()
        self.record.readings.append(Reading(place, self.path, foldable, levels))
