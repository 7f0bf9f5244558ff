"""Structures, `shrink` and export on real architectures, at small sizes with random weights."""

import json
import subprocess
import sys

import pytest
import torch
from torch import nn

from torch_l0pen import (
    L0Optimizer,
    has_pattern,
    load_sparse,
    select_parameters,
    shrink,
    sparsity_report,
)
from torch_l0pen.recipes import cli

hf = pytest.importorskip("transformers")
vision = pytest.importorskip("torchvision.models")

VOCABULARY = 64
SMALL = dict(
    hidden_size=32,
    intermediate_size=128,
    num_hidden_layers=2,
    num_attention_heads=4,
    max_position_embeddings=16,
    vocab_size=VOCABULARY,
)


class Net(nn.Module):
    """Named layers, and a function of (net, input) that connects them."""

    def __init__(self, connect, **layers):
        super().__init__()
        self.connect = connect
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, x):
        return self.connect(self, x)


def block(inputs, outputs, kernel=1, groups=1):
    conv = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, groups=groups)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


def images(side=32):
    return torch.randn(8, 3, side, side)


def tokens():
    return torch.randint(3, VOCABULARY, (4, 8))


def logits(model, x):
    output = model(**x) if isinstance(x, dict) else model(x)
    return getattr(output, "logits", output)


def size(model):
    return sum(p.numel() for p in model.parameters())


def zeros(model):
    return sum(int((p == 0).sum()) for p in model.parameters() if p.ndim >= 2)


def train(model, x, params=None, **target):
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 0.5  # So that the statistics catch up within these few steps.
    inner = torch.optim.AdamW(model.parameters(), lr=1e-3)
    optimizer = L0Optimizer(inner, params, model=model, total_steps=6, **target)
    for _ in range(6):
        optimizer.zero_grad()
        scores = logits(model, x).flatten(0, -2)
        nn.functional.cross_entropy(scores, torch.arange(len(scores)) % scores.shape[1]).backward()
        optimizer.step()
    return model.eval()


def halved(model, x, include=None, exclude=None, scope="layer"):
    params = select_parameters(model, include, exclude)
    return train(model, x, params, sparsity=0.5, structure="rows", scope=scope)


@torch.no_grad()
def assert_same_outputs(small, model, x):
    got, expected = logits(small, x), logits(model, x)
    error = float((got - expected).abs().max() / expected.abs().max())
    assert error < 1e-3, f"on new inputs the outputs are off by {error:.0%} of the largest"


def assert_cut(small, model, x, at_least):
    """The outputs are the same, the zeros are gone, and so is this share of the parameters."""
    assert_same_outputs(small, model, x)
    left, removed = zeros(small) / zeros(model), 1 - size(small) / size(model)
    message = f"{removed:.0%} of the parameters went; {left:.0%} of the zeros are still there"
    assert left < 0.01 and removed >= at_least, message


def check_halving(model, inputs, head, at_least):
    """Halve the rows of every layer but the head, and shrink."""
    halved(model, inputs(), exclude=head)
    assert_cut(shrink(model, inputs()), model, inputs(), at_least)


def check_halving_or_a_reason(model, inputs, cause):
    """Likewise, but what cannot be cut stays, and warnings say why."""
    with pytest.warns(UserWarning, match=cause):
        halved(model, inputs(), exclude="head")
    with pytest.warns(UserWarning, match=cause):
        assert_same_outputs(shrink(model, inputs()), model, inputs())


def check_two_of_four(model):
    train(model, images(), nm=(2, 4))
    for name, layer in model.named_modules():
        if isinstance(layer, nn.Conv2d) and layer.groups == 1 and layer.in_channels % 4 == 0:
            assert has_pattern(layer.weight, 2, 4) and layer.weight.any(), name


def assert_every_class_is_left(model, head):
    assert zeros(model) > 0.1 * size(model)
    lost = int((~head.weight.any(1)).sum())
    assert lost == 0, f"{lost} of {len(head.weight)} classes have no weights left"


def assert_reloads(small, x, folder, loading):
    """`loading` is code that makes `model` from `folder`. It runs in a new process."""
    with torch.no_grad():
        torch.save((x, logits(small, x), size(small)), folder / "expected.pt")
    program = f"""
import pathlib, sys, torch
folder = pathlib.Path(sys.argv[1])
{loading}
x, expected, size = torch.load(folder / "expected.pt", weights_only=True)
output = model.eval()(x)
torch.testing.assert_close(getattr(output, "logits", output), expected)
assert sum(p.numel() for p in model.parameters()) == size
"""
    command = [sys.executable, "-c", program, str(folder)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"a new process cannot load it:\n{done.stderr[-2000:]}"


def check_from_pretrained(model, x, folder):
    small = shrink(model, x)
    assert size(small) < size(model)
    small.save_pretrained(folder / "small")
    name = type(model).__name__
    loading = f"from transformers import {name}\nmodel = {name}.from_pretrained(folder / 'small')"
    assert_reloads(small, x, folder, loading)


def l0pen(capsys, *arguments):
    capsys.readouterr()
    status = cli.main([*map(str, arguments), "--json"])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    return json.loads(printed.out)


def check_report(model, folder, capsys):
    said, expected = l0pen(capsys, "report", folder), sparsity_report(model)
    assert (said["size"], said["nonzeros"]) == (expected.size, expected.nonzeros)


def check_export(model, folder, out, capsys):
    l0pen(capsys, "export", folder, out)
    torch.testing.assert_close(dict(load_sparse(out)), dict(model.state_dict()), rtol=0, atol=0)


def bert():
    return hf.BertForSequenceClassification(hf.BertConfig(**SMALL, num_labels=10))


def llama(**changes):
    return hf.LlamaForCausalLM(hf.LlamaConfig(**SMALL, **changes))


def recurrent(kind):
    return Net(
        lambda net, x: net.head(net.rnn(x)[0][:, -1]),
        rnn=kind(8, 32, batch_first=True),
        head=nn.Linear(32, 10),
    )


# What training zeroes, shrink removes. Halving every layer, Torch-Pruning removes 72% to 75% of
# the ResNet, MobileNet, BERT and Llama here. The floor is lower where a norm spans the channels.


def test_resnet18_loses_the_channels_of_its_residual_sums():
    """Channels that a sum ties together are zeroed together, so that all of them can go."""
    check_halving(vision.resnet18(num_classes=10), images, "fc", 0.7)


def test_mobilenet_loses_its_depthwise_channels():
    """A depthwise filter goes with the channel that feeds it."""
    check_halving(vision.mobilenet_v2(num_classes=10, width_mult=0.5), images, "classifier", 0.7)


def test_bert_loses_what_was_zeroed():
    """No zeroed row stays behind in attention or under a LayerNorm."""
    check_halving(bert(), tokens, "classifier", 0.35)


def test_gpt2_loses_what_was_zeroed():
    """GPT-2's Conv1D layers are cut as linear layers are."""
    special = dict(n_positions=16, bos_token_id=0, eos_token_id=0, use_cache=False)
    config = hf.GPT2Config(vocab_size=VOCABULARY, n_embd=32, n_layer=2, n_head=4, **special)
    check_halving(hf.GPT2LMHeadModel(config), tokens, "lm_head", 0.35)


def test_llama_loses_what_was_zeroed():
    """The gate and the up projection drop the same neurons, and no zeroed row stays behind."""
    check_halving(llama(use_cache=False), tokens, "lm_head", 0.35)


def test_an_lstm_is_named():
    """A message says that this kind of layer is not cut."""
    check_halving_or_a_reason(recurrent(nn.LSTM), lambda: torch.randn(4, 5, 8), "LSTM|recurrent")


def test_a_grouped_convolution_loses_whole_groups():
    """Zeroed filters around a grouped convolution go."""
    model = Net(
        lambda net, x: net.head(net.grouped(net.stem(x))),
        stem=block(3, 16),
        grouped=block(16, 16, 3, groups=4),
        head=nn.Conv2d(16, 4, 1),
    )
    check_halving(model, lambda: images(8), "head", 0.4)


# shrink never returns a model that answers differently.


def test_a_dummy_batch_of_tokens_gives_a_model_that_is_right_on_all_tokens():
    """An embedding channel is not constant just because the example repeats one token."""

    def connect(net, ids):
        x = net.embed(ids)
        return net.head(x + net.down(net.up(x).relu()))

    layers = dict(up=nn.Linear(16, 32), down=nn.Linear(32, 16), head=nn.Linear(16, 5))
    model = Net(connect, embed=nn.Embedding(VOCABULARY, 16), **layers)
    halved(model, tokens(), exclude="head")
    small = shrink(model, torch.zeros(1, 8, dtype=torch.long))
    assert_same_outputs(small, model, torch.arange(VOCABULARY).view(8, 8))
    assert size(small) < size(model)


# The defaults suit a whole model.


def test_rows_by_default_spare_the_output_classes():
    """With structure="rows" and no params, every class keeps its weights."""
    model = vision.resnet18(num_classes=10)
    train(model, images(), sparsity=0.5, structure="rows")
    assert_every_class_is_left(model, model.fc)


def test_two_of_four_by_default_passes_over_the_rgb_stem():
    """With nm=(2, 4) and no params, a stem of three inputs does not stop the other layers."""
    check_two_of_four(vision.resnet18(num_classes=10))


# A shrunk model can be shipped.


def test_a_shrunk_model_reloads_without_pickle(tmp_path):
    """A new process gets the small model back from the model's code and a file of its weights."""
    model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 3))
    x = torch.randn(4, 8)
    small = shrink(halved(model, x, "0"), x)
    assert size(small) < size(model)
    from torch_l0pen import save_shrunk

    save_shrunk(small, tmp_path / "small.safetensors")
    loading = """
import torch_l0pen
from torch import nn
model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 3))
model = torch_l0pen.load_shrunk(model, folder / "small.safetensors")
"""
    assert_reloads(small, x, tmp_path, loading)


@pytest.mark.slow
def test_a_shrunk_bert_survives_save_pretrained(tmp_path):
    """When all layers keep one width, from_pretrained reads back what save_pretrained wrote."""
    check_from_pretrained(halved(bert(), tokens(), "*.intermediate.dense"), tokens(), tmp_path)


# shrink takes models as they come.


def test_an_output_object_that_holds_a_cache():
    """A causal language model returns its key-value cache by default, and can still be shrunk."""
    model = halved(llama(), tokens(), ["*.gate_proj", "*.up_proj"])
    small = shrink(model, {"input_ids": tokens(), "attention_mask": torch.ones(4, 8).long()})
    assert_same_outputs(small, model, tokens())
    assert size(small) < size(model)


def test_a_layer_that_is_called_by_keyword():
    """layer(input=x) is cut as layer(x) is."""
    model = Net(
        lambda net, x: net.head(input=net.hidden(x).relu()),
        hidden=nn.Linear(8, 32),
        head=nn.Linear(32, 3),
    )
    check_halving(model, lambda: torch.randn(4, 8), "head", 0.4)


def test_grouped_query_attention_does_not_hang():
    """With fewer key-value heads than query heads, shrink ends and the MLPs are smaller."""
    model = llama(num_key_value_heads=2, use_cache=False)
    halved(model, tokens(), ["*.gate_proj", "*.up_proj"])
    small = shrink(model, tokens())
    assert_same_outputs(small, model, tokens())
    assert size(small) < size(model)


def test_inference_mode():
    """Under inference_mode, shrink does not hand back the model at its old size."""
    model, x = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 3)), torch.randn(4, 8)
    halved(model, x, "0")
    with torch.inference_mode():
        assert_cut(shrink(model, x), model, torch.randn(4, 8), 0.4)


def test_filters_that_feed_a_transposed_convolution():
    """Zeroed filters go when a ConvTranspose2d reads them."""
    model = nn.Sequential(block(3, 16, 3), nn.ConvTranspose2d(16, 3, 2, stride=2))
    check_halving(model, lambda: images(8), "1", 0.4)


def test_channels_that_are_split_in_two_do_not_stop_the_other_cuts():
    """With chunk along the channels, as in YOLO's blocks, shrink still cuts what it can."""

    def connect(net, x):
        kept, passed = net.wide(net.stem(x)).chunk(2, dim=1)
        return net.head(torch.cat([kept, passed, net.branch(passed)], dim=1))

    layers = dict(stem=block(3, 16, 3), wide=block(16, 16), branch=block(8, 8, 3))
    model = halved(Net(connect, **layers, head=nn.Conv2d(24, 4, 1)), images(8), exclude="head")
    small = shrink(model, images(8))
    assert_same_outputs(small, model, images(8))
    assert small.stem[0].out_channels == 8


# The command reads what save_pretrained writes.


def test_report_reads_a_hugging_face_folder(tmp_path, capsys):
    """`l0pen report FOLDER` counts the zeros of the model in it."""
    model = train(bert(), tokens(), sparsity=0.9)
    model.save_pretrained(tmp_path)
    check_report(model, tmp_path, capsys)


def test_export_reads_a_hugging_face_folder(tmp_path, capsys):
    """`l0pen export FOLDER OUT` writes every weight of the model in it."""
    model = train(bert(), tokens(), sparsity=0.9)
    model.save_pretrained(tmp_path / "model")
    check_export(model, tmp_path / "model", tmp_path / "out.safetensors", capsys)
