"""`calibration=`: a run that starts from the fit of `compress`."""

import copy

import pytest
import torch
from torch import optim

from helpers import assert_same, batch, mlp, nonzeros, through_file, train
from torch_l0pen import L0Optimizer, compress, has_pattern

DATA = [batch(step) for step in range(20)]
TARGETS = [{"nm": (2, 4)}, {"sparsity": 0.5}, {"sparsity": 0.75, "scope": "layer"}]


def wrap(model, steps=40, lr=0.01, **options):
    inner = optim.Adam(model.parameters(), lr)
    return L0Optimizer(inner, model=model, total_steps=steps, calibration=DATA, **options)


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_steps_that_move_nothing_keep_the_fit_of_compress(target):
    model = mlp()
    fitted = compress(model, DATA, steps=0, **target).model
    opt = wrap(model, 10**7, lr=1e-9, **target)
    train(model, opt, 1)
    assert opt.phase == "at target"
    torch.testing.assert_close(model.state_dict(), fitted.state_dict(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("target", [*TARGETS[:2], {"nonzeros": 176}], ids=str)
def test_the_support_goes_on_moving_at_the_target(target):
    model = mlp()
    opt = wrap(model, **target)
    train(model, opt, 1)
    first = model[0].weight != 0
    train(model, opt, 39, 1)
    assert opt.finalized and nonzeros(model) == 176 and not first.equal(model[0].weight != 0)
    assert "nm" not in target or has_pattern(model[0].weight)


def test_the_fit_waits_for_the_warm_up():
    model = mlp()
    opt = wrap(model, nm=(2, 4), warmup=5)
    train(model, opt, 5)
    assert nonzeros(model) == 352
    train(model, opt, 1, 5)
    assert nonzeros(model) == 176


def test_a_resumed_run_does_not_fit_again():
    model = mlp()
    opt = wrap(model, nm=(2, 4))
    train(model, opt, 7)
    twin = copy.deepcopy(model)
    second = wrap(twin, nm=(2, 4))
    second.load_state_dict(through_file(opt.state_dict()))
    train(model, opt, 9, 7), train(twin, second, 9, 7)
    assert_same(twin, model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 0.1}, "needs sparsity="),
        ({"sparsity": 0.5, "structure": "columns"}, "0.weight goes in groups"),
        ({"sparsity": 0.5, "model": None}, "needs model="),
        ({"sparsity": 0.5, "calibration": True}, "is for the callbacks"),
    ],
)
def test_what_cannot_be_fitted_is_refused_at_once(options, message):
    model = mlp()
    options = {"model": model, "calibration": DATA, "total_steps": 9, **options}
    with pytest.raises(ValueError, match=message):
        L0Optimizer(optim.SGD(model.parameters()), **options)
