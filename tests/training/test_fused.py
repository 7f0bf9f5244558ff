"""Numba's loops against the step in torch, and against numbers worked out by hand."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn, optim

from torch_l0pen import L0Optimizer
from torch_l0pen.penalties import Quadratic
from torch_l0pen.training import fused
from torch_l0pen.utils import compiled

if not compiled.is_available():
    pytest.skip("needs Numba", allow_module_level=True)

from torch_l0pen.training import fused_loops

#: Two that the loops take, one of them in slices and one channels-last; and three that they leave.
SHAPES = [(700, 400), (128, 130, 3, 3), (400, 350), (40, 30), (9,)]
FUSED_WEIGHTS = 700 * 400 + 128 * 130 * 9
SPARSITY, RHO = {"sparsity": 0.9}, {"rho": 1e-3}


@pytest.fixture
def seen(monkeypatch):
    """The number of weights in each call of a loop."""
    sizes = []
    for name in ("step_", "plain_step_"):

        def counted(w, *rest, loop=getattr(fused_loops, name)):  # noqa: B008
            sizes.append(w.size)
            return loop(w, *rest)

        monkeypatch.setattr(fused_loops, name, counted)
    return sizes


def start(target, inner=optim.Adam, total_steps=2000, dtype=torch.float32, **group):
    torch.manual_seed(0)
    weights = [torch.randn(shape, dtype=dtype) / 3 for shape in SHAPES]
    weights[1] = weights[1].contiguous(memory_format=torch.channels_last)
    weights[2] = weights[2].T
    weights = [nn.Parameter(w) for w in weights]
    groups = [{"params": weights[:1], **group}, {"params": weights[1:]}]
    return weights, L0Optimizer(inner(groups, 0.01), weights, total_steps=total_steps, **target)


def advance(weights, opt, steps):
    for step in steps:
        torch.manual_seed(step)
        for w in weights:
            w.grad = torch.randn_like(w) * torch.rand(w.shape[1:]) * torch.rand_like(w[..., :1])
            w.grad[0] = 0  # A row whose step size Adam does not know.
        opt.step()


@pytest.fixture(autouse=True)
def shorter_runs(monkeypatch):
    monkeypatch.setattr(fused, "LEAST_WORK", 1e8)


def steep(alpha):
    return {"schedule": lambda progress: alpha}


class Curved(Quadratic):
    def profile_(self, u):
        return super().profile_(u).square_()


@pytest.mark.parametrize(
    ("target", "settings", "is_fused"),
    [
        (SPARSITY, {}, True),
        (SPARSITY | {"sensitivity": False}, {"l0_sparsity": 0.5}, True),
        (SPARSITY, {"l0_bounds": (0, math.inf)}, True),
        (SPARSITY, {"dtype": torch.float64}, False),
        (SPARSITY | steep(0.5), {}, True),
        (RHO | steep(0.3), {}, True),
        (RHO | steep(0.3), {"inner": optim.SGD, "l0_bounds": (-math.inf, 0)}, True),
        (RHO | steep(0.3) | {"penalty": "huber"}, {"inner": optim.RMSprop}, True),
        (RHO | steep(0.1) | {"penalty": "absolute"}, {}, True),
        (RHO | steep(0.3) | {"penalty": Curved()}, {}, False),
        (RHO | steep(0.3) | {"y_step": 0.5}, {}, False),
        (RHO | steep(0.3), {"inner": optim.Adamax}, False),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_step_equals_that_of_torch(monkeypatch, seen, target, settings, is_fused):
    weights, opt = start(target, total_steps=300, **settings)
    advance(weights, opt, range(3))
    twins, twin = copy.deepcopy((weights, opt))
    seen.clear()
    advance(weights, opt, [3])
    assert sum(seen) == FUSED_WEIGHTS * is_fused
    monkeypatch.setattr(compiled, "is_available", lambda: False)
    advance(twins, twin, [3])
    assert sum(seen) == FUSED_WEIGHTS * is_fused

    ours, theirs = opt._run.rule, twin._run.rule
    torch.testing.assert_close(ours.vectors(), theirs.vectors(), rtol=1e-4, atol=1e-5)
    for w, other in zip(weights, twins, strict=True):
        for found, expected in ((w, other), (ours.buffer.parts[w], theirs.buffer.parts[other])):
            # Right at the threshold, the step turns a rounding error into much more.
            assert (~torch.isclose(found, expected, rtol=1e-4, atol=1e-6)).sum() <= 5
    assert (weights[0] == 0).any() and not weights[0][weights[0] == 0].signbit().any()
    opt.hold_support(), twin.hold_support()


def floats(*values):
    return np.array([values], np.float32)


def test_the_step_with_memory_by_hand():
    w, r = floats(1.5, -0.5, 0, np.nan, np.inf), floats(1, 0.5, 0, 0, 0)
    ones = floats(1)[0], floats(1, 1, 1, 1, 1)[0]
    kept = fused_loops.step_(w, r, *ones, *floats(0, 1, 0.5)[0])
    shrunk = 15**0.25  # z = 2 and T = 1.
    np.testing.assert_allclose(w, floats(shrunk, 0, 0, np.nan, np.inf), rtol=1e-6)
    np.testing.assert_allclose(r[0, :3], [2 - shrunk, -0.25, 0], rtol=1e-5)
    assert kept == 2


def test_the_papers_step_by_hand():
    """The knee is 2 and κ is ¼, so a weight moves by half of its stored y."""
    w, lead = floats(1, -1, 0.25, 3, np.nan), floats(0.5, 0.5, 0, 1, 0)
    ones = floats(1)[0], floats(1, 1, 1, 1, 1)[0]
    fused_loops.plain_step_(w, lead, None, *ones, *floats(0, 2, 1, 0.25, 0, 0)[0])
    np.testing.assert_array_equal(w, floats(0.75, -0.5, 0, 3, np.nan))
    np.testing.assert_array_equal(lead[0, :4], [0.375, -0.25, 0, 1])


@pytest.mark.parametrize("target", [SPARSITY, RHO])
def test_a_run_resumes_bit_for_bit_on_any_number_of_threads(monkeypatch, seen, target):
    weights, opt = start(target)
    advance(weights, opt, range(2))
    twins, twin = start(target)
    torch._foreach_copy_([w.data for w in twins], [w.data for w in weights])
    twin.load_state_dict(copy.deepcopy(opt.state_dict()))
    advance(weights, opt, range(2, 6))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    advance(twins, twin, range(2, 6))
    assert seen and all(map(torch.equal, weights, twins))
    opt.hold_support(), twin.hold_support()


@pytest.mark.parametrize("target", [SPARSITY, RHO])
def test_autograd_learns_that_the_weights_have_changed(seen, target):
    weights, opt = start(target)
    advance(weights, opt, range(2))
    opt.zero_grad()  # So the inner optimizer leaves them alone.
    loss = weights[0].square().sum()
    seen.clear()
    opt.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
    assert seen
    opt.hold_support()


@pytest.mark.parametrize("target", [SPARSITY, RHO])
def test_the_storages_can_still_be_freed(seen, target):
    """Offloading does that."""
    weights, opt = start(target)
    advance(weights, opt, range(3))
    opt.hold_support()
    tensors = weights[0], opt.state[weights[0]]["exp_avg_sq"]
    assert seen and all(tensor.untyped_storage().resizable() for tensor in tensors)


def test_an_exact_threshold_is_the_one_that_sorting_finds(monkeypatch):
    calls, loop = [], fused_loops.tally_
    monkeypatch.setattr(fused_loops, "tally_", lambda *given: calls.append(loop(*given)))
    weights, opt = start(SPARSITY, l0_sparsity=0.5)
    rule = opt._run.rule
    with torch.no_grad():
        weights[0][:100], weights[1][0, 0, 0, 0] = 0, math.inf
        rule.layout.thresholds.place_(rule.layout.scores(rule.latent), 1.0)
    expected = []
    for members, share in ((weights[:1], 0.5), (weights[1:], 0.1)):
        sizes = torch.cat([w.detach().abs().flatten() for w in members])
        expected.append(float(sizes.sort(descending=True).values[round(share * len(sizes))]))
    assert calls and sorted(rule.layout.thresholds.values.tolist()) == sorted(expected)
    opt.hold_support()


@pytest.mark.parametrize("target", [SPARSITY, RHO])
def test_a_short_run_does_not_load_numba(monkeypatch, seen, target):
    monkeypatch.setattr(compiled, "is_available", None)
    weights, opt = start(target, total_steps=200)
    advance(weights, opt, range(3))
    assert not seen
    opt.hold_support()
