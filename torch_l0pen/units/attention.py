"""`nn.MultiheadAttention` with fewer heads than its width implies."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class NarrowAttention(nn.MultiheadAttention):
    """It has the parameters and arguments of its parent, which insists that `embed_dim` equals
    `num_heads` × `head_dim`."""

    @classmethod
    def adopt_(cls, module: nn.Module) -> None:
        """Turn the module into one of these, if it is a plain `nn.MultiheadAttention`."""
        if (
            type(module) is nn.MultiheadAttention
            and module.bias_k is None
            and not module.add_zero_attn
        ):
            module.__class__ = cls
            module._qkv_same_embed_dim = False  # This keeps encoder layers off their fused kernel.

    @classmethod
    def adopt_narrowed_(cls, model: nn.Module) -> None:
        """Those of the model's attention layers that have lost heads."""
        for module in (m for m in model.modules() if isinstance(m, nn.MultiheadAttention)):
            if module.num_heads * module.head_dim != module.embed_dim:
                cls.adopt_(module)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        if query.is_nested:
            return self._nested(query), None
        batched = query.ndim == 3
        inputs = [query, key, value]
        if not (batched and self.batch_first):
            inputs = [x.transpose(0, 1) if batched else x[None] for x in inputs]
        q, k, v = map(self._heads, inputs, *self._projections())
        mask = self._mask(attn_mask, key_padding_mask, q)
        dropout, weights = self.dropout if self.training else 0.0, None
        if need_weights:
            scores = q @ k.transpose(2, 3) / math.sqrt(self.head_dim)
            weights = (scores if mask is None else scores + mask).softmax(-1)
            weights = functional.dropout(weights, dropout)
            mixed = weights @ v
            weights = weights if batched else weights[0]
            weights = weights.mean(-3) if average_attn_weights else weights
        else:
            mixed = functional.scaled_dot_product_attention(q, k, v, mask, dropout)
        out = self.out_proj(mixed.transpose(1, 2).flatten(2))
        if not batched:
            return out[0], weights
        return out if self.batch_first else out.transpose(0, 1), weights

    def _projections(self) -> tuple[Any, Any]:
        apart = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        weights = apart if self.in_proj_weight is None else self.in_proj_weight.chunk(3)
        return weights, [None] * 3 if self.in_proj_bias is None else self.in_proj_bias.chunk(3)

    def _heads(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        projected = functional.linear(x, weight, bias)
        return projected.unflatten(2, (self.num_heads, self.head_dim)).transpose(1, 2)

    def _mask(self, pairs: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        """Both masks as one term of the scores."""
        masks = []
        if pairs is not None:
            masks.append(pairs if pairs.ndim == 2 else pairs.unflatten(0, (-1, self.num_heads)))
        if padding is not None:
            masks.append(padding.view(-1, 1, 1, padding.shape[-1]))
        terms = [m if m.is_floating_point() else torch.where(m, -math.inf, 0.0) for m in masks]
        return sum(terms[1:], terms[0]).to(q.dtype) if terms else None

    def _nested(self, sequences: Tensor) -> Tensor:
        """`nn.TransformerEncoder` passes a padded batch on as a nested tensor."""
        rows = [self.forward(x, x, x, need_weights=False)[0] for x in sequences.unbind()]
        return torch.nested.as_nested_tensor(rows)
