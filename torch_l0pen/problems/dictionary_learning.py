"""Section 7.5: dictionary learning, for a batch of problems at once."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm, soft_threshold
from torch_l0pen.solver.inputs import Array, as_dense, check_squares, result_dtype
from torch_l0pen.solver.outer import Settings, exact_penalty, final_y, objective
from torch_l0pen.solver.precision import check_dtype, least_divisor, sum_error
from torch_l0pen.solver.result import DictionaryResult
from torch_l0pen.utils.checks import check_count, check_positive


@torch.no_grad()
def dictionary(
    Z: Array,
    atoms: int = 10,
    rho: float = 0.1,
    *,
    seed: int = 0,
    init: Array | None = None,
    codes: Array | None = None,
    dtype: torch.dtype = torch.float64,
    **options: Any,
) -> DictionaryResult:
    """Dictionary learning: minimise ½‖Z − DC‖² + ρ‖C‖₀ over codes C and atoms D of length ≤ 1.

    Args:
        Z: (..., n, m): m signals of length n. Leading dimensions are separate problems.
        atoms: the number l of atoms.
        rho: the price of a nonzero code.
        seed: for the random part of the first dictionary, which is drawn from the signals.
        init: a first dictionary to use instead, (n, l) or (..., n, l).
        codes: the first codes, (..., l, m). By default each signal starts with its nearest atom. An
            atom of `init` whose length is not 1 gives that length to its codes, so the method
            starts from the same product DC.
        dtype: the dtype of all arithmetic on Z's device, torch.float64 or torch.float32.
        **options: the fields of `torch_l0pen.solver.Settings`. `polish` recodes each signal and
            reseeds unused atoms.

    Returns:
        A `DictionaryResult`, whose `dictionary` is D, (..., n, l), and whose `x` is C, (..., l, m).

    Raises:
        ValueError: if an array is empty, not finite or of the wrong shape, or a number is out of
            range.
    """
    check_count(atoms=atoms)
    signals = _signals(Z, dtype)
    start = _first_atoms(signals, atoms, seed) if init is None else _atoms(init, signals)
    if start.shape[-2] != atoms:
        raise ValueError(f"init has {start.shape[-2]} atoms, but atoms is {atoms}")
    if codes is None:
        D = _unit(start)
        C = _nearest_codes(signals, D)
    else:
        D, C = _with_unit_atoms(start, _codes(codes, signals, atoms))
    return _solve(signals, D, C, rho, Settings(**options), result_dtype(Z, dtype), learn=True)


@torch.no_grad()
def sparse_codes(
    Z: Array, atoms: Array, rho: float = 0.1, *, dtype: torch.dtype = torch.float64, **options: Any
) -> DictionaryResult:
    """Sparse coding: minimise ½‖Z − DC‖² + ρ‖C‖₀ over the codes C, for a given dictionary D.

    Args:
        Z: (..., n, m): m signals of length n. Each is coded by itself.
        atoms: the dictionary D, (n, l) or (..., n, l).
        rho: the price of a nonzero code.
        dtype: the dtype of all arithmetic on Z's device, torch.float64 or torch.float32.
        **options: the fields of `torch_l0pen.solver.Settings`.

    Returns:
        A `DictionaryResult`, whose `x` is C, (..., l, m).

    Raises:
        ValueError: if an array is empty, not finite or of the wrong shape, or a number is out of
            range.
    """
    signals = _signals(Z, dtype)
    settings, D = Settings(**options), _atoms(atoms, signals)
    C = _nearest_codes(signals, D)
    return _solve(signals, D, C, rho, settings, result_dtype(Z, dtype), learn=False)


@torch.no_grad()
def first_factors(
    Z: Array, atoms: int, seed: int = 0, *, dtype: torch.dtype = torch.float64
) -> tuple[Tensor, Tensor]:
    """The greedy start of `dictionary`: D of shape (..., n, l), and C of shape (..., l, m).

    Passed as `init` and `codes`, they give the result of this seed and `dtype`. Like a result,
    they are rounded to float32 if Z is float32.
    """
    check_count(atoms=atoms)
    signals = _signals(Z, dtype)
    D = _unit(_first_atoms(signals, atoms, seed))
    C = _nearest_codes(signals, D)
    returned = result_dtype(Z, dtype)
    return _batched(D, signals).mT.to(returned), _batched(C, signals).to(returned)


def _signals(Z: Array, dtype: torch.dtype) -> Tensor:
    check_dtype(dtype)
    signals = as_dense(Z, "Z", dtype=dtype)
    check_squares(signals, "Z")
    if signals.ndim < 2:
        raise ValueError(f"Z must have shape (..., n, m), got {tuple(signals.shape)}")
    return signals


def _atoms(D: Array, signals: Tensor) -> Tensor:
    """The caller's dictionary, checked, with an atom in each row, for each problem of the batch."""
    D = as_dense(D, "the dictionary", device=signals.device, dtype=signals.dtype)
    check_squares(D, "the dictionary")
    if D.shape[:-1] not in (signals.shape[:-1], signals.shape[-2:-1]):
        raise ValueError(
            f"a dictionary of shape {tuple(D.shape)} does not fit Z of {tuple(signals.shape)}"
        )
    return (
        D.expand(*signals.shape[:-1], -1)
        .reshape(-1, *D.shape[-2:])
        .mT.clone(memory_format=torch.contiguous_format)
    )


def _codes(C: Array, signals: Tensor, atoms: int) -> Tensor:
    """The caller's codes, checked, for each problem of the batch."""
    C = as_dense(C, "codes", device=signals.device, dtype=signals.dtype)
    shape = (*signals.shape[:-2], atoms, signals.shape[-1])
    if C.shape != shape:
        raise ValueError(f"codes must have shape {shape}, got {tuple(C.shape)}")
    return _flat(C).contiguous()


def _flat(matrices: Tensor) -> Tensor:
    """The matrices with exactly one batch dimension."""
    return matrices.reshape(-1, *matrices.shape[-2:])


def _batched(matrices: Tensor, signals: Tensor) -> Tensor:
    """The matrices with the batch dimensions of the signals."""
    return matrices.reshape(*signals.shape[:-2], *matrices.shape[1:])


def _with_unit_atoms(D: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
    """Factors with the same product whose atoms have length 1.

    An atom whose length is already 1 up to rounding stays exactly as it is.
    """
    lengths = D.norm(dim=-1, keepdim=True)
    is_unit = lengths.isclose(torch.ones_like(lengths))
    return D.where(is_unit, _unit(D)), C.where(is_unit, C * lengths)


def _nearest_codes(signals: Tensor, D: Tensor) -> Tensor:
    """The codes that give each signal the one atom that explains the most of it."""
    Z = _flat(signals)
    codes = D @ Z / D.square().sum(2, keepdim=True).clamp(min=least_divisor(D.dtype))
    nearest = (_unit(D) @ Z).abs().argmax(1, keepdim=True)
    return torch.zeros_like(codes).scatter_(1, nearest, codes.gather(1, nearest))


def _first_atoms(signals: Tensor, count: int, seed: int) -> Tensor:
    """Pick, one at a time, the signal that explains the most when each gets a single atom."""
    Z, generator = _flat(signals), torch.Generator().manual_seed(seed)
    order = torch.randperm(Z.shape[2], generator=generator, device="cpu")
    sample = Z[..., order[: max(256, 2 * count)]]
    options = _unit(sample.mT)
    explained = (options @ sample).square()
    best, chosen = torch.zeros_like(explained[:, :1]), []
    for _ in range(count):
        pick = explained.maximum(best).sum(2, keepdim=True).argmax(1, keepdim=True)
        chosen.append(options.take_along_dim(pick, 1))
        best = best.maximum(explained.take_along_dim(pick, 1))
    noise = torch.randn(count, Z.shape[1], generator=generator, dtype=Z.dtype, device="cpu")
    return torch.cat(chosen, 1) + 1e-6 * noise.to(Z.device)


def _unit(rows: Tensor) -> Tensor:
    return rows / rows.norm(dim=-1, keepdim=True).clamp(min=least_divisor(rows.dtype))


def _solve(
    signals: Tensor,
    D: Tensor,
    C: Tensor,
    rho: float,
    settings: Settings,
    dtype: torch.dtype,
    learn: bool,
) -> DictionaryResult:
    check_positive(rho=rho)
    problem = _Factors(_flat(signals), D, C, rho, learn, settings.max_inner or 1000)
    outcome = exact_penalty(problem, rho, settings)
    unpolished = objective(problem, rho)
    if settings.polish:
        problem.polish(settings.tolerance or problem.tight)
    y = final_y(problem.magnitudes(), rho, settings, outcome, moved=settings.polish)
    return DictionaryResult(
        **vars(outcome),
        x=_batched(problem.C, signals).to(dtype),
        y=_batched(y, signals).to(dtype),
        dictionary=_batched(problem.D, signals).mT.to(dtype),
        objective=objective(problem, rho),
        objectives=problem.costs().sum(-1).reshape(signals.shape[:-2]).to(dtype),
        nonzeros=int(problem.C.count_nonzero()),
        unpolished_objective=unpolished,
        stationarity=problem.stationarity(),
    )


class _Factors:
    """A `Subproblem`, solved by block coordinate descent over the whole batch.

    Z is (batch, n, m), C is (batch, l, m) and D, as in the paper, is (batch, l, n).
    """

    beta = 1.3
    loose = 1e-2
    #: Sweeps per subproblem, and the share of its last move that each sweep repeats.
    sweeps = 15
    inertia = 0.45

    def __init__(
        self, Z: Tensor, D: Tensor, C: Tensor, rho: float, learn: bool, iterations: int
    ) -> None:
        self.Z, self.D, self.C = Z, D, C
        self.rho, self.learn, self.iterations = rho, learn, iterations
        self.tight = 1e-3 if learn else 1e-10

    def first_knee(self) -> float:
        return 10 * math.sqrt(2 * self.rho)

    def magnitudes(self) -> Tensor:
        return self.C.abs()

    def residual(self) -> Tensor:
        return torch.baddbmm(self.Z, self.D.mT, self.C, alpha=-1)

    def loss(self) -> Tensor:
        return self.residual().square().sum() / 2

    def costs(self) -> Tensor:
        """The objective of each signal."""
        return self.residual().square().sum(1) / 2 + self.rho * (self.C != 0).sum(1).to(self.C)

    def stationarity(self) -> float:
        residual = self.residual()
        worst = ((self.D @ residual) * (self.C != 0)).abs().max()
        if self.learn:
            moved = self.D + self.C @ residual.mT
            moved /= moved.norm(dim=2, keepdim=True).clamp(min=1)
            worst = worst.maximum((moved - self.D).abs().max())
        return float(worst)

    def solve(self, term: PenaltyTerm | None, tolerance: float) -> bool:
        """Sweep over the codes and atoms, and return whether the tolerance was reached.

        Without a term, the support is held.
        """
        last_one = tolerance < self.loose
        tolerance = max(tolerance, sum_error(self.C.dtype))
        older = self.C, self.D
        for sweep in range(self.iterations if last_one else min(self.sweeps, self.iterations)):
            before, atoms = self.C, self.D
            force = _held(before) if term is None else term.force(before.abs())
            inertia = 0.0 if term is None or last_one else self.inertia
            self.C = before.lerp(older[0], -inertia)
            if self.learn:
                self.D = _unit(atoms.lerp(older[1], -inertia))
            older = before, atoms
            self._update_codes(force)
            if self.learn:
                self._update_atoms(revive=sweep % 2 == 0)
            asking = last_one and (sweep % 8 == 7 or sweep + 1 == self.iterations)
            if asking and (self.C - before).abs().max() <= tolerance * before.abs().max():
                return True
        return False

    def _update_codes(self, force: Tensor) -> None:
        gram = self.D @ self.D.mT
        lengths = _squared_lengths(gram)
        gram, target, force = gram / lengths, self.D @ self.Z / lengths, force / lengths
        gram.diagonal(dim1=1, dim2=2).zero_()
        for row, coupling, aim, h in zip(
            *(_rows(t) for t in (self.C, gram, target, force)), strict=True
        ):
            row.copy_(soft_threshold(torch.baddbmm(aim, coupling, self.C, alpha=-1), h))

    def _update_atoms(self, *, revive: bool) -> None:
        gram, target = self.C @ self.C.mT, self.C @ self.Z.mT
        gram.diagonal(dim1=1, dim2=2).zero_()
        # An idle atom turns to the signal that is fitted worst, so that it can come back.
        idle = ~self.C.any(2, keepdim=True)
        target += idle * (1e-9 * math.sqrt(self.rho) * self.D)
        if revive:
            residual = self.residual()
            order = residual.square().sum(1).argsort(1, descending=True)
            rank = (idle[..., 0].cumsum(1) - 1).clamp(0, order.shape[1] - 1)
            worst = residual.mT.take_along_dim(order.gather(1, rank)[..., None], dim=1)
            target += idle * worst
        for row, coupling, aim in zip(*(_rows(t) for t in (self.D, gram, target)), strict=True):
            row.copy_(_unit(torch.baddbmm(aim, coupling, self.D, alpha=-1)))

    def polish(self, tolerance: float) -> None:
        """Recode greedily where that is cheaper, then refit; keep each problem's best."""
        best = self.costs().sum(1), self.C.clone(), self.D.clone()
        for _ in range(2 if self.learn else 1):
            self._recode()
            self.solve(None, self.loose)
            value = self.costs().sum(1)
            better = (value < best[0])[:, None, None]
            best = (
                value.minimum(best[0]),
                self.C.where(better, best[1]),
                self.D.where(better, best[2]),
            )
        _, self.C, self.D = best
        self.solve(None, tolerance)

    def _recode(self) -> None:
        """Matching pursuit with refits. A signal takes any code on the way that costs less."""
        gram, correlation = self.D @ self.D.mT, self.D @ self.Z
        costs, kept = self.costs(), self.C
        lengths = _squared_lengths(gram)
        self.C = torch.zeros_like(kept)
        for _ in range(min(int((kept != 0).sum(1).max()) + 1, kept.shape[1]) + 1):
            trial = self.costs()
            kept, costs = self.C.where((trial < costs)[:, None], kept), trial.minimum(costs)
            slope = (correlation - gram @ self.C) * (self.C == 0)
            choice = (slope.square() / lengths).argmax(1, keepdim=True)
            self.C.scatter_add_(1, choice, (slope / lengths).gather(1, choice))
            for _ in range(2):
                self._update_codes(_held(self.C))
        self.C = kept


def _squared_lengths(gram: Tensor) -> Tensor:
    """The atoms' squared lengths, as a column that can be divided by."""
    return gram.diagonal(dim1=1, dim2=2).clamp(min=least_divisor(gram.dtype))[..., None]


def _held(codes: Tensor) -> Tensor:
    """A force that keeps the zeros at zero, and leaves the rest alone."""
    return torch.zeros_like(codes).masked_fill_(codes == 0, math.inf)


def _rows(matrices: Tensor) -> tuple[Tensor, ...]:
    return matrices.split(1, dim=1)
