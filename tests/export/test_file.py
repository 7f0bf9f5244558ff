import json

import pytest
import torch

from helpers import FIXTURES
from torch_l0pen import load_sparse, save_sparse

safetensors = pytest.importorskip("safetensors.torch")
hypothesis = pytest.importorskip("hypothesis")
st = hypothesis.strategies

DTYPES = [
    getattr(torch, name)
    for name in [
        "float64",
        "float32",
        "float16",
        "bfloat16",
        "float8_e4m3fn",
        "float8_e5m2",
        "complex64",
        "complex128",
        "int64",
        "int32",
        "int16",
        "int8",
        "uint8",
        "uint16",
        "uint64",
    ]
]


def raw(tensor):
    return (
        tensor.clone(memory_format=torch.contiguous_format).reshape(-1).view(torch.uint8).tolist()
    )


@hypothesis.settings(derandomize=True, deadline=None, max_examples=200)
@hypothesis.given(
    st.sampled_from(DTYPES),
    st.lists(st.sampled_from([1, 3, 40, 7]), max_size=3),
    st.sampled_from([0, 0.001, 0.05, 0.5, 1]),
    st.booleans(),
)
def test_any_bits_come_back(tmp_path_factory, dtype, shape, density, negative_zeros):
    size = torch.Size(shape).numel()
    cells = torch.randint(256, (size, dtype.itemsize), dtype=torch.uint8)
    zeros = torch.rand(size) >= density
    cells[zeros] = 0
    cells[zeros & (torch.rand(size) < 0.5), -1] = 128 * negative_zeros
    tensor = cells.view(dtype).view(shape).permute(list(range(len(shape)))[::-1])
    path = tmp_path_factory.getbasetemp() / "any.safetensors"
    save_sparse({"t": tensor}, path)
    loaded = load_sparse(path)["t"]
    assert (loaded.dtype, loaded.shape, raw(loaded)) == (dtype, tensor.shape, raw(tensor))


def test_ties_order_and_odd_entries(tmp_path):
    w = torch.randn(4, 4)
    state = {
        "z": w,
        "a": w.detach(),
        "row": w[0],
        "flag": w > 0,
        "none": w[:0],
        "extra": {"k": [1]},
    }
    save_sparse(state, tmp_path / "m")
    loaded = load_sparse(tmp_path / "m")
    assert list(loaded) == list(state) and loaded["z"] is loaded["a"]
    torch.testing.assert_close(dict(loaded), state, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("density", "gain"), [(0.01, 30), (0.5, 1.7), (0.97, 0.999), (1, 0.999)])
def test_size(tmp_path, dtype, density, gain):
    state = {"w": torch.randn(1000, 500).masked_fill(torch.rand(1000, 500) >= density, 0).to(dtype)}
    save_sparse(state, tmp_path / "sparse")
    safetensors.save_file(state, tmp_path / "dense")
    assert (tmp_path / "dense").stat().st_size / (tmp_path / "sparse").stat().st_size >= gain


def test_version_1_files_open():
    loaded, w = load_sparse(FIXTURES / "sparse-v1.safetensors"), torch.zeros(20, 100)
    w[3, 7], w[19, 99] = 1.5, -2
    assert raw(loaded["gaps"]) == raw(w) and raw(loaded["signs"]) == raw(-w)
    assert loaded["tied"] is loaded["gaps"] and loaded["note"] == {"a": 1}
    assert loaded["mask"].tolist() == [0, 1] * 200 and loaded["dense"].tolist() == [0, 1, 2]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(streams, path, metadata):
        path.write_bytes(b"half")
        raise OSError("no space")

    save_sparse({"w": torch.ones(2)}, tmp_path / "m")
    with pytest.raises(TypeError, match="bad is a set"):
        save_sparse({"bad": {1}}, tmp_path / "m")
    monkeypatch.setattr("safetensors.torch.save_file", full_disk)
    with pytest.raises(OSError, match="no space"):
        save_sparse({"w": torch.zeros(2)}, tmp_path / "m")
    assert [p.name for p in tmp_path.iterdir()] == ["m"] and load_sparse(tmp_path / "m")["w"].all()


def test_bad_files_are_named(tmp_path):
    good, path = (FIXTURES / "sparse-v1.safetensors").read_bytes(), tmp_path / "bad"

    def with_metadata(**metadata):
        return safetensors.save({}, {"format": "torch_l0pen.sparse", "version": "1", **metadata})

    huge = json.dumps([{"name": "w", "dtype": "float32", "shape": [10**7, 10**7]}])
    for content, message in [
        (good[:-3], "truncated"),
        (b"", "truncated"),
        (good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        (safetensors.save({"w": torch.ones(1)}), "did not write it"),
        (with_metadata(version="2"), "format version 2"),
        (with_metadata(entries=huge), "past the limit"),
        (with_metadata(entries="[1]"), "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load_sparse(path)
