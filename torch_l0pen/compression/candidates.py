"""From a plan to a finished model: calibration, distillation if it helps, and measurements."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import nn

from torch_l0pen.compression import copies
from torch_l0pen.compression.calibration import fit
from torch_l0pen.compression.distillation import imitate
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job, Plan
from torch_l0pen.compression.layers import LayerChange, layer_changes, share_of_zeros
from torch_l0pen.compression.measures.reference import RowsOf
from torch_l0pen.compression.measures.task import Figures
from torch_l0pen.compression.origin import Origin, Running
from torch_l0pen.compression.read_back import ReadBack
from torch_l0pen.export.gains import savings
from torch_l0pen.model.copying import copy_with
from torch_l0pen.runtimes.running import Runtime
from torch_l0pen.runtimes.timing import Stopwatch, Timing


class Imitation(NamedTuple):
    """The outcome of imitation, which is distillation from the dense model."""

    #: The number of steps that were taken, and whether the model has kept their result.
    steps: int = 0
    is_kept: bool = False
    #: Whether the steps ran on augmented texts.
    is_varied: bool = False
    #: The agreement before and after the steps, on the validation inputs.
    before: float = math.nan
    after: float = math.nan


@dataclass
class Candidate:
    """One compressed model, with its measurements."""

    #: None once it is known that this model will not be returned, which frees its memory.
    model: nn.Module | None
    flops: float
    size: float
    sparsity: float
    layers: list[LayerChange]
    timing: Timing
    #: The agreement on the held-out inputs of the report, and on the validation inputs.
    report: Figures
    choosing: Figures | None
    fit_agreement: float
    imitation: Imitation
    #: If the outputs are narrower than the dense model's, the map that widened them for measuring.
    read_back: ReadBack | None
    score: float | None = None


@dataclass
class Workshop:
    """Makes the candidates of one job."""

    job: Job
    origin: Origin
    stopwatch: Stopwatch
    #: The weights that imitation may not change.
    frozen: Collection[str]
    steps: int
    lr: float
    #: The runtime in which the agreement is measured.
    judged_in: Runtime

    def make(self, plan: Plan | None) -> tuple[Candidate, Running]:
        """Fit, distil and measure the plan's model, or without a plan a copy of the dense model.

        Returns the candidate, and its model ready to run in the runtime `judged_in`.
        """
        job = self.job
        fitted = copy_with(job.dense, {}) if plan is None else self._best_fit(plan)
        small, imitation = self._imitated(fitted) if plan and self.steps else (fitted, Imitation())
        is_final = small is fitted and self.judged_in == "torch"
        before = None if is_final else self._agreement(fitted, job.data.report)
        del fitted
        layers, zeros = layer_changes(job.dense, small), share_of_zeros(small, job.method.sparse)
        call = job.example.on_device_of(job.dense)
        copies.hand_back_(job.model, small, call)
        hook = ReadBack.taken_from_(small)
        is_same_shape = job.method.sparse and not job.trimming
        saved = {"flops": 1.0, "size": 1.0} if is_same_shape else savings(job.model, small, call)
        running = self.origin.running(small, self.judged_in, hook)
        timing = self.stopwatch.of_pass(running.run) if running.exported else self.stopwatch(small)
        report = self.figures(running.rows_of, job.data.report)
        candidate = Candidate(
            model=small,
            flops=saved["flops"],
            size=saved["size"],
            sparsity=zeros,
            layers=layers,
            timing=job.ranks.of_first(timing),
            report=report,
            choosing=None,
            fit_agreement=report.agreement.value if before is None else before,
            imitation=imitation,
            read_back=hook,
        )
        return candidate, running

    def _best_fit(self, plan: Plan) -> nn.Module:
        """Fit the plan and its rivals, and return the model that agrees best in validation."""
        if not (rivals := plan.rivals()):
            return fit(self.job, plan)
        models = (fit(self.job, each) for each in (plan, *rivals))
        return max(models, key=partial(self._agreement, batches=self.job.choosing))

    def figures(self, rows_of: RowsOf, batches: Sequence[Batch]) -> Figures:
        return self.job.reference.figures(rows_of, batches, self.job.ranks)

    def _agreement(self, model: nn.Module, batches: Sequence[Batch]) -> float:
        return self.figures(partial(self.job.runner.rows, model), batches).agreement.value

    def _imitated(self, fitted: nn.Module) -> tuple[nn.Module, Imitation]:
        """The model that agrees best in validation, and the outcome of imitation.

        The choice is among `fitted` itself, imitation on the data, and imitation on augmented
        texts.
        """
        job, best = self.job, fitted
        before = self._agreement(fitted, job.choosing)
        outcome = Imitation()
        for batches in filter(None, (job.data.imitation, job.data.varied)):
            trained = imitate(job, fitted, batches, self.frozen, self.steps, self.lr)
            after = self._agreement(trained, job.choosing)
            if not (outcome.after > after or outcome.steps and math.isnan(after)):
                is_varied = batches is job.data.varied
                outcome = Imitation(self.steps, after >= before, is_varied, before, after)
                best = trained if outcome.is_kept else fitted
        return best, outcome
