"""The sizes of input for which `torch.export` has followed a model's code. Beyond them the model
may take another branch. An ONNX file does not know that, and would give a wrong answer."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

#: Bounds at or beyond these are no real limits: the exporter takes every size to be at least the
#: first, and no model branches at a size as large as the second.
_LEAST, _ENDLESS = 2, 1 << 24


class Limit(NamedTuple):
    #: The place of the tensor among the inputs, and its dimension.
    input: int
    dimension: int
    size: int
    is_upper: bool

    @property
    def beyond(self) -> int:
        return self.size + 1 if self.is_upper else self.size - 1

    def allows(self, tensors: tuple[Tensor, ...]) -> bool:
        size = tensors[self.input].shape[self.dimension]
        return size <= self.size if self.is_upper else size >= self.size

    def described(self, names: list[str]) -> str:
        side = "most" if self.is_upper else "least"
        return f"dimension {self.dimension} of {names[self.input]} must be at {side} {self.size}"


def inputs_of(program: torch.export.ExportedProgram) -> list[torch.fx.Node]:
    """The program's nodes for the user's inputs that are tensors."""
    given = program.graph_signature.user_inputs
    nodes = (node for node in program.graph.nodes if node.name in given)
    return [node for node in nodes if isinstance(node.meta.get("val"), Tensor)]


def limits_of(program: torch.export.ExportedProgram) -> list[Limit]:
    found = []
    for place, node in enumerate(inputs_of(program)):
        for dimension, size in enumerate(node.meta["val"].shape):
            if isinstance(size, torch.SymInt) and size.node.expr in program.range_constraints:
                bounds = program.range_constraints[size.node.expr]
                if bounds.lower > _LEAST:
                    found.append(Limit(place, dimension, int(bounds.lower), is_upper=False))
                if bounds.upper < _ENDLESS:
                    found.append(Limit(place, dimension, int(bounds.upper), is_upper=True))
    return found
