"""`NarrowAttention` against `nn.MultiheadAttention`, whose dropped heads nothing reads."""

import copy

import pytest
import torch
from torch import nn

from torch_l0pen import shrink
from torch_l0pen.units.attention import NarrowAttention

BATCH, QUERIES, KEYS, HEADS, KEPT = 2, 3, 5, 4, [1, 3]


class Caller(nn.Module):
    def __init__(self, attention):
        super().__init__()
        self.attention = attention

    def forward(self, *inputs):
        return self.attention(*inputs)[0]


def pair(batch_first=True, batched=True, **options):
    whole = nn.MultiheadAttention(8, HEADS, batch_first=batch_first, **options).eval()
    for bias in (whole.in_proj_bias, whole.out_proj.bias) if options.get("bias", True) else ():
        nn.init.normal_(bias)
    whole.out_proj.weight.data.view(8, HEADS, 2)[:, ::2] = 0
    sizes = (QUERIES, 8), (KEYS, whole.kdim), (KEYS, whole.vdim)
    inputs = [torch.randn(BATCH, *size) for size in sizes]
    inputs = [(x if batch_first else x.transpose(0, 1)) if batched else x[0] for x in inputs]
    narrow = shrink(Caller(whole), tuple(inputs)).attention
    assert type(narrow) is NarrowAttention and narrow.num_heads == 2
    return whole, narrow, inputs


def masked(*shape):
    """True means that a key is not attended to. The first always is."""
    mask = torch.rand(shape) < 0.5
    mask[..., 0], mask[..., 1] = False, True
    return mask


MASKS = {
    "none": dict,
    "boolean": lambda: {"attn_mask": masked(QUERIES, KEYS)},
    "additive": lambda: {"attn_mask": torch.randn(QUERIES, KEYS)},
    "padding": lambda: {"key_padding_mask": masked(BATCH, KEYS)},
    "both": lambda: {"attn_mask": torch.eye(QUERIES, KEYS).roll(2, 1).bool(), **MASKS["padding"]()},
}


@pytest.mark.parametrize("need_weights", [True, False])
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("mask", MASKS)
def test_outputs_and_weights(mask, batch_first, need_weights):
    whole, narrow, inputs = pair(batch_first)
    options = MASKS[mask]() | {"need_weights": need_weights, "average_attn_weights": False}
    (expected, weights), found = whole(*inputs, **options), narrow(*inputs, **options)
    torch.testing.assert_close(found, (expected, weights[:, KEPT] if need_weights else None))


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("options", [{}, {"kdim": 3, "vdim": 6}, {"bias": False}], ids=str)
def test_without_a_batch_and_with_other_projections(options, batch_first):
    whole, narrow, inputs = pair(batch_first, batched=False, **options)
    padding = masked(KEYS)
    expected, weights = whole(*inputs, padding, average_attn_weights=False)
    torch.testing.assert_close(narrow(*inputs, padding), (expected, weights[KEPT].mean(0)))
    torch.testing.assert_close(narrow(*inputs, padding, False), (expected, None))


def test_a_mask_for_each_head():
    whole, narrow, inputs = pair()
    mask = masked(BATCH, HEADS, QUERIES, KEYS)
    expected = whole(*inputs, attn_mask=mask.flatten(0, 1))[0]
    torch.testing.assert_close(narrow(*inputs, attn_mask=mask[:, KEPT].flatten(0, 1))[0], expected)


def test_a_boolean_mask_in_another_dtype():
    whole, narrow, inputs = pair()
    inputs, options = [x.double() for x in inputs], MASKS["boolean"]() | {"need_weights": False}
    found, expected = (layer.double()(*inputs, **options)[0] for layer in (narrow, whole))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("need_weights", [True, False])
def test_dropout_acts_only_in_training(need_weights):
    whole, narrow, inputs = pair(dropout=1.0)
    torch.testing.assert_close(narrow(*inputs, None, need_weights)[0], whole(*inputs)[0])
    dropped = narrow.train()(*inputs, None, need_weights)[0]
    torch.testing.assert_close(dropped, narrow.out_proj.bias.expand_as(dropped))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
@torch.no_grad()
def test_an_encoder_on_a_padded_batch():
    encoder = nn.TransformerEncoder(
        nn.TransformerEncoderLayer(8, 4, 16, batch_first=True), 2
    ).eval()
    encoder.layers[1].self_attn.out_proj.weight[:, :2] = 0
    x, padding = torch.randn(2, 5, 8), torch.arange(5) >= torch.tensor([[5], [3]])
    small = shrink(encoder, x)
    assert [type(layer.self_attn) for layer in small.layers] == [
        nn.MultiheadAttention,
        NarrowAttention,
    ]
    torch.testing.assert_close(small(x, None, padding), encoder(x, None, padding))


@pytest.mark.parametrize("option", ["add_bias_kv", "add_zero_attn"])
def test_what_it_cannot_compute_is_left_alone(option):
    subclass = type("Own", (nn.MultiheadAttention,), {})
    for layer in (nn.MultiheadAttention(8, 2, **{option: True}), subclass(8, 2)):
        NarrowAttention.adopt_(adopted := copy.copy(layer))
        assert type(adopted) is type(layer)


def test_a_boolean_mask_in_sixteen_bits():
    whole, narrow, inputs = pair()
    inputs, options = [x.bfloat16() for x in inputs], MASKS["boolean"]()
    found, expected = (layer.bfloat16()(*inputs, **options)[0] for layer in (narrow, whole))
    torch.testing.assert_close(found, expected, atol=0.05, rtol=0.05)
