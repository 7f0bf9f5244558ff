import pytest
import torch
from torch import nn

from helpers import FIXTURES, assert_same, snapshot
from torch_l0pen import load_shrunk, save_shrunk, save_sparse, shrink

pytest.importorskip("safetensors")


def convnet(width=8):
    return nn.Sequential(
        *(nn.Conv2d(3, width, 1), nn.BatchNorm2d(width), nn.Sigmoid()),
        nn.Conv2d(width, width, 1, groups=width),
        nn.Conv2d(width, 2, 1, bias=False),
    )


def test_a_shrunk_model_comes_back(tmp_path):
    model, x = convnet().eval(), torch.randn(2, 3, 4, 4)
    model[0].weight.data[:5] = 0
    save_shrunk(small := shrink(model, x), tmp_path / "small")
    fresh = convnet().double().eval()
    fresh[0].requires_grad_(False)
    assert load_shrunk(fresh, tmp_path / "small") is fresh and str(fresh) == str(small)
    assert (fresh[3].groups, fresh[4].bias.shape) == (3, (2,))
    assert [p.requires_grad for p in fresh.parameters()] == [False] * 2 + [True] * 6
    torch.testing.assert_close(fresh(x.double()).float(), model(x))


def test_tied_weights_stay_tied_in_a_model_built_without_memory(tmp_path):
    def tied(width):
        model = nn.Sequential(nn.Embedding(9, width), nn.LayerNorm(width), nn.Linear(width, 9))
        model[2].weight = model[0].weight
        return model

    save_shrunk(small := tied(4), tmp_path / "small")
    with torch.device("meta"):
        fresh = tied(6)
    load_shrunk(fresh, tmp_path / "small")
    assert fresh[2].weight is fresh[0].weight and fresh[1].normalized_shape == (4,)
    assert torch.equal(fresh(torch.arange(9)), small(torch.arange(9)))


def test_version_1_opens():
    model = nn.Sequential(nn.Linear(2, 5), nn.ReLU(), nn.Linear(5, 1))
    load_shrunk(model, FIXTURES / "shrunk-v1.safetensors")
    # Every weight and bias is 1, and two of the five neurons are left.
    assert model[2].in_features == 2 and model(torch.tensor([1.0, 2.0])).item() == 2 * 4 + 1


def test_wrong_files_are_refused_and_change_nothing(tmp_path):
    save_shrunk(convnet(9), tmp_path / "wider")
    save_shrunk(convnet(4)[:3], tmp_path / "shorter")
    save_shrunk(convnet(4).append(nn.Linear(2, 2)), tmp_path / "longer")
    save_sparse(convnet().state_dict(), tmp_path / "sparse")
    good = (FIXTURES / "shrunk-v1.safetensors").read_bytes()
    (tmp_path / "cut").write_bytes(good[:-3])
    (tmp_path / "newer").write_bytes(good.replace(b'"version":"1"', b'"version":"9"'))
    model = convnet()
    before = snapshot(model)
    for name, message in {
        "wider": r"has shape \(9,\) there, and only \(8,\) here",
        "shorter": "it has no 3.weight",
        "longer": "this one has no module 5",
        "sparse": "save_shrunk did not write it",
        "cut": "truncated",
        "newer": "format version 9",
    }.items():
        with pytest.raises(ValueError, match=message):
            load_shrunk(model, tmp_path / name)
    assert_same(model, before)
    with pytest.raises(TypeError, match="takes the model itself"):
        save_shrunk(model.state_dict(), tmp_path / "state")
