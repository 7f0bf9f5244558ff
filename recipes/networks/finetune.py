"""`l0pen finetune`: a smaller and faster Hugging Face text classifier, through `L0Callback`."""

from __future__ import annotations

import math
import shlex
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader

from torch_l0pen import select_parameters, shrink, sparsity_report
from torch_l0pen.export.report import widths
from torch_l0pen.lightning import L0Callback
from torch_l0pen.options import Options
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.sentences import read_sentences
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.networks import hub, plots, speed
from torch_l0pen.recipes.networks.text_model import TextModel
from torch_l0pen.recipes.networks.trainer import make_trainer
from torch_l0pen.recipes.output import Output
from torch_l0pen.utils.checks import check_count, check_positive

#: Under `--sparsity`, this share of the steps trains the new head before the weights are fitted.
_DENSE_SHARE = 0.3
#: The calibration data is cut into at least this many batches, since the fit holds one out and that
#: must be a small part of a small table.
_FEWEST_BATCHES = 8


@dataclass
class Finetune(Recipe):
    """Fine-tune a Hugging Face model to classify texts, and make it smaller on the way.

    Name one target. Without any, half the FLOPs stay.

    Example:
        l0pen finetune --model distilbert/distilbert-base-uncased --data texts.csv --target topic

    Args:
        data: a table with a column of texts and one of labels.
        device: the device, such as cpu or cuda:1; by default a GPU if there is one.
        model: a folder with a pretrained model and its tokenizer, or its name on the hub.
        target: the column of labels.
        text: the column of texts, if several could be.
        test: a table to score on; by default a tenth of each class is held out.
        flops: the share of the FLOPs that stays.
        size: the share of the parameters that stays.
        sparsity: the share of single weights that end at zero. This makes nothing faster.
        round_to: make widths multiples of this.
        uniform: give all layers one width, so that plain from_pretrained opens the result.
        epochs: passes over the rows; by default 3, or up to 30 to make 300 steps.
        batch_size: texts in a step.
        lr: AdamW's learning rate; by default 3e-4 for a hidden size of 384, and less for wider
            models.
        max_length: tokens beyond this many are cut off.
        precision: Lightning's precision, such as bf16-mixed.
        encoding: the encoding of the text, such as cp1251, if the file does not mark it.
    """

    device: str = "auto"
    model: str | None = None
    target: str | None = None
    text: str | None = None
    test: Path | None = None
    flops: float | None = None
    size: float | None = None
    sparsity: float | None = None
    round_to: int = 1
    uniform: bool = False
    epochs: int | None = None
    batch_size: int = 32
    lr: float | None = None
    max_length: int = 128
    precision: int | str = "32-true"
    encoding: str | None = None

    IS_HANDED_ON = True
    EXCLUSIVE = ("flops", "size", "sparsity")

    def __post_init__(self) -> None:
        check_count(epochs=self.epochs, batch_size=self.batch_size, max_length=self.max_length)
        check_positive(lr=self.lr)
        if all(getattr(self, name) is None for name in self.EXCLUSIVE):
            self.flops = 0.5
        Options(**self._goal)

    @property
    def _goal(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self.EXCLUSIVE, "round_to", "uniform")}

    def run(self, output: Output) -> Metrics:
        if self.model is None or self.data is None:
            raise ValueError("give a model and a table: l0pen finetune --model FOLDER --data FILE")
        training, test, classes = self._read(self.data)
        answers, dense = torch.from_numpy(test.codes(classes)), self._pretrained(training, classes)
        timed = test.X[:32]
        self._fit(dense, training, classes)
        example = dense.encode(timed)
        small = dense
        if self.sparsity is None:
            small = replace(dense, network=shrink(dense.network.eval(), example))
        opener = small.save(output)

        hits = small.probabilities(test.X).argmax(1) == answers
        gained = speed.gains(dense.network, small.network, example)
        report = sparsity_report(select_parameters(small.network))
        if self.sparsity is None:
            plots.draw_widths(widths(dense.network, example, small.network), output)
        else:
            plots.draw_weights(report, output)
        accuracy, zeros = float(hits.double().mean()), report.sparsity
        usual = torch.from_numpy(training.codes(classes)).mode().values
        baseline = float((answers == usual).double().mean())
        self.say(
            f"accuracy {accuracy:.2%} on {len(hits)} {'test' if self.test else 'held-out'} rows; "
            f"always answering '{classes[usual]}' gets {baseline:.2%}"
        )
        self.say(f"size: {speed.describe(gained, len(timed))}")
        if self.sparsity is not None:
            self.say(f"{zeros:.1%} of the layers' weights are zero; l0pen export packs them")
        self.say(f"use it with: l0pen predict {shlex.quote(str(output.folder))} FILE")
        self.say(f"or in transformers: {opener}")
        scores = {"test_accuracy": accuracy, "baseline_accuracy": baseline}
        self.say_metrics(scores | gained)
        return {**scores, **gained, "sparsity": zeros, "classes": classes}

    def _read(self, path: Path) -> tuple[Samples, Samples, list[str]]:
        samples = read_sentences(path, self.encoding, self.target, self.text)
        classes = samples.classes()
        if self.test:
            test = read_sentences(self.test, self.encoding, samples.target, samples.features[0])
            return samples, test, classes
        held = _stratified_tenth(torch.from_numpy(samples.codes(classes))).numpy()
        note(f"held out {held.sum()} of {len(held)} rows to score on; give other rows with --test")
        return samples.subset(~held), samples.subset(held), classes

    def _pretrained(self, samples: Samples, classes: list[str]) -> TextModel:
        hub.check_source(str(self.model))
        tokenizer = hub.load_tokenizer(self.model)
        with hub.opening(self.model) as library:
            network, loading = library.AutoModelForSequenceClassification.from_pretrained(
                self.model,
                id2label=dict(enumerate(classes)),
                label2id={name: code for code, name in enumerate(classes)},
                problem_type="single_label_classification",
                ignore_mismatched_sizes=True,
                output_loading_info=True,
                trust_remote_code=False,
                dtype=torch.float32,
            )
            fresh = {*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])}
            inside = f"{network.base_model_prefix}."
            if lost := sorted(k for k in fresh if k.startswith(inside) and "pooler" not in k):
                raise ValueError(f"its weights do not fit its config, starting with {lost[0]}")
        hub.share_padding_(network, tokenizer)
        places = getattr(network.config, "max_position_embeddings", self.max_length + 2) - 2
        length = min(self.max_length, places)
        return TextModel(
            network.train(), tokenizer, samples.features[0], samples.target or "", length
        )

    def _fit(self, model: TextModel, samples: Samples, classes: list[str]) -> None:
        per_epoch = math.ceil(len(samples.X) / self.batch_size)
        steps = per_epoch * (self.epochs or min(30, max(3, math.ceil(300 / per_epoch))))
        lr = self.lr or min(2e-3, 3e-4 * (384 / model.network.config.hidden_size) ** 2)
        labels = torch.from_numpy(samples.codes(classes))
        module = _Module(model, samples.X, labels, self.batch_size, steps, lr)
        sparsify = self._callback(model, samples)
        with (
            make_trainer(self, [sparsify], steps, precision=self.precision) as trainer,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "too few inputs")  # The fit is only the start.
            trainer.fit(module)
        model.network.to(trainer.strategy.root_device)

    def _callback(self, model: TextModel, samples: Samples) -> L0Callback:
        if self.sparsity is None:
            return L0Callback(**self._goal, example=model.encode(samples.X[:32]))
        size = min(self.batch_size, math.ceil(len(samples.X) / _FEWEST_BATCHES))
        texts: Any = list(samples.X)
        batches = DataLoader(texts, size, shuffle=True, collate_fn=model.encode)
        return L0Callback(**self._goal, calibration=batches, warmup=_DENSE_SHARE)


def _stratified_tenth(codes: Tensor) -> Tensor:
    """A mask of a tenth of the rows, evenly from the classes. Each keeps a row to train on."""
    lateness = torch.empty(len(codes))
    for code in codes.unique():
        rows = (codes == code).nonzero()[:, 0]
        places = torch.randperm(len(rows))
        lateness[rows] = (places + torch.rand(())) / len(rows) + (places == len(rows) - 1)
    return lateness.argsort().argsort() < max(1, len(codes) // 10)


class _Module(LightningModule):
    """The learning rate rises for 5% of the steps, and falls linearly to 0 over the last 40%."""

    def __init__(
        self, model: TextModel, texts: Any, labels: Tensor, batch_size: int, steps: int, lr: float
    ) -> None:
        super().__init__()
        self.network, self.encode = model.network, model.encode
        self.texts, self.labels = texts, labels
        self.batch_size, self.steps, self.lr = batch_size, steps, lr

    def forward(self, **tokens: Tensor) -> Tensor:
        return self.network(**tokens).logits

    def train_dataloader(self) -> Iterator[Tensor]:
        while True:
            yield from torch.randperm(len(self.labels)).split(self.batch_size)

    def training_step(self, rows: Tensor) -> Tensor:
        logits = self(**self.encode([self.texts[row] for row in rows.tolist()]))
        return functional.cross_entropy(logits, self.labels[rows.cpu()].to(self.device))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.lr, weight_decay=0.01, fused=True)
        rising = max(1.0, 0.05 * self.steps)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1.0, (step + 1) / rising, (1 - step / self.steps) / 0.4)
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
