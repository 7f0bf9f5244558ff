"""The methods that are compared at equal FLOPs. For them, `sparsity` is the share that goes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.pruners import Dense
from torch_l0pen import L0Optimizer, shrink
from torch_l0pen.recipes.networks.models import resnet


@torch.no_grad()
def count_flops(model: nn.Module, example: Tensor) -> int:
    training = model.training
    with FlopCounterMode(display=False) as counter:
        model.eval()(example)
    model.train(training)
    return counter.get_total_flops()


def _attentions(model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if hasattr(module, "attention_head_size")]


class FlopBudget(Dense):
    """This library. `setting` is `round_to`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.optimizer = L0Optimizer(
            self.inner,
            model=self.model,
            example=self.example,
            flops=1 - self.sparsity,
            round_to=self.setting or 1,
            total_steps=self.steps,
        )

    def finish(self) -> None:
        self.model = shrink(self.model.eval(), self.example)


class FromAFit(Dense):
    """This library with `calibration=`. `setting` is the warm-up.

    The fit fixes the support, so the model is shrunk at once and trains on at its own low cost.
    The optimizer's moments restart then, as they do for Torch-Pruning.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.optimizer = L0Optimizer(
            self.inner,
            model=self.model,
            calibration=self.inputs,
            warmup=self.setting,
            total_steps=self.steps,
            **self.target(),
        )

    def target(self) -> dict[str, Any]:
        return {"flops": 1 - self.sparsity, "example": self.example}

    def before_forward(self, step: int) -> float:
        if isinstance(self.optimizer, L0Optimizer) and self.optimizer.finalized:
            self.model, self.optimizer = shrink(self.model.eval(), self.example).train(), self.inner
            self.inner.param_groups[0]["params"] = list(self.model.parameters())
            self.inner.state.clear()
        return 0.0


class TimedFromAFit(FromAFit):
    """Instead of a share of the FLOPs, the speed that Torch-Pruning's ResNet-8 has with it."""

    SPEEDUP, BATCH = 2.3, 32

    def target(self) -> dict[str, Any]:
        return {"speedup": self.SPEEDUP, "example": next(iter(self.inputs))[: self.BATCH]}


class Narrow(Dense):
    """Narrow from the start: a ResNet of less width, or the first heads and neurons of a BERT."""

    def start(self) -> Optimizer:
        from torch_pruning import prune_linear_in_channels, prune_linear_out_channels

        share = 1 - self.sparsity
        if not _attentions(self.model):
            narrow = resnet(3, 10, width=round(32 * share**0.5), depth=1, stride=2)
            self.model = narrow.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        for name, layer in self.model.named_modules():
            if name.endswith(("query", "key", "value", "intermediate.dense")):
                gone = range(round(share * layer.out_features), layer.out_features)
                prune_linear_out_channels(layer, list(gone))
            elif name.endswith("output.dense"):
                gone = range(round(share * layer.in_features), layer.in_features)
                prune_linear_in_channels(layer, list(gone))
        return super().start()


class TorchPruning(Dense):
    """Torch-Pruning by group magnitude, in ten rounds between a tenth and half of the run.

    A round takes its small steps until the FLOPs are on a geometric path to the target, and then
    restarts the optimizer's moments. `setting` is "global", or "layer" for one ratio everywhere.
    A BERT loses whole heads and neurons, and keeps its hidden size.
    """

    ROUNDS = 10

    def start(self) -> Optimizer:
        import torch_pruning

        spared = [list(self.model.modules())[-1]]
        spared += [m for name, m in self.model.named_modules() if name.endswith("output.dense")]
        heads = {
            layer: attention.num_attention_heads
            for attention in _attentions(self.model)
            for layer in (attention.query, attention.key, attention.value)
        }
        self.pruner = self.make_pruner(
            torch_pruning,
            model=self.model,
            example_inputs=self.example,
            global_pruning=self.setting == "global",
            pruning_ratio=0.99,
            iterative_steps=300,
            ignored_layers=spared,
            num_heads=heads,
            prune_num_heads=True,
            prune_head_dims=False,
            head_pruning_ratio=0.99,
        )
        self.dense = count_flops(self.model.train(), self.example)
        self.rounds = [round(self.steps * share) for share in torch.linspace(0.1, 0.5, 10).tolist()]
        optimizer = super().start()
        optimizer.register_step_pre_hook(lambda *_: self.after_backward() if self.rounds else None)
        return optimizer

    def make_pruner(self, library: Any, **options: Any) -> Any:
        importance = library.importance.GroupMagnitudeImportance(p=2)
        return library.pruner.BasePruner(importance=importance, **options)

    def after_backward(self) -> None:
        pass

    def before_forward(self, step: int) -> float:
        if step in self.rounds[:1]:
            del self.rounds[0]
            self.prune(self.dense * (1 - self.sparsity) ** (1 - len(self.rounds) / self.ROUNDS))
            self.inner.param_groups[0]["params"] = list(self.model.parameters())
            self.inner.state.clear()
        return 0.0

    def prune(self, goal: float) -> None:
        while count_flops(self.model, self.example) > goal:
            if self.pruner.current_step == self.pruner.iterative_steps:
                return
            self.time_the_heads()
            self.pruner.step()

    def time_the_heads(self) -> None:
        """The library expects every step to remove a head, and these steps are finer."""
        pruner, step = self.pruner, self.pruner.current_step + 1
        if counts := [attention.query.out_features // 32 for attention in _attentions(self.model)]:
            due = 12 * (1 - pruner.per_step_pruning_ratio[step])
            if pruner.global_pruning:
                pruner.prune_num_heads = sum(counts) > int(len(counts) * due)
            else:
                pruner.prune_num_heads = counts[0] > max(1, round(due))
                pruner.per_step_head_pruning_ratio[step] = 0.01  # Rounded up to one head.


class Taylor(TorchPruning):
    """By weight times gradient, summed over the steps since the last round."""

    def make_pruner(self, library: Any, **options: Any) -> Any:
        self.sums: dict[Tensor, Tensor] = {}
        importance = library.importance.GroupTaylorImportance()
        return library.pruner.BasePruner(importance=importance, **options)

    def after_backward(self) -> None:
        for weight in self.model.parameters():
            if weight.grad is not None:
                self.sums.setdefault(weight, torch.zeros_like(weight)).add_(weight.grad)

    def prune(self, goal: float) -> None:
        for weight in self.model.parameters():
            weight.grad = self.sums.pop(weight, None)
        super().prune(goal)


class GroupNorm(TorchPruning):
    """DepGraph's own method: by magnitude, with its group penalty until the last round."""

    def make_pruner(self, library: Any, **options: Any) -> Any:
        importance = library.importance.GroupMagnitudeImportance(p=2)
        strength = 1e-4 if _attentions(self.model) else 5e-4
        return library.pruner.GroupNormPruner(importance=importance, reg=strength, **options)

    def after_backward(self) -> None:
        self.pruner.regularize(self.model)

    def prune(self, goal: float) -> None:
        super().prune(goal)
        self.pruner.update_regularizer()


NARROWERS: dict[str, tuple[type[Dense], tuple[Any, ...]]] = {
    "torch_l0pen, flops=": (FlopBudget, (None,)),
    "Torch-Pruning, magnitude": (TorchPruning, ("global", "layer")),
    "Torch-Pruning, Taylor": (Taylor, ("global", "layer")),
    "Torch-Pruning, group norm": (GroupNorm, ("global", "layer")),
    "narrow from the start": (Narrow, (None,)),
    "torch_l0pen, flops= and round_to=16": (FlopBudget, (16,)),
    "torch_l0pen, flops= and calibration=": (FromAFit, (0.15,)),
    "torch_l0pen, speedup=2.3 and calibration=": (TimedFromAFit, (0.5,)),
}
