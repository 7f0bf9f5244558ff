"""Exportable replacements for code of other libraries that branches on values or lengths.

An export cannot follow such branches. Each saved file is compared with the original code.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_l0pen.model.copying import swapped


@contextmanager
def exportable(model: nn.Module) -> Iterator[None]:
    with ExitStack() as stack:
        for path, module in model.named_modules():
            if path.endswith("experts") and hasattr(
                config := vars(module).get("config"), "to_dict"
            ):
                stack.enter_context(swapped(config, _experts_implementation_internal="batched_mm"))
            if hasattr(module, "_exclude_prompt_from_mask"):
                stack.enter_context(swapped(module, _exclude_prompt_from_mask=_without_prompt))
            if type(module).__name__ == "SpladePooling":
                stack.enter_context(swapped(module, forward=partial(_splade_pooled, module)))
        yield


def _without_prompt(mask: Tensor, prompt_length: int) -> Tensor:
    return mask * (mask.cumsum(1) > prompt_length)


def _splade_pooled(pooling: Any, features: dict[str, Any]) -> dict[str, Any]:
    weights = (features["token_embeddings"] * features["attention_mask"][..., None]).relu().log1p()
    weights = weights.log1p() if pooling.activation_function == "log1p_relu" else weights
    pooled = weights.amax(1) if pooling.pooling_strategy == "max" else weights.sum(1)
    return {**features, "sentence_embedding": pooled}
