"""The residual stream of a transformer: the values, of its hidden size, to which each branch adds.

Norms span the stream, so it cannot lose coordinates as a layer loses neurons. `compress` projects
it instead. For costs and shapes it is a family all the same, whose units are blocks of coordinates.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_l0pen.model.calls import all_outputs, sentence_transformer_kind
from torch_l0pen.model.copying import undisturbed
from torch_l0pen.units import configs
from torch_l0pen.units.cutting import cut
from torch_l0pen.units.graph import STAYS, Family, Units, layer_of
from torch_l0pen.units.pretrained import pretrained_within
from torch_l0pen.units.record import Place
from torch_l0pen.units.tracing import OUTPUTS
from torch_l0pen.utils.text import first_line


class FixedStream(ValueError):
    """The model's hidden size cannot change. The message says why."""


@dataclass
class Stream:
    #: The hidden size, and the number of coordinates in one unit. That is the width of a head, if
    #: the config ties the heads to the hidden size.
    width: int
    step: int
    #: The dimensions of parameters that lie in the stream, and the paths of its norms.
    places: set[Place]
    norms: list[str]
    #: The families whose width the config ties to the hidden size, such as BERT's heads.
    tied: list[Family]
    #: For each coordinate, the labels of all that has the hidden size and is in no such family.
    labels: np.ndarray
    #: For an embedder whose vectors would get shorter: the place of its pooling module. A linear
    #: layer after that restores their length.
    pooling: int | None = None
    #: Whether the model's outputs get narrower with the stream.
    shows: bool = False

    def fit_shapes_(self, small: Any, width: int) -> None:
        """Update the sizes in the modules of a copy whose weights were cut to this hidden size.

        An embedder also gets the linear layer that restores the length of its vectors.
        """
        for norm in small.modules():
            if hasattr(norm, "normalized_shape") and norm.weight is not None:
                norm.normalized_shape = tuple(norm.weight.shape)
        if sentence_transformer_kind(small):
            for module in small.children():
                if hasattr(module, "linear"):
                    module.in_features = module.linear.in_features
                for name, value in vars(module).items():
                    if name.endswith("dimension") and value and value % self.width == 0:
                        vars(module)[name] = value // self.width * width
        if self.pooling is not None and width < self.width:
            _insert_linear_(small, self.pooling + 1, self.width, width)


def _insert_linear_(embedder: Any, place: int, old: int, new: int) -> None:
    modules, like = list(embedder.children()), next(embedder.parameters())
    inputs = (pooling := modules[place - 1]).pooling_output_dimension
    # The module's name differs between releases of the library.
    library = sys.modules[type(pooling).__module__.rpartition(".")[0]]
    with torch.random.fork_rng([]):
        layer = library.Dense(inputs, inputs // new * old, activation_function=nn.Identity())
    modules.insert(place, layer.to(like).eval().requires_grad_(False))
    embedder._modules = type(embedder._modules)((str(n), m) for n, m in enumerate(modules))
    if kept := getattr(embedder, "module_kwargs", None):
        embedder.module_kwargs = {str(int(n) + (int(n) >= place)): v for n, v in kept.items()}


def find_stream(units: Units) -> Stream:
    """Find the model's residual stream.

    The trace shows which axis it is, and the config shows what else changes along with it.

    Raises:
        FixedStream: if there is none that can be narrowed.
    """
    record, inner = units.record, list(pretrained_within(units.model))
    if len(inner) != 1:
        raise FixedStream("it is not one model of transformers, with a config to describe it")
    [(prefix, model)], roots = inner, record.labels.roots()
    parameters = dict(units.model.named_parameters())

    def axis_of(place: Place) -> tuple[int, ...]:
        axis = record.leaves[place[0]][place[1]]
        return () if axis is None else tuple(roots[axis])

    [(stream, readers)] = Counter(axis_of(r.place) for r in record.readings).most_common(1)
    if readers < 2 or (found := configs.narrower(model, len(stream))) is None:
        raise FixedStream("its config has no single hidden size that its layers share")
    step, narrower = found
    changing = [
        (prefix + name, dimension)
        for name, parameter in narrower.named_parameters()
        if prefix + name in parameters
        for dimension, size in enumerate(parameter.shape)
        if size != parameters[prefix + name].shape[dimension]
    ]
    everywhere = {
        (n, d): axis_of((n, d)) for n, axes in record.leaves.items() for d in range(len(axes))
    }
    # A head may read the stream twice over, such as its first token beside its mean.
    places = {
        p for p, axis in everywhere.items() if axis and axis == stream * (len(axis) // len(stream))
    }
    if stored := [name for name, _ in places if name not in parameters]:
        raise FixedStream(f"{stored[0]} has the hidden size, and is not a weight")
    numbers = [units.of(record.leaves[name][dimension]) for name, dimension in changing]
    unowned = [p for p, each in zip(changing, numbers, strict=True) if (each == STAYS).all()]
    others = [place for place in unowned if place not in places]
    normed = _normed_axes(units, roots, {name.rpartition(".")[0] for name, _ in unowned})
    norms = [path for path, axis in normed.items() if axis == stream]
    _check_others(units, [p for p in others if axis_of(p) not in normed.values()], len(stream))
    return Stream(
        width=len(stream),
        step=step,
        places={place for place in places if place[0].rpartition(".")[0] not in norms},
        norms=norms,
        tied=[f for f in units.families if np.isin(f.units, np.concatenate(numbers)).any()],
        labels=np.array(list({stream, *map(axis_of, others)})).T,
    )


def _normed_axes(units: Units, roots: np.ndarray, paths: set[str]) -> dict[str, tuple[int, ...]]:
    """For the norms among these modules, the last axis of their results."""
    return {
        step.module: tuple(roots[step.axes[0][-1]])
        for step in units.record.steps
        if step.module in paths and step.axes and step.axes[0] and step.axes[0][-1] is not None
        if "Norm" in type(units.model.get_submodule(step.module)).__name__
    }


def _check_others(units: Units, places: Sequence[Place], width: int) -> None:
    """Raise `FixedStream` unless each of these places belongs to a norm or is an output.

    They are the places that change with the hidden size, but have no units and lie outside the
    stream.
    """
    spared = units.spared()
    for name, dimension in places:
        is_made = (name, dimension) in units.record.producers and spared.get(name) != OUTPUTS
        if is_made or units.model.get_parameter(name).shape[dimension] != width:
            reason = spared.get(name, "it has no units")
            raise FixedStream(f"{layer_of(name)} would have to narrow too, but {reason}")


def check_(stream: Stream, units: Units) -> None:
    """Run a narrower copy of the model, and note in `stream` what becomes of the outputs.

    Raises:
        FixedStream: if that fails.
    """
    count = stream.width // stream.step
    gone = [family.units[: len(family.units) // count] for family in stream.tied]
    trial = units.with_family(stream.labels, stream.step)
    gone.append(trial.families[-1].units[-1:])

    def shapes(model: nn.Module) -> list[torch.Size]:
        with undisturbed(model):
            output = units.calls[0].mapped(torch.clone).run(model)
        return [tensor.shape for tensor in all_outputs(output, None).values()]

    def keeps_outputs() -> bool:
        stream.fit_shapes_(
            small := cut(trial, np.concatenate(gone), {}), stream.width - stream.step
        )
        return shapes(small) == shapes(units.model)

    try:
        stream.shows = not keeps_outputs()
        if stream.shows and (pooling := _last_pooling(units.model)) is not None:
            stream.pooling = pooling
            stream.shows = not keeps_outputs()
    except Exception as error:  # The model's code may object in any way.
        raise FixedStream(f"its code depends on the hidden size: {first_line(error)}") from None
    if not configs.hold(units.model, trial.narrowed(np.concatenate(gone))[0]):
        raise FixedStream("its config cannot describe another hidden size")


def _last_pooling(model: nn.Module) -> int | None:
    """The index of an embedder's last pooling module, or None if a later module has weights."""
    modules = list(model.children()) if sentence_transformer_kind(model) else []
    places = [n for n, module in enumerate(modules) if type(module).__name__ == "Pooling"]
    is_last = places and not any(list(m.parameters()) for m in modules[places[-1] :])
    return places[-1] if is_last else None
