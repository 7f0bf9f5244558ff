"""Two real processes, on gloo over loopback."""

import runpy
from pathlib import Path

import pytest
import torch

from helpers import on_two_ranks, train

SCRIPT = Path(__file__).with_name("ranks.py")
pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="no torch.distributed")


@pytest.mark.parametrize(
    "scenario", ["ddp", "tensor_parallel", "traffic", "lightning", "fused_shards"]
)
@pytest.mark.slow
def test_scenario(scenario, tmp_path):
    if needed := {"lightning": "lightning", "fused_shards": "numba"}.get(scenario):
        pytest.importorskip(needed)
    on_two_ranks(SCRIPT, scenario, tmp_path)


@pytest.mark.filterwarnings("ignore:no weight is left", "ignore:torch.distributed is disabled")
@pytest.mark.slow
def test_fsdp2_and_its_checkpoints_under_another_world_size(tmp_path):
    on_two_ranks(SCRIPT, "fsdp", tmp_path)
    ranks = runpy.run_path(str(SCRIPT))
    for case in ranks["CASES"]:
        model, opt = ranks["start"](case, shard=False, seed=1)
        ranks["load"](model, opt, tmp_path / f"{case}-Adam")
        assert opt.steps_taken == 7
        saved = torch.load(tmp_path / f"{case}-Adam-0.y")
        torch.testing.assert_close(opt.auxiliary(model[0].weight)[0], saved)
        train(model, opt, 13, 7)
        assert opt.finalized
