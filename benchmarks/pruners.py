"""The methods that are compared on networks. Each has one setting, which may be tuned."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.optim import Optimizer

from torch_l0pen import L0Optimizer


@dataclass
class Dense:
    """No pruning, and the interface of the others. `sparsity` is None for 2:4."""

    model: nn.Module
    layers: list[Any]
    make_optimizer: Callable[[Iterable[Any]], Optimizer]
    sparsity: Any
    steps: int
    setting: Any
    example: Tensor
    #: Training batches without their labels, for a method that calibrates.
    inputs: Iterable[Tensor] = ()

    def __post_init__(self) -> None:
        self.inner = self.optimizer = self.start()

    def start(self) -> Optimizer:
        return self.make_optimizer(self.model.parameters())

    def before_forward(self, step: int) -> Tensor | float:
        """Returns a term to add to the loss."""
        return 0.0

    def finish(self) -> None:
        """Leave the result in `model`, with plain weights in its layers."""


class ExactPenalty(Dense):
    """This library, always with its defaults."""

    def __post_init__(self) -> None:
        super().__post_init__()
        target: Any = {"nm": (2, 4)} if self.sparsity is None else {"sparsity": self.sparsity}
        weights = [layer.weight for layer in self.layers]
        self.optimizer = L0Optimizer(self.inner, weights, total_steps=self.steps, **target)


class Magnitude(Dense):
    """Global gradual magnitude pruning on a cubic ramp, which ends at the share `setting`."""

    def before_forward(self, step: int) -> float:
        end = int(self.setting * self.steps)
        if 0 < step <= end and (step % max(1, end // 60) == 0 or step == end):
            self.finish()
            amount = self.sparsity * (1 - (1 - step / end) ** 3)
            weights = [(layer, "weight") for layer in self.layers]
            prune.global_unstructured(weights, prune.L1Unstructured, amount=amount)
        return 0.0

    def finish(self) -> None:
        for layer in filter(prune.is_pruned, self.layers):
            prune.remove(layer, "weight")


class OneShotPattern(Magnitude):
    """2:4 by magnitude at the share `setting` of the run, then fine-tuning."""

    def before_forward(self, step: int) -> float:
        for layer in self.layers if step == int(self.setting * self.steps) else ():
            blocks = layer.weight.detach().abs().view(-1, 4)
            mask = torch.zeros_like(blocks).scatter_(1, blocks.topk(2).indices, 1)
            prune.custom_from_mask(layer, "weight", mask.view_as(layer.weight))
        return 0.0


class Feather(Dense):
    """Straight-through training (Glentis Georgoulakis, Retsinas and Maragos, 2023).

    The optimizer moves dense weights z, and the network runs on z·(1 − (T/|z|)³)^⅓. T is set at
    every step, on a cubic ramp over half the run. The gradients of zeros are times `setting`.
    """

    def start(self) -> Optimizer:
        optimizer = super().start()
        optimizer.register_step_pre_hook(self.restore)
        self.weights = [layer.weight for layer in self.layers]
        self.hidden = torch.empty(sum(map(torch.numel, self.weights)))
        return optimizer

    def parts(self, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for weight, part in zip(
            self.weights, flat.split(list(map(torch.numel, self.weights))), strict=True
        ):
            yield weight, part.as_strided(weight.shape, weight.stride())

    @torch.no_grad()
    def before_forward(self, step: int) -> float:
        for weight, z in self.parts(self.hidden):
            z.copy_(weight)
        zeros = round(
            len(self.hidden) * self.sparsity * (1 - max(0, 1 - 2 * step / self.steps) ** 3)
        )
        sizes = self.hidden.abs().numpy()
        sizes.partition(max(zeros - 1, 0))  # Several times faster than torch's kthvalue.
        threshold = torch.tensor(sizes[zeros - 1] if zeros else 1e-30)
        for weight, z in self.parts(self.hidden):
            share = (1 - torch.div(threshold, z.abs()).pow_(3)).relu_()
            root = share.clamp(min=1e-9).log_().div_(3).exp_()  # Faster than pow(1 / 3).
            torch.mul(z, root.mul_(share.sign_()), out=weight)
        return 0.0

    @torch.no_grad()
    def restore(self, *_: Any) -> None:
        for weight, z in self.parts(self.hidden):
            if self.setting != 1 and weight.grad is not None:
                weight.grad.mul_(weight.sign().abs_().mul_(1 - self.setting).add_(self.setting))
            weight.copy_(z)

    def finish(self) -> None:
        self.before_forward(self.steps)


class TorchaoPat(Dense):
    """torchao's global sparsity constraint on its cubic ramp; healing starts at `setting`."""

    def __post_init__(self) -> None:
        from torchao.prototype.pat.optim import PruneOptimizer

        super().__post_init__()
        self.optimizer = PruneOptimizer(self.inner, 10, int(self.setting * self.steps))

    def start(self) -> Optimizer:
        weights = [layer.weight for layer in self.layers]
        pruned = {
            "params": weights,
            "prox_type": "GlobalMinSparsityConstraint",
            "group_type": "ElemGrouper",
            "min_sparsity": self.sparsity,
            "min_sparsity_schedule": True,
        }
        others = [p for p in self.model.parameters() if p not in set(weights)]
        return self.make_optimizer([pruned, {"params": others}])


class Gate(nn.Module):
    """A hard-concrete gate on each weight (Louizos, Welling and Kingma, 2018)."""

    LOW, HIGH, TEMPERATURE = -0.1, 1.1, 2 / 3

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.location = nn.Parameter(2 + 0.01 * torch.randn_like(weight))
        self.fixed: Tensor | None = None

    def stretch(self, logits: Tensor) -> Tensor:
        return nn.functional.hardtanh(logits.sigmoid() * (self.HIGH - self.LOW) + self.LOW, 0, 1)

    def expected_nonzeros(self) -> Tensor:
        return (self.location - self.TEMPERATURE * math.log(-self.LOW / self.HIGH)).sigmoid().sum()

    def forward(self, weight: Tensor) -> Tensor:
        if self.fixed is not None:
            return weight * self.fixed
        noise = torch.rand_like(weight).logit_(1e-6)
        return weight * self.stretch((self.location + noise) / self.TEMPERATURE)


class HardConcrete(Dense):
    """Gates trained by Adam at the rate `setting`. Their price is steered so that the expected
    count follows a cubic ramp. At 80% of the run the likeliest gates are fixed open."""

    def start(self) -> Optimizer:
        optimizer = super().start()
        self.gates = [Gate(layer.weight) for layer in self.layers]
        for layer, gate in zip(self.layers, self.gates, strict=True):
            parametrize.register_parametrization(layer, "weight", gate)
        locations = [gate.location for gate in self.gates]
        self.gate_optimizer = torch.optim.Adam(locations, self.setting, fused=True)
        self.size, self.log_price = sum(map(torch.numel, locations)), math.log(1e-7)
        return optimizer

    def before_forward(self, step: int) -> Tensor | float:
        end, keep = int(0.8 * self.steps), round(self.size * (1 - self.sparsity))
        if step == end:
            scores = torch.cat([gate.location.detach().flatten() for gate in self.gates])
            kept = torch.zeros_like(scores).index_fill_(0, scores.topk(keep).indices, 1)
            masks = kept.split([gate.location.numel() for gate in self.gates])
            for gate, mask in zip(self.gates, masks, strict=True):
                level = gate.stretch(gate.location.detach()).clamp(min=0.1)
                gate.fixed = level * mask.view_as(level)
        if step >= end:
            return 0.0
        self.gate_optimizer.step()
        self.gate_optimizer.zero_grad()
        expected = torch.stack([gate.expected_nonzeros() for gate in self.gates]).sum()
        wanted = keep + (self.size - keep) * max(0.0, 1 - step / (0.75 * end)) ** 3
        error = max(-0.2, min(0.2, math.log(expected.item() / wanted)))
        self.log_price = min(self.log_price + 0.05 * error, math.log(1e-3))
        return math.exp(self.log_price) * expected

    def finish(self) -> None:
        for layer in self.layers:
            parametrize.remove_parametrizations(layer, "weight")


#: Each method, and the values of its setting that are tried on validation data.
PRUNERS: dict[str, tuple[type[Dense], tuple[Any, ...]]] = {
    "dense": (Dense, (None,)),
    "torch_l0pen": (ExactPenalty, (None,)),
    "Feather": (Feather, (0.5, 1.0)),
    "magnitude": (Magnitude, (0.4, 0.6, 0.8)),
    "torchao PAT": (TorchaoPat, (0.6, 0.8)),
    "hard concrete": (HardConcrete, (0.01, 0.03)),
    "one-shot 2:4": (OneShotPattern, (0.5,)),
}
