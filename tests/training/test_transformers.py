"""A small Hugging Face model, built from a config."""

import pytest
import torch

from torch_l0pen import L0Optimizer, select_parameters

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
L0TrainerCallback = pytest.importorskip("torch_l0pen.transformers").L0TrainerCallback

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


def trainer_with(callback, folder, *others, dtype=torch.float32, **arguments):
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=50, n_positions=8, n_embd=16, n_layer=1, n_head=2)
    model = transformers.GPT2LMHeadModel(config).to(dtype)
    model.unused = torch.nn.Parameter(torch.ones(3))
    usual = {"max_steps": 20, "learning_rate": 0.02, "save_steps": 4, "logging_steps": 4}
    arguments = transformers.TrainingArguments(folder, **usual | arguments, use_cpu=True)
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    sets = {"train_dataset": data[:16], "eval_dataset": data[16:]}
    return transformers.Trainer(model, arguments, **sets, callbacks=[*others, callback])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("target", [{"sparsity": 0.75}, {"flops": 0.6}], ids=str)
def test_the_callback_meets_its_target_logs_and_resumes(tmp_path, target, dtype):
    heard = {}

    class Board(transformers.TrainerCallback):
        def on_log(self, *_, logs, **__):
            heard.update(logs)

    def run(resume):
        trainer = trainer_with(L0TrainerCallback(**target), tmp_path, Board(), dtype=dtype)
        trainer.train(resume)
        [(name, share)] = target.items()
        assert share * 0.97 <= heard[f"l0_{name}"] <= share
        assert trainer.state.log_history[-2][f"l0_{name}"] == heard[f"l0_{name}"]
        assert "flops" in target or kept(trainer.model) == 768
        return trainer.model.state_dict()

    whole = run(None)
    for step in (4, 16):
        torch.testing.assert_close(run(str(tmp_path / f"checkpoint-{step}")), whole, rtol=0, atol=0)


def test_only_checkpoints_at_the_target_are_best_and_early_stopping_waits(tmp_path):
    """The model overfits from the start, so its first checkpoint has the lowest loss."""
    best = {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 4}
    stop = transformers.EarlyStoppingCallback(1)
    trainer = trainer_with(L0TrainerCallback(sparsity=0.75), tmp_path, stop, max_steps=40, **best)
    trainer.train()
    losses = {e["step"]: e["eval_loss"] for e in trainer.state.log_history if "eval_loss" in e}
    assert min(losses, key=losses.get) < 20 <= trainer.state.best_global_step
    assert kept(trainer.model) == 768 and trainer.state.global_step < 40


def test_a_trainer_that_is_stopped_early_cuts_and_says_so(tmp_path):
    class Stop(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 5

    best = {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 4}
    trainer = trainer_with(L0TrainerCallback(sparsity=0.75), tmp_path, Stop(), **best)
    with pytest.warns(UserWarning, match="ended early, after 5 of 20"):
        trainer.train()
    assert kept(trainer.model) == 768
