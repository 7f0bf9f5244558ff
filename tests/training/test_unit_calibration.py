"""`calibration=` under `flops=`, `size=` and `speedup=`: the units and the fit of `compress`."""

import pickle

import pytest
import torch
from torch import nn, optim

from architectures import build, fit, flops, output
from helpers import assert_same, batch, mlp, through_file, train, untimed_work
from torch_l0pen import L0Optimizer, compress, select_parameters, shrink

pytestmark = pytest.mark.filterwarnings("ignore:too few")

DATA = [batch(step)[0] for step in range(20)]
X = DATA[0]


def wrap(model, params=None, lr=0.01, calibration=DATA, **options):
    inner = optim.SGD([p for p in model.parameters() if p.requires_grad], lr, momentum=0.9)
    return L0Optimizer(
        inner, params, model=model, total_steps=20, calibration=calibration, **options
    )


def hidden(model):
    return [layer.out_features for layer in shrink(model, X)[:-1:2]]


@pytest.mark.parametrize(
    "target",
    [{"flops": 0.4}, {"size": 0.5}, {"flops": 0.5, "round_to": 4}, {"flops": 1}],
    ids=str,
)
def test_a_step_that_moves_nothing_gives_the_model_of_compress(target):
    model = mlp()
    fitted = compress(model, DATA, steps=0, **target).model
    opt = wrap(model, lr=0.0, **target)
    train(model, opt, 1)
    assert opt.finalized
    torch.testing.assert_close(shrink(model, X).state_dict(), fitted.state_dict())


@pytest.mark.parametrize(
    "name",
    [
        "encoder",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("unet", "densenet", "bert", "llama")),
    ],
)
def test_real_architectures_get_the_outputs_of_compress_within_the_budget(name):
    model, inputs = build(name)
    data, x = [inputs() for _ in range(8)], inputs()
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 0.0
    fitted = compress(model, data, steps=0, flops=0.5, example=x).model
    fit(model, wrap(model, lr=0.0, calibration=data, flops=0.5, example=x), inputs, steps=1)
    assert 0.45 <= flops(shrink(model, x), x) / flops(model, x) <= 0.5
    torch.testing.assert_close(output(model, x), output(fitted, x), atol=1e-3, rtol=1e-3)


def test_a_twin_takes_over_the_work_of_a_unit_that_goes():
    """Units 2 and 3 repeat units 0 and 1, so half the model gives the same outputs."""
    model = mlp((12, 4, 4))
    with torch.no_grad():
        model[0].weight[2:], model[0].bias[2:] = model[0].weight[:2], model[0].bias[:2]
    expected = model(X)
    train(model, wrap(model, lr=0.0, flops=0.5), 1)
    assert hidden(model) == [2]
    torch.testing.assert_close(model(X), expected, atol=0.02, rtol=0)


def test_the_units_go_after_the_warm_up_and_the_others_learn_on():
    model = mlp()
    opt = wrap(model, flops=0.4, warmup=5)
    train(model, opt, 5)
    assert opt.cost() == pytest.approx(1) and not opt.finalized
    train(model, opt, 1, 5)
    support, weights = model[2].weight != 0, model[2].weight.clone()
    train(model, opt, 14, 6)
    assert 0.38 < opt.cost() <= 0.4
    assert support.equal(model[2].weight != weights)


def test_layers_that_are_left_out_keep_their_width_and_frozen_ones_their_weights():
    model = mlp((12, 16, 16, 16, 4))
    frozen = model[0].requires_grad_(False).weight.clone()
    opt = wrap(model, select_parameters(model[2:], exclude="4"), flops=0.7)
    train(model, opt, 2)
    # Of 192 + 256 + 256 + 64 products, 537 may stay: 256, and 32 for each unit of the middle.
    assert hidden(model) == [16, 8, 16] and model[0].weight.equal(frozen)


@pytest.mark.parametrize("stop", [2, 5, 6, 12])
def test_a_run_resumes_exactly(stop):
    model = mlp()
    opt = wrap(model, flops=0.4, warmup=5)
    train(model, opt, stop)
    saved = through_file((model.state_dict(), opt.state_dict()))
    copied = pickle.loads(pickle.dumps((model, opt)))
    train(model, opt, 20 - stop, stop)
    second = wrap(resumed := mlp(seed=1), flops=0.4, warmup=5)
    resumed.load_state_dict(saved[0])
    second.load_state_dict(saved[1])
    for other, optimizer in (resumed, second), copied:
        train(other, optimizer, 20 - stop, stop)
        assert_same(other, model)


@pytest.mark.parametrize("data", [3, "inputs.csv"])
def test_what_is_no_data_is_refused_before_the_warm_up(data):
    with pytest.raises(TypeError, match="calibration must be an iterable of inputs"):
        wrap(mlp(), calibration=data, flops=0.4, warmup=5)


class Residual(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.up, self.down = nn.Linear(12, 16), nn.Linear(16, 12)
        self.down.weight.data *= gain

    def forward(self, x):
        return x + self.down(self.up(x).relu())


@pytest.mark.usefixtures("untimed")
def test_under_speedup_the_weak_branch_goes_and_leaves_its_mean():
    torch.manual_seed(0)
    model = nn.Sequential(Residual(0.05), Residual(3), nn.Linear(12, 4))
    mean = (model[0](inputs := torch.cat(DATA)) - inputs).mean(0)
    train(model, wrap(model, lr=0.0, speedup=1.5, example=X), 1)
    assert not model[0].down.weight.any() and model[1].down.weight.any()
    torch.testing.assert_close(model[0].down.bias, mean, atol=0.005, rtol=0)
    assert untimed_work(model) / untimed_work(shrink(model, X)) >= 1.5


class Sided(nn.Module):
    """The side branch runs on the example, but not on the inputs of the fit."""

    def __init__(self):
        super().__init__()
        self.main, self.side = mlp((12, 32, 4)), mlp((12, 32, 4), seed=1)

    def forward(self, x, side=False):
        return self.main(x) + (self.side(x) if side else 0)


def test_units_whose_reader_cannot_be_refitted_stay_or_the_target_is_refused():
    model, example = Sided(), (X, True)
    train(model, wrap(model, flops=0.75, example=example), 1)
    small = shrink(model, example)
    assert (small.main[0].out_features, small.side[0].out_features) == (16, 32)
    with pytest.raises(ValueError, match="out of reach with calibration=.* cannot refit side.2"):
        train(model := Sided(), wrap(model, flops=0.3, example=example), 1)


@pytest.mark.parametrize(
    ("calibration", "words"), [(DATA, "calibration= was not used"), (None, "ended early")]
)
def test_a_cut_during_the_warm_up_is_not_silent(calibration, words):
    model = mlp()
    optimizer = wrap(model, calibration=calibration, flops=0.5, warmup=5)
    model(X).sum().backward()
    optimizer.step()
    with pytest.warns(UserWarning, match=words):
        optimizer.finalize()


def test_the_report_gives_the_share_of_the_size_that_stays():
    model = mlp()
    optimizer, before = wrap(model, calibration=None, size=0.5, example=X), mlp()
    optimizer.finalize()
    sizes = [sum(p.numel() for p in each.parameters()) for each in (shrink(model, X), before)]
    assert f"keeps {sizes[0] / sizes[1]:.1%} of its size" in optimizer.report()
