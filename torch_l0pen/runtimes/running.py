"""Running a model in torch or in ONNX Runtime."""

from __future__ import annotations

import contextlib
import copy
import inspect
import io
import logging
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torch_l0pen.model.calls import (
    MAIN_OUTPUTS,
    Call,
    Pick,
    all_outputs,
    evaluating,
    sentence_transformer_kind,
)
from torch_l0pen.runtimes.exportable import exportable
from torch_l0pen.runtimes.limits import Limit, limits_of
from torch_l0pen.utils.extras import needs_extra
from torch_l0pen.utils.text import first_line

Runtime = Literal["torch", "onnx", "onnx-int8"]

FLOATS, INT8 = "model.onnx", "model_int8.onnx"
_FIRST_OUTPUTS: dict[str | None, str] = {
    "SentenceTransformer": "last_hidden_state",
    "CrossEncoder": "logits",
}


def input_names(model: nn.Module, call: Call) -> list[str]:
    """For each tensor of the call, the name of its argument, or of its entry in that."""
    positional = list(inspect.signature(model.get_submodule(call.path).forward).parameters)
    names: list[str] = []
    for keys, leaf in pytree.tree_flatten_with_path((call.args, call.kwargs))[0]:
        if isinstance(leaf, Tensor):
            index = min(getattr(keys[1], "idx", len(positional)), len(positional))
            name = str(getattr(keys[-1], "key", (*positional, "input")[index]))
            names.append(f"{name}_{len(names)}" if name in names else name)
    return names


class Flat(nn.Module):
    """The model as a function of the call's tensors, which returns the outputs of its ONNX file."""

    def __init__(self, model: nn.Module, call: Call, pick: Pick | None = None) -> None:
        super().__init__()
        self.model, self._pick, self._path = model, pick, call.path
        self.training = False
        self._leaves, self._structure = pytree.tree_flatten((call.args, call.kwargs))
        self._places = [i for i, leaf in enumerate(self._leaves) if isinstance(leaf, Tensor)]
        self.names = input_names(model, call)
        with torch.no_grad(), evaluating(model):
            #: The names of the outputs, as `all_outputs` has them.
            self.outputs = list(self.named_outputs(call.mapped(Tensor.clone)))

    def named_outputs(self, call: Call) -> dict[str, Tensor]:
        """Run the model, and return the outputs of its ONNX file by name. sentence-transformers
        takes the output of its first module from an ONNX file, and runs the other modules itself.
        So that output is added, under the name that it asks for."""
        name = None if self._pick else _FIRST_OUTPUTS.get(sentence_transformer_kind(self.model))
        if name is None:
            return all_outputs(call.run(self.model), self._pick)
        first: dict[str, Tensor] = {}

        def note(module: Any, _: Any, features: Any) -> None:
            if (key := getattr(module, "module_output_name", "token_embeddings")) in features:
                first[name] = features[key].clone()

        with next(self.model.children()).register_forward_hook(note):
            return all_outputs(call.run(self.model), None) | first

    @property
    def names_in_file(self) -> list[str]:
        """The names of the outputs in the ONNX file.

        The first is "output", unless it has one of the usual names in `MAIN_OUTPUTS`. No output may
        have the name of an input.
        """
        main, *others = self.outputs
        taken = {"output", *self.names}
        others = [f"{name}_out" if name in taken else name for name in others]
        return [main if main in MAIN_OUTPUTS else "output", *others]

    def takes(self, call: Call) -> bool:
        return bool(pytree.tree_structure((call.args, call.kwargs)) == self._structure)

    @staticmethod
    def constants(call: Call) -> dict[str, Any]:
        """The numbers and strings among the arguments, which an exported file has built in."""
        leaves = pytree.tree_flatten_with_path((call.args, call.kwargs))[0]
        named = {str(getattr(keys[-1], "key", "an argument")): leaf for keys, leaf in leaves}
        return {n: v for n, v in named.items() if type(v) in (int, float, str) and n != "modality"}

    @staticmethod
    def tensors(call: Call) -> tuple[Tensor, ...]:
        leaves = pytree.tree_leaves((call.args, call.kwargs))
        return tuple(leaf for leaf in leaves if isinstance(leaf, Tensor))

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        leaves = list(self._leaves)
        for place, tensor in zip(self._places, tensors, strict=True):
            leaves[place] = tensor
        args, kwargs = pytree.tree_unflatten(leaves, self._structure)
        return tuple(self.named_outputs(Call(self._path, args, kwargs)).values())


def exported(model: nn.Module, call: Call) -> torch.export.ExportedProgram:
    """The `torch.export` program, with a free batch size, and free lengths where possible."""
    single = all(tensor.shape[:1] == (1,) for tensor in Flat.tensors(call))  # 1 would be fixed.
    call = call.mapped((lambda tensor: torch.cat([tensor, tensor])) if single else Tensor.clone)
    free = torch.export.ShapesCollection()
    for tensor in Flat.tensors(call):
        free[tensor] = dict.fromkeys(range(tensor.ndim), torch.export.Dim.AUTO)
    with evaluating(model), exportable(model), _quiet():
        return torch.export.export(model, call.args, call.kwargs, dynamic_shapes=free, strict=False)


def in_float32_on_cpu(model: nn.Module) -> nn.Module:
    """The model in float32 on the CPU, for ONNX Runtime: itself if it is so, or else a copy."""
    floats = (p for p in model.parameters() if p.is_floating_point())
    if all(p.is_cpu and p.dtype == torch.float32 for p in floats):
        return model
    return copy.deepcopy(model).to("cpu", torch.float32)


def write_onnx(flat: Flat, call: Call, path: Path) -> list[Limit]:
    """Export to an ONNX file, and return the limits on input sizes that the exporter assumed."""
    with needs_extra("onnx"):
        from torch_l0pen.runtimes import graphs

    try:
        with _quiet():
            names: dict[str, Any] = {"input_names": flat.names, "output_names": flat.names_in_file}
            traced = exported(flat, Call.of(Flat.tensors(call)))
            program: Any = torch.onnx.export(traced, verbose=False, **names)
    except Exception as error:  # The exporter refuses code in many ways.
        reason = first_line(error.__cause__ or error)
        raise ValueError(f"torch cannot export this model to ONNX: {reason}") from error
    graphs.forget_origin_(program.model)
    graphs.save(program.model, path)
    return limits_of(traced)


def _arrays(call: Call) -> list[Any]:
    tensors = (t.float() if t.is_floating_point() else t for t in Flat.tensors(call))
    return [tensor.detach().cpu().numpy() for tensor in tensors]


class Session:
    """An ONNX file in ONNX Runtime, on the CPU and with as many threads as torch has."""

    def __init__(self, path: Path) -> None:
        with needs_extra("onnx"):
            import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        # A session that spins while it waits would slow the one that it is timed against.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self._names = [given.name for given in self._session.get_inputs()]

    def bound(self, call: Call) -> Callable[[], Any]:
        return partial(self._session.run, None, dict(zip(self._names, _arrays(call), strict=True)))

    def __call__(self, call: Call) -> list[Tensor]:
        return list(map(torch.from_numpy, self.bound(call)()))


def written(
    model: nn.Module, calls: Sequence[Call], pick: Pick | None, folder: Path, runtime: Runtime
) -> Path:
    """Write the ONNX file for this runtime, and return its path. The first call is the example."""
    flat = Flat(model, calls[0], pick)
    write_onnx(flat, calls[0], folder / FLOATS)
    return folder / FLOATS if runtime == "onnx" else quantised(folder, filter(flat.takes, calls))


def quantised(folder: Path, calls: Iterable[Call]) -> Path:
    """The int8 file, beside the folder's file in floats. Its scales come from these calls."""
    with needs_extra("onnx"):
        from torch_l0pen.runtimes.int8 import write_int8
    with _quiet():
        write_int8(folder / FLOATS, folder / INT8, list(map(_arrays, calls)))
    return folder / INT8


class Exported:
    """A model as it runs in ONNX Runtime. The first call is the example."""

    def __init__(
        self, model: nn.Module, calls: Sequence[Call], pick: Pick | None, runtime: Runtime
    ) -> None:
        model = in_float32_on_cpu(model)
        calls = [call.on_device_of(model) for call in calls]
        flat = Flat(model, calls[0], pick)
        self.inputs, self._outputs = flat.names, flat.outputs
        with tempfile.TemporaryDirectory() as folder:
            path = written(model, calls, pick, Path(folder), runtime)
            self._session = Session(path)
            self.bytes = sum(file.stat().st_size for file in path.parent.glob(f"{path.name}*"))
        #: Runs one pass over the example.
        self.run = self._session.bound(calls[0])

    def __call__(self, call: Call) -> dict[str, Tensor]:
        try:
            return dict(zip(self._outputs, self._session(call), strict=True))
        except Exception as error:  # ONNX Runtime's errors share no base class.
            shapes = [tuple(tensor.shape) for tensor in Flat.tensors(call)]
            reason = first_line(error)
            raise ValueError(f"ONNX Runtime refuses inputs of shapes {shapes}: {reason}") from None


def runner(
    model: nn.Module, call: Call, runtime: Runtime, pick: Pick | None = None
) -> Callable[[], object]:
    """A function that runs one forward pass. For torch, the model must be in eval mode by then."""
    if runtime == "torch":
        return torch.no_grad()(lambda: call.mapped(lambda tensor: tensor).run(model))
    return Exported(model, [call], pick, runtime).run


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """A context that silences the exporters, which report each of their steps."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(disabled)
