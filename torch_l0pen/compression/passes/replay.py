"""Running a part of a model, without running again the modules that are finished.

A finished module returns its stored result, which is called replaying it. So the work for one layer
does not grow with the model's depth. Where nothing depends on a result any more, only its shape is
stored. The model's own code still calls its blocks, so no list of architectures is needed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.passes.products import Stop, Tap
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.utils.capacity import is_out_of_memory
from torch_l0pen.utils.store import Store, Stored

Found = TypeVar("Found")
#: By path, the modules that are finished, and whether the values of each are still needed.
Finished: TypeAlias = Mapping[str, bool]
#: Maps a module's path and output to the output that the model gets. It may raise `Stop`.
Handler: TypeAlias = Callable[[str, Any], Any]


class _Result:
    """One tensor of a module's output."""

    def __init__(self, tensor: Tensor, store: Store | None) -> None:
        self._shape, self._dtype, self._device = tensor.shape, tensor.dtype, tensor.device
        self._values = store and Stored(tensor, store)

    def forget(self) -> None:
        self._values = None

    def restored(self, live: bool) -> Tensor:
        if live and self._values:
            return self._values.load()
        # Values that were not stored become NaN, so that any use of them shows.
        fill = torch.nan if self._dtype.is_floating_point else 0
        return torch.full((), fill, dtype=self._dtype, device=self._device).expand(self._shape)


class Replay:
    """One model, and for each batch the results of its finished modules."""

    def __init__(self, model: nn.Module, runner: Runner, store: Store) -> None:
        self._model, self._modules = model, dict(model.named_modules())
        self._runner, self._store = runner, store
        self._results: dict[Batch, dict[str, Any]] = defaultdict(dict)

    def run(
        self,
        batch: Batch,
        behind: Finished,
        ahead: Finished,
        tap: Tap | None = None,
        handler: Handler = lambda path, output: output,
    ) -> list[Rows] | None:
        """Replay the modules `behind`, and store the results of those `ahead` that have none yet.
        The handler sees the outputs of both. Returns None if it or the tap has ended the pass."""
        results = self._results[batch]

        def call(path: str, run: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            replays = path in behind and path in results
            output = results[path] if replays else run(*args, **kwargs)
            with torch._C.DisableTorchFunction():
                if replays:
                    restored = partial(_Result.restored, live=behind[path])
                    output = tree_map_only(_Result, restored, output)
                elif path in ahead and path not in results:
                    stored = partial(_Result, store=self._store if ahead[path] else None)
                    results[path] = tree_map_only(Tensor, stored, output)
                return handler(path, output)

        patched = {path: self._modules[path] for path in (*behind, *ahead)}
        for path, module in patched.items():
            vars(module)["_call_impl"] = partial(call, path, module._call_impl)
        try:
            return self._runner.rows(self._model, batch, tap)
        except Stop:
            return None
        finally:
            for module in patched.values():
                del vars(module)["_call_impl"]

    def forget_(self, batch: Batch, paths: Iterable[str]) -> None:
        """Free the values of these modules' results."""
        for path in paths:
            tree_map_only(_Result, _Result.forget, self._results[batch].get(path))


def attempted(work: Callable[[], Found | None], ranks: Ranks) -> Found | None:
    """The work's result, or None if it fails on any rank, as when a model cannot be replayed."""
    try:
        found = work()
    except (ValueError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        found = None
    return found if all(ranks.of_all(found is not None)) else None
