"""A smaller hidden size: a stock shape, with the outputs' shapes kept."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

from elsewhere import DEVICE, Elsewhere
from tiny import (
    LAYERS,
    SIZES,
    assert_alike,
    batches,
    bert,
    compressed,
    embedder,
    hf,
    llama,
    opened,
    pairs,
    parts,
    published,
    saved,
    st,
    texts,
    tokens,
)
from torch_l0pen import compress
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.read_back import _fitted

pytestmark = [
    pytest.mark.usefixtures("untimed", "in_new_folder"),
    pytest.mark.filterwarnings("ignore:too few", "error:the model is saved as"),
]


def pictures():
    return {"pixel_values": torch.randn(8, 3, 16, 16)}


def make(family, head, **changes):
    sizes = SIZES | changes
    if family == "DistilBert":
        sizes = dict(dim=32, hidden_dim=64, n_layers=2, n_heads=4, vocab_size=64)
    if family in ("ViT", "Dinov2"):
        sizes = LAYERS | dict(image_size=16, patch_size=8)
        sizes.pop("intermediate_size" if family == "Dinov2" else "", None)
    model = getattr(hf, f"{family}For{head}")(getattr(hf, f"{family}Config")(**sizes))
    return model.eval(), pictures if "Image" in head else tokens


@pytest.mark.parametrize(
    ("family", "head", "changes"),
    [
        ("Bert", "SequenceClassification", {}),
        ("Roberta", "SequenceClassification", {}),
        ("XLMRoberta", "TokenClassification", {}),
        ("DistilBert", "QuestionAnswering", {}),
        ("DistilBert", "SequenceClassification", {}),
        ("MPNet", "SequenceClassification", {}),
        ("Electra", "SequenceClassification", {"embedding_size": 32}),
        ("Electra", "TokenClassification", {"embedding_size": 8}),
        ("ViT", "ImageClassification", {}),
        ("Dinov2", "ImageClassification", {}),
        ("ModernBert", "SequenceClassification", {"cls_token_id": 2, "sep_token_id": 3}),
        ("Llama", "CausalLM", {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_family_opens_without_code_at_the_hidden_size(family, head, changes):
    model, inputs = make(family, head, **changes)
    result = compressed(model, [inputs() for _ in range(8)], flops=0.4, hidden=16)
    line, x = saved(result), inputs()
    small = opened(line)
    assert "trust_remote_code" not in line and small.config.hidden_size == 16
    assert result.flops <= 0.4 and small(**x)[0].shape == model(**x)[0].shape
    assert_alike(small(**x)[0], result.model(**x)[0])


def test_a_config_that_names_its_last_layer_can_lose_layers():
    model, inputs = make("Dinov2", "ImageClassification")
    data = [inputs() for _ in range(8)]
    result = compressed(model, data, flops=0.7, uniform=True, hidden=False)
    small = opened(saved(result))
    assert small.config.out_features == ["stage1"] and model.config.out_features == ["stage2"]
    assert_alike(small(**data[0]).logits, result.model(**data[0]).logits)
    with pytest.raises(ValueError, match=r"the least that is possible is [\d.]+ with uniform=True"):
        compressed(model, data, flops=0.1, uniform=True, hidden=False)


def test_a_stream_that_has_only_so_many_dimensions_loses_nothing():
    """The dense model is a narrow one, turned into twice the hidden size by a random rotation. Its
    further heads and neurons add nothing."""
    narrow = bert("ForTokenClassification", hidden_size=16, num_attention_heads=2, num_labels=5)
    model = bert("ForTokenClassification", num_labels=5)
    mix = torch.randn(32, 15)
    turn = (
        torch.linalg.qr(mix - mix.mean(0)).Q @ torch.linalg.qr(1 / 16 - torch.eye(16)).Q[:, :15].T
    )
    for name, wide in model.named_parameters():
        small = narrow.get_parameter(name).detach()
        if "LayerNorm" in name:
            wide.data.fill_(0.5**0.5 if name.endswith("weight") else 0)
            continue
        if "embeddings" in name or "output" not in name and name.endswith("weight"):
            small = small @ turn.T
        elif "output" in name:
            small = turn @ small
        wide.data.zero_()[tuple(map(slice, small.shape))] = small
    x = tokens(64)
    assert_alike(model(**x).logits, narrow(**x).logits)
    result = compressed(model, [tokens(64) for _ in range(8)], flops=0.5, hidden=16, depth=False)
    assert_alike(result.model(**x).logits, model(**x).logits)


@pytest.mark.parametrize("target", ["flops", "size", "speedup", "agreement"])
def test_an_embedders_vectors_keep_their_length_under_each_target(target):
    model = embedder(parts.Pooling(32), parts.Normalize(), model=bert(num_hidden_layers=3))
    value = {"flops": 0.1, "size": 0.2, "speedup": 4, "agreement": 0.7}[target]
    result = compressed(model, texts(400), uniform=True, **{target: value})
    line, x = saved(result), texts(200)
    small = opened(line)
    assert "trust_remote_code" not in line and small[0].auto_model.config.hidden_size < 32
    assert [type(module).__name__ for module in small][1:] == ["Pooling", "Dense", "Normalize"]
    cosine = (small.encode(x) * model.encode(x)).sum(1).mean()
    assert cosine == pytest.approx(result.agreement, abs=0.04)
    found = getattr(result, target)
    assert found <= value if target in ("flops", "size") else found >= value


def test_an_embedder_with_a_last_layer_of_its_own_and_a_reranker_get_no_other():
    model = embedder(parts.Pooling(32), parts.Dense(32, 12))
    small = opened(saved(compressed(model, texts(), flops=0.3, hidden=16)))
    assert len(small) == 3 and small[2].linear.weight.shape == (12, 16)
    model = st.CrossEncoder(published(bert("ForSequenceClassification", num_labels=1)))
    result = compressed(model, x := pairs(), flops=0.3, hidden=16)
    assert_alike(opened(saved(result, "reranker")).predict(x), result.model.predict(x))


def test_a_bare_encoder_keeps_its_hidden_size_unless_it_is_asked():
    model, x = bert(), tokens()
    assert compressed(model, batches(), flops=0.5, uniform=True).model.config.hidden_size == 32
    result = compressed(model, batches(), flops=0.5, hidden=16)
    assert opened(saved(result))(**x).last_hidden_state.shape == (8, 8, 16)
    assert not result.model._forward_hooks and 0.3 < result.agreement < 1
    assert "after the best linear map back" in result.summary()
    kept = compressed(
        bert("ForTokenClassification"), batches(), flops=0.4, uniform=True, hidden=False
    )
    assert kept.model.config.hidden_size == 32


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("classifier", dict(hidden=20), "multiple of 8 up to this model's 32"),
        ("classifier", dict(hidden=True), "hidden must be"),
        ("classifier", dict(hidden=16, uniform=False), "takes no uniform=False"),
        ("classifier", dict(hidden=24, flops=0.05), "out of reach"),
        ("classifier", dict(hidden=16, exclude="*.0.output.dense"), "output.dense is excluded"),
        ("masked", dict(hidden=16), "transform.dense .* does not add to a residual sum"),
        ("plain", dict(hidden=16), "not one model of transformers"),
    ],
)
def test_what_cannot_be_narrowed_is_refused_before_the_work(model, options, message, monkeypatch):
    monkeypatch.setattr("torch_l0pen.compression.narrowing.Narrowing.rank", None)
    layers = torch.nn.Embedding(64, 32), torch.nn.Linear(32, 32), torch.nn.Linear(32, 3)
    models = {
        "classifier": lambda: bert("ForSequenceClassification"),
        "masked": lambda: bert("ForMaskedLM"),
        "plain": lambda: torch.nn.Sequential(*layers),
    }
    with pytest.raises((ValueError, TypeError), match=message):
        compressed(models[model](), [x["input_ids"] for x in batches()], **{"flops": 0.5} | options)


def test_a_language_model_keeps_its_hidden_size_unless_it_is_asked():
    assert compressed(llama(), batches(), flops=0.4, uniform=True).model.config.hidden_size == 32


@pytest.mark.parametrize("how", ["bfloat16", "another device"])
@pytest.mark.slow
def test_in_16_bits_and_on_another_device(how):
    model, data = bert("ForTokenClassification"), batches()
    expected = compress(model, data, flops=0.4, hidden=16, steps=2, progress=False)
    with Elsewhere() if how == "another device" else nullcontext():
        model, device = (model.bfloat16(), None) if how == "bfloat16" else (model, DEVICE)
        result = compress(model, data, flops=0.4, hidden=16, steps=2, progress=False, device=device)
    assert result.model.dtype == model.dtype and result.model.device.type == "cpu"
    assert result.agreement == pytest.approx(expected.agreement, abs=0.1)


def test_the_map_back_does_not_lean_on_what_bfloat16_rounds_away():
    z = torch.randn(4000, 2)
    x = torch.stack([z[:, 0], 5.012 + 0.003 * z[:, 1]], 1)
    y = z[:, :1] + 0.1 * z[:, 1:]
    weight, bias = _fitted(SimpleNamespace(ranks=Ranks()), [{0: (x, y)}])[0]
    error = x.bfloat16().float() @ weight.T + bias - y
    assert error.square().mean().sqrt() < 0.11  # Without the second input it is 0.1.


def test_an_embedder_that_picks_one_token_for_its_own_linear_layer():
    model = embedder(parts.Pooling(32, pooling_mode="cls"), parts.Dense(32, 20), parts.Normalize())
    result = compressed(model, texts(300), flops=0.4, hidden=16)
    small, x = opened(saved(result)), texts(5)
    assert len(small) == 4 and small[2].linear.weight.shape == (20, 16)
    assert_alike(small.encode(x), result.model.encode(x))


def test_a_config_that_wants_a_multiple_of_its_heads():
    model = llama(hidden_size=72, num_attention_heads=9, num_key_value_heads=3, head_dim=8)
    small = opened(saved(compressed(model, batches(), flops=0.8, hidden=54)))
    assert small.config.hidden_size == 54
