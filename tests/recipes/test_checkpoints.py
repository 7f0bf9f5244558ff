"""`l0pen report` and `export` on what `save_pretrained` writes."""

from pathlib import Path

import pytest

from helpers import assert_same
from torch_l0pen import load_sparse


@pytest.mark.parametrize("shard_size", ["1GB", "2KB"])
def test_a_hugging_face_folder(l0pen, shard_size):
    transformers = pytest.importorskip("transformers")
    sizes = dict(hidden_size=8, intermediate_size=16, vocab_size=20, max_position_embeddings=4)
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
    model = transformers.BertModel(config)
    model.pooler.dense.weight.data[:3] = 0
    model.save_pretrained("bert-1.5", max_shard_size=shard_size)
    assert Path("bert-1.5/model.safetensors").exists() == (shard_size == "1GB")
    report = l0pen("report bert-1.5")
    # Embeddings, attention, MLP and pooler; the padding token's row is zero too.
    assert report["size"] == 26 * 8 + 4 * 64 + 2 * 128 + 64 == report["nonzeros"] + 4 * 8
    out = l0pen("export bert-1.5")["out"]
    assert Path(out).name == "bert-1.5.sparse.safetensors"
    assert_same(dict(load_sparse(out)), dict(model.state_dict()))


def test_a_folder_without_weights_is_named(l0pen):
    Path("empty").mkdir()
    assert "empty holds neither" in l0pen("report empty", fails=True)
    Path("empty/model.safetensors.index.json").write_text("{}")
    assert "index.json is damaged" in l0pen("report empty", fails=True)
