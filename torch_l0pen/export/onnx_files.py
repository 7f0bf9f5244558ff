"""The ONNX files of a saved folder. Each is run and compared with the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from torch_l0pen.export import trials
from torch_l0pen.export.contents import Contents, Findings, Verdict
from torch_l0pen.export.trials import Outcome, Run, Trial
from torch_l0pen.model.calls import Call
from torch_l0pen.model.resizing import with_rows, with_size
from torch_l0pen.runtimes import running
from torch_l0pen.runtimes.limits import Limit
from torch_l0pen.runtimes.running import FLOATS, INT8, Flat, Session
from torch_l0pen.units.pretrained import pretrained_within
from torch_l0pen.utils.text import figure

#: The user is warned if int8 agrees with the floats less than this, or if it is more than this
#: share of the way down to a constant answer. The second test needs this many inputs to mean
#: anything.
_LEAST_AGREEMENT, _MOST_LOST, _FEWEST_INPUTS = 0.95, 0.1, 16
#: The model is tried beyond a size limit of the exporter's if the limit is at most this. A larger
#: limit is enforced without trying.
_LARGEST_TRIED = 1024
#: The names under which transformers.js and fastembed look for the files, and the outputs that
#: they expect first.
_IN_SUBFOLDER = {FLOATS: "onnx/model.onnx", INT8: "onnx/model_quantized.onnx"}
_EXPECTED_FIRST = "last_hidden_state", "logits"


def write(contents: Contents, folder: Path, findings: Findings, *, int8: bool) -> None:
    """Write and check the ONNX files. One that fails is removed, and the error says why."""
    model = running.in_float32_on_cpu(contents.model)
    example = contents.calls[0].on_device_of(model)
    flat = Flat(model, example, contents.pick)
    calls = [call for call in contents.calls if _is_like(flat, call, example)]
    held_out = [call for call in contents.held_out if _is_like(flat, call, example)]
    run = trials.run_of(model, flat.named_outputs)
    checks = trials.trials(model, run, example, held_out)
    with _removed_on_failure(folder / FLOATS):
        limits = running.write_onnx(flat, example, folder / FLOATS)
        checks += trials.tried(run, _beyond(checks[0].call, limits))
        enforced, outcome = _enforce(flat, folder / FLOATS, limits, checks)
        _check(FLOATS, outcome, checks)
        _tell_of_limits(flat, example, enforced, outcome, findings)
        checks = [trial for trial in checks if all(trial is not t for t, _ in outcome.refused)]
        _measure(FLOATS, _opened(flat, folder / FLOATS), checks, findings)
    if int8:
        with _removed_on_failure(folder / INT8):
            usable = (c for c in calls if all(each.allows(Flat.tensors(c)) for each in enforced))
            file = _opened(flat, running.quantised(folder, usable))
            _measure(INT8, file, checks, findings)
            _judge(contents.judge(file), findings)


@contextmanager
def _removed_on_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception:
        for file in path.parent.glob(f"{path.name}*"):
            file.unlink()
        raise


def _is_like(flat: Flat, call: Call, example: Call) -> bool:
    return flat.takes(call) and Flat.constants(call) == Flat.constants(example)


def _opened(flat: Flat, path: Path) -> Run:
    session = Session(path)
    return lambda call: dict(zip(flat.outputs, session(call), strict=True))


def _beyond(example: Call, limits: Sequence[Limit]) -> Iterator[Call]:
    sizes = [(Flat.tensors(example)[x.input].shape[x.dimension], x.dimension, x) for x in limits]
    for old, dimension, new in {(old, d, x.beyond) for old, d, x in sizes}:
        if new <= _LARGEST_TRIED + 1:
            yield (
                with_size(with_rows(example, 1), old, new) if dimension else with_rows(example, new)
            )


def _enforce(
    flat: Flat, path: Path, limits: Sequence[Limit], checks: Sequence[Trial]
) -> tuple[list[Limit], Outcome]:
    """Make the file refuse the sizes at which it is wrong, or which are too large to be tried.

    Returns the limits that were enforced, and the outcome of the checks afterwards.
    """
    from torch_l0pen.runtimes import graphs

    rounding = trials.rounding_of(flat)
    outcome = trials.compared(_opened(flat, path), checks, rounding)
    wrong = [Flat.tensors(trial.call) for trial, _ in outcome.wrong]
    needed = [x for x in limits if x.size > _LARGEST_TRIED or not all(map(x.allows, wrong))]
    if not needed:
        return [], outcome
    graphs.guard_(path, needed)
    return needed, trials.compared(_opened(flat, path), checks, rounding)


def _check(name: str, outcome: Outcome, checks: Sequence[Trial]) -> None:
    if next(iter(checks[0].expected.values())).isnan().any():
        raise ValueError(f"{name} does not give the model's outputs, which are NaN on the example")
    for trial, output in outcome.wrong:
        raise ValueError(f"{name} does not give the model's outputs: {output} differs on {trial}")
    for trial, reason in outcome.refused:
        if trial is checks[0]:
            raise ValueError(f"{name} does not run on {trial}: {reason}")


def _tell_of_limits(
    flat: Flat, example: Call, enforced: Sequence[Limit], outcome: Outcome, findings: Findings
) -> None:
    limits = " and ".join(limit.described(flat.names) for limit in enforced)
    if outcome.refused:
        why = f"its code branches on them, so {limits}" if limits else outcome.refused[0][1]
        findings.warn(f"the model takes {outcome.refused[0][0]}, but ONNX refuses them: {why}")
    elif limits:
        findings.notes.append(f"in ONNX, {limits}")
    if fixed := ", ".join(f"{name}={value!r}" for name, value in Flat.constants(example).items()):
        prompt = ", and so for the example's prompt" if "prompt_length" in fixed else ""
        findings.warn(f"ONNX has {fixed} built in. It is right only for that{prompt}")
    if length := getattr(flat.model, "truncate_dim", None):
        findings.warn(
            f"ONNX gives whole vectors, of which `encode` takes the first {length} numbers"
        )


def _measure(name: str, file: Run, checks: Sequence[Trial], findings: Findings) -> None:
    try:
        found = [file(trial.call) for trial in checks]
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise ValueError(f"{name} does not run on other sizes of input: {error}") from None
    findings.cosines[name] = min(
        _cosine([each[output] for each in found], [trial.expected[output] for trial in checks])
        for output, tensor in checks[0].expected.items()
        if tensor.is_floating_point() or len(checks[0].expected) == 1
    )


def _cosine(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The cosine between the file's and the model's values of one output, over all checks."""
    ours, theirs = (torch.cat([t.flatten().float() for t in parts]) for parts in (found, expected))
    if torch.equal(ours, theirs):
        return 1.0
    ours, theirs = (values[theirs.isfinite()] for values in (ours, theirs))
    return float(functional.cosine_similarity(ours, theirs, dim=0, eps=1e-20))


def _judge(verdict: Verdict | None, findings: Findings) -> None:
    if verdict is not None:
        findings.verdicts[INT8] = verdict
    measure, agreement, constant, inputs = verdict or ("cosine", findings.cosines[INT8], 0, 0)
    is_near_constant = inputs >= _FEWEST_INPUTS and 1 - agreement > _MOST_LOST * (1 - constant)
    if is_near_constant or not agreement >= _LEAST_AGREEMENT:
        beside = f", where a constant answer has {figure(constant)}" if is_near_constant else ""
        findings.warn(
            f"int8 harms this model: {INT8} agrees with it by only {figure(agreement)} "
            f"({measure}){beside}"
        )


def copy_to_subfolder(contents: Contents, folder: Path) -> None:
    """Copy the ONNX files to onnx/, where transformers.js and fastembed look for them.

    A model that generates is left out, since those readers would need inputs for its cache.
    """
    from torch_l0pen.runtimes import graphs

    inner = [model for _, model in pretrained_within(contents.model)]
    if not any(model.can_generate() for model in inner) and (folder / "config.json").exists():
        for name in (name for name in _IN_SUBFOLDER if (folder / name).exists()):
            (path := folder / _IN_SUBFOLDER[name]).parent.mkdir(exist_ok=True)
            graphs.copy_with_first_output(folder / name, path, _EXPECTED_FIRST)
