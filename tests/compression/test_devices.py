"""`device=` and accelerate's `device_map`, with a stand-in for the GPU."""

import copy

import pytest
import torch
from torch import nn

from architectures import build, output
from elsewhere import DEVICE, Elsewhere
from helpers import assert_same, mlp
from torch_l0pen import compress

pytestmark = [
    pytest.mark.usefixtures("untimed"),
    pytest.mark.filterwarnings("ignore:too few inputs", "ignore:.*stay dense"),
]
QUICK = dict(steps=0, progress=False)


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def stack(depth, width=32):
    return nn.Sequential(*(Residual(*mlp((width, 4 * width, width), n)) for n in range(depth)))


def made(name):
    if name == "stack":
        return stack(2), list(torch.randn(6, 16, 32))
    model, one = build(name)
    return model.eval(), [one() for _ in range(6)]


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("stack", {"flops": 0.5, "steps": 3}),
        ("stack", {"sparsity": 0.5, "steps": 3}),
        ("stack", {"speedup": 1.5}),
        ("llama", {"nm": (2, 4)}),
        ("bert", {"size": 0.8, "depth": True}),
        ("unet", {"flops": 0.7}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_another_device_does_the_work_and_gives_the_same_model(name, target):
    model, data = made(name)
    expected = compress(model.double(), data, **QUICK | target)
    with Elsewhere() as device:
        found = compress(model, data, device=DEVICE, **QUICK | target)
    assert {p.device.type for p in (*model.parameters(), *found.model.parameters())} == {"cpu"}
    assert found.agreement == pytest.approx(expected.agreement) and device.products["there"] > 50
    torch.testing.assert_close(
        found.model.state_dict(), expected.model.state_dict(), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("target", [{"flops": 0.5}, {"nm": (2, 4)}], ids=str)
@pytest.mark.slow
def test_the_device_holds_one_block(target):
    def peak(depth):
        with Elsewhere() as device:
            compress(stack(depth), list(torch.randn(3, 4, 32)), device=DEVICE, **QUICK | target)
        return device.peak

    one_block = 2 * 32 * 128 * 4
    assert peak(8) < peak(2) + 2 * one_block


@pytest.mark.parametrize("device", ["meta", "cuda:99", "gpu"])
def test_a_device_that_cannot_be_used_is_refused(device):
    with pytest.raises(ValueError, match=f"device='{device}' cannot be used"):
        compress(mlp(), torch.randn(256, 12), flops=0.5, device=device)


@pytest.mark.parametrize("target", [{"flops": 0.8}, {"nm": (2, 4)}], ids=str)
def test_a_model_that_accelerate_has_offloaded(target, tmp_path):
    pytest.importorskip("accelerate")
    model, data = made("llama")
    model.save_pretrained(tmp_path / "dense")
    places = dict.fromkeys(("model.embed_tokens", "model.rotary_emb", "model.layers.0"), "cpu")
    places |= dict.fromkeys(("model.layers.1", "model.norm", "lm_head"), "disk")
    spread = type(model).from_pretrained(
        tmp_path / "dense", device_map=places, offload_folder=tmp_path / "offloaded"
    )
    assert any(p.is_meta for p in spread.parameters())
    found, expected = (compress(m, data, **QUICK | target).model for m in (spread, model))
    assert_same(found, expected)
    assert not any({"_hf_hook", "forward"} & vars(module).keys() for module in found.modules())
    assert torch.equal(output(copy.deepcopy(found), data[0]), output(expected, data[0]))
    assert torch.equal(output(spread, data[0]), output(model, data[0]))


def test_an_offloaded_model_that_cannot_be_gathered_is_refused(tmp_path, monkeypatch):
    model = pytest.importorskip("accelerate").disk_offload(mlp(), tmp_path, torch.device("cpu"))
    monkeypatch.setattr("torch_l0pen.compression.copies.free_bytes", lambda _: 1000)
    with pytest.raises(ValueError, match="cannot fit: a model with a device_map is gathered"):
        compress(model, torch.randn(256, 12), flops=0.5)
