"""`l0pen train`: a sparse image classifier, through `L0Callback`."""

from __future__ import annotations

import itertools
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_l0pen import save_shrunk, save_sparse, shrink, sparsity_report
from torch_l0pen.export.report import width_table, widths
from torch_l0pen.lightning import L0Callback
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.data import cifar
from torch_l0pen.recipes.data.images import MNIST_MEAN, MNIST_STD, find_mnist, standardised_mnist
from torch_l0pen.recipes.data.pictures import Pictures, has_class_folders, read_class_folders
from torch_l0pen.recipes.data.text import is_first_process
from torch_l0pen.recipes.networks import hub, models, plots, speed
from torch_l0pen.recipes.networks.checkpoints import read_weights
from torch_l0pen.recipes.networks.classifier import Classifier, Inputs
from torch_l0pen.recipes.networks.history import Keeper
from torch_l0pen.recipes.networks.trainer import make_trainer
from torch_l0pen.recipes.output import Output
from torch_l0pen.schedules import Geometric
from torch_l0pen.utils.checks import check_count, check_fraction, check_nonnegative, check_positive


class _Defaults(NamedTuple):
    sparsity: float
    batch_size: int
    optimizer: Literal["adamw", "sgd"]
    adam_lr: float
    sgd_decay: float


_LENETS = _Defaults(0.995, 256, "adamw", 3e-3, 1e-4)
_RESNETS = _Defaults(0.9, 128, "sgd", 3e-3, 5e-4)
_TORCHVISION = _Defaults(0.9, 64, "adamw", 1e-3, 1e-4)
#: The mean and deviation that torchvision's pretrained weights expect.
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


@dataclass
class Train(Recipe):
    """Train a sparse image classifier.

    Name one target. Without any, 90% of the weights end at zero, or 99.5% in a LeNet.

    Example:
        l0pen train --model resnet8 --data pictures --flops 0.25

    Args:
        data: MNIST or CIFAR as torchvision stores them, or a folder of pictures for each class.
        device: the device, such as cpu or cuda:1; by default a GPU if there is one.
        model: lenet300, lenet5, resnet8, resnet20, or any of torchvision's classifiers.
        weights: a state dict to start from. The last layer may be for other classes.
        dataset: the data set to read, if --data holds several, or to download.
        image_size: the side to scale pictures to; by default their own, up to 224.
        flops: the share of the FLOPs that stays. The result is shrunk, and timed.
        size: the share of the parameters that stays. The result is shrunk, and timed.
        round_to: with --flops or --size, make widths multiples of this.
        sparsity: the share of weights, or groups, that end at zero.
        nonzeros: how many weights, or groups, stay.
        rho: the price ρ of a nonzero weight, in units of the loss. This is the paper's method.
        units: how many groups stay in each layer, by name, such as "{fc1: 20, fc2: 10}".
        structure: rows or columns, to count those groups instead of single weights; or a mapping
            from layer names to either.
        alpha0: the first α of a geometric schedule. Under a budget, it selects the paper's step.
        last_alpha: the last α of that schedule.
        warmup: the share of the steps that come first, without the penalty.
        final_phase: the share of the steps that come last, with the zeros fixed.
        epochs: passes over the training set.
        batch_size: pictures in a step, over all devices; by default 256 for LeNets, 128 for resnet8
            and resnet20, and else 64.
        optimizer: by default SGD, with momentum 0.9, for resnet8 and resnet20, and else AdamW.
        lr: the learning rate; by default 0.1 for SGD, and else 3e-3, or 1e-3 for torchvision's
            models. With --weights it is a fifth of that.
        weight_decay: by default 0.1 for AdamW, 0 for Adam, and 1e-4 for SGD, or 5e-4 on resnet8 and
            resnet20.
        label_smoothing: the label smoothing of the cross entropy.
        augment: flip and shift or crop pictures at random; by default if they are in colour.
        distortion: augment by random affine maps; 1 moves a pixel and turns about 6 degrees.
        validation: score on this many held-out training images, not on the test set.
        accelerator: Lightning's accelerator, such as cpu, gpu or mps.
        devices: how many devices, such as 2 or auto, or which ones, such as 0,1.
        strategy: Lightning's strategy, such as ddp.
        precision: Lightning's precision, such as bf16-mixed.
        resume: the folder of a run to continue; without PATH, that of --out.
    """

    device: str = "auto"
    model: str = "lenet300"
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
    batch_size: int | None = None
    optimizer: Literal["adamw", "adam", "sgd"] | None = None
    lr: float | None = None
    weight_decay: float | None = None
    label_smoothing: float = 0.0
    distortion: float = 0.0
    validation: int = 0
    resume: Path | None = None
    weights: Path | None = None
    dataset: Literal["mnist", "cifar10", "cifar100", "folders"] | None = None
    image_size: int | None = None
    augment: bool | None = None
    accelerator: str = "auto"
    devices: int | list[int] | str = 1
    strategy: str = "auto"
    precision: int | str = "32-true"
    flops: float | None = None
    size: float | None = None
    round_to: int = 1

    EXCLUSIVE = ("flops", "size", "sparsity", "nonzeros", "rho", "units")

    def __post_init__(self) -> None:
        models.check_model(self.model)
        check_count(epochs=self.epochs, batch_size=self.batch_size, image_size=self.image_size)
        check_count(0, validation=self.validation)
        check_positive(lr=self.lr, alpha0=self.alpha0, last_alpha=self.last_alpha)
        check_nonnegative(weight_decay=self.weight_decay, distortion=self.distortion)
        check_fraction(label_smoothing=self.label_smoothing)
        if all(getattr(self, name) is None for name in self.EXCLUSIVE):
            self.sparsity = self._defaults.sparsity
        self.batch_size = self.batch_size or self._defaults.batch_size
        self.optimizer = self.optimizer or self._defaults.optimizer

    @property
    def _defaults(self) -> _Defaults:
        defaults = _LENETS if self.model.startswith("lenet") else _RESNETS
        return defaults if self.model in models.MODELS else _TORCHVISION

    def run(self, output: Output) -> Metrics:
        training, held_out, classes = self._read()
        sample = training.load(torch.arange(min(len(training), 500)))
        channels, *sides = sample.shape[1:]
        shape = (channels, self.image_size or sides[0], self.image_size or sides[1])
        network, shape = models.make_model(self.model, shape, len(classes))
        inputs = self._inputs(sample, shape)
        if self.resume:
            read_weights(self.resume)  # Says plainly what is wrong with the file, if anything.
        elif self.weights:
            models.load_pretrained(network, read_weights(self.weights), self.weights)
        network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        module = Classifier(
            network,
            training,
            self._make_optimizer,
            epochs=self.epochs,
            batch_size=self.batch_size or 1,
            seed=self.seed,
            distortion=self.distortion,
            label_smoothing=self.label_smoothing,
            inputs=inputs,
            augment=channels == 3 if self.augment is None else self.augment,
        )
        start = time.perf_counter()
        history = self._fit(module, held_out, output)

        report = sparsity_report(network)
        metrics = {
            "validation_accuracy" if self.validation else "test_accuracy": history[-1]["accuracy"],
            "nonzeros": report.nonzeros,
            "weights": report.size,
            "sparsity": report.sparsity,
            "seconds": time.perf_counter() - start,
            "classes": classes,
            "inputs": asdict(inputs),
            "history": history,
        }
        save_sparse(network.state_dict(), output.path("model.safetensors"))
        plots.draw_history(history, output, self.model)
        if self.flops is None and self.size is None:
            plots.draw_weights(report, output)
            self.say(f"{report}\n\nIt keeps {report.nonzeros:,} of {report.size:,} weights.")
            self.say(self._bought)
        else:
            example = inputs(sample[:32]).to(next(network.parameters()))
            small = shrink(network.eval(), example)
            save_shrunk(small, output.path(hub.SHRUNK))
            metrics |= speed.gains(network, small, example)
            plots.draw_widths(layers := widths(network, example[:1], small), output)
            self.say(f"{width_table(layers)}\n\nIt has {speed.describe(metrics, len(example))}.")
        usual = training.labels.mode().values
        metrics["baseline_accuracy"] = float((held_out.labels == usual).double().mean())
        self.say(
            f"Accuracy on {len(held_out)} held-out pictures: {history[-1]['accuracy']:.2%}. Always "
            f"answering '{classes[usual]}' gets {metrics['baseline_accuracy']:.2%}."
        )
        self.say_metrics(metrics)
        return metrics

    def _fit(self, module: Classifier, held_out: Pictures, output: Output) -> list[Metrics]:
        scheduled = self.alpha0 is not None or self.last_alpha is not None
        sparsify = L0Callback(
            flops=self.flops,
            size=self.size,
            round_to=self.round_to,
            sparsity=self.sparsity,
            nonzeros=self.nonzeros,
            rho=self.rho,
            include=[f"network.{name}" for name in self.units] if self.units else None,
            structure=_inside_module(self.structure),
            companions=_producers(module.network) if self.structure == "columns" else None,
            schedule=Geometric(self.alpha0, self.last_alpha) if scheduled else None,
            warmup=self.warmup,
            final_phase=self.final_phase,
        )
        keeper = Keeper(self, output, sparsify, held_out)
        hardware = {
            n: getattr(self, n) for n in ("accelerator", "devices", "strategy", "precision")
        }
        with make_trainer(self, [sparsify, keeper], module.steps, **hardware) as trainer:
            if module.batch_size < trainer.world_size:
                raise ValueError(
                    f"a batch of {module.batch_size} is too small for {trainer.world_size} devices"
                )
            trainer.fit(module, ckpt_path=self.resume, weights_only=True)
        if not trainer.is_global_zero:
            raise SystemExit(0)
        history = keeper.history or keeper.saved_history()
        wrappers = sparsify.optimizers[:1]  # There is none if other processes did the training.
        self._bought = "".join(wrapper.report(history[-1].get("loss")) for wrapper in wrappers)
        return history

    def claim_output(self) -> Output:
        if not is_first_process():
            return Output(Path())  # Only the first one writes.
        if self.resume and (self.out is None or self.out.resolve() == self.resume.parent.resolve()):
            return Output(self.resume.parent)
        return super().claim_output()

    def _read(self) -> tuple[Pictures, Pictures, list[str]]:
        """The pictures to train and to score on, and the classes."""
        folder, kind = self.data_folder, self.dataset or self._find_dataset()
        training: Pictures
        if kind == "mnist":
            training, test = (Pictures(*standardised_mnist(folder, train=t)) for t in (True, False))
            classes = list("0123456789")
        elif kind == "folders":
            training, test, classes = read_class_folders(folder, self.seed, self.image_size)
        else:
            training, test, classes = cifar.read_cifar(folder, kind)
        if not self.validation:
            return training, test, classes
        if (cut := len(training) - self.validation) < 1:
            raise ValueError(f"validation must be below the {len(training)} training images")
        return training.part(slice(cut)), training.part(slice(cut, None)), classes

    def _find_dataset(self) -> str:
        folder, lenet = self.data_folder, self._defaults is _LENETS
        found = ["mnist"] * bool(find_mnist(folder))
        found += [kind for kind in cifar.KINDS if cifar.find_cifar(folder, kind)]
        if found[1:] and not (lenet and "mnist" in found):
            raise ValueError(f"{folder} holds {' and '.join(found)}; choose one with --dataset")
        if found or has_class_folders(folder):
            return found[0] if found else "folders"
        if lenet:
            return "mnist"  # It is downloaded.
        fault = "holds no MNIST, CIFAR or class folders" if folder.exists() else "does not exist"
        raise FileNotFoundError(
            f"{folder} {fault}; give --data a folder of pictures for each of two or more classes, "
            "or download with --dataset cifar10"
        )

    def _inputs(self, sample: Tensor, shape: models.Shape) -> Inputs:
        if sample.is_floating_point():  # MNIST comes standardised.
            return Inputs(shape, [MNIST_MEAN], [MNIST_STD])
        if self.weights and self._defaults is _TORCHVISION:
            return Inputs(shape, *_IMAGENET)
        deviation, mean = torch.std_mean(sample / 255, (0, 2, 3))
        return Inputs(shape, mean.tolist(), deviation.clamp(min=0.01).tolist())

    def _make_optimizer(self, network: nn.Module) -> torch.optim.Optimizer:
        budgets = {name: {"l0_nonzeros": count} for name, count in (self.units or {}).items()}
        layers = [(name, list(layer.parameters())) for name, layer in network.named_children()]
        groups = [
            {"params": members, **budgets.get(name, {})} for name, members in layers if members
        ]
        lr = (0.1 if self.optimizer == "sgd" else self._defaults.adam_lr) / (
            5 if self.weights else 1
        )
        decay = {"adamw": 0.1, "adam": 0.0}.get(str(self.optimizer), self._defaults.sgd_decay)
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
    """For each layer's weight, the parameters of the layer before it, which go with its columns."""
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
