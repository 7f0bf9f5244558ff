"""Take a causal language model to 2:4, or to a share of its FLOPs, with Hugging Face's Trainer.

python examples/sparse_llm.py HuggingFaceTB/SmolLM2-135M train.txt test.txt 2:4
python examples/sparse_llm.py HuggingFaceTB/SmolLM2-135M train.txt test.txt 0.8
"""

import math
import sys
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_l0pen import save_shrunk, shrink
from torch_l0pen.transformers import L0TrainerCallback


def windows(name: str, path: Path, length: int = 256) -> torch.Tensor:
    tokens = AutoTokenizer.from_pretrained(name)(path.read_text("utf-8")).input_ids
    return torch.tensor(tokens).unfold(0, length, length)


def train(model: Any, text: torch.Tensor, callbacks: list[Any], steps: int = 200) -> None:
    model.get_input_embeddings().requires_grad_(False)
    on_cpu = not torch.accelerator.is_available()
    arguments = TrainingArguments(
        "runs/llm",
        max_steps=steps,
        per_device_train_batch_size=2,
        learning_rate=5e-4,
        warmup_steps=steps // 20,
        bf16=not on_cpu,  # Many CPUs only emulate it, dozens of times slower.
        use_cpu=on_cpu,
        save_strategy="no",
        logging_steps=20,
    )
    rows = [{"input_ids": row, "labels": row} for row in text]
    Trainer(model, arguments, train_dataset=rows, callbacks=callbacks).train()


@torch.no_grad()
def perplexity(model: Any, text: torch.Tensor) -> float:
    rows = text.to(model.device).split(1)
    return math.exp(sum(model.eval()(row, labels=row).loss.item() for row in rows) / len(rows))


if __name__ == "__main__":
    name, training, test, target = sys.argv[1:]
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    text = windows(name, Path(training))
    if target == "2:4":
        train(model, text, [L0TrainerCallback(nm=(2, 4), calibration=True)])
        model.save_pretrained("runs/llm")
    else:
        train(model, text, [L0TrainerCallback(flops=float(target))])
        model = shrink(model.eval(), text[:1].to(model.device))
        save_shrunk(model, "runs/llm/shrunk.safetensors")
    print(f"perplexity {perplexity(model, windows(name, Path(test))):.2f}")
