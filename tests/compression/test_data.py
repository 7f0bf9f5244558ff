"""The forms that data may have, and bad input."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from helpers import mlp
from torch_l0pen import compress
from torch_l0pen.compression.passes.survey import Survey

pytestmark = pytest.mark.usefixtures("untimed")
X, LABELS = torch.randn(640, 12, generator=torch.Generator().manual_seed(0)), torch.arange(640) % 4


class Optional(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp()

    def forward(self, x, labels=None):
        assert labels is None
        return {"hidden": x, "logits": self.net(x)}


def run(model, data, **options):
    return compress(model, data, **{"flops": 0.5, "steps": 0} | options)


@pytest.mark.parametrize(
    "data",
    [
        lambda: iter(X.split(32)),
        lambda: ((x,) for x in X.split(32)),
        lambda: ({"x": x, "labels": LABELS[:32]} for x in X.split(32)),
        lambda: (({"x": x}, LABELS[:32]) for x in X.split(32)),
        lambda: (x.double().numpy() for x in X.split(32)),
        lambda: (pair for pair in DataLoader(TensorDataset(X, LABELS), 32)),
    ],
)
def test_all_forms_of_the_same_batches_give_one_model(data):
    result = run(Optional(), data())
    assert result.measure == "equal top classes"
    expected = run(Optional(), (x for x in X.split(32))).model
    torch.testing.assert_close(result.model.state_dict(), expected.state_dict())


@pytest.mark.parametrize(
    "data", [X, X.numpy(), [X], {"input": X}, TensorDataset(X, LABELS), [(X, LABELS)]]
)
def test_all_inputs_at_once(data):
    result = run(mlp(), data)
    assert result.agreement > 0.95 and result.held_out == 256


def test_a_stack_of_batches():
    model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.Conv2d(8, 2, 1))
    assert run(model, torch.randn(9, 8, 1, 5, 5)).model[0].out_channels == 4


def test_a_second_input_is_not_taken_for_labels():
    class Conditioned(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp()

        def forward(self, x, shift=0):
            assert torch.is_tensor(shift) or not torch.is_grad_enabled()
            return self.net(x + shift)

    assert run(Conditioned(), DataLoader(TensorDataset(X, X), 32)).agreement > 0.95
    assert run(Conditioned(), DataLoader(TensorDataset(X, X, LABELS), 32)).agreement > 0.95


def test_data_that_is_sorted_is_sampled_throughout():
    model = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 4))
    x = torch.randn(6400, 2) * 5
    result = run(model, DataLoader(x[x[:, 0].argsort()], 8), samples=800, flops=0.75)
    assert nn.functional.cosine_similarity(result.model(x), model(x)).mean() > 0.99


def test_flops_are_those_of_the_example():
    class Pooled(nn.Module):
        def __init__(self):
            super().__init__()
            self.tokens, self.head = mlp((12, 32, 8)), mlp((8, 64, 4))

        def forward(self, x):
            return self.head(self.tokens(x).mean(1))

    result = run(Pooled(), X.view(20, 16, 2, 12), example=torch.randn(1, 100, 12))
    tokens, head = result.model.tokens[0].out_features, result.model.head[0].out_features
    between = result.model.head[0].in_features
    left = 100 * (12 + between) * tokens + (between + 4) * head
    assert result.flops == left / (100 * 20 * 32 + 12 * 64)


def test_too_few_inputs_are_said_and_give_a_model():
    with pytest.warns(
        UserWarning, match="too few inputs: the layer '2' has 200 .* at least 200 inputs"
    ) as said:
        result = run(mlp((12, 200, 4)), X[:40])
    assert said[0].filename == __file__ and result.agreement > 0.9


def spoilt(index, change):
    parts = [part.clone() for part in X.split(32)]
    parts[index] = change(parts[index])
    return parts


def with_nan():
    model = mlp()
    model[2].weight.data[0, 0] = torch.nan
    return model


class Logarithm(nn.Sequential):
    def forward(self, x):
        return super().forward((x + 9).log())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": []}, "data is empty"),
        ({"data": iter(())}, "data is empty"),
        ({"data": X[:0]}, "data is empty"),
        ({"data": X[:1]}, "too few inputs"),
        ({"data": None}, "iterable of batches"),
        ({"data": "texts.txt"}, "iterable of batches"),
        ({"data": ["some", "texts"]}, "pass tokenizer="),
        ({"data": ["some", float("nan")]}, "nan among its texts"),
        ({"data": spoilt(0, lambda x: x[:, :5])}, r"refuses batch 0 .*\(32, 5\)"),
        ({"data": spoilt(17, lambda x: x[:, :5])}, "refuses batch 17"),
        ({"data": spoilt(11, lambda x: x / 0)}, "batch 11 of the data has NaN or infinity"),
        ({"data": spoilt(7, lambda x: x - 99), "model": Logarithm(*mlp())}, "NaN .* on batch 7"),
        ({"model": with_nan()}, "NaN or infinity in 2.weight"),
        ({"model": nn.ReLU()}, "no weights"),
        ({"model": "bert"}, "must be a torch.nn.Module"),
        ({"model": nn.Sequential(nn.LazyLinear(3))}, "lazy"),
        ({"model": mlp().to("meta")}, "not loaded"),
        ({"flops": 0.01}, "out of reach: the least that is possible is 0.048"),
        ({"flops": None}, "give a target"),
        ({"sparsity": 0.5}, "only one target"),
        ({"flops": None, "nm": (2, 5)}, "does not divide"),
        ({"flops": None, "sparsity": 0.9, "min_per_layer": 0.5}, "min_per_layer reserves"),
        ({"exclude": "Linear"}, "no linear or convolution weights"),
        ({"flops": None, "nm": (2, 4), "depth": True}, "depth needs"),
        ({"steps": -1}, "steps must be"),
        ({"outputs": lambda out: out.argmax(1)}, "tensor of floats, got torch.int64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_before_the_long_work(change, message, monkeypatch):
    monkeypatch.setattr(Survey, "run_", None)
    with pytest.raises((ValueError, TypeError), match=message):
        compress(**{"model": mlp(), "data": X.split(32), "flops": 0.5} | change)


@pytest.mark.filterwarnings("ignore")
def test_a_quantised_model_is_refused():
    model = pytest.importorskip("torch.ao.quantization").quantize_dynamic(mlp(), {nn.Linear})
    with pytest.raises(ValueError, match="0 is quantised"):
        run(model, X)


def test_an_output_without_a_gradient_is_refused():
    with pytest.raises(ValueError, match="no gradient leads"):
        run(mlp(), X, outputs=lambda out: out.detach())


def test_an_option_that_a_pattern_cannot_use_is_named():
    model = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
    with pytest.warns(UserWarning, match="scope cannot take effect"):
        compress(model, torch.randn(300, 8), nm=(2, 4), scope="layer", steps=0)
