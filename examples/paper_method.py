"""The paper's method as it stands, in minibatches: ℓ0 logistic regression under Lightning.

It minimises the mean logistic loss + (l2/2)‖w‖² + ρ‖w‖₀. Each weight has a y, each step is one on
Pen(α), and α grows by the factor β after each epoch. It runs on any accelerator:

python examples/paper_method.py
"""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_l0pen import problems
from torch_l0pen.lightning import L0Callback
from torch_l0pen.schedules import Multiplicative

RHO, L2, EPOCHS = 0.01, 0.01, 30


class Logistic(LightningModule):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.linear = nn.Linear(features, 1)
        nn.init.zeros_(self.linear.weight)

    def loss(self, x: Tensor, labels: Tensor) -> Tensor:
        """The labels are ±1."""
        fit = nn.functional.softplus(-labels * self.linear(x)[:, 0]).mean()
        return fit + L2 / 2 * self.linear.weight.square().sum()

    def objective(self, x: Tensor, labels: Tensor) -> float:
        return (self.loss(x, labels) + RHO * self.linear.weight.count_nonzero()).item()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(*batch)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.SGD(self.parameters(), lr=0.5)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)]


def fit(x: Tensor, labels: Tensor, **options: Any) -> Logistic:
    """The options go to the `Trainer`."""
    method = L0Callback(
        rho=RHO, penalty="quadratic", schedule=Multiplicative(0.05, beta=1.15, unit="epoch")
    )
    model, batches = Logistic(x.shape[1]), DataLoader(TensorDataset(x, labels), 100, shuffle=True)
    trainer = Trainer(max_epochs=EPOCHS, callbacks=[method], enable_checkpointing=False, **options)
    trainer.fit(model, batches)
    return model.cpu()


def make_data(rows: int = 1000, features: int = 50) -> tuple[Tensor, Tensor]:
    """The first five features decide the label, up to noise."""
    x = torch.randn(rows, features)
    score = x[:, :5] @ torch.tensor([2.0, -2.0, 1.5, -1.5, 1.0])
    return x, (score + torch.rand(rows).logit()).sign()


if __name__ == "__main__":
    torch.manual_seed(0)
    x, labels = make_data()
    model, solved = fit(x, labels), problems.logistic(x, labels, rho=RHO, l2=L2)
    print(f"features {model.linear.weight[0].nonzero()[:, 0].tolist()}")
    print(f"objective {model.objective(x, labels):.5f}; problems.logistic: {solved.objective:.5f}")
