"""`l0pen demo`: the same network trained dense, by the paper's method, and to two budgets."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import nn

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
from torch_l0pen.schedules import Multiplicative
from torch_l0pen.utils.checks import check_count
from torch_l0pen.utils.text import table


@dataclass
class Demo(Recipe):
    """Train one small network on scikit-learn's digits in four ways, and compare them.

    The four are: dense, by the paper's method, to a sparsity, and shrunk to a share of its FLOPs.
    Nothing is downloaded, and files are written only if --out is given.

    Example:
        l0pen demo --sparsity 0.9

    Args:
        sparsity: the share of weights that end at zero.
        epochs: passes over the training set.
        flops: the share of the FLOPs that the shrunk network keeps.
        rho: the price of a nonzero weight in the paper's method.
        data: is refused: the demo has its own data.
        out: a folder for the results.
    """

    sparsity: float = 0.95
    epochs: int = 60
    flops: float = 0.15
    rho: float = 1e-4

    def execute(self) -> Metrics:
        return super().execute() if self.out else self.compare()

    def run(self, output: Output) -> Metrics:
        return self.compare()

    def compare(self) -> Metrics:
        check_count(epochs=self.epochs)
        self.refuse("on the demo, which has its own data", "data")
        images, labels = digits()
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(self.seed))
        training, test = ((images[part], labels[part]) for part in order.split(1347))
        metrics: Metrics = {}
        rows = []
        targets = {
            "dense": [],
            "paper": [L0Callback(rho=self.rho, schedule=Multiplicative())],
            "sparse": [L0Callback(sparsity=self.sparsity)],
            "shrunk": [L0Callback(flops=self.flops)],
        }
        titles = {
            "dense": "dense",
            "paper": f"the paper's method, rho={self.rho:g}",
            "sparse": f"sparse, sparsity={self.sparsity:g}",
            "shrunk": f"shrunk, flops={self.flops:g}",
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
            figures = str(report.nonzeros), f"{report.sparsity:.1%}", f"{score:.1%}"
            rows.append([titles[name], *figures])
            if name == "paper":
                loss = nn.functional.cross_entropy(network(training[0]), training[1])
                bought = callbacks[0].optimizers[0].report(loss.item())
        gained = speed.gains(wide, network, test[0])
        self.say(width_table(widths(wide, test[0][:1], network)) + "\n")
        self.say(table(["network", "weights", "zeros", "test accuracy"], rows))
        self.say(f"\n{bought}")
        self.say(f"The shrunk network has {speed.describe(gained, len(test[0]))}.")
        return metrics | {name: gained[name] for name in ("flops", "size", "speed_up")}
