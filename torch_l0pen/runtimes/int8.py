"""An ONNX model in int8, by ONNX Runtime's quantiser."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import onnx_ir as ir
import onnxruntime
from onnx_ir.passes.common import RemoveUnusedNodesPass
from onnxruntime import quantization

from torch_l0pen.runtimes import graphs

Feed = dict[str, np.ndarray]

#: A product is evened out if a channel's inputs or weights peak this many times above the mean. The
#: channel's inputs are then divided by (input excess)^`_INPUT_POWER` over (weight
#: excess)^`_WEIGHT_POWER`. That raised two narrow MiniLMs' cosines to their own floats from 0.95
#: and 0.89 to 0.995 and 0.96.
_OUTLIER, _INPUT_POWER, _WEIGHT_POWER = 8.0, 0.75, 0.5
#: The peaks are taken from this many batches.
_BATCHES = 2
_PRODUCTS = "MatMul", "Gemm"


class _Input(NamedTuple):
    """Statistics of the input of one matrix product."""

    #: The number of rows in the first batch.
    rows: int
    #: The largest absolute value in each channel.
    peaks: np.ndarray


def write_int8(source: Path, path: Path, inputs: Sequence[Sequence[np.ndarray]]) -> None:
    """Quantise the ONNX file `source`, and write the result to `path`.

    Quantisation is dynamic: activations get their scales at run time. Convolutions are slow that
    way, so a model that is mostly those is quantised statically, with `inputs` as calibration data.
    Weights have 7 bits, since 8 can overflow on processors without VNNI.
    """
    model: Any = ir.load(source)
    names = [given.name for given in model.graph.inputs]
    feeds = [dict(zip(names, arrays, strict=True)) for arrays in inputs]
    kinds = [node.op_type for node in model.graph]
    _give_own_weights_(model)
    options: dict[str, Any] = {"per_channel": True, "reduce_range": True}
    options["use_external_data_format"] = graphs.is_large(model)
    with tempfile.TemporaryDirectory() as folder:
        floats = Path(folder, "floats.onnx")
        if kinds.count("Conv") > kinds.count("MatMul") + kinds.count("Gemm"):
            reader = SimpleNamespace(get_next=partial(next, iter(feeds), None))
            options["activation_type"] = quantization.QuantType.QUInt8
            quantization.quantize_static(_saved(model, floats), path, reader, **options)
        else:
            products = [
                n for n in model.graph if n.op_type in _PRODUCTS and _is_matrix(n.inputs[1])
            ]
            seen = _inputs_of(model, products, feeds[:_BATCHES], floats)
            heads = _heads(seen, max(len(np.atleast_1d(given)) for given in inputs[0]))
            _even_out_(model, {node: each for node, each in seen.items() if node not in heads})
            _unfuse_norms_(model)
            # The quantiser first turns a Gemm into a MatMul, under the second name.
            names = [name for node in heads for name in (node.name, f"{node.name}_MatMul")]
            options["nodes_to_exclude"] = names
            covered = [*_PRODUCTS, "Gather"]
            quantization.quantize_dynamic(_saved(model, floats), path, covered, **options)


def _saved(model: Any, path: Path) -> Path:
    for value in (value for node in model.graph for value in node.outputs):
        if not value.is_graph_output():  # The quantiser infers these anew, and trips over old ones.
            value.shape = value.type = None
    for weight in model.graph.initializers.values():
        weight.shape = weight.type = None
    graphs.save(model, path)
    return path


def _is_matrix(value: Any) -> bool:
    return bool(value.is_initializer() and len(value.const_value.shape) == 2)


def _give_own_weights_(model: Any) -> None:
    """Give each product whose weights are tied or transposed a stored copy of its own.

    The quantiser covers only a product whose weights are stored for it alone. Those of an output
    layer that is tied to the embeddings are not.
    """
    for number, node in enumerate(model.graph):
        if node.op_type in _PRODUCTS:
            weight, maker = node.inputs[1], node.inputs[1].producer()
            if maker and maker.op_type == "Transpose" and _is_matrix(maker.inputs[0]):
                order = maker.attributes.get_ints("perm")
                values = maker.inputs[0].const_value.numpy().transpose(order)
            elif _is_matrix(weight) and any(user.op_type == "Gather" for user, _ in weight.uses()):
                values = weight.const_value.numpy()
            else:
                continue
            node.replace_input_with(1, graphs.constant(model, f"{weight.name}_{number}", values))
    RemoveUnusedNodesPass()(model)


def _unfuse_norms_(model: Any) -> None:
    """Replace each Add before a layer norm with a Sum, which computes the same.

    ONNX Runtime fuses an Add with the norm after it, into a kernel that on a CPU takes several
    times as long as the two. A Sum stays apart, which saved a narrow MiniLM a quarter of its time
    in ONNX Runtime 1.32.
    """
    for node in model.graph:
        maker = node.inputs[0].producer() if node.op_type == "LayerNormalization" else None
        if maker and maker.op_type == "Add":
            maker.op_type = "Sum"


def _heads(seen: Mapping[Any, _Input], inputs: int) -> list[Any]:
    """The products that stay in floats. They see one row for each input where the others see one
    for each token, so they take little time. Their rows differ little from each other, and int8
    can round that difference away: it left a narrow MiniLM a cosine of 0.08."""
    most = max((each.rows for each in seen.values()), default=0)
    return [node for node, each in seen.items() if each.rows <= inputs < most]


def _even_out_(model: Any, seen: Mapping[Any, _Input]) -> None:
    """Move part of the size of outlying input channels into their weights, as SmoothQuant does.

    A transformer has a few huge channels, which magnify the rounding of their weights and leave the
    others few levels (Xiao et al., 2023).
    """
    readers = defaultdict(list)
    for node in seen:
        if node.op_type == "MatMul" and len(node.inputs[1].uses()) == 1:
            readers[node.inputs[0]].append(node)
    for x, nodes in readers.items():
        weights, peaks = [node.inputs[1] for node in nodes], seen[nodes[0]].peaks
        largest = np.max([abs(weight.const_value.numpy()).max(1) for weight in weights], 0)
        sizes = _relative(peaks), _relative(largest)
        if max(part.max() for part in sizes) < _OUTLIER:
            continue
        scales, name = sizes[0] ** _INPUT_POWER / sizes[1] ** _WEIGHT_POWER, f"{x.name}_evened"
        evened = ir.node("Mul", [x, graphs.constant(model, f"{name}_by", 1 / scales)], name=name)
        evened.outputs[0].name = name
        model.graph.insert_before(nodes[0], evened)
        for node, weight in zip(nodes, weights, strict=True):
            values = weight.const_value.numpy() * scales[:, None]
            weight.const_value = ir.tensor(values, name=weight.name)
            node.replace_input_with(0, evened.outputs[0])


def _relative(sizes: np.ndarray) -> np.ndarray:
    """The sizes divided by their mean, and raised to at least 1."""
    return np.maximum(sizes / (sizes.mean() + 1e-30), 1)


def _inputs_of(
    model: Any, products: Sequence[Any], feeds: Sequence[Feed], scratch: Path
) -> dict[Any, _Input]:
    if not (values := list(dict.fromkeys(node.inputs[0] for node in products))):
        return {}
    outputs, names = list(model.graph.outputs), [value.name for value in values]
    model.graph.outputs.extend([value for value in values if not value.is_graph_output()])
    graphs.save(model, scratch)
    model.graph.outputs[:] = outputs
    session = onnxruntime.InferenceSession(scratch, providers=["CPUExecutionProvider"])
    found: dict[Any, _Input] = {}
    for feed in feeds:
        for value, array in zip(values, session.run(names, feed), strict=True):
            rows = abs(array).reshape(-1, array.shape[-1])
            count, peaks = found.get(value, (len(rows), 0))
            found[value] = _Input(count, np.maximum(peaks, rows.max(0, initial=0)))
    return {node: found[node.inputs[0]] for node in products}
