"""A model that looks like the torch one, and runs in ONNX Runtime: for a user's own evaluation."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torch_l0pen.model.calls import Call, kept_outputs
from torch_l0pen.runtimes.running import Exported, Flat, input_names


def stand_in(model: nn.Module, example: Call, exported: Exported) -> nn.Module:
    """A shallow copy of the model whose `forward` runs the exported file.

    It returns what the model returns, with None for the tensors that the file does not give.
    """
    template = example.on_device_of(model).run(model)
    name_of = {id(tensor): name for name, tensor in kept_outputs(template, None).items()}

    def forward(*args: Any, **kwargs: Any) -> Any:
        call = Call("", args, kwargs).mapped(lambda tensor: tensor)
        given = dict(zip(input_names(model, call), Flat.tensors(call), strict=True))
        if given.keys() != set(exported.inputs):
            raise ValueError(
                f"in ONNX Runtime the model takes the tensors of the data, {exported.inputs}, but "
                f"score= calls it with {list(given)}"
            )
        outputs = exported(Call.of([given[name] for name in exported.inputs]))

        def filled(leaf: Any) -> Any:
            if isinstance(leaf, Mapping):
                return tree_map(filled, dict(leaf))
            if isinstance(leaf, Tensor):
                return outputs[name_of[id(leaf)]].to(leaf) if id(leaf) in name_of else None
            if name_of.keys() & map(id, getattr(leaf, "__dict__", {}).values()):
                vars(leaf := copy.copy(leaf)).update(tree_map(filled, vars(leaf)))
            return leaf

        return tree_map(filled, template)

    twin = copy.copy(model)
    vars(twin).update(forward=forward, _forward_hooks={}, _forward_pre_hooks={})
    return twin
