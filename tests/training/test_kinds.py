"""Further members of the kinds of fault in test_stacks.py."""

import copy
import gc

import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrizations

from helpers import FIXTURES, assert_same, loss_at, mlp, nonzeros, snapshot, through_file, train
from torch_l0pen import L0Optimizer, has_pattern, load_sparse, save_sparse, shrink


def wrap(model, steps=20, **options):
    inner = torch.optim.Adam(model.parameters(), 0.01)
    return L0Optimizer(inner, model=model, total_steps=steps, **options)


def test_a_weight_joins_when_it_is_unfrozen_and_the_run_resumes():
    def start():
        model = mlp()
        model[2].requires_grad_(False)
        return model, wrap(model, sparsity=0.75)

    model, opt = start()
    before = model[2].weight.clone()
    train(model, opt, 3)
    assert torch.equal(model[2].weight, before)
    train(model.requires_grad_(), opt, 3, 3)
    resumed, second = start()
    resumed.load_state_dict(model.state_dict())
    second.load_state_dict(through_file(opt.state_dict()))
    train(model, opt, 14, 6)
    train(resumed.requires_grad_(), second, 14, 6)
    assert nonzeros(model) == 88
    assert_same(resumed, model)


def test_what_stays_dense_is_named():
    model = mlp()
    parametrizations.orthogonal(model[0])
    with pytest.warns(UserWarning, match="0.parametrizations.weight.original .* stay dense"):
        wrap(model, sparsity=0.5)
    model = mlp()
    model[0].requires_grad_(False)
    with pytest.warns(UserWarning, match="0.weight are frozen"):
        opt = wrap(model, sparsity=0.5)
    model[2].requires_grad_(False)
    with pytest.warns(UserWarning, match="2.weight is frozen now"):
        train(model, opt, 20)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "apply",
    [
        parametrizations.weight_norm,
        lambda layer: parametrizations.weight_norm(layer, dim=1),
        parametrizations.spectral_norm,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
    ],
)
def test_rescaled_weights_meet_the_target(apply):
    model = mlp()
    for layer in model[::2]:
        apply(layer)
    opt = wrap(model, nonzeros=60, min_per_layer=4)
    for _ in range(20):
        opt.zero_grad()
        (model(torch.randn(8, 12)) - 1).square().mean().backward()
        opt.step()
    assert model(torch.randn(8, 12)).isfinite().all()
    assert sum(int(layer.weight.count_nonzero()) for layer in model[::2]) == 60


def test_weight_norm_refuses_what_would_empty_a_row():
    model = mlp()
    parametrizations.weight_norm(model[0])
    for target in ({"rho": 1e-3}, {"nonzeros": 15}, {"sparsity": 0.5, "structure": "rows"}):
        with pytest.raises(ValueError, match="weight norm"):
            wrap(model, **target)


def test_structures_follow_transposed_convolutions_and_experts():
    class Experts(nn.Module):
        def __init__(self, transposed):
            super().__init__()
            self.up, self.is_transposed = nn.Parameter(torch.randn(3, 8, 8)), transposed

    model = nn.ModuleList([nn.ConvTranspose2d(8, 6, 2), Experts(False), Experts(True)])
    wrap(model, nm=(2, 4)).finalize()
    for weight, inputs in ((model[0].weight, 0), (model[1].up, 2), (model[2].up, 1)):
        assert (weight.movedim(inputs, -1).unflatten(-1, (-1, 4)).count_nonzero(-1) == 2).all()
    layer = nn.ConvTranspose2d(8, 6, 2)
    wrap(layer, sparsity=0.5, structure="rows").finalize()
    assert layer(torch.randn(1, 8, 3, 3)).abs().sum((0, 2, 3)).count_nonzero() == 3


def test_a_version_1_run_goes_on_with_the_layout_that_it_had():
    """551e09a took a transposed weight as it is stored, and left weight-normed layers dense."""
    model = nn.ModuleList([nn.ConvTranspose1d(6, 8, 1), nn.Linear(8, 4)])
    parametrizations.weight_norm(model[1])
    opt, saved = wrap(model, nm=(2, 4), steps=10), torch.load(FIXTURES / "transposed-1.pt")
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    opt.load_state_dict(through_file(opt.state_dict()))
    for _ in range(6):
        model[1](model[0](torch.randn(4, 6, 1))[..., 0]).square().mean().backward()
        opt.step()
    assert opt.finalized and has_pattern(model[0].weight) and model[1].weight.all()


def test_hold_frees_adapters_and_names_other_empty_weights():
    model = nn.Sequential()
    for name, layer in zip(("first", "lora_B", "last"), mlp()[::2], strict=True):
        model.add_module(name, layer)
    model.lora_B.weight.data.zero_()
    model.first.weight.data.zero_()
    with pytest.warns(UserWarning, match="^first.weight: all zero"):
        train(model, wrap(model, hold=True), 2)
    assert model.lora_B.weight.all() and not model.first.weight.any()


def test_dense_weights_that_are_loaded_after_the_run_are_noticed(caplog):
    for load in (False, True):
        model = mlp()
        dense, opt = snapshot(model), wrap(model, sparsity=0.75)
        train(model, opt, 20)
        model.load_state_dict(dense if load else snapshot(model))
        gc.collect()
        caplog.clear()
        del opt
        gc.collect()
        assert ("no longer meets the target" in caplog.text) == load


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "capture",
    [
        lambda module, x: torch.export.export(module, (x,), strict=False).graph,
        lambda module, x: make_fx(module)(x).graph,
    ],
    ids=["export", "make_fx"],
)
def test_a_wrapper_that_is_collected_during_a_trace_stays_out_of_it(capture):
    model = mlp()
    held = [wrap(model, sparsity=0.75)]
    train(model, held[0], 20)

    class Collects(nn.Module):
        def forward(self, x):
            held.clear()
            gc.collect()
            return x + 1

    nodes = capture(Collects(), torch.ones(2)).nodes
    assert [node.op for node in nodes] == ["placeholder", "call_function", "output"]


def test_schedule_free_training_learns_to_a_share_of_the_flops():
    schedulefree, model = pytest.importorskip("schedulefree"), mlp()
    inner = schedulefree.SGDScheduleFree(model.parameters(), 0.5)
    opt, before = L0Optimizer(inner, model=model, flops=0.5, total_steps=200), loss_at(model, 0)
    opt.train()
    train(model, opt, 200)
    opt.eval()
    assert nonzeros(shrink(model, torch.zeros(1, 12))) <= 176 and loss_at(model, 0) < before


def test_files_keep_the_modules_metadata(tmp_path):
    pytest.importorskip("safetensors")
    state = nn.Sequential(nn.BatchNorm1d(2)).state_dict()
    save_sparse(state, tmp_path / "file")
    assert load_sparse(tmp_path / "file")._metadata == {"": {"version": 1}, "0": {"version": 2}}


@pytest.mark.parametrize("kind", ["ema", "swa", "own", "inside"])
def test_averages_under_lightning_end_sparse(kind, tmp_path):
    pl = pytest.importorskip("lightning.pytorch")
    from torch_l0pen.lightning import L0Callback, SparseCheckpoint

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp()
            if kind == "inside":
                self.slow = torch.optim.swa_utils.AveragedModel(self.net)

        def training_step(self, step):
            if kind == "inside":
                self.slow.update_parameters(self.net)
            return loss_at(self.net, step)

        def validation_step(self, step):
            self.log("epoch_number", float(self.current_epoch), batch_size=1)

        def configure_optimizers(self):
            return torch.optim.Adam(self.net.parameters(), 0.01)

    class Own(pl.Callback):
        def on_train_start(self, trainer, module):
            self.teacher = copy.deepcopy(module)

        def on_train_end(self, trainer, module):
            module.load_state_dict(self.teacher.state_dict())

    others = {
        "ema": [pl.callbacks.EMAWeightAveraging(decay=0.9)],
        "swa": [pl.callbacks.StochasticWeightAveraging(0.01, 1)],
        "own": [Own()],
    }.get(kind, [])
    module, saver = Module(), SparseCheckpoint(tmp_path, monitor="epoch_number", save_last=True)
    quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
    callbacks = [L0Callback(sparsity=0.75), *others, saver]
    pl.Trainer(max_epochs=6, callbacks=callbacks, **quiet).fit(module, range(5), range(1))
    assert nonzeros(module.net) == 88 == nonzeros(getattr(module, "slow", module.net))
    assert kind != "own" or nonzeros(others[0].teacher) == 352
    for path in (saver.best_model_path, saver.last_model_path):
        state = torch.load(path, weights_only=False)["state_dict"]
        assert sum(state[f"net.{i}.weight"].count_nonzero() for i in (0, 2, 4)) == 88


@pytest.mark.parametrize("given", ["example", "example_input_array", "first batch"])
def test_lightning_finds_an_example(given):
    pl = pytest.importorskip("lightning.pytorch")
    from torch_l0pen.lightning import L0Callback

    class Module(pl.LightningModule):
        def training_step(self, step):
            return loss_at(self.net, step)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    module, x = Module(), torch.zeros(1, 12)
    module.net = mlp()
    if given != "first batch":
        Module.forward = lambda self, x: self.net(x)
        module.example_input_array = x if given == "example_input_array" else x[:, :3]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    callback = L0Callback(flops=0.5, example=x if given == "example" else None)
    trainer = pl.Trainer(max_epochs=4, callbacks=[callback], accelerator="cpu", **quiet)
    trainer.fit(module, range(5))
    kept = nonzeros(shrink(module.net, x))
    assert 171 <= kept <= 176 and trainer.callback_metrics["l0_flops"] == pytest.approx(kept / 352)


def test_a_plain_tensor_with_gradients_set_by_hand_is_not_frozen():
    w, a = torch.zeros(1, 2), torch.tensor([[0.3, -2.0]])
    optimizer = L0Optimizer(torch.optim.SGD([w], 0.3), [w], rho=0.5, total_steps=200)
    for _ in range(200):
        w.grad = w - a
        optimizer.step()
    assert w[0].tolist() == [0, pytest.approx(-2)]
