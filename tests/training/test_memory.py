"""What the step with memory promises, on runs too large for the reference."""

from pathlib import Path

import pytest
import torch
from torch import nn, optim
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from helpers import assert_same, batch, loss_at, mlp, nonzeros, through_file, train
from torch_l0pen import L0Optimizer, has_pattern

pytestmark = pytest.mark.filterwarnings("ignore:no weight is left")

TARGETS = [
    {"sparsity": 0.9},
    {"sparsity": 0.9, "scope": "layer"},
    {"sparsity": 0.9, "min_per_layer": 5},
    {"nm": (2, 4)},
    *({"sparsity": 0.5, "structure": own} for own in ("rows", "columns", (4, 4))),
    {"rho": 1e-3},
    {"rho": 1e-3, "structure": "rows"},
    {"sparsity": 0.9, "y_step": 0.5},
]
#: 81,920 weights, which is enough for T to be steered.
LARGE = (60, 256, 256, 4)


def wrap(model, /, steps, kind=optim.Adam, **target):
    return L0Optimizer(kind(model.parameters(), 0.01), total_steps=steps, **target)


@pytest.mark.parametrize("target", [TARGETS[0], *TARGETS[3:5]], ids=str)
def test_the_target_is_met_from_mid_run_and_alpha_grows(target):
    model, alphas = mlp(), []
    opt = wrap(model, 40, **target)
    final = round(opt.counts().designated * (1 - target.get("sparsity", 0.5)))
    for step in range(40):
        train(model, opt, 1, step)
        alphas.append(opt.alpha)
        assert opt.settle() == (step >= 19)
        assert step < 19 or opt.counts().nonzeros == final
        assert (opt.complementarity() > 0) == (step < 35) or step < 5
    assert alphas == sorted(alphas) and 0 < alphas[0] < alphas[19]
    assert "nm" not in target or has_pattern(model[0].weight)


def test_a_large_model_stays_near_its_count_settles_and_resumes():
    def start(seed):
        model = mlp(LARGE, seed)
        return model, wrap(model, 400, nonzeros=8000)

    (model, opt), (twin, second) = start(0), start(1)
    train(model, opt, 203)
    for step in range(203, 221):
        train(model, opt, 1, step)
        assert nonzeros(model) == pytest.approx(8000, rel=0.03)
    assert opt.settle() and nonzeros(model) == 8000
    twin.load_state_dict(model.state_dict())
    second.load_state_dict(through_file(opt.state_dict()))
    assert second.settle()
    train(model, opt, 12, 221), train(twin, second, 12, 221)
    assert_same(twin, model)


def test_a_cut_before_mid_run_is_not_silent(recwarn):
    for steps in (0, 20, 5):
        model = mlp()
        opt = wrap(model, 40, sparsity=0.5)
        train(model, opt, steps)
        opt.finalize()
        assert nonzeros(model) == 176
    [warning] = recwarn
    assert "after 5 of 40 steps" in str(warning.message) and warning.filename == __file__


@pytest.mark.parametrize("rate", [1.0, 0.25])
@pytest.mark.parametrize("total_steps", [30, 300])
def test_the_memory_leaks_three_times_in_a_run(total_steps, rate):
    """Without a gradient, the z of a zero only leaks. The boost is 1 + e⁻⁵ or so here."""
    w = nn.Parameter(
        torch.tensor([[1e-3, 1.0, 1.0, 1.0, 1.0, 1.0]], dtype=torch.float64).repeat(99, 1)
    )
    opt = L0Optimizer(optim.SGD([w], 0.1), nonzeros=495, total_steps=total_steps)
    opt.param_groups[0]["lr"] *= rate
    for _ in range(total_steps * 2 // 3):
        opt.step()
    before = opt.state_dict()["state"][0]["l0_buffer"][0, 0].item()
    opt.step()
    after = opt.state_dict()["state"][0]["l0_buffer"][0, 0].item()
    assert w[0, 0] == 0 and 1 - after / before == pytest.approx(3 / total_steps * rate, rel=0.01)
    opt.finalize()


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_the_pull_is_alpha_times_y_and_balances_the_gradient(momentum):
    """At a fixed point under SGD, ∇f + α·(y⁺ − y⁻) = 0 on the support, as Pen(α) asks. A run gets
    there only if it goes on for much longer than it was planned for."""
    a = torch.tensor([[0.01, -0.02, 0.05, 2.0, -3.0, 1.4]], dtype=torch.float64)
    w = nn.Parameter(a.clone())
    inner = optim.SGD([w], 0.5 * (1 - momentum), momentum)
    opt = L0Optimizer(inner, nonzeros=3, total_steps=60, sensitivity=False)
    for step in range(500):
        opt.param_groups[0]["l0_step"] = min(step, 40)  # So that the support is never fixed.
        w.grad = w.detach() - a
        opt.step()
    (plus, minus), (y_plus, y_minus) = opt.parts(w), opt.auxiliary(w)
    pull = opt.alpha * torch.where(plus > 0, y_plus, -y_minus)
    assert torch.equal(w != 0, a.abs() > 0.5)
    torch.testing.assert_close((a - w.data)[w != 0], pull[w != 0], rtol=1e-3, atol=0)
    torch.testing.assert_close(opt.complementarity(), (plus * y_plus + minus * y_minus).sum())
    assert opt.penalty() > opt.alpha * opt.complementarity() > 0
    assert ((a - w.data).abs() <= 1.001 * opt.alpha * y_plus)[w == 0].all()  # There y is s.


def test_memory_carries_what_bf16_rounds_away():
    a = torch.linspace(0.5, 2, 64).view(8, 8)
    w = nn.Parameter(a.bfloat16())
    opt = L0Optimizer(optim.SGD([w], 0), nonzeros=32, total_steps=10**6)
    before = w.detach().float()
    opt._run.counters.ramp = 1.0
    opt.step()
    r = opt.state_dict()["state"][0]["l0_buffer"]
    assert w.count_nonzero() == 32 and r.dtype == torch.float32
    torch.testing.assert_close(w.detach().float() + r, before, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", [optim.SGD, optim.Adam])
def test_empty_rows_before_a_batch_norm_do_not_take_the_budget(kind):
    model = nn.Sequential(nn.Linear(12, 16, False), nn.BatchNorm1d(16), nn.Linear(16, 4))
    model[0].weight.data[:4] = 0
    train(model, wrap(model, 60, kind, nonzeros=64, model=model), 60)
    assert not model[0].weight[:4].any() and model[2].weight.any(1).all()


@pytest.mark.parametrize("with_closure", [False, True])
def test_a_row_before_a_batch_norm_gets_no_outlying_gradient(with_closure):
    """Of the rows with a weight and a gradient, the median norm is 2, which allows 16."""
    w = nn.Parameter(torch.tensor([1.0, 1, 1, 1, 0]).view(5, 1, 1))
    opt = L0Optimizer(optim.SGD([w], 0.01), sparsity=0.2, total_steps=100)

    def closure():
        w.grad = torch.tensor([1.0, -2, -300, 0, 300]).view(5, 1, 1)

    opt.step(closure if with_closure else closure())
    assert w.grad.flatten().tolist() == pytest.approx([1, -2, -16, 0, 0])
    assert w[4] == 0 and w[2].item() == pytest.approx(1.16)


def test_a_convolution_that_starts_at_zero_can_fill():
    layer = nn.Conv1d(8, 8, 1)
    nn.init.zeros_(layer.weight)
    opt = wrap(layer, 60, nonzeros=8)
    for x in torch.randn(60, 4, 8, 8):
        opt.zero_grad()
        (layer(x) - x).square().mean().backward()
        opt.step()
    assert torch.equal(layer.weight[:, :, 0] != 0, torch.eye(8).bool())


@pytest.mark.parametrize("size", [1e15, 1e20])
def test_one_huge_gradient_does_no_harm(size):
    def loss(spoilt):
        model = mlp()
        opt = wrap(model, 100, sparsity=0.7)
        train(model, opt, 16)
        (loss_at(model, 16) + spoilt * size * model[0].weight[0, 0]).backward()
        opt.step()
        train(model, opt, 83, 17)
        return (model(batch(999)[0]) - batch(999)[1]).square().mean()

    assert loss(True) < 1.3 * loss(False)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes, self.largest = [], set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten":
            self.names.append(func.name().removeprefix("aten::"))
            made = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
            self.dtypes |= {tensor.dtype for tensor in made}
            if not any(returned.alias_info for returned in func._schema.returns):
                self.largest = max([self.largest, *(tensor.numel() for tensor in made)])
        return result


def watched(model, steps, **target):
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    inner = optim.Adam(model.parameters())
    inner.step()
    inner.step = lambda: None
    opt = L0Optimizer(inner, model=model, **target)
    opt.step()
    with Operations() as seen:
        for _ in range(steps):
            opt.step()
    opt.hold_support()
    return seen


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_a_step_dispatches_at_most_ten_operations_a_tensor(target):
    seen = watched(mlp(range(32, 84, 4)), 32, total_steps=10_000, **target)
    twice = watched(mlp(range(32, 132, 4)), 32, total_steps=10_000, **target)
    assert len(twice.names) / 32 / 48 <= 10
    assert len(seen.names) / 32 / 24 <= 10 or "min_per_layer" in target  # That ranks twice.


def test_no_temporary_is_as_large_as_a_large_weight():
    seen = watched(nn.Linear(1024, 1024), 4, sparsity=0.5, total_steps=5)
    assert "scatter_add_" in seen.names and seen.largest <= 1 << 18


@pytest.fixture(scope="module")
def lacking_on_mps():
    """Going by torch's own table of kernels."""
    yaml, torchgen = pytest.importorskip("yaml"), pytest.importorskip("torchgen")
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    table = {entry["func"].partition("(")[0]: entry for entry in entries}
    backends = {
        name: " ".join(table.get(entry.get("structured_delegate"), entry).get("dispatch", ""))
        for name, entry in table.items()
    }
    return {n for n, own in backends.items() if own and "MPS" not in own and "Composite" not in own}


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_a_run_uses_no_float64_and_nothing_that_mps_lacks(target, lacking_on_mps):
    seen = watched(mlp(LARGE), 9, total_steps=10, **target)
    assert "take" in lacking_on_mps and not lacking_on_mps & set(seen.names)
    assert torch.float64 not in seen.dtypes


def test_a_weight_that_ties_with_the_threshold_and_stays_is_not_zero():
    w = nn.Parameter(torch.ones(4, 4))
    opt = L0Optimizer(optim.SGD([w], 0.1), nonzeros=5, total_steps=10)
    for _ in range(10):
        opt.step()
    assert w.count_nonzero() == 5


def test_a_penalty_of_ones_own_puts_no_float64_on_the_device():
    w = nn.Parameter(torch.empty(8, 8, device="meta"))
    w.grad, inner = torch.empty_like(w), optim.SGD([w], 0.1)
    opt = L0Optimizer(inner, rho=0.1, penalty=lambda y: torch.cosh(y - 1), total_steps=3)
    with Operations() as seen:
        for _ in range(3):
            opt.step()
    assert "lerp.Tensor" in seen.names and torch.float64 not in seen.dtypes


@pytest.mark.parametrize("kind", [optim.SGD, optim.Adam])
def test_tiles_of_one_layer_do_not_starve_another(kind):
    """The first layer's weights are a hundred times smaller, but matter as much."""
    model = mlp((12, 16, 16, 4))
    model[0].weight.data /= 10
    model[0].bias.data /= 10
    model[2].weight.data *= 10
    weights = [model[0].weight, model[2].weight]
    opt = L0Optimizer(
        kind(model.parameters(), 1e-3), weights, sparsity=0.6, structure=(4, 4), total_steps=30
    )
    train(model, opt, 30)
    assert all(weight.count_nonzero() >= 3 * 16 for weight in weights)
