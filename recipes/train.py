"""`l0pen train`: a sparse network on MNIST, through `L0Callback`."""

from __future__ import annotations

import itertools
import signal
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from torch_l0pen import save_sparse, sparsity_report
from torch_l0pen.checks import check_count, check_fraction, check_nonnegative, check_positive
from torch_l0pen.files import atomic_path
from torch_l0pen.lightning import L0Callback
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.checkpoints import read_weights
from torch_l0pen.recipes.classifier import Classifier, accuracy
from torch_l0pen.recipes.data.images import standardised_mnist
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.models import MODELS
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.trainer import make_trainer
from torch_l0pen.schedules import Geometric

#: The learning rate and weight decay of each optimizer.
_DEFAULTS = {"adamw": (3e-3, 0.1), "adam": (3e-3, 0.0), "sgd": (0.1, 1e-4)}


@dataclass
class Train(Recipe):
    """Train a sparse network on MNIST. Without a target, the sparsity is 0.995.

    Args:
        model: LeNet-300-100 or LeNet-5.
        sparsity: the share of weights, or groups, that end at zero.
        nonzeros: how many stay instead.
        rho: the price of a nonzero instead.
        units: for each layer by name, how many of its groups stay instead.
        structure: rows, columns, or a mapping from layer names to those.
        alpha0: the first α; by default it follows the target and the length of the run.
        last_alpha: likewise, the last.
        warmup: the share of the steps without the penalty.
        final_phase: the share of the steps on the fixed support.
        epochs: passes over the training set.
        batch_size: images in a step.
        optimizer: SGD has momentum 0.9.
        lr: by default 3e-3, or 0.1 for SGD.
        weight_decay: by default 0.1 for AdamW, 1e-4 for SGD and 0 for Adam.
        label_smoothing: of the cross entropy.
        distortion: augment by random affine maps; 1 moves a pixel and turns about 6 degrees.
        validation: score on this many held-out training images, not on the test set.
        resume: the folder of a run to continue; alone, that of --out.
    """

    model: Literal["lenet300", "lenet5"] = "lenet300"
    sparsity: float | None = None
    nonzeros: int | None = None
    rho: float | None = None
    units: dict[str, int] | None = None
    structure: str | dict[str, str] | None = None
    alpha0: float | None = None
    last_alpha: float | None = None
    warmup: float = 0.0
    final_phase: float = 0.1
    epochs: int = 15
    batch_size: int = 256
    optimizer: Literal["adamw", "adam", "sgd"] = "adamw"
    lr: float | None = None
    weight_decay: float | None = None
    label_smoothing: float = 0.0
    distortion: float = 0.0
    validation: int = 0
    resume: Path | None = None

    EXCLUSIVE = ("sparsity", "nonzeros", "rho", "units")

    def __post_init__(self) -> None:
        check_count(epochs=self.epochs, batch_size=self.batch_size)
        check_count(0, validation=self.validation)
        check_positive(lr=self.lr, alpha0=self.alpha0, last_alpha=self.last_alpha)
        check_nonnegative(weight_decay=self.weight_decay, distortion=self.distortion)
        check_fraction(label_smoothing=self.label_smoothing)
        if all(getattr(self, name) is None for name in self.EXCLUSIVE):
            self.sparsity = 0.995

    def run(self, output: Output) -> Metrics:
        network = MODELS[self.model]()
        network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        sparsify = L0Callback(
            sparsity=self.sparsity,
            nonzeros=self.nonzeros,
            rho=self.rho,
            include=[f"network.{name}" for name in self.units] if self.units else None,
            structure=_inside_module(self.structure),
            companions=_producers(network) if self.structure == "columns" else None,
            schedule=Geometric(self.alpha0, self.last_alpha),
            warmup=self.warmup,
            final_phase=self.final_phase,
        )
        training, held_out = self._read()
        module = Classifier(
            network,
            training,
            self._make_optimizer,
            epochs=self.epochs,
            batch_size=self.batch_size,
            seed=self.seed,
            distortion=self.distortion,
            label_smoothing=self.label_smoothing,
        )
        if self.resume:
            read_weights(self.resume)  # Says plainly what is wrong with the file, if anything.
        keeper, start = _Keeper(self, output, sparsify, held_out), time.perf_counter()
        with make_trainer(self, [sparsify, keeper], module.steps) as trainer:
            trainer.fit(module, ckpt_path=self.resume, weights_only=True)

        report = sparsity_report(network)
        metrics = {
            "validation_accuracy" if self.validation else "test_accuracy": accuracy(
                network, held_out
            ),
            "nonzeros": report.nonzeros,
            "weights": report.size,
            "sparsity": report.sparsity,
            "seconds": time.perf_counter() - start,
            "history": keeper.history,
        }
        save_sparse(network.state_dict(), output.path("model.safetensors"))
        _draw(keeper.history, output)
        self.say(report)
        self.say_metrics(metrics)
        return metrics

    def claim_output(self) -> Output:
        if self.resume and (self.out is None or self.out.resolve() == self.resume.parent.resolve()):
            return Output(self.resume.parent)
        return super().claim_output()

    def _read(self) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        images, labels = standardised_mnist(self.data_folder)
        if not self.validation:
            return (images, labels), standardised_mnist(self.data_folder, train=False)
        if (cut := len(labels) - self.validation) < 1:
            raise ValueError(f"validation must be below the {len(labels)} training images")
        return (images[:cut], labels[:cut]), (images[cut:], labels[cut:])

    def _make_optimizer(self, network: nn.Module) -> torch.optim.Optimizer:
        budgets = {name: {"l0_nonzeros": count} for name, count in (self.units or {}).items()}
        layers = [(name, list(layer.parameters())) for name, layer in network.named_children()]
        groups = [{"params": own, **budgets.get(name, {})} for name, own in layers if own]
        lr, decay = _DEFAULTS[self.optimizer]
        options: dict[str, Any] = {
            "params": groups if budgets else network.parameters(),
            "lr": self.lr or lr,
            "weight_decay": decay if self.weight_decay is None else self.weight_decay,
            "fused": True,
        }
        if self.optimizer == "sgd":
            return torch.optim.SGD(momentum=0.9, **options)
        return (torch.optim.AdamW if self.optimizer == "adamw" else torch.optim.Adam)(**options)


def _producers(network: nn.Module) -> dict[Tensor, list[nn.Parameter]]:
    """For each layer, the one whose units it reads, so that a unit goes whole."""
    layers = [layer for layer in network.children() if isinstance(layer, nn.Linear | nn.Conv2d)]
    return {
        reader.weight: list(producer.parameters())
        for producer, reader in itertools.pairwise(layers)
        if len(producer.weight) == reader.weight.shape[1]
    }


def _inside_module(structure: Any) -> Any:
    if not isinstance(structure, dict):
        return structure
    return {f"network.{name}": value for name, value in structure.items()}


@dataclass(eq=False)
class _Keeper(Callback):
    """Scores and saves after each epoch. On Ctrl-C it finishes the step, saves, and stops."""

    recipe: Train
    output: Output
    sparsify: L0Callback
    held_out: tuple[Tensor, Tensor]
    history: list[Metrics] = field(default_factory=list)
    interrupted: bool = False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._handler = signal.signal(signal.SIGINT, lambda *_: setattr(self, "interrupted", True))
        self.recipe.save_config(self.output)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        epoch, rest = divmod(trainer.global_step, pl_module.steps_per_epoch)
        if not rest:
            optimizer = self.sparsify.optimizers[0]
            score, counts = accuracy(pl_module.network, self.held_out), optimizer.counts()
            self.history.append(
                {
                    "epoch": epoch,
                    "accuracy": score,
                    "sparsity": counts.sparsity,
                    "nonzeros": counts.nonzeros,
                    "beyond_knee": counts.beyond_knee,
                    "alpha": optimizer.alpha,
                }
            )
            pl_module.log("accuracy", score, prog_bar=True)
        stop = self.interrupted
        if stop or not rest:
            with atomic_path(self.output.path("checkpoint.ckpt")) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        if stop:
            note(f"stopped; continue with: l0pen train --resume {self.output.folder}")
            raise SystemExit(130)  # Lightning would turn KeyboardInterrupt into status 1.

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if hasattr(self, "_handler"):
            signal.signal(signal.SIGINT, self._handler)

    def state_dict(self) -> dict[str, Any]:
        return {"version": 1, "history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]


def _draw(history: list[Metrics], output: Output) -> None:
    series = {name: [entry[name] for entry in history] for name in history[0]}
    with output.figure("training.png", 11, 3.2) as figure:
        axes = figure.subplots(1, 3)
        for axis, name in zip(axes, ("accuracy", "sparsity", "alpha"), strict=True):
            axis.plot(series["epoch"], series[name], ".-")
            axis.set(xlabel="epoch", title=name)
        axes[2].set(title="α")
