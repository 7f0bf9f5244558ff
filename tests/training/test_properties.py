"""Invariants of the step, on generated runs."""

import pytest
import torch
from torch import nn

from torch_l0pen import L0Optimizer

hypothesis = pytest.importorskip("hypothesis")
st = hypothesis.strategies


@pytest.mark.filterwarnings("ignore:no weight is left")
@hypothesis.settings(derandomize=True, deadline=None, max_examples=80)
@hypothesis.given(
    shapes=st.lists(st.tuples(st.integers(1, 12), st.integers(1, 12)), min_size=1, max_size=4),
    sparsity=st.floats(0, 0.99),
    steps=st.integers(1, 30),
    scale=st.sampled_from([1e-8, 1.0, 1e3]),
    kind=st.sampled_from([torch.optim.SGD, torch.optim.AdamW]),
    penalty=st.sampled_from(["quadratic", "absolute", "huber"]),
    structure=st.sampled_from([None, "rows", "columns"]),
    y_step=st.sampled_from([1.0, 0.4]),
)
def test_y_is_nonnegative_the_count_exact_and_the_support_held(
    shapes, sparsity, steps, scale, kind, **options
):
    torch.manual_seed(steps)
    weights = [nn.Parameter(scale * torch.randn(shape)) for shape in shapes]
    opt = L0Optimizer(kind(weights, 0.01 * scale), sparsity=sparsity, total_steps=steps, **options)
    supports = []
    for _ in range(steps + 3):
        for w in weights:
            w.grad = torch.randn_like(w)
        opt.step()
        assert all(y.min() >= 0 for w in weights for y in opt.auxiliary(w))
        if opt.finalized:
            supports.append(torch.cat([sum(opt.parts(w)).flatten() > 0 for w in weights]))
    assert supports[0].sum() == round(len(supports[0]) * (1 - sparsity))
    assert all(torch.equal(support, supports[0]) for support in supports)
