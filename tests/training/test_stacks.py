"""torch_l0pen among the models, optimizers and trainers that people already use.

Each test says what a user did and what they should get. Inside `unless_told`, an error or a warning
that names the cause is a right answer too; silence never is.
"""

import contextlib
import datetime
import gc
import logging
import multiprocessing
import os
import re
import runpy
import sys
import traceback
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_l0pen
from torch_l0pen import (
    L0Optimizer,
    apply_support,
    load_sparse,
    save_sparse,
    select_parameters,
    sparsity_report,
)

torch.set_num_threads(1)

#: The default `mlp` has 1680 weights, so 168 stay at 90%.
KEPT = 168


@pytest.fixture(autouse=True)
def seeded_in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def is_ours(frame):
    return Path(frame.filename).is_relative_to(Path(torch_l0pen.__file__).parent)


@contextlib.contextmanager
def unless_told(cause):
    """The block must pass, unless torch_l0pen names `cause` in an error, a warning or its log."""
    said = []

    def hear(message, *_):
        if any(map(is_ours, traceback.extract_stack())):
            said.append(str(message))

    handler, logger = logging.Handler(logging.WARNING), logging.getLogger("torch_l0pen")
    handler.emit = lambda record: said.append(record.getMessage())
    gc.collect()  # An earlier test's optimizer may still have something to say.
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = hear
            try:
                yield
            except AssertionError:
                gc.collect()
                if not any(re.search(cause, message, re.I) for message in said):
                    raise
            except (ValueError, TypeError, RuntimeError) as error:
                origin = traceback.extract_tb(error.__traceback__)[-1]
                if not (is_ours(origin) and re.search(cause, str(error), re.I)):
                    raise
    finally:
        logger.removeHandler(handler)


def mlp(widths=(20, 40, 20, 4), seed=0):
    torch.manual_seed(seed)
    pairs = zip(widths, widths[1:], strict=False)
    return nn.Sequential(*[m for pair in pairs for m in (nn.Linear(*pair), nn.ReLU())][:-1])


def batch(step, size=32):
    """The class is the largest of the first four of 20 inputs."""
    x = torch.randn(size, 20, generator=torch.Generator().manual_seed(step))
    return x, x[:, :4].argmax(1)


def loss_at(model, step):
    x, labels = batch(step)
    return nn.functional.cross_entropy(model(x), labels)


def train(model, opt, steps, start=0, loss=loss_at):
    for step in range(start, start + steps):
        opt.zero_grad()
        loss(model, step).backward()
        opt.step()


def adam(model):
    return torch.optim.Adam(model.parameters(), 0.01)


def zero_share(*weights):
    return sum(int((w == 0).sum()) for w in weights) / sum(w.numel() for w in weights)


def keeps_two_of_four(weight, inputs):
    """Whether at most 2 of every 4 neighbours along dimension `inputs` are nonzero."""
    blocks = weight.movedim(inputs, -1).unflatten(-1, (-1, 4))
    return bool((blocks.count_nonzero(-1) <= 2).all())


def pruned(model, sparsity=0.9):
    L0Optimizer(torch.optim.SGD(model.parameters()), sparsity=sparsity).finalize()
    return model


def lightning_module(pl, net, make_optimizer=adam):
    """Its batches are step numbers, such as `range(10)`."""

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = net

        def training_step(self, _):
            return loss_at(self.net, self.global_step)

        def validation_step(self, _):
            self.log("accuracy", accuracy(self.net), batch_size=1)

        def configure_optimizers(self):
            return make_optimizer(self)

    return Module()


def accuracy(model):
    x, labels = batch(10**6, size=1000)
    return float((model(x).argmax(1) == labels).float().mean())


def trainer(pl, *callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(accelerator="cpu", callbacks=list(callbacks), **quiet, **options)


def language_loss(model, step):
    tokens = torch.randint(50, (4, 8), generator=torch.Generator().manual_seed(step))
    return model(tokens, labels=tokens).loss


def gpt2():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=50, n_positions=8, n_embd=16, n_layer=1, n_head=2)
    return transformers.GPT2LMHeadModel(config)


def mixtral():
    """A model, and its experts' weights, which are stored as (experts, outputs, inputs)."""
    transformers = pytest.importorskip("transformers")
    config = transformers.MixtralConfig(
        vocab_size=50,
        hidden_size=16,
        intermediate_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        num_key_value_heads=2,
        num_local_experts=4,
    )
    model = transformers.MixtralForCausalLM(config)
    experts = {name: p for name, p in model.named_parameters() if p.ndim == 3}
    if not experts:
        pytest.skip("this transformers keeps each expert in layers of its own")
    return model, experts


class Operations(TorchDispatchMode):
    """Records the name of each dispatched operation, and those that return float64."""

    def __init__(self):
        super().__init__()
        self.names, self.float64 = [], set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten":
            self.names.append(func.name().removeprefix("aten::"))
            if any(getattr(t, "dtype", None) == torch.float64 for t in tree_leaves(result)):
                self.float64.add(self.names[-1])
        return result


def lacking_on_mps(**target):
    """What a whole run uses that MPS lacks, going by torch's own table of kernels."""
    yaml, torchgen = pytest.importorskip("yaml"), pytest.importorskip("torchgen")
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    table = {entry["func"].partition("(")[0]: entry for entry in entries}

    def has_kernel(name):
        entry = table.get(name, {})
        backends = " ".join(table.get(entry.get("structured_delegate"), entry).get("dispatch", ""))
        return not backends or "MPS" in backends or "Composite" in backends

    model = mlp()
    loss_at(model, 0).backward()
    with Operations() as seen:
        opt = L0Optimizer(adam(model), total_steps=10, **target)
        for _ in range(10):
            opt.step()
    missing = [name for name in set(seen.names) if not has_kernel(name)]
    return sorted(missing) + [f"float64 in {name}" for name in sorted(seen.float64)]


def operations_per_tensor_and_step(model, **target):
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    inner = torch.optim.SGD(model.parameters(), 1e-3, foreach=True)
    opt = L0Optimizer(inner, model=model, total_steps=10_000, **target)
    opt.step()
    with Operations() as seen:
        for _ in range(32):
            opt.step()
    opt.hold_support()
    return len(seen.names) / 32 / len(list(model.parameters()))


def on_two_ranks(scenario):
    """Run a function of this file in two processes, on gloo over loopback."""
    if not dist.is_available():
        pytest.skip("no torch.distributed")
    context = multiprocessing.get_context("forkserver")  # So that torch is imported only once.
    context.set_forkserver_preload(["torch_l0pen", "torch._dynamo", "torch.distributed.fsdp"])
    jobs = [{"JOB": (scenario.__name__, rank)} for rank in (0, 1)]
    ranks = [context.Process(target=runpy.run_path, args=(__file__, job, "rank")) for job in jobs]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(90)
        process.kill()
    if any(process.exitcode != 0 for process in ranks):
        logs = [log.read_text() for log in sorted(Path().glob("rank*.log"))]
        pytest.fail("\n".join(logs) or "a rank hung or crashed", pytrace=False)


def as_rank(scenario, rank):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    store, patience = Path("store").resolve().as_uri(), datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    try:
        globals()[scenario]()
        dist.barrier()
    except Exception:
        Path(f"rank{rank}.log").write_text(traceback.format_exc())
        raise
    dist.destroy_process_group()


def mesh():
    return torch.distributed.device_mesh.init_device_mesh("cpu", (2,))


def whole(tensor):
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


# Which weights are designated


def test_frozen_weights_stay_as_they_are():
    """A user freezes a layer and passes model=: it stays untouched, and the rest reach 90%."""
    model = mlp()
    before = model[0].requires_grad_(False).weight.clone()
    train(model, L0Optimizer(adam(model), model=model, sparsity=0.9, total_steps=30), 30)
    assert torch.equal(model[0].weight, before), f"{zero_share(model[0].weight):.0%} were zeroed"
    assert zero_share(model[2].weight, model[4].weight) == pytest.approx(0.9)


def test_a_parametrized_layer_is_not_skipped_in_silence():
    """A user has weight_norm on a layer and passes model=: it gets sparse."""
    model = mlp()
    nn.utils.parametrizations.weight_norm(model[0])
    train(model, L0Optimizer(adam(model), model=model, sparsity=0.9, total_steps=30), 30)
    assert zero_share(model[0].weight) > 0.5


def test_a_lazy_layer_is_not_skipped_in_silence():
    """A user wraps the optimizer before a LazyLinear has run: it gets sparse, or they are told."""
    model = mlp()
    model[0] = nn.LazyLinear(40)
    with unless_told("lazy|uninitiali"):
        train(model, L0Optimizer(adam(model), model=model, sparsity=0.9, total_steps=30), 30)
        assert sparsity_report(model).nonzeros == KEPT


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_weight_norm_survives_an_empty_row():
    """A user prunes layers under the older weight_norm to 95%: no NaN."""
    model = mlp()
    for layer in model[::2]:
        nn.utils.weight_norm(layer)
    train(model, L0Optimizer(adam(model), model=model, sparsity=0.95, total_steps=60), 60)
    assert loss_at(model, 0).isfinite()


def test_expert_weights_are_not_skipped_in_silence():
    """A user passes a Mixtral as model=: its 3-D expert weights get sparse."""
    model, experts = mixtral()
    opt = L0Optimizer(adam(model), model=model, sparsity=0.9, total_steps=10)
    train(model, opt, 10, loss=language_loss)
    assert zero_share(*experts.values()) > 0.5


def test_two_of_four_runs_along_the_inputs_of_gpt2():
    """A user asks for 2:4 on GPT-2, stored as (inputs, outputs): it runs along the inputs."""
    model = gpt2()
    opt = L0Optimizer(adam(model), model=model, nm=(2, 4), total_steps=10)
    train(model, opt, 10, loss=language_loss)
    layers = [m for m in model.modules() if type(m).__name__ == "Conv1D"]
    assert [keeps_two_of_four(layer.weight, inputs=0) for layer in layers] == [True] * 4


# Holding a support


def test_hold_takes_the_zeros_of_weights_loaded_before_the_first_step():
    """A user builds hold=True and then loads sparse weights: the zeros stay."""
    saved, model = pruned(mlp(seed=1)).state_dict(), mlp()
    opt = L0Optimizer(adam(model), hold=True)
    model.load_state_dict(saved)
    train(model, opt, 5)
    assert sparsity_report(model).nonzeros == KEPT


def test_hold_lets_a_zero_initialised_adapter_learn():
    """A user adds LoRA to a sparse model, with hold=True: B leaves zero."""
    peft = pytest.importorskip("peft")
    model = peft.get_peft_model(pruned(mlp()), peft.LoraConfig(r=4, target_modules=["0", "2"]))
    train(model, L0Optimizer(adam(model), model=model, hold=True), 5)
    assert [n for n, p in model.named_parameters() if "lora_B" in n and not p.any()] == []


# The model that the user is left with


def test_lightning_weight_averaging_ends_sparse():
    """A user adds Lightning's EMA callback: the final model has 90% zeros, as the log says."""
    pl = pytest.importorskip("lightning.pytorch")
    from torch_l0pen.lightning import L0Callback

    net, ema = mlp(), pl.callbacks.EMAWeightAveraging(decay=0.9)
    run = trainer(pl, L0Callback(sparsity=0.9), ema, max_epochs=4)
    run.fit(lightning_module(pl, net), range(10))
    assert run.callback_metrics["l0_sparsity"] == pytest.approx(0.9)
    assert sparsity_report(net).nonzeros == KEPT


# Without L0TrainerCallback.
def test_load_best_model_at_end_gives_a_sparse_model():
    """A user sets load_best_model_at_end and the model overfits: it is sparse, or they are told."""
    transformers = pytest.importorskip("transformers")
    pytest.importorskip("accelerate")
    model = gpt2()
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(50, (16, 8))]

    def run():
        arguments = transformers.TrainingArguments(
            "run",
            max_steps=40,
            eval_strategy="steps",
            eval_steps=10,
            save_steps=10,
            load_best_model_at_end=True,
            report_to=[],
            use_cpu=True,
            disable_tqdm=True,
        )
        opt = L0Optimizer(adam(model), model=model, sparsity=0.75, total_steps=40)
        transformers.Trainer(
            model, arguments, train_dataset=rows[:8], eval_dataset=rows[8:], optimizers=(opt, None)
        ).train()

    with unless_told("best|loaded"):
        run()
        assert zero_share(*select_parameters(model).values()) == 0.75


def test_apply_support_sees_through_fabric():
    """A user keeps an average beside a model set up by Fabric: apply_support makes it sparse."""
    fabric = pytest.importorskip("lightning.fabric").Fabric(accelerator="cpu", devices=1)
    model = mlp()
    average = torch.optim.swa_utils.AveragedModel(model)
    model, opt = fabric.setup(model, L0Optimizer(adam(model), sparsity=0.9, total_steps=10))
    train(model, opt, 10)
    apply_support(model, average)
    assert sparsity_report(average).nonzeros == KEPT


# Runs that end early, or whose length is unknown


def test_saving_does_not_silence_the_warning_of_an_early_end():
    """A user saves after each epoch, with total_steps too large: they hear of the missed target."""
    model = mlp()

    def run():
        opt = L0Optimizer(adam(model), sparsity=0.9, total_steps=1000)
        for epoch in range(3):
            train(model, opt, 10, start=10 * epoch)
            torch.save({"model": model.state_dict(), "optimizer": opt.state_dict()}, "last.pt")

    with unless_told("target|total_steps"):
        run()
        assert sparsity_report(model).nonzeros == KEPT


def test_early_stopping_under_the_older_import_name():
    """A user of `pytorch_lightning` stops early: last.ckpt meets the target."""
    pl = pytest.importorskip("pytorch_lightning")
    pytest.importorskip("lightning")
    from torch_l0pen.lightning import L0Callback

    stop = pl.callbacks.EarlyStopping("accuracy", mode="max", min_delta=1, patience=2)
    saver = pl.callbacks.ModelCheckpoint("run", save_last=True, save_on_train_epoch_end=False)
    run = trainer(pl, L0Callback(sparsity=0.9), stop, saver, max_epochs=20)
    run.fit(lightning_module(pl, mlp()), range(10), range(1))
    assert sparsity_report(torch.load("run/last.ckpt")["state_dict"]).nonzeros == KEPT


@pytest.mark.slow
def test_early_stopping_keeps_the_accuracy():
    """A user's EarlyStopping fires mid-run: the model is about as good as a short planned run's."""
    pl = pytest.importorskip("lightning.pytorch")
    from torch_l0pen.lightning import L0Callback

    def fit(*callbacks, **length):
        net = mlp((20, 64, 64, 4))
        run = trainer(
            pl, L0Callback(nonzeros=100), *callbacks, enable_checkpointing=False, **length
        )
        run.fit(lightning_module(pl, net), range(25), range(1))
        assert sparsity_report(net).nonzeros == 100
        return accuracy(net)

    stop = pl.callbacks.EarlyStopping("accuracy", mode="max", min_delta=0.02, patience=3)
    assert fit(stop, max_epochs=60) > fit(max_epochs=6) - 0.05


def test_a_run_limited_by_time_alone():
    """A user gives Trainer only max_time: the model ends sparse."""
    pl = pytest.importorskip("lightning.pytorch")
    from torch_l0pen.lightning import L0Callback

    net = mlp()
    run = trainer(pl, L0Callback(sparsity=0.9), max_time={"seconds": 1})
    run.fit(lightning_module(pl, net), range(10))
    assert sparsity_report(net).nonzeros == KEPT


def test_fast_dev_run_with_a_warm_up():
    """A user checks a config that has warmup=100 with fast_dev_run: its one batch runs."""
    pl = pytest.importorskip("lightning.pytorch")
    from torch_l0pen.lightning import L0Callback

    run = trainer(pl, L0Callback(sparsity=0.9, warmup=100), max_epochs=50, fast_dev_run=True)
    run.fit(lightning_module(pl, mlp()), range(10))
    assert run.global_step == 1


# Inner optimizers


def test_schedule_free_weights_are_sparse_in_eval_mode():
    """A user wraps a schedule-free AdamW and calls its eval() to save: the weights are sparse."""
    schedulefree = pytest.importorskip("schedulefree")
    model = mlp()
    inner = schedulefree.AdamWScheduleFree(model.parameters(), 0.01)
    opt = L0Optimizer(inner, sparsity=0.9, total_steps=50)
    inner.train()
    train(model, opt, 50)
    inner.eval()
    assert sparsity_report(model).nonzeros == KEPT


def test_train_and_eval_reach_the_inner_optimizer():
    """A user calls train() and eval() on the wrapper, as trainers do: the inner one switches."""
    schedulefree = pytest.importorskip("schedulefree")
    inner = schedulefree.AdamWScheduleFree(mlp().parameters(), 0.01)
    opt = L0Optimizer(inner, sparsity=0.9, total_steps=50)
    opt.train()
    assert inner.param_groups[0]["train_mode"]
    opt.eval()
    assert not inner.param_groups[0]["train_mode"]


def test_one_huge_gradient_leaves_the_weights_finite():
    """A user's run meets one gradient of 1e20, which plain Adam survives: so does the wrapper."""
    for step in (16, 17):
        model = mlp()
        opt = L0Optimizer(adam(model), sparsity=0.9, total_steps=100)
        train(model, opt, step)
        train(model, opt, 1, step, lambda m, s: loss_at(m, s) + 1e20 * m[0].weight[0, 0])
        assert all(p.isfinite().all() for p in model.parameters()), "some weights are NaN"
        train(model, opt, 99 - step, step + 1)
        assert sparsity_report(model).nonzeros == KEPT and accuracy(model) > 0.8


def test_rho_spares_rows_that_no_batch_has_reached_yet():
    """A user trains an embedding with Adam and rho=: five steps in, unseen rows are still there."""
    table, seen = nn.Embedding(20, 8), torch.arange(10)
    goal = table.weight.detach()[seen] * 1.2
    opt = L0Optimizer(adam(table), rho=1e-4, total_steps=1000)
    train(table, opt, 5, loss=lambda m, _: (m(seen) - goal).square().mean())
    assert zero_share(table.weight[10:]) <= zero_share(table.weight[:10]) + 0.05


def test_rho_keeps_its_meaning_under_radam():
    """A user minimises ½‖w − a‖² + 0.5‖w‖₀ with RAdam: as with Adam, entries above 1 stay."""
    a = torch.linspace(0.05, 2, 40)[None]
    w = nn.Parameter(1.2 * a)
    opt = L0Optimizer(torch.optim.RAdam([w], 0.05), rho=0.5, total_steps=300)
    train(w, opt, 300, loss=lambda w, _: (w - a).square().sum() / 2)
    assert a[w == 0].max() < 1.25 and a[w != 0].min() > 0.75


# Reports and files


def quantised(model):
    if torch.backends.quantized.supported_engines == ["none"]:
        pytest.skip("no quantised kernels")
    return pytest.importorskip("torch.ao.quantization").quantize_dynamic(model, {nn.Linear})


def test_the_report_of_a_quantised_model():
    """A user quantises a 90% sparse model: the report says 90%."""
    model = quantised(pruned(mlp()))
    assert sparsity_report(model).sparsity == pytest.approx(0.9, abs=0.01)


def test_saving_a_quantised_model():
    """A user saves a quantised sparse model: it loads back, or the error names quantisation."""
    pytest.importorskip("safetensors")
    model, fresh = quantised(pruned(mlp())), quantised(mlp(seed=1))
    with unless_told("quanti[sz]"):
        save_sparse(model.state_dict(), "model.safetensors")
        fresh.load_state_dict(load_sparse("model.safetensors"))
        assert torch.equal(fresh(batch(0)[0]), model(batch(0)[0]))


def test_a_saved_model_keeps_its_modules_versions():
    """A user saves MNASNet, which reads the state dict's `_metadata` on loading: it loads back."""
    pytest.importorskip("safetensors")
    make = pytest.importorskip("torchvision.models").mnasnet0_5
    model, fresh = make(num_classes=4), make(num_classes=4)
    save_sparse(model.state_dict(), "model.safetensors")
    fresh.load_state_dict(load_sparse("model.safetensors"))
    torch.testing.assert_close(fresh.state_dict(), model.state_dict(), rtol=0, atol=0)


# Accelerators, judged by what a step dispatches on the CPU


def test_a_run_uses_only_what_mps_has():
    """A user trains on an Apple GPU: the run needs no float64, and no kernel that MPS lacks."""
    assert lacking_on_mps(sparsity=0.9) == []


def test_under_flops_only_the_step_that_fixes_the_support_reads_back():
    model = mlp()
    inner = torch.optim.SGD(model.parameters(), 0.01)
    opt = L0Optimizer(inner, model=model, example=batch(0)[0], flops=0.5, total_steps=20)
    for step in range(20):
        was_fixed = opt.finalized
        with Operations() as seen:
            train(model, opt, 1, step)
        reads = seen.float64 or {"_local_scalar_dense", "nonzero", "take"} & set(seen.names)
        assert not reads or opt.finalized != was_fixed


def test_a_step_on_rows_dispatches_few_operations():
    """A user prunes neurons on a GPU: a step averages at most 10 operations a parameter tensor."""
    model = mlp(range(32, 84, 4))
    assert operations_per_tensor_and_step(model, sparsity=0.5, structure="rows") <= 10


# Two processes


def rows_under_fsdp2():
    from torch.distributed.fsdp import fully_shard

    def kept_rows(sharded):
        model = mlp()
        with torch.no_grad():  # The weak rows all lie in the second shard.
            model[0].weight[20:] *= 0.1
            model[0].bias[20:] *= 0.1
        if sharded:
            fully_shard(model, mesh=mesh())
        inner = torch.optim.SGD(model.parameters(), 0.05)
        target = {"sparsity": 0.5, "structure": "rows", "total_steps": 30}
        train(model, L0Optimizer(inner, [model[0].weight], model=model, **target), 30)
        return whole(model[0].weight).any(1)

    different = int((kept_rows(False) != kept_rows(True)).sum())
    assert different <= 2, f"{different} of 40 rows differ from those of a single process"


@pytest.mark.slow
def test_fsdp2_keeps_the_rows_that_one_process_keeps():
    """A user shards a model and prunes rows, on the same batches: the same rows stay."""
    on_two_ranks(rows_under_fsdp2)


def partial_gradients():
    from torch.distributed.tensor import Shard, distribute_module, distribute_tensor

    ranks = mesh()

    def loss(model, step):  # Split activations make a replicated weight's gradient Partial.
        x = distribute_tensor(batch(step)[0], ranks, [Shard(0)])
        return (model(x) - x[:, :4]).square().mean()

    model = distribute_module(mlp(), ranks)
    inner = torch.optim.SGD(model.parameters(), 0.1)
    train(model, L0Optimizer(inner, sparsity=0.9, total_steps=30), 30, loss=loss)
    zeros = [None, None]
    dist.all_gather_object(zeros, model[0].weight.to_local() == 0)
    different = int((zeros[0] != zeros[1]).sum())
    assert not different, f"the replicas of one weight differ in {different} zeros"


def test_replicas_agree_when_gradients_are_partial():
    """A user's replicated DTensor weights get Partial gradients: all ranks keep the same ones."""
    on_two_ranks(partial_gradients)


def sharded_adam(model):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    return ZeroRedundancyOptimizer(model.parameters(), torch.optim.Adam, lr=0.01)


def rho_under_zero_redundancy():
    def kept(make):
        model = mlp()
        train(model, L0Optimizer(make(model), rho=1e-3, total_steps=60), 60)
        return sparsity_report(model).nonzeros

    plain = kept(adam)
    with unless_told("ZeroRedundancy"):
        sharded = kept(sharded_adam)
        assert abs(sharded - plain) <= 0.2 * plain, f"{sharded} nonzeros, and {plain} with Adam"


def test_rho_keeps_its_meaning_under_zero_redundancy():
    """A user shards Adam with ZeroRedundancyOptimizer: rho= keeps as many, or they are told."""
    on_two_ranks(rho_under_zero_redundancy)


def saving_under_zero_redundancy():
    model = mlp()
    opt = L0Optimizer(sharded_adam(model), sparsity=0.9, total_steps=10)
    train(model, opt, 10)
    opt.consolidate_state_dict()
    if dist.get_rank() == 0:
        state = opt.state_dict()["state"][0]
        ours = [value for key, value in state.items() if key.startswith("l0_")]
        assert "exp_avg" in state and (40, 20) in [getattr(v, "shape", None) for v in ours]


def test_saving_under_zero_redundancy():
    """A user wraps ZeroRedundancyOptimizer, then consolidates and saves: the state is whole."""
    on_two_ranks(saving_under_zero_redundancy)


if __name__ == "rank":
    as_rank(*globals()["JOB"])
