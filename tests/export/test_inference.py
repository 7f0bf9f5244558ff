import copy

import pytest
import torch
from torch import nn
from torch.sparse import _semi_structured_conversions as conversions

from helpers import mlp
from torch_l0pen import L0Optimizer, SparseLinear, has_pattern, sparse_inference
from torch_l0pen.export import inference


@pytest.mark.parametrize("shape", [(12,), (1, 12), (5, 3, 12)])
def test_sparse_linear_equals_linear(device, shape):
    layer = nn.Linear(12, 7).to(device)
    layer.weight.data *= layer.weight > 0.1
    x, sparse = torch.randn(shape, device=device), SparseLinear(layer)
    torch.testing.assert_close(sparse(x), layer(x))
    torch.testing.assert_close(copy.deepcopy(sparse).double()(x.double()).float(), layer(x))


def test_only_layers_that_gain_are_replaced(monkeypatch):
    model, x = mlp(), torch.randn(3, 12)
    L0Optimizer(torch.optim.SGD(model.parameters()), sparsity=0.8, scope="layer").finalize()
    torch.testing.assert_close(sparse_inference(model, x)(x), model(x))
    monkeypatch.setattr(inference, "speedup", lambda layer, _: 2 if layer.in_features == 16 else 1)
    fast = sparse_inference(model, x)
    assert [type(layer) for layer in fast[::2]] == [nn.Linear, SparseLinear, nn.Linear]
    assert type(model[2]) is nn.Linear
    torch.testing.assert_close(fast(x), model(x))


def test_2_of_4_weights_survive_torchs_semi_structured_packing():
    w = nn.Parameter(torch.randn(64, 128).half())
    assert not has_pattern(w)
    L0Optimizer(torch.optim.SGD([w]), nm=(2, 4)).finalize()
    packed = conversions.sparse_semi_structured_from_dense_cutlass(w.detach())
    assert torch.equal(conversions.sparse_semi_structured_to_dense_cutlass(*packed), w)
