"""`l0pen dictionary`: section 7.5."""

from __future__ import annotations

import time
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import torch
from torch import Tensor

from torch_l0pen import problems, save_sparse
from torch_l0pen.problems.dictionary_learning import first_factors
from torch_l0pen.recipes.base import DType, Metrics, SolverRecipe
from torch_l0pen.recipes.data import images, public
from torch_l0pen.recipes.data.pictures import picture_files
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper import dictionary_plots as plots
from torch_l0pen.recipes.paper import precision, proximal
from torch_l0pen.solver.result import DictionaryResult, Iteration
from torch_l0pen.utils.checks import check_count
from torch_l0pen.utils.text import table

_SHOWN = {
    "atoms": "atoms",
    "nonzeros": "nonzero codes",
    "explained": "share of the squares explained",
    "objective": "objective",
    "baseline_objective": "by proximal gradient",
}


@dataclass
class Dictionary(SolverRecipe):
    """Learn a few patterns, called atoms, from which each image is rebuilt.

    For each image Z it minimises ½‖Z − DC‖² + ρ‖C‖₀. The columns of D are the atoms, and ‖C‖₀
    counts the nonzero codes, which say how much of each atom is used.

    Example:
        l0pen dictionary --data pictures --atoms 10

    Args:
        atoms: the size of the dictionary; repeat the flag to compare several.
        rho: the price of a nonzero code.
        dataset: the data to use, if not your own: mnist, or synthetic as in the paper.
        count: use only the first so many images.
        baseline: also run the proximal gradient method, from the same start and for up to
            --max-inner iterations.
        shared: learn one dictionary for all images instead, in minibatches. The flags of the
            penalty method do not apply then.
        epochs: with --shared, the passes over the images.
        batch_size: with --shared, the images in a step.
        start: greedy picks the first atoms among the signals; random is the paper's start.
        dtype: the precision of the arithmetic; by default float64, or float32 with --shared.
            Without --shared, a second fit in float64 checks the codes that float32 finds.
        data: a folder of images of one size, or a .npy file. Without it, small built-in digits are
            used.
    """

    atoms: list[int] = field(default_factory=lambda: [10])
    rho: float = 0.1
    dataset: Literal["mnist", "synthetic"] | None = None
    count: int | None = None
    baseline: bool = False
    shared: bool = False
    epochs: int = 3
    batch_size: int = 500
    _: KW_ONLY
    start: Literal["greedy", "random"] = "greedy"
    dtype: DType | None = None

    @property
    def arithmetic(self) -> torch.dtype:
        return getattr(torch, self.dtype or ("float32" if self.shared else "float64"))

    def run(self, output: Output) -> Metrics:
        check_count(count=self.count, epochs=self.epochs, batch_size=self.batch_size)
        check_count(atoms=min(self.atoms, default=0))
        if self.shared:
            solver = ("penalty", "alpha0", "beta", "delta", "tolerance", "polish")
            self.refuse("with --shared", *solver, "inner_tolerance", "max_inner")
            self.refuse("with --shared", "baseline", "start", "paper")
            self.paper = None
        else:
            self.refuse("without --shared", "epochs", "batch_size")
        Z, runs, fits = self._read(), [], []
        for atoms in self.atoms:
            run, D, C = self._learn_shared(Z, atoms) if self.shared else self._learn(Z, atoms)
            squares = 2 * (run["objective"] - self.rho * run["nonzeros"]) * len(Z)
            explained = 1 - squares / (float(Z.double().square().sum()) or 1)
            runs.append({"atoms": atoms, **run, "explained": explained})
            fits.append((D.cpu(), C.cpu()))
        middle = len(runs) // 2  # The files and figures show this one.
        D, C = fits[middle]
        save_sparse({"dictionary": D, "codes": C}, output.path("dictionary.safetensors"))
        if self.shared:
            plots.draw_shared(Z[:12].to(D), D, C, output)
        else:
            plots.draw_objectives(runs[middle], output)
        if not self.shared and self.dataset != "synthetic":
            plots.draw_own(Z.to(D), D, C, output)
        shown = _SHOWN | {name: name for name in runs[0] if self.verbose}
        columns = [n for n, v in runs[0].items() if n in shown and isinstance(v, int | float)]
        what = "instances" if self.dataset == "synthetic" else "images"
        self.say(
            f"Means over {len(Z)} {what}. The objective is ½·squared error + ρ·nonzero codes.\n"
        )
        rows = [[f"{run[name]:.4g}" for name in columns] for run in runs]
        self.say(table([shown[name] for name in columns], rows))
        return runs[middle] | {"runs": runs}

    def _learn(self, images: Tensor, atoms: int) -> tuple[Metrics, Tensor, Tensor]:
        """Learn a dictionary for each image.

        Every method and dtype starts from the same factors.
        """
        began, Z = time.perf_counter(), images.double()
        first = (
            proximal.random_factors(Z, atoms)
            if self.start == "random"
            else first_factors(Z, atoms, self.seed)
        )
        result = self._solve(*map(self.tensor, (Z, *first)))
        seconds = time.perf_counter() - began
        if not result.converged:
            note(f"not converged: {result.message}")
        self.courses[f"{atoms} atoms, summed over {len(Z)}"] = result.history
        metrics = {
            "objective": result.objective / len(Z),
            "unpolished_objective": result.unpolished_objective / len(Z),
            "f": (result.objective - self.rho * result.nonzeros) / len(Z),
            "nonzeros": result.nonzeros / len(Z),
            "objectives": result.objectives.tolist(),
            "seconds": seconds,
            "seconds_each": seconds / len(Z),
        }

        def found(fit: DictionaryResult) -> precision.Found:
            return precision.Found(fit.x != 0, fit.objective / len(Z))

        if self.dtype == "float32":
            metrics |= precision.compared(
                found(result), lambda: found(self._solve(Z, *first)), Z.numel(), "nonzero codes"
            )
        if self.baseline:
            metrics |= self._baseline(*map(self.tensor, (Z, *first)))
        return metrics, result.dictionary, result.x

    def _solve(self, Z: Tensor, D: Tensor, C: Tensor) -> DictionaryResult:
        with self.solver_options() as options:
            options |= {"init": D, "codes": C, "dtype": Z.dtype}
            return problems.dictionary(Z, D.shape[-1], self.rho, **options)

    def _baseline(self, Z: Tensor, D: Tensor, C: Tensor) -> Metrics:
        began = time.perf_counter()
        limit = {"iterations": self.max_inner} if self.max_inner else {}
        values = proximal.proximal_gradient(Z, D, C, self.rho, **limit)
        return {
            "baseline_objective": float(values.mean()),
            "baseline_seconds": time.perf_counter() - began,
            "baseline_objectives": values.tolist(),
        }

    def _learn_shared(self, Z: Tensor, atoms: int) -> tuple[Metrics, Tensor, Tensor]:
        from torch.utils.data import DataLoader

        from torch_l0pen.problems.shared_dictionary import SharedDictionary
        from torch_l0pen.recipes.networks.trainer import make_trainer

        began, signals = time.perf_counter(), self.tensor(Z.flatten(1))
        first = signals[torch.randperm(max(atoms, len(signals)))[:atoms] % len(signals)]
        module = SharedDictionary(first + 1e-3 * torch.randn_like(first), self.rho)
        loader = DataLoader(signals, self.batch_size, shuffle=True)  # type: ignore[arg-type, var-annotated]
        with make_trainer(self, [], self.epochs * len(loader)) as trainer:
            trainer.fit(module, loader)
        module.to(self.device).requires_grad_(False)
        codes = torch.cat([module.encode(part) for part in signals.split(self.batch_size)])
        metrics = {
            "objective": float(module.objective(signals, codes)),
            "nonzeros": int(codes.count_nonzero()) / len(signals),
            "seconds": time.perf_counter() - began,
        }
        steps: list[Iteration] = []
        module.encode(signals[: self.batch_size], steps.append)
        self.courses[f"{atoms} atoms, each step of coding the first batch"] = steps
        return metrics, module.atoms.T, codes.T

    def _has_own_data(self) -> bool:
        """Whether --data is a file or has pictures, and is no folder of data sets with MNIST."""
        if self.data is None or public.mnist_below(self.data):
            return False
        if self.data.is_dir():
            return bool(picture_files(self.data)[0])
        return bool(self.data.suffix) or self.data.is_file()

    def _read(self) -> Tensor:
        if self.dataset and self._has_own_data():
            self.refuse("when --data has images of its own", "dataset")
            self.dataset = None
        if self.dataset == "synthetic":
            return synthetic_instances(self.count or 100)
        if self.dataset == "mnist":
            folder = public.mnist_root(self.data_folder, download=self.download)
            return images.mnist(folder)[0][: self.count]
        if self.data is not None:
            return images.read_images(self.data, self.count)
        note("no --data, so this uses the small digits that scikit-learn ships")
        return images.digits()[0][: self.count or (None if self.shared else 18)]


def synthetic_instances(count: int) -> Tensor:
    """Section 7.5.2: 30 signals of length 10, each made of 3 of 20 random atoms."""
    atoms = torch.nn.functional.normalize(torch.randn(count, 10, 20), dim=1)
    places = torch.rand(count, 20, 30).topk(3, dim=1).indices
    return atoms @ torch.zeros(count, 20, 30).scatter_(1, places, torch.randn(count, 3, 30))
