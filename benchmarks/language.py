"""SmolLM2-135M at 2:4 and at 80% of its FLOPs, through `examples/sparse_llm.py`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.compression import TRAINED_FURTHER, Run, measure
from benchmarks.cutters import flops_of
from benchmarks.finished import SMOLLM
from benchmarks.harness import Bench, markdown
from torch_l0pen import shrink
from torch_l0pen.model.calls import Call

#: One window in this many of the test text is scored.
STRIDE = 8


def language_run(bench: Bench, start: Run | None, options: Any, steps: int) -> dict[str, float]:
    """Train the dense model, or what the run `start` has left, under a callback with `options`."""
    from transformers import AutoModelForCausalLM

    from examples.sparse_llm import perplexity, train, windows
    from torch_l0pen.transformers import L0TrainerCallback

    text, test = (windows(SMOLLM, bench.data / "wikitext2" / f"{n}.txt") for n in ("valid", "test"))
    model = AutoModelForCausalLM.from_pretrained(SMOLLM, dtype=torch.float32)
    example = Call.of({"input_ids": text[:1], "use_cache": False})
    dense = flops_of(model, example)
    if start:
        model = torch.load(start.file(bench), weights_only=False)
    if steps:
        train(model, text, [L0TrainerCallback(**options)] if options else [], steps)
    small = shrink(model.eval(), text[:1]) if "flops" in options else model.eval()
    flops = flops_of(small, example) / dense
    return {"perplexity": perplexity(small, test[::STRIDE]), "flops": flops}


def language(bench: Bench) -> Iterator[str]:
    steps, held = 20 if bench.quick else 200, {"hold": True}
    bench.run(measure, [dict(run=r, seed=0, tuning=False) for r in TRAINED_FURTHER], fresh=True)
    fitted, sparse_gpt, narrowed = TRAINED_FURTHER
    runs: dict[str, tuple[Run | None, Any, int]] = {
        "dense, without steps": (None, {}, 0),
        "dense": (None, {}, steps),
        "2:4, the callback": (None, {"nm": (2, 4)}, steps),
        "2:4, the callback with calibration": (None, {"nm": (2, 4), "calibration": True}, steps),
        "2:4, compress and then held": (fitted, held, steps),
        "2:4, SparseGPT and then held": (sparse_gpt, held, steps),
        "flops=0.8, the callback": (None, {"flops": 0.8}, steps),
        "flops=0.8, compress and then trained": (narrowed, {}, steps),
    }
    jobs = [dict(zip(("start", "options", "steps"), run, strict=True)) for run in runs.values()]
    rows = [
        [name, f"{result['flops']:.3f}", f"{result['perplexity']:.2f}"]
        for name, result in zip(runs, bench.run(language_run, jobs), strict=True)
    ]
    yield markdown("SmolLM2-135M on WikiText-2", ["Method", "FLOPs", "Test perplexity"], rows)
