"""`l0pen dictionary`: section 7.5."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from torch_l0pen import problems, save_sparse
from torch_l0pen.recipes.base import Metrics, SolverRecipe
from torch_l0pen.recipes.data import images
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper import proximal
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
    """½‖Z − DC‖² + ρ‖C‖₀ for each image. --data takes a folder of images or a .npy file.

    Args:
        atoms: the size of the dictionary; repeat the flag to compare several.
        rho: the price of a nonzero code.
        dataset: the data to use, if not your own.
        count: use only the first so many images.
        baseline: also run the proximal gradient method.
        shared: learn one dictionary for all images instead, in minibatches.
        epochs: with --shared.
        batch_size: with --shared.
    """

    atoms: list[int] = field(default_factory=lambda: [10])
    rho: float = 0.1
    dataset: Literal["mnist", "synthetic"] | None = None
    count: int | None = None
    baseline: bool = False
    shared: bool = False
    epochs: int = 3
    batch_size: int = 500

    def run(self, output: Output) -> Metrics:
        check_count(count=self.count, epochs=self.epochs, batch_size=self.batch_size)
        check_count(atoms=min(self.atoms, default=0))
        Z, runs, fits = self._read().to(self.device), [], []
        for atoms in self.atoms:
            start = time.perf_counter()
            run, D, C = (
                self._learn_shared(Z, atoms) if self.shared else self._learn(Z.double(), atoms)
            )
            runs.append({"atoms": atoms, **run, "seconds": time.perf_counter() - start})
            fits.append((D, C))
            squares = 2 * (run["objective"] - self.rho * run["nonzeros"]) * len(Z)
            runs[-1]["explained"] = 1 - squares / (float(Z.double().square().sum()) or 1)
            if self.baseline:
                start = time.perf_counter()
                values = proximal.proximal_gradient(
                    Z.double(), *proximal.random_factors(Z.double(), atoms), self.rho
                )
                runs[-1] |= {
                    "baseline_objective": float(values.mean()),
                    "baseline_seconds": time.perf_counter() - start,
                    "baseline_objectives": values.tolist(),
                }
        middle = len(runs) // 2  # The files and figures show this one.
        D, C = fits[middle]
        save_sparse({"dictionary": D, "codes": C}, output.path("dictionary.safetensors"))
        if self.shared:
            _draw_shared(Z[:12].cpu(), D.cpu(), C.cpu(), output)
        else:
            _draw_own(Z[:6].cpu(), D[:6].cpu(), C[:6].cpu(), output)
            _draw_objectives(runs[middle], output)
        shown = _SHOWN | {name: name for name in runs[0] if self.verbose}
        columns = [n for n, value in runs[0].items() if n in shown and not isinstance(value, list)]
        self.say(
            f"Means over {len(Z)} images. The objective is ½·squared error + ρ·nonzero codes.\n"
        )
        rows = [[f"{run[name]:.4g}" for name in columns] for run in runs]
        self.say(table([shown[name] for name in columns], rows))
        return runs[middle] | {"runs": runs}

    def _learn(self, Z: Tensor, atoms: int) -> tuple[Metrics, Tensor, Tensor]:
        with self.solver_options() as options:
            result = problems.dictionary(Z, atoms, self.rho, seed=self.seed, **options)
        if not result.converged:
            note(f"not converged: {result.message}")
        metrics = {
            "objective": result.objective / len(Z),
            "unpolished_objective": result.unpolished_objective / len(Z),
            "f": (result.objective - self.rho * result.nonzeros) / len(Z),
            "nonzeros": result.nonzeros / len(Z),
            "objectives": result.objectives.tolist(),
        }
        return metrics, result.dictionary, result.x

    def _learn_shared(self, Z: Tensor, atoms: int) -> tuple[Metrics, Tensor, Tensor]:
        from torch.utils.data import DataLoader

        from torch_l0pen.problems.shared_dictionary import SharedDictionary
        from torch_l0pen.recipes.networks.trainer import make_trainer

        signals = Z.flatten(1).float()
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
        }
        return metrics, module.atoms.T, codes.T

    def _read(self) -> Tensor:
        if self.dataset == "synthetic":
            return synthetic_instances(self.count or 100)
        if self.dataset == "mnist":
            return images.mnist(self.data_folder)[0][: self.count]
        if self.data is not None:
            return images.read_images(self.data, self.count)
        note("no --data, so this uses the small digits that scikit-learn ships")
        return images.digits()[0][: self.count or (None if self.shared else 18)]


def synthetic_instances(count: int) -> Tensor:
    """Section 7.5.2: 30 signals of length 10, each made of 3 of 20 random atoms."""
    atoms = torch.nn.functional.normalize(torch.randn(count, 10, 20), dim=1)
    places = torch.rand(count, 20, 30).topk(3, dim=1).indices
    return atoms @ torch.zeros(count, 20, 30).scatter_(1, places, torch.randn(count, 3, 30))


def _draw_own(Z: Tensor, D: Tensor, C: Tensor, output: Output) -> None:
    """Figure 5b. An image's columns are sums of its own atoms, which are columns too."""
    with output.figure("reconstructions.png", 2.2 + 1.5 * len(Z), 5.6) as figure:
        axes = figure.subplots(3, len(Z), squeeze=False)
        _show(figure, axes[:2], [*Z, *(D @ C)], "pixel value")
        _show(figure, axes[2], list(D), "atom's entry", signed=True)
        for axis, name in zip(axes[:, 0], ("image", "reconstruction", "atoms"), strict=True):
            axis.set_ylabel(name)
        for column, codes in zip(axes.T, C, strict=True):
            column[1].set_xlabel(f"{int(codes.count_nonzero())} codes")
            column[2].set_xlabel("each a column")
        figure.suptitle(f"Each image, rebuilt from its own {D.shape[2]} atoms")


def _draw_shared(Z: Tensor, D: Tensor, C: Tensor, output: Output) -> None:
    """The atoms that are used most, below the first images."""
    order = C.count_nonzero(1).argsort(descending=True)[:48]
    atoms, rows = D.T[order].reshape(-1, *Z.shape[1:]), -(-len(order) // 12)
    with output.figure("reconstructions.png", 11, 2.9 + 0.85 * rows) as figure:
        top, bottom = figure.subfigures(2, height_ratios=[2.4, 0.4 + rows])
        axes = top.subplots(2, len(Z), squeeze=False)
        _show(top, axes, [*Z, *(D @ C[:, : len(Z)]).T.reshape(Z.shape)], "pixel value")
        for axis, name in zip(axes[:, 0], ("image", "rebuilt"), strict=True):
            axis.set_ylabel(name)
        _show(bottom, bottom.subplots(rows, 12), list(atoms), "entry", signed=True)
        top.suptitle("Images, and their reconstructions from the shared atoms")
        bottom.suptitle(f"{len(order)} of the {D.shape[1]} atoms, most used first")


def _show(
    figure: Any, axes: Any, pictures: list[Tensor], legend: str, signed: bool = False
) -> None:
    low, high = (float(end) for end in torch.stack(pictures).aminmax())
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    for axis, picture in zip(axes.flat, pictures, strict=False):
        shown = axis.imshow(picture, cmap="RdBu_r" if signed else "gray", vmin=low, vmax=high)
        axis.set(xticks=[], yticks=[])
    for axis in axes.flat[len(pictures) :]:
        axis.axis("off")
    figure.colorbar(shown, ax=axes, label=legend, fraction=0.03, aspect=10)


def _draw_objectives(run: Metrics, output: Output) -> None:
    """Figure 4."""
    with output.figure("objectives.png", 7, 3.6) as figure:
        axis = figure.subplots()
        axis.plot(run["objectives"], ".", label="exact penalty")
        if "baseline_objectives" in run:
            axis.plot(run["baseline_objectives"], "x", label="proximal gradient")
        axis.set(
            xlabel="image",
            ylabel="objective",
            ylim=(0, 1.1 * axis.get_ylim()[1]),
            title=f"Objectives with {run['atoms']} atoms; lower is better",
        )
        axis.locator_params("x", integer=True)
        axis.legend()
