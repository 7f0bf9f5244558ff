"""Small changes to ONNX files, of any size."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir
from onnx_ir.passes.common import ClearMetadataAndDocStringPass

from torch_l0pen.runtimes.limits import Limit

#: An ONNX file holds at most 2 GB. Beyond this many bytes, the weights go into a second file.
ONE_FILE = 1536 << 20


def is_large(model: ir.Model) -> bool:
    weights = (value.const_value for value in model.graph.initializers.values())
    return sum(weight.nbytes for weight in weights if weight is not None) > ONE_FILE


def save(model: ir.Model, path: Path) -> None:
    ir.save(model, path, external_data=f"{path.name}.data" if is_large(model) else None)


def forget_origin_(model: ir.Model) -> None:
    """Remove the exporter's stack traces from the nodes, since they hold this computer's paths."""
    ClearMetadataAndDocStringPass()(model)


def constant(model: ir.Model, name: str, values: np.ndarray) -> ir.Value:
    value = ir.val(name, const_value=ir.tensor(values, name=name))
    model.graph.register_initializer(value)
    return value


def guard_(path: Path, limits: Sequence[Limit]) -> None:
    """Make the file fail on an input beyond these limits, with an error that states the limit. The
    input is reshaped to the nearest shape within the limit, which works only if that is its own."""
    model: Any = ir.load(path)
    names = [given.name for given in model.graph.inputs]
    for number, limit in enumerate(limits):
        given = model.graph.inputs[limit.input]
        bounds = np.full(len(given.shape), np.iinfo(np.int64).max if limit.is_upper else 0)
        bounds[limit.dimension], uses = limit.size, list(given.uses())
        shape, bound = ir.node("Shape", [given]), constant(model, f"limit_{number}", bounds)
        allowed = ir.node("Min" if limit.is_upper else "Max", [shape.outputs[0], bound])
        same = ir.node("Reshape", [given, allowed.outputs[0]], name=limit.described(names))
        for step, node in enumerate((shape, allowed, same)):
            node.outputs[0].name = f"limit_{number}_{step}"
        for node, place in uses:
            node.replace_input_with(place, same.outputs[0])
        model.graph.insert_before(model.graph[0], [shape, allowed, same])
    ir.save(model, path)


def copy_with_first_output(source: Path, path: Path, names: Sequence[str]) -> None:
    """A copy in which the output with one of these names comes first."""
    model = ir.load(source)
    model.graph.outputs[:] = sorted(model.graph.outputs, key=lambda value: value.name not in names)
    save(model, path)
