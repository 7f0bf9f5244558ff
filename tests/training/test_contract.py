"""What torch demands of an optimizer."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn, optim
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

from helpers import assert_same, loss_at, mlp, nonzeros, snapshot, through_file, train
from torch_l0pen import L0Optimizer

DENSE = [
    name
    for name, kind in vars(optim).items()
    if isinstance(kind, type) and name not in ("Optimizer", "SparseAdam")
]
TARGETS = [{"sparsity": 0.8}, {"rho": 1e-3}, {"nm": (2, 4)}, {"sparsity": 0.3, "structure": "rows"}]
pytestmark = pytest.mark.filterwarnings("ignore:no weight is left")


def wrap(model, kind=optim.Adam, target=TARGETS[0], **options):
    return L0Optimizer(kind(model.parameters(), lr=0.01, **options), total_steps=20, **target)


@pytest.mark.parametrize("target", TARGETS[:2])
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in DENSE]
    + [(name, {way: True}) for name in ("AdamW", "SGD", "Adagrad") for way in ("fused", "foreach")]
    + [("RMSprop", {"centered": True, "momentum": 0.5})],
)
def test_every_dense_optimizer(device, name, options, target):
    model = mlp().to(device)
    weights = [p for p in model.parameters() if p.ndim == 2]
    opt = L0Optimizer(getattr(optim, name)(weights, lr=0.01, **options), total_steps=20, **target)
    train(model, opt, 20)
    assert nonzeros(model) == 70 if "sparsity" in target else 0 < nonzeros(model) < 352
    assert all(p.isfinite().all() for p in weights)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 2, 9, 17, 18, 19])
def test_resuming_in_any_phase_is_exact(device, stop, dtype, target):
    def start(seed):
        model = mlp(seed=seed).to(device, dtype)
        opt = wrap(model, target={**target, "warmup": 4})
        return model, opt, optim.lr_scheduler.CosineAnnealingLR(opt, 20)

    whole, first, second = start(0), start(0), start(1)
    train(*whole[:2], 20, scheduler=whole[2])
    train(*first[:2], stop, scheduler=first[2])
    for saved, fresh in zip(first, second, strict=True):
        fresh.load_state_dict(through_file(saved.state_dict()))
    train(*second[:2], 20 - stop, stop, second[2])
    assert_same(second[0], whole[0])
    assert second[1].inner.param_groups[0]["lr"] == whole[1].param_groups[0]["lr"]
    assert second[1].alpha == whole[1].alpha


def test_it_is_an_optimizer_with_live_state_and_hooks():
    model, calls = mlp(), []
    opt = wrap(model, optim.RMSprop, alpha=0.9)
    assert isinstance(opt, optim.Optimizer) and opt.defaults is opt.inner.defaults
    assert not opt.state and opt.state_dict()["param_groups"][0]["l0_alpha"] == opt.alpha
    for kind in ("step", "state_dict", "load_state_dict"):
        for when in ("pre", "post"):
            getattr(opt, f"register_{kind}_{when}_hook")(lambda *_, n=kind: calls.append(n))
    train(model, opt, 1)
    saved = opt.state_dict()
    opt.load_state_dict(saved)
    assert calls == ["step"] * 2 + ["state_dict"] * 2 + ["load_state_dict"] * 2
    assert opt.param_groups is opt.inner.param_groups and opt.state is opt.inner.state
    assert opt.param_groups[0]["alpha"] == 0.9
    assert not any(key.startswith("l0_") for state in opt.state.values() for key in state)
    saved["state"][0]["l0_buffer"] = saved["state"][0]["l0_buffer"].clone()
    opt.load_state_dict(saved)
    saved["state"][0]["l0_buffer"].fill_(-1)
    assert opt.state_dict()["state"][0]["l0_buffer"].min() > -1


@pytest.mark.parametrize("on_wrapper", [True, False])
def test_schedulers_work_on_either_without_a_warning(on_wrapper):
    model = mlp()
    opt = wrap(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scheduler = optim.lr_scheduler.OneCycleLR(opt if on_wrapper else opt.inner, 0.1, 21)
        train(model, opt, 20, scheduler=scheduler)
    assert opt.param_groups[0]["lr"] < 1e-5 and nonzeros(model) == 70


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_train_on_by_themselves(duplicate):
    model = mlp()
    opt = wrap(model)
    optim.lr_scheduler.StepLR(opt, 100)
    train(model, opt, 5)
    twin, twin_opt = duplicate((model, opt))
    train(model, opt, 15, 5)
    train(twin, twin_opt, 15, 5)
    assert_same(twin, model)
    assert twin_opt.steps_taken == opt.steps_taken == 20


def test_a_plain_checkpoint_starts_the_penalty_afresh():
    model = mlp()
    plain, opt = optim.Adam(model.parameters(), 0.02), wrap(model)
    train(model, opt, 18)
    train(model, plain, 3)
    opt.load_state_dict(plain.state_dict())
    assert (opt.steps_taken, opt.finalized, opt.param_groups[0]["lr"]) == (0, False, 0.02)
    assert opt.state[model[0].weight]["step"] == 3
    train(model, opt, 20)
    assert nonzeros(model) == 70


def test_wrong_checkpoints_are_refused_whole():
    model = mlp()
    opt = wrap(model)
    train(model, opt, 3)
    before, newer = through_file(opt.state_dict()), through_file(opt.state_dict())
    newer["param_groups"][0]["l0_version"] = 99
    for saved, message in [
        (wrap(mlp((12, 9, 8, 4))).state_dict(), r"another model.*\[9, 12\]"),
        (wrap(mlp((12, 4))).state_dict(), "another model"),
        (wrap(mlp(), target={"rho": 0.1}).state_dict(), "made for rho=0.1"),
        (newer, "format version 99"),
        (model.state_dict(), "not an optimizer's state dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(saved)
    assert_same(opt.state_dict()["state"], before["state"])
    assert opt.state_dict()["param_groups"] == before["param_groups"]


def test_an_overflow_under_fused_adam_changes_nothing(device):
    model = mlp().to(device)
    opt, scaler = wrap(model, fused=True), torch.amp.GradScaler(device.type)
    for step in range(21):
        opt.zero_grad()
        for part in range(2):  # Accumulation, autocast and clipping too.
            with torch.autocast(device.type, torch.bfloat16):
                loss = loss_at(model, 2 * step + part) * (torch.inf if step == 3 else 1)
            scaler.scale(loss).backward()
        scaler.unscale_(opt)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        before = snapshot(model)
        scaler.step(opt)
        scaler.update()
        if step == 3:
            assert_same(model, before)
    assert (opt.steps_taken, nonzeros(model)) == (20, 70)


def test_saving_moves_nothing_but_real_steps_at_lr_0_count():
    model = mlp()
    opt = wrap(model, optim.SGD)
    train(model, opt, 3)
    opt.zero_grad()
    before = snapshot(model)
    get_optimizer_state_dict(model, opt)
    assert_same(model, before)
    opt.param_groups[0]["lr"] = 0.0
    for step in range(17):
        loss_at(model, step).backward()
        opt.step()
    assert (opt.steps_taken, nonzeros(model)) == (20, 70)


@pytest.mark.parametrize("when", [5, 18])
def test_groups_added_later_join_the_budget(when):
    model = mlp()
    opt = wrap(model[2:])
    train(model, opt, when)
    with pytest.raises(ValueError, match="l0_sparsity"):
        opt.add_param_group({"params": model[0].parameters(), "l0_sparsity": 2})
    opt.add_param_group({"params": model[0].parameters()})
    train(model, opt, 20 - when)
    assert nonzeros(model) == 70


def test_y_follows_its_parameter():
    model = mlp()
    opt = wrap(model, optim.SGD)
    train(model, opt, 5)
    y = opt.auxiliary(model[0].weight)[0]
    model.double()
    torch.testing.assert_close(opt.auxiliary(model[0].weight)[0].float(), y)
    train(model, opt, 15)
    assert (
        opt.state_dict()["state"][0]["l0_buffer"].dtype == torch.float64 and nonzeros(model) == 70
    )


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build, but no GPU")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "target",
    [*TARGETS, {"nonzeros": 900, "min_per_layer": 8}, {"rho": 0.1, "structure": (4, 4)}],
)
def test_a_whole_run_needs_no_cpu_tensor_and_no_sync(target, dtype):
    """Fake tensors raise on a mix of devices, and on any attempt to read a value."""
    with FakeTensorMode():
        shapes = [(256, 128), (16, 12), (8, 16), (4, 8)]
        weights = [nn.Parameter(torch.empty(s, dtype=dtype, device="cuda")) for s in shapes]
        inner = optim.RMSprop(weights, foreach=False)
        inner.step = lambda: None
        opt = L0Optimizer(inner, total_steps=6, **target)
        for w in weights:
            w.grad, inner.state[w] = torch.ones_like(w), {"square_avg": torch.ones_like(w)}
        for _ in range(6):
            opt.step()
        assert opt.finalized and opt.penalty().is_cuda and opt.auxiliary(weights[0])[0].is_cuda


def test_a_compiled_model_trains():
    model = mlp()
    compiled = torch.compile(model, backend="aot_eager")
    train(compiled, wrap(compiled, target={"sparsity": 0.8, "model": compiled}), 20)
    assert nonzeros(model) == 70


@pytest.mark.parametrize("steps", [0, 5])
@pytest.mark.parametrize("idle", ["frozen", "unused"])
def test_a_plain_optimizer_goes_on_from_the_wrappers_state(steps, idle):
    """And the wrapper does too, with the buffers of weights that Adam has not seen."""

    def start():
        model = mlp()
        model[2].spare = nn.Parameter(torch.ones(8, 16).cumsum(1), idle == "unused")
        weights = [p for p in model.parameters() if p.ndim == 2 and p.requires_grad]
        inner = optim.Adam(model.parameters(), 0.01)
        return model, L0Optimizer(inner, weights, sparsity=0.5, total_steps=20)

    (model, opt), (twin, second), (dense, other) = start(), start(), start()
    train(model, opt, steps)
    saved = through_file(opt.state_dict())
    other.inner.load_state_dict(copy.deepcopy(saved))
    train(dense, other.inner, 1)
    assert other.state[dense[0].weight]["step"] == steps + 1
    twin.load_state_dict(model.state_dict())
    second.load_state_dict(saved)
    train(model, opt, 20 - steps, steps), train(twin, second, 20 - steps, steps)
    assert_same(twin, model)


@pytest.mark.parametrize("target", [*TARGETS, {"flops": 0.5, "example": torch.zeros(1, 12)}])
def test_nothing_that_is_done_under_inference_mode_breaks_the_run(target):
    model, twin = mlp(), mlp()
    with torch.inference_mode():
        opt = wrap(model, target=target | {"model": model})
        opt.counts(), opt.penalty(), opt.auxiliary(model[0].weight), opt.settle(), opt.readings()
        opt.load_state_dict(opt.state_dict())
    train(model, opt, 20), train(twin, wrap(twin, target=target | {"model": twin}), 20)
    assert_same(model, twin)


@pytest.mark.parametrize("target", [{"flops": 0.5}, {"sparsity": 0.5, "structure": "rows"}])
def test_a_compiled_step_finds_its_units(target):
    model = mlp()
    opt = wrap(model, optim.SGD, target=target | {"model": model})
    loss_at(model, 0).backward()
    try:
        torch.compile(opt.step, backend="eager")()
    finally:
        torch.compiler.reset()
    assert opt.steps_taken == 1 and opt.state_dict()["param_groups"][0]["l0_units"][0] == "["
    opt.release()


@pytest.mark.parametrize(
    ("target", "phases"),
    [
        ({"sparsity": 0.8, "warmup": 4}, {"warm-up": 4, "growth": 8, "at target": 6, "fixed": 3}),
        ({"rho": 1e-3}, {"growth": 18, "fixed": 3}),
        ({"hold": True}, {"awaiting weights": 1, "fixed": 20}),
    ],
)
def test_the_phases_of_a_run(target, phases):
    model = mlp()
    opt = wrap(model, target=target)
    seen = [opt.phase] + [train(model, opt, 1, step) or opt.phase for step in range(20)]
    assert seen == [phase for phase, steps in phases.items() for _ in range(steps)]


@pytest.mark.parametrize(
    ("steps", "total", "warm"), [(8, 10, 8), (12, 40, 10), (4, 12, 6)], ids=str
)
def test_another_length_never_moves_the_warm_up_past_the_present(steps, total, warm):
    model = mlp()
    opt = wrap(model, target={"rho": 1e-3, "warmup": 0.5, "final_phase": 0})
    train(model, opt, steps)
    opt.set_length(total)
    later = [(opt.phase, train(model, opt, 1))[0] for _ in range(total - steps)]
    assert later.count("warm-up") == max(0, warm - steps) and opt.finalized
