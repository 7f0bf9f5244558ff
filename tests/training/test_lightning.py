import copy
import csv
import warnings

import pytest
import torch
from torch import nn, optim
from torch.utils.data import DataLoader, TensorDataset

from helpers import FIXTURES, assert_same, batch, mlp, nonzeros
from torch_l0pen import L0Optimizer, sparsity_report
from torch_l0pen.schedules import Multiplicative

L = pytest.importorskip("lightning.pytorch")

from lightning.pytorch import callbacks  # noqa: E402
from lightning.pytorch.cli import LightningCLI  # noqa: E402

from torch_l0pen.lightning import L0Callback, SparseCheckpoint  # noqa: E402


class Module(L.LightningModule):
    """Five batches an epoch."""

    def __init__(self):
        super().__init__()
        self.net = mlp()

    def training_step(self, data, index):
        return nn.functional.mse_loss(self.net(data[0]), data[1])

    def validation_step(self, data, index):
        self.log("epoch_number", float(self.current_epoch))

    def train_dataloader(self):
        return DataLoader(TensorDataset(*batch(0)), 7)

    val_dataloader = train_dataloader

    def configure_optimizers(self):
        optimizer = optim.Adam(self.parameters(), 0.01)
        return [optimizer], [optim.lr_scheduler.StepLR(optimizer, 1, 0.9)]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(module, *extras, resume=None, **options):
    options = {"max_epochs": 6, "logger": False, "enable_progress_bar": False, **options}
    trainer = L.Trainer(callbacks=list(extras), enable_model_summary=False, devices=1, **options)
    trainer.fit(module, ckpt_path=resume)
    return trainer


def stored_nonzeros(path):
    return sparsity_report(torch.load(path, weights_only=True)["state_dict"]).nonzeros


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, 30),
        ({"max_steps": 17}, 17),
        ({"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}, 18),
        ({"precision": "bf16-mixed"}, 30),
    ],
)
def test_one_line_meets_the_target(options, steps):
    module, callback = Module(), L0Callback(sparsity=0.8)
    trainer = fit(module, callback, **options)
    assert callback.optimizers[0].total_steps == callback.optimizers[0].steps_taken == steps
    assert nonzeros(module) == stored_nonzeros(trainer.checkpoint_callback.best_model_path) == 70


def test_logs_once_and_without_scheduler_warnings():
    logger = L.loggers.CSVLogger("logs")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        extras = L0Callback(sparsity=0.8), callbacks.LearningRateMonitor()
        trainer = fit(Module(), *extras, logger=logger, log_every_n_steps=5)
    assert not [w for w in caught if "scheduler" in str(w.message)]
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert [key for key in rows[0] if key.startswith("lr")] == ["lr-Adam"]
    alphas = [float(row["l0_alpha"]) for row in rows if row["l0_alpha"]]
    assert len(alphas) == 6 and alphas == sorted(alphas) and alphas[0] < alphas[-1]
    assert trainer.progress_bar_metrics["l0_sparsity"] == pytest.approx(1 - 70 / 352)
    assert trainer.progress_bar_metrics["l0_complementarity"] == 0


@pytest.mark.parametrize("epoch", [1, 4])
def test_resuming_is_exact(epoch):
    whole, resumed = Module(), Module()
    fit(whole, L0Callback(sparsity=0.8), callbacks.ModelCheckpoint(".", "{epoch}", save_top_k=-1))
    fit(resumed, L0Callback(sparsity=0.8), resume=f"epoch={epoch}.ckpt")
    assert_same(resumed, whole)


class StopAt(L.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == self.step


@pytest.mark.parametrize("saving", [{}, {"monitor": "epoch_number", "save_last": True}])
@pytest.mark.parametrize("step", [10, 20])
def test_a_stop_leaves_a_sparse_checkpoint_that_still_resumes_exactly(saving, step, recwarn):
    whole, stopped, resumed = Module(), Module(), Module()
    saver = callbacks.ModelCheckpoint(**saving)
    assert fit(stopped, L0Callback(sparsity=0.8), StopAt(step), saver).global_step == step
    told = [str(w.message) for w in recwarn if "ended early" in str(w.message)]
    assert ["after 10 of 30" in message for message in told] == [True] * (step == 10)
    last = saver.last_model_path or saver.best_model_path
    assert nonzeros(stopped) == stored_nonzeros(last) == 70
    fit(whole, L0Callback(sparsity=0.8))
    fit(resumed, L0Callback(sparsity=0.8), resume=last)
    assert_same(resumed, whole)


@pytest.mark.parametrize("after_validation", [True, False])
@pytest.mark.parametrize("ours_first", [True, False])
def test_early_stopping_waits_for_the_target(ours_first, after_validation):
    """The score gets worse in every epoch, and the target is met after three."""
    stopped, whole = Module(), Module()
    stop = callbacks.EarlyStopping(
        "epoch_number", patience=1, check_on_train_epoch_end=not after_validation
    )
    with pytest.warns(UserWarning, match="would have ended early, after 10 of 30"):
        trainer = fit(stopped, *[L0Callback(sparsity=0.8), stop][:: 1 if ours_first else -1])
    assert (trainer.global_step, nonzeros(stopped), trainer.min_steps) == (20, 70, None)
    fit(whole, L0Callback(sparsity=0.8), StopAt(20))
    assert_same(stopped, whole)


def test_a_cut_checkpoint_of_version_2_resumes():
    whole, resumed = Module(), Module()
    fit(whole, L0Callback(sparsity=0.8))
    fit(resumed, L0Callback(sparsity=0.8), resume=FIXTURES / "lightning-v2.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=1e-3, rtol=0)


def test_version_1_checkpoints_resume():
    module, callback = Module(), L0Callback(sparsity=0.8)
    fit(module, callback, resume=FIXTURES / "lightning-v1.ckpt", max_epochs=3)
    assert (callback.optimizers[0].steps_taken, nonzeros(module)) == (15, 70)


def test_the_best_checkpoint_meets_the_target():
    saver = SparseCheckpoint(monitor="epoch_number", mode="min")
    fit(Module(), L0Callback(sparsity=0.8, final_phase=0.4), saver)
    assert "epoch=2" in saver.best_model_path and stored_nonzeros(saver.best_model_path) == 70


def test_it_drives_the_modules_own_wrapper():
    class Own(Module):
        def configure_optimizers(self):
            schedule = Multiplicative(0.01, 2, unit="epoch")
            return L0Optimizer(optim.Adam(self.parameters()), nonzeros=99, schedule=schedule)

    module, callback = Own(), L0Callback()
    fit(module, callback)
    assert (nonzeros(module), callback.optimizers[0].alpha) == (99, 0.01 * 2**5)


@pytest.mark.parametrize("length", [{}, {"max_steps": 40}])
def test_manual_optimization_with_several_optimizers(length):
    class Manual(Module):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False

        def configure_optimizers(self):
            return [optim.Adam(part.parameters(), 0.01) for part in (self.net[:2], self.net[2:])]

        def training_step(self, data, index):
            self.zero_grad()
            self.manual_backward(super().training_step(data, index))
            for optimizer in self.optimizers():
                optimizer.step()
            assert self.optimizers()[0].alpha == self.trainer.optimizers[0].alpha

    module, callback = Manual(), L0Callback(nonzeros=88)
    fit(module, callback, **length)
    assert (nonzeros(module.net[:2]), nonzeros(module.net[2:])) == (48, 40)
    assert all(o.steps_taken == o.total_steps for o in callback.optimizers)


def test_skipped_steps_and_missing_gradients_still_reach_the_target():
    class Unsteady(Module):
        def training_step(self, data, index):
            return super().training_step(data, index) * (torch.inf if index % 2 else 1)

    class Absent(Module):
        def training_step(self, data, index):
            return None if index % 2 else super().training_step(data, index)

    scaler = torch.amp.GradScaler("cpu", init_scale=1.0)
    plugin = L.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    for module, plugins, steps in ((Unsteady(), [plugin], 18), (Absent(), None, 30)):
        callback = L0Callback(sparsity=0.8)
        trainer = fit(module, callback, plugins=plugins, accelerator="cpu")
        assert callback.optimizers[0].steps_taken == steps
        assert stored_nonzeros(trainer.checkpoint_callback.best_model_path) == 70


@pytest.mark.parametrize("ours_first", [True, False])
def test_layers_unfrozen_later_join_and_resume(ours_first):
    class Tuned(Module):
        def configure_optimizers(self):
            return optim.Adam([p for p in self.parameters() if p.requires_grad], 0.01)

    class Thaw(callbacks.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.net[0])

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.net[0], optimizer)
            module.net[0].requires_grad_(epoch >= 1)  # Lightning does not restore this.

    def both():
        return [L0Callback(sparsity=0.8), Thaw()][:: 1 if ours_first else -1]

    whole, resumed = Tuned(), Tuned()
    fit(whole, *both(), callbacks.ModelCheckpoint(".", "{epoch}", save_top_k=-1))
    fit(resumed, *both(), resume="epoch=2.ckpt")
    assert nonzeros(whole) == 70
    assert_same(resumed, whole)


def test_selection_structure_and_holding():
    module = Module()
    fit(module, L0Callback(sparsity=0.5, structure="rows", exclude="net.4"))
    rows = torch.cat([layer.weight.any(1) for layer in module.net[:3:2]])
    assert rows.sum() == 12 and module.net[4].weight.all()
    assert torch.equal(torch.cat([layer.bias != 0 for layer in module.net[:3:2]]), rows)
    before = copy.deepcopy(module.net[0].weight)
    fit(module, L0Callback(hold=True))
    assert torch.equal(module.net[0].weight == 0, before == 0)
    assert not torch.equal(module.net[0].weight, before)


def test_lightning_cli_builds_it_from_yaml(tmp_path, monkeypatch):
    (tmp_path / "run.yaml").write_text(
        """
trainer:
  max_epochs: 4
  callbacks:
    - class_path: torch_l0pen.lightning.L0Callback
      init_args:
        sparsity: 0.5
        include: [net.0, net.2]
        structure: {net.0: "2:4", net.2: [4, 4]}
        penalty: huber
        schedule:
          class_path: torch_l0pen.schedules.Geometric
          init_args: {start: 1e-2, end: 0.5}
"""
    )
    monkeypatch.setattr("sys.argv", ["train"])
    cli = LightningCLI(Module, args=["fit", "--config", "run.yaml"])
    assert [layer.nonzeros for layer in sparsity_report(cli.model).layers] == [96, 64, 32]


class Watch(L.Callback):
    """Notes after each batch how many steps the wrapper has taken, and how many it plans."""

    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, *_):
        self.seen.append((trainer.optimizers[0].steps_taken, trainer.optimizers[0].total_steps))


@pytest.mark.parametrize(
    ("saved_at", "length", "steps"),
    [(20, {}, 10), (18, {}, 12), (20, {"max_steps": 27}, 7)],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:You're resuming")
def test_added_to_a_dense_run_it_takes_the_steps_that_are_left(saved_at, length, steps, recwarn):
    saver = callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=2, save_top_k=-1)
    fit(Module(), saver, max_epochs=4)
    module, watch = Module(), Watch()
    fit(module, L0Callback(sparsity=0.8), watch, resume=f"step={saved_at}.ckpt", **length)
    assert watch.seen == [(step + 1, steps) for step in range(steps)]
    assert nonzeros(module) == 70 and not [w for w in recwarn if "early" in str(w.message)]


@pytest.mark.parametrize(("schedule", "steps"), [({0: 2}, 18), ({0: 5, 2: 1, 5: 3}, 19)], ids=str)
def test_it_follows_a_schedule_of_accumulation(schedule, steps):
    watch, scheduler = Watch(), callbacks.GradientAccumulationScheduler(schedule)
    fit(Module(), L0Callback(sparsity=0.8), watch, scheduler)
    assert {total for _, total in watch.seen} == {steps} == {watch.seen[-1][0]}


def test_it_follows_a_run_that_changes_its_length():
    class Growing(Module):
        def train_dataloader(self):
            return DataLoader(TensorDataset(*batch(0)), 4 if self.current_epoch else 16)

    watch = Watch()
    fit(Growing(), L0Callback(sparsity=0.8), watch, reload_dataloaders_every_n_epochs=1)
    assert [total for _, total in watch.seen] == [12] * 2 + [42] * 40


@pytest.mark.parametrize("keep", [1, 2])
def test_a_plain_checkpoint_callback_keeps_the_best_that_meet_the_target(keep):
    saver = callbacks.ModelCheckpoint(monitor="epoch_number", save_top_k=keep)
    fit(Module(), L0Callback(sparsity=0.8), saver)
    assert "epoch=2" in saver.best_model_path and saver.best_model_score == 2
    assert [stored_nonzeros(path) for path in saver.best_k_models] == [70] * keep


def test_a_best_checkpoint_from_before_the_target_is_named():
    saver = callbacks.ModelCheckpoint(monitor="epoch_number", every_n_epochs=4)
    with pytest.warns(UserWarning, match="ModelCheckpoint, .*epoch=3.* before the target"):
        fit(Module(), L0Callback(rho=1e-3), saver)


@pytest.mark.parametrize("together", [1, 5])
def test_the_objective_is_logged(together):
    """On the fixed support the penalty is ρ for each nonzero."""

    class Remembering(Module):
        def training_step(self, data, index):
            self.loss = super().training_step(data, index)
            return self.loss

    module = Remembering()
    logged = fit(module, L0Callback(rho=1e-3), accumulate_grad_batches=together).logged_metrics
    assert logged["l0_penalty"] == pytest.approx(1e-3 * nonzeros(module))
    assert logged["l0_objective"] == pytest.approx(module.loss.item() + 1e-3 * nonzeros(module))


def test_calibration_takes_the_training_loader_and_leaves_its_place():
    class Watched(Module):
        counts = []

        def forward(self, x):
            return self.net(x)

        def on_train_batch_end(self, *_):
            self.counts.append(nonzeros(self))

    fit(module := Watched(), L0Callback(nm=(2, 4), calibration=True), max_epochs=2)
    assert module.counts == [176] * 10
