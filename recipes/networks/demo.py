"""`l0pen demo`: the same network trained dense, sparse, and to a share of its FLOPs."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torch_l0pen import shrink, sparsity_report
from torch_l0pen.export.report import width_table, widths
from torch_l0pen.lightning import L0Callback
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.data.images import digits
from torch_l0pen.recipes.networks import speed
from torch_l0pen.recipes.networks.classifier import Classifier, accuracy
from torch_l0pen.recipes.networks.models import mlp
from torch_l0pen.recipes.networks.trainer import make_trainer
from torch_l0pen.recipes.output import Output
from torch_l0pen.utils.checks import check_count
from torch_l0pen.utils.text import table


@dataclass
class Demo(Recipe):
    """Dense, sparse and shrunk on scikit-learn's digits. It writes files only if --out is given.

    Args:
        sparsity: the share of weights that end at zero.
        epochs: passes over the training set.
        flops: the share of the FLOPs that the shrunk network keeps.
    """

    sparsity: float = 0.95
    epochs: int = 60
    flops: float = 0.15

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
        targets = {
            "dense": [],
            "sparse": [L0Callback(sparsity=self.sparsity)],
            "shrunk": [L0Callback(flops=self.flops)],
        }
        for name, callbacks in targets.items():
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
            if name == "shrunk":
                wide, network = network, shrink(network.eval(), test[0])
            report, score = sparsity_report(network), accuracy(network, test)
            metrics |= {f"{name}_accuracy": score, f"{name}_nonzeros": report.nonzeros}
            rows.append([name, str(report.nonzeros), f"{report.sparsity:.1%}", f"{score:.1%}"])
        gained = speed.gains(wide, network, test[0])
        self.say(width_table(widths(wide, test[0][:1], network)) + "\n")
        self.say(table(["network", "weights", "zeros", "test accuracy"], rows))
        self.say(f"\nThe shrunk network has {speed.describe(gained, len(test[0]))}.")
        return metrics | {name: gained[name] for name in ("flops", "size", "speed_up")}
