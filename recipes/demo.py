"""`l0pen demo`: the same network trained twice, without and with `L0Callback`."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torch_l0pen import sparsity_report
from torch_l0pen.checks import check_count
from torch_l0pen.lightning import L0Callback
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.classifier import Classifier, accuracy
from torch_l0pen.recipes.data.images import digits
from torch_l0pen.recipes.models import mlp
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.trainer import make_trainer
from torch_l0pen.report import table


@dataclass
class Demo(Recipe):
    """Dense against sparse on scikit-learn's digits. It writes files only if --out is given.

    Args:
        sparsity: the share of weights that end at zero.
        epochs: passes over the training set.
    """

    sparsity: float = 0.95
    epochs: int = 60

    def execute(self) -> Metrics:
        return super().execute() if self.out else self.compare()

    def run(self, output: Output) -> Metrics:
        return self.compare()

    def compare(self) -> Metrics:
        check_count(epochs=self.epochs)
        images, labels = digits()
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(self.seed))
        training, test = ((images[part], labels[part]) for part in order.split(1347))
        metrics: Metrics = {}
        rows = []
        for name, callbacks in (("dense", []), ("sparse", [L0Callback(sparsity=self.sparsity)])):
            torch.manual_seed(self.seed)
            network = mlp(64, 128, 64)
            module = Classifier(
                network,
                training,
                lambda net: torch.optim.AdamW(net.parameters(), 1e-2, weight_decay=0.1),
                epochs=self.epochs,
                batch_size=64,
                seed=self.seed,
            )
            with make_trainer(self, [*callbacks], module.steps) as trainer:
                trainer.fit(module)
            report, score = sparsity_report(network), accuracy(network, test)
            metrics |= {f"{name}_accuracy": score, f"{name}_nonzeros": report.nonzeros}
            rows.append([name, str(report.nonzeros), f"{report.sparsity:.1%}", f"{score:.1%}"])
        self.say(f"{report}\n")
        self.say(table(["network", "weights", "zeros", "test accuracy"], rows))
        return metrics
