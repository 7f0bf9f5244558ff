"""The files for a model of any class: that of `save_shrunk`, and a `torch.export` program."""

from __future__ import annotations

import io
from pathlib import Path

import torch

from torch_l0pen.export import trials
from torch_l0pen.export.contents import Contents, Findings
from torch_l0pen.export.shrunk_file import save_shrunk
from torch_l0pen.model.calls import Call
from torch_l0pen.runtimes.limits import inputs_of, limits_of
from torch_l0pen.runtimes.running import Flat, exported
from torch_l0pen.utils.text import first_line

SHRUNK, PROGRAM = "shrunk.safetensors", "model.pt2"


def write(contents: Contents, folder: Path, findings: Findings) -> str:
    """Write both files, and return the line that opens the model.

    In that line, {1} stands for the program's path and {2} for that of the `save_shrunk` file.
    """
    save_shrunk(contents.model, folder / SHRUNK)
    try:
        archive = _checked_program(contents, findings)
    except Exception as error:  # torch.export refuses code in many ways.
        findings.warn(f"there is no torch.export program in the folder: {first_line(error)}")
        return "torch_l0pen.load_shrunk(a_freshly_built_model, {2})"
    (folder / PROGRAM).write_bytes(archive.getbuffer())
    return "torch.export.load({1}).module()"


def _checked_program(contents: Contents, findings: Findings) -> io.BytesIO:
    """The model's `torch.export` archive, once it has been opened and compared with the model.

    It is written in memory, since torch's own writer aborts the process on a full disk.
    """
    if not contents.calls:
        raise ValueError("it needs example=")
    model, archive = contents.model, io.BytesIO()
    example = contents.calls[0].on_device_of(model)
    program = exported(model, example)
    for graph in (m.graph for m in program.graph_module.modules() if hasattr(m, "graph")):
        for node in graph.nodes:
            node.meta.pop("stack_trace", None)  # It has the paths of this computer.
    # The program keeps its example, of which only the shapes matter. The values are the user's.
    program.example_inputs = Call("", *program.example_inputs).mapped(torch.zeros_like)[1:]
    torch.export.save(program, archive)
    archive.seek(0)
    opened = torch.export.load(archive).module()
    checks = trials.trials(model, trials.run_of(model), example, contents.held_out)
    wrong, refused = trials.compared(trials.run_of(opened), checks, trials.rounding_of(model))
    for trial, output in wrong:
        raise ValueError(f"it would give another {output} than the model, on {trial}")
    names = [node.name for node in inputs_of(program)]
    forms = zip(names, Flat.tensors(example), strict=False)
    taken = ", ".join(f"{name} in {t.dtype} such as {tuple(t.shape)}" for name, t in forms)
    limits = "".join(f"; {limit.described(names)}" for limit in limits_of(program))
    findings.notes.append(f"{PROGRAM} is fixed in eval mode, and takes {taken}{limits}")
    for trial, reason in refused[:1]:
        trials.run_of(opened)(example)
        findings.notes.append(f"the model takes {trial}, but {PROGRAM} refuses them: {reason}")
    return archive
