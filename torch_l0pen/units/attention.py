"""`nn.MultiheadAttention` with fewer heads than its width implies."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class NarrowAttention(nn.MultiheadAttention):
    """Attention in which `num_heads` × `head_dim` may be less than `embed_dim`.

    It has the parameters and arguments of `nn.MultiheadAttention`, which insists that the two are
    equal.
    """

    @classmethod
    def adopt_(cls, module: nn.Module) -> None:
        """Change the module's class to this one, if it is a plain `nn.MultiheadAttention`."""
        if (
            type(module) is nn.MultiheadAttention
            and module.bias_k is None
            and not module.add_zero_attn
        ):
            module.__class__ = cls
            module._qkv_same_embed_dim = False  # This keeps encoder layers off their fused kernel.

    @classmethod
    def adopt_narrowed_(cls, model: nn.Module) -> None:
        """Apply `adopt_` to each of the model's attention layers that has lost heads."""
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
        # TorchScript must be able to compile this and what it calls.
        if query.is_nested:
            return self._nested(query), None
        batched = query.dim() == 3
        inputs = [query, key, value]
        if not (batched and self.batch_first):
            inputs = [x.transpose(0, 1) if batched else x[None] for x in inputs]
        q, k, v = [self._heads(x, part) for part, x in enumerate(inputs)]
        mask = self._mask(attn_mask, key_padding_mask, q)
        dropout = self.dropout if self.training else 0.0
        weights: Tensor | None = None
        if need_weights:
            scores = q @ k.transpose(2, 3) / math.sqrt(self.head_dim)
            shares = (scores if mask is None else scores + mask).softmax(-1)
            shares = functional.dropout(shares, dropout)
            mixed = shares @ v
            shares = shares if batched else shares[0]
            weights = shares.mean(-3) if average_attn_weights else shares
        else:
            mixed = functional.scaled_dot_product_attention(q, k, v, mask, dropout)
        out = self.out_proj(mixed.transpose(1, 2).flatten(2))
        if not batched:
            return out[0], weights
        return out if self.batch_first else out.transpose(0, 1), weights

    def _heads(self, x: Tensor, part: int) -> Tensor:
        """Project x to the queries, keys or values (`part` 0, 1 or 2), split into heads."""
        if self.in_proj_weight is None:
            weight = [self.q_proj_weight, self.k_proj_weight, self.v_proj_weight][part]
        else:
            weight = self.in_proj_weight.chunk(3)[part]
        bias = None if self.in_proj_bias is None else self.in_proj_bias.chunk(3)[part]
        projected = functional.linear(x, weight, bias)
        return projected.unflatten(2, (self.num_heads, self.head_dim)).transpose(1, 2)

    def _mask(self, pairs: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        """The attention mask and the padding mask, as one term to add to the scores."""
        total: Tensor | None = None
        if pairs is not None:
            total = _term(
                pairs if pairs.dim() == 2 else pairs.unflatten(0, (-1, self.num_heads)), q
            )
        if padding is not None:
            term = _term(padding.view(-1, 1, 1, padding.shape[-1]), q)
            total = term if total is None else total + term
        return total

    @torch.jit.unused
    def _nested(self, sequences: Tensor) -> Tensor:
        """Self-attention on a padded batch that `nn.TransformerEncoder` has made nested."""
        rows = [self.forward(x, x, x, need_weights=False)[0] for x in sequences.unbind()]
        return torch.nested.as_nested_tensor(rows)


def _term(mask: Tensor, like: Tensor) -> Tensor:
    return (mask if mask.is_floating_point() else torch.where(mask, -math.inf, 0.0)).to(like.dtype)
