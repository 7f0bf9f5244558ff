"""The dense and the compressed model, each as it is and in int8: time, size and agreement."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import nn

from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.result import Result
from torch_l0pen.runtimes import timing
from torch_l0pen.runtimes.running import Runtime

_NAMES = {
    "torch": ("dense", "compressed"),
    "onnx": ("ONNX alone", "compressed, ONNX"),
    "onnx-int8": ("int8 alone", "compressed, int8"),
}
#: All variants are timed in turns, for at least this many rounds and seconds.
_ROUNDS, _SECONDS = 4, 2.0


class Variant(NamedTuple):
    name: str
    #: The time of one pass over the example.
    seconds: float
    bytes: int
    #: The agreement with the dense model, on the held-out inputs.
    agreement: float
    interval: tuple[float, float]


@torch.no_grad()
def variants(dense: nn.Module, result: Result, wanted: Sequence[Runtime]) -> list[Variant]:
    """Measure the dense and the compressed model in each runtime. Both must be in eval mode."""
    found, passes = [], []
    for index, model in enumerate((dense, result.model)):
        source = result._source if index else result._source.untrimmed
        reference = source.reference(dense)
        for runtime in wanted:
            rows_of, run, size, _ = source.running(
                model, runtime, result._read_back if index else None
            )
            agreement = reference.figures(rows_of, source.held_out, Ranks()).agreement
            found.append(
                Variant(_NAMES[runtime][index], 0, size, agreement.value, agreement.interval)
            )
            passes.append(run)
    times = timing.shortest_times(passes, _ROUNDS, _SECONDS)
    if result.runtime in wanted:  # One speed-up is printed: the one that `compress` has measured.
        place = wanted.index(result.runtime)
        times[len(wanted) + place] = times[place] / result.speedup
    return [variant._replace(seconds=time) for variant, time in zip(found, times, strict=True)]
