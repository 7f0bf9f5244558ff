"""`calibration=`: the fit of `compress`, as the start of a training run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_l0pen.budgets.targets import Cost
from torch_l0pen.compression import copies
from torch_l0pen.compression.calibration import fit
from torch_l0pen.compression.inputs.data import is_data
from torch_l0pen.compression.job import Method, Settings, Subject
from torch_l0pen.compression.preparation import prepare
from torch_l0pen.compression.thinning import Thinning
from torch_l0pen.compression.unit_start import TiedNarrowing, fitted_units
from torch_l0pen.model.calls import unwrapped
from torch_l0pen.model.designation import Designation
from torch_l0pen.training.run import Run
from torch_l0pen.units.tracing import named_tensors


class Start:
    """Calling it fits the model for a run's target.

    Building it checks what can be checked without reading the data.
    """

    def __init__(self, model: nn.Module | None, data: Any, run: Run) -> None:
        if data is True:
            raise ValueError("calibration=True is for the callbacks; give the wrapper the inputs")
        if not is_data(data):
            raise TypeError(f"calibration must be an iterable of inputs, got {type(data).__name__}")
        if model is None:
            raise ValueError("calibration= needs model=")
        self._model, self._data = unwrapped(model), data
        copies.check_model(self._model)
        self._names(run)

    def _names(self, run: Run) -> dict[str, Designation]:
        names: dict[Tensor, str] = {p: name for name, p in self._model.named_parameters()}
        for designation in (designations := run.roster.designations):
            if designation.tiled and not isinstance(run.target, Cost):
                raise ValueError(
                    f"calibration= fits no structure but N:M, and {designation.name} goes in "
                    "groups; for whole units give flops=, size= or speedup="
                )
            if designation.parameter not in names:
                raise ValueError(f"calibration= cannot fit {designation.name}: it is not in model")
        return {names[designation.parameter]: designation for designation in designations}

    def __call__(self, run: Run) -> dict[Tensor, Tensor]:
        """New values for the model's tensors: sparse weights, and the biases that go with them."""
        # A list is sampled as `compress` would sample it, to give the same fit. From a stream, no
        # held-out inputs are read.
        settings = Settings(reports=isinstance(self._data, Sequence))
        with prepare(self._model, self._data, settings, partial(self._method, run)) as job:
            if isinstance(job.method, TiedNarrowing):
                fitted = fitted_units(job, job.method)
            else:
                plan = job.method.rank(job).plan(job.method.budget)
                assert plan
                fitted = named_tensors(fit(job, plan))
        return {tensor: fitted[name] for name, tensor in named_tensors(self._model).items()}

    def _method(self, run: Run, subject: Subject) -> Method:
        if isinstance(run.target, Cost):
            assert run.tying.ties
            return TiedNarrowing(subject, run.target, self._names(run), run.tying.ties)
        return Thinning(run.rule.layout.thresholds.budgets, self._names(run))
