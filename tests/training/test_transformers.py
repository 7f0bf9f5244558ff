"""A small Hugging Face model, built from a config."""

import pytest
import torch

from torch_l0pen import L0Optimizer, select_parameters

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")

TOKENS = torch.randint(50, (24, 8), generator=torch.Generator().manual_seed(0))


def start(steps):
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=50, n_positions=8, n_embd=16, n_layer=1, n_head=2)
    model = transformers.GPT2LMHeadModel(config)
    inner = torch.optim.AdamW(model.parameters(), 0.01)
    return model, L0Optimizer(inner, sparsity=0.75, total_steps=steps, model=model)


def kept(model):
    assert model.lm_head.weight is model.transformer.wte.weight and model.lm_head.weight.all()
    return sum(w.count_nonzero() for w in select_parameters(model).values())


def test_trainer_trains_and_resumes(tmp_path):
    def run(resume):
        model, opt = start(12)
        arguments = transformers.TrainingArguments(
            tmp_path, max_steps=12, warmup_steps=2, save_steps=6, report_to=[], use_cpu=True
        )
        data = [{"input_ids": row, "labels": row} for row in TOKENS]
        trainer = transformers.Trainer(model, arguments, train_dataset=data, optimizers=(opt, None))
        trainer.train(resume)
        assert (kept(model), opt.steps_taken) == (12 * 16 * 16 // 4, 12)
        return model.state_dict()

    torch.testing.assert_close(run(None), run(str(tmp_path / "checkpoint-6")), rtol=0, atol=0)


def test_accelerate_with_accumulation():
    accelerate.state.AcceleratorState._reset_state(True)
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, opt = accelerator.prepare(*start(6))
    for rows in TOKENS.split(2):
        with accelerator.accumulate(model):
            accelerator.backward(model(rows, labels=rows).loss)
            opt.step()
            opt.zero_grad()
    assert (kept(model), opt.optimizer.steps_taken) == (12 * 16 * 16 // 4, 6)
