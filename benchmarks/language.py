"""SmolLM2-135M at 2:4 and at 80% of its FLOPs, through `examples/sparse_llm.py`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.harness import Bench, markdown
from benchmarks.narrowers import count_flops
from torch_l0pen import select_parameters, shrink

MODEL = "HuggingFaceTB/SmolLM2-135M"
FLOPS = 0.8
#: One window in this many of the test text is scored.
STRIDE = 8


@torch.no_grad()
def _by_magnitude(model: Any, target: str, example: torch.Tensor) -> None:
    """Zero the two smallest of four inputs, or an equal share of each MLP's smallest neurons."""
    if target == "2:4":
        for weight in select_parameters(model).values():
            blocks = weight.view(-1, 4)
            blocks.scatter_(1, blocks.abs().topk(2, largest=False).indices, 0)
        return
    layers = [layer.mlp for layer in model.model.layers]
    each = len(layers) * 3 * 2 * model.config.hidden_size * example.numel()
    count = -int(-(1 - FLOPS) * count_flops(model, example) // each)
    for mlp in layers:
        parts = torch.cat([mlp.gate_proj.weight, mlp.up_proj.weight, mlp.down_proj.weight.T], 1)
        mlp.down_proj.weight[:, parts.norm(dim=1).topk(count, largest=False).indices] = 0


def language_run(bench: Bench, target: str, method: str, steps: int) -> dict[str, float]:
    from transformers import AutoModelForCausalLM

    from examples.sparse_llm import perplexity, train, windows
    from torch_l0pen.transformers import L0TrainerCallback

    text, test = (windows(MODEL, bench.data / "wikitext2" / f"{n}.txt") for n in ("valid", "test"))
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    dense, options = count_flops(model, text[:1]), dict[str, Any]()
    if method == "torch_l0pen":
        options = {"nm": (2, 4)} if target == "2:4" else {"flops": FLOPS}
    elif method == "one-shot magnitude":
        _by_magnitude(model, target, text[:1])
        options = {"hold": True}
    if steps:
        train(model, text, [L0TrainerCallback(**options)] if options else [], steps)
    small = shrink(model.eval(), text[:1]) if target == "flops" else model
    flops = count_flops(small, text[:1]) / dense
    return {"perplexity": perplexity(small, test[::STRIDE]), "flops": flops}


def language(bench: Bench) -> Iterator[str]:
    steps = 20 if bench.quick else 200
    runs = [("none", "dense", 0), ("none", "dense", steps)]
    runs += [(t, m, steps) for t in ("2:4", "flops") for m in ("torch_l0pen", "one-shot magnitude")]
    jobs = [dict(zip(("target", "method", "steps"), run, strict=True)) for run in runs]
    rows = [
        [*run, f"{result['flops']:.3f}", f"{result['perplexity']:.2f}"]
        for run, result in zip(runs, bench.run(language_run, jobs), strict=True)
    ]
    header = "Target", "Method", "Steps", "FLOPs", "Test perplexity"
    yield markdown("SmolLM2-135M on WikiText-2", header, rows)
