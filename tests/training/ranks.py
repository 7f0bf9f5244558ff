"""What each of two processes runs for test_distributed.py. A failed assert fails the test."""

import os
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor

from helpers import assert_same, mlp, train
from torch_l0pen import L0Optimizer, has_pattern, sparsity_report

#: Uneven shards in the first layer, and an empty one in the last: 180 + 180 + 12 weights.
WIDTHS = (12, 15, 12, 1)
CASES = {
    "entries": {"sparsity": 0.75, "min_per_layer": 4},
    "rows": {"sparsity": 0.5, "structure": "rows"},
    "columns": {"sparsity": 0.5, "structure": "columns"},
    "blocks": {"sparsity": 0.5, "structure": {"0": (3, 2), "2": (2, 3), "4": (1, 4)}},
    "pattern": {"sparsity": 0.5, "structure": {"0": "2:4", "4": "2:4"}},
    "flops": {"flops": 0.4, "round_to": 2},
    "price": {"rho": 1e-3},
}


def start(case, shard=True, kind=torch.optim.Adam, widths=WIDTHS, seed=0):
    model = mlp(widths, seed)
    if shard:
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    inner = kind(model.parameters(), 0.01)
    return model, L0Optimizer(inner, total_steps=20, model=model, **CASES[case])


def gathered(model):
    return {
        n: t.full_tensor() if isinstance(t, DTensor) else t for n, t in model.state_dict().items()
    }


def assert_ranks_agree(state):
    both = [None, None]
    dist.all_gather_object(both, state)
    assert_same(*both)


def save(model, opt, folder):
    dcp.save(dict(zip("mo", get_state_dict(model, opt), strict=True)), checkpoint_id=folder)


def load(model, opt, folder):
    state = dict(zip("mo", get_state_dict(model, opt), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(model, opt, model_state_dict=state["m"], optim_state_dict=state["o"])


def ddp(folder):
    model, opt = start("entries", shard=False)
    train(nn.parallel.DistributedDataParallel(model), opt, 20, start=100 * dist.get_rank())
    assert_ranks_agree(model.state_dict())
    assert sparsity_report(model).nonzeros == 93

    # The share of the FLOPs that lies before the pooling depends on each rank's first batch.
    torch.manual_seed(0)
    convolution = nn.Conv1d(2, 16, 1), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten()
    model = nn.parallel.DistributedDataParallel(nn.Sequential(*convolution, mlp((16, 16, 2))))
    opt = L0Optimizer(torch.optim.Adam(model.parameters()), model=model, flops=0.5, total_steps=10)
    for _ in range(10):
        model(torch.randn(4, 2, 1 + 50 * dist.get_rank())).square().mean().backward()
        opt.step()
    assert_ranks_agree(model.state_dict())
    assert opt.cost() <= 0.5


def fsdp(folder):
    for case in CASES:
        for kind in (torch.optim.Adam, torch.optim.SGD):
            model, opt = start(case, kind=kind)
            train(model, opt, 7)
            path = folder / f"{case}-{kind.__name__}"
            opt.zero_grad()
            save(model, opt, path)
            y = opt.auxiliary(model[0].weight)[0]
            torch.save(
                y.full_tensor() if isinstance(y, DTensor) else y, f"{path}-{dist.get_rank()}.y"
            )
            train(model, opt, 13, 7)
            resumed, second = start(case, kind=kind, seed=1)
            load(resumed, second, path)
            train(resumed, second, 13, 7)
            whole = gathered(model)
            assert_same(gathered(resumed), whole)
            assert_ranks_agree(whole)
            assert sparsity_report(model).nonzeros == sparsity_report(whole).nonzeros

            twin, alone = start(case, shard=False, kind=kind)
            train(twin, alone, 20)
            assert opt.counts() == alone.counts() and opt.complementarity() == 0
            torch.testing.assert_close(whole, twin.state_dict(), atol=1e-3, rtol=0)
            if case == "rows":
                assert torch.equal(whole["0.weight"].any(1), whole["0.bias"] != 0)
            assert case != "pattern" or has_pattern(whole["0.weight"])

    model, opt = start("entries")
    for parameter in model.parameters():
        nn.init.ones_(parameter)
    opt.finalize()
    assert sparsity_report(model).nonzeros == 93  # Ties across ranks.


def fused_shards(folder):
    """Only one rank has a shard of the last layer for Numba's loops, and the ranks still agree."""
    from torch_l0pen.training import fused, fused_loops

    fused.LEAST_WORK = 1
    for target, name in (({"sparsity": 0.5}, "step_"), ({"rho": 1e-4}, "plain_step_")):
        results = []
        for shard in (True, False):
            model = mlp((600, 501, 1))
            if shard:
                fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
            opt = L0Optimizer(torch.optim.Adam(model.parameters()), total_steps=200, **target)
            with mock.patch.object(fused_loops, name, wraps=getattr(fused_loops, name)) as loop:
                train(model, opt, 8)
            assert loop.called
            results.append(gathered(model))
            opt.hold_support()
        assert_ranks_agree(results[0])
        torch.testing.assert_close(*results, atol=1e-3, rtol=0)


def tensor_parallel(folder):
    """Weights that are sharded by columns, or replicated with partial gradients."""
    mesh = init_device_mesh("cpu", (2,))

    def run(place, **target):
        torch.manual_seed(0)
        w = nn.Parameter(place(torch.randn(16, 12, dtype=torch.float64)))
        opt = L0Optimizer(torch.optim.SGD([w], 0.1), total_steps=20, **target)
        for _ in range(20):
            halves = torch.randn(2, 16, 12, dtype=torch.float64)
            copied = isinstance(w, DTensor) and w.placements[0].is_replicate()
            own = DTensor.from_local(halves[dist.get_rank()], mesh, [Partial()])
            w.grad = own if copied else place(halves.sum(0))
            opt.step()
        return w.full_tensor() if isinstance(w, DTensor) else w.data

    for structure in (None, "rows", "columns", (4, 4), "1:2"):
        expected = run(torch.clone, sparsity=0.5, structure=structure)
        for placement in (Shard(1), Replicate()):
            place = partial(distribute_tensor, device_mesh=mesh, placements=[placement])
            torch.testing.assert_close(run(place, sparsity=0.5, structure=structure), expected)
    with pytest.raises(ValueError, match="divide its blocks of 4"):
        run(partial(distribute_tensor, device_mesh=mesh, placements=[Shard(1)]), nm=(2, 4))


def traffic(folder):
    def numbers_sent(case, width):
        model, opt = start(case, widths=(12, width, width, 4))
        sent = []
        with mock.patch("torch.distributed.all_reduce", wraps=dist.all_reduce) as reduce:
            for _ in range(20):
                for parameter in model.parameters():
                    parameter.grad = torch.ones_like(parameter)
                with torch.profiler.profile() as profile:
                    opt.step()
                assert not [
                    event
                    for event in profile.events()
                    if "allgather" in event.name.replace("_", "")
                ]
            sent += [call.args[0].numel() for call in reduce.call_args_list]
        return sum(sent)

    assert numbers_sent("price", 16) == numbers_sent("price", 256) > 0
    for case in ("entries", "rows"):  # It grows with the rows and columns, not with the weights.
        narrow, wider, widest = (numbers_sent(case, width) for width in (16, 32, 48))
        assert widest - wider == wider - narrow


def lightning(folder):
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.strategies import ModelParallelStrategy

    from helpers import loss_at
    from torch_l0pen.lightning import L0Callback

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp(WIDTHS)

        def configure_model(self):
            if self.device_mesh is not None:
                fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

        def training_step(self, step):
            return loss_at(self.net, step + 100 * self.global_rank)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    def fit(name, resume=None):
        module, saver = (
            Module(),
            ModelCheckpoint(folder / name, "{epoch}", save_top_k=0 if resume else -1),
        )
        Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp" if name == "ddp" else ModelParallelStrategy(2, 1),
            max_epochs=4,
            callbacks=[L0Callback(sparsity=0.75), saver],
            logger=False,
            enable_progress_bar=False,
        ).fit(module, range(5), ckpt_path=resume)
        return gathered(module)

    for name in ("ddp", "fsdp"):
        whole = fit(name)
        assert_ranks_agree(whole)
        assert sparsity_report(whole).nonzeros == 93
        assert_same(fit(name, folder / name / "epoch=1.ckpt"), whole)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    globals()[sys.argv[1]](Path(sys.argv[2]))
    dist.barrier()
    dist.destroy_process_group()
    os._exit(0)  # A device mesh keeps gloo's threads alive, and they can abort Python's shutdown.
