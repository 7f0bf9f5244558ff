"""What all commands share. A command is a dataclass: its fields are its flags and config keys."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
import yaml
from tqdm import tqdm

from torch_l0pen.recipes.data.tables import Dialect
from torch_l0pen.recipes.data.text import note, printable
from torch_l0pen.recipes.output import Output
from torch_l0pen.solver import Iteration
from torch_l0pen.utils.checks import check_count, check_fraction

Metrics = dict[str, Any]


@dataclass
class Command(ABC):
    """A command.

    Args:
        json: print one JSON object on standard output, and nothing else there.
        verbose: also print the solver's own figures, such as the objective.
    """

    json: bool = False
    verbose: bool = field(default=False, kw_only=True)

    #: Fields that may be given without their flag, in this order.
    POSITIONAL: ClassVar[tuple[str, ...]] = ()
    #: Fields of which a flag for one clears what the config says about the others.
    EXCLUSIVE: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def execute(self) -> Metrics: ...

    def say(self, text: object) -> None:
        if not self.json:
            print(printable(str(text)))

    def say_metrics(self, metrics: Metrics) -> None:
        """With --verbose, print the metrics that are single values."""
        if not self.verbose:
            return
        self.say("")
        for name, value in metrics.items():
            if not isinstance(value, list | dict):
                self.say(
                    f"{name:24}{value:.7g}" if isinstance(value, float) else f"{name:24}{value}"
                )


@dataclass
class Recipe(Command):
    """A command that fits something.

    Args:
        data: a data file, or a folder of data sets.
        out: the folder for the results; by default a new one under runs/.
        overwrite: allow --out to be a folder that already holds files.
        device: such as cpu or cuda.
        seed: for everything that is random.
        progress: show a progress bar; by default if standard error is a terminal.
    """

    data: Path | None = None
    out: Path | None = None
    overwrite: bool = False
    device: str = "cpu"
    seed: int = 0
    progress: bool | None = None

    @abstractmethod
    def run(self, output: Output) -> Metrics:
        """Do the work, print it and draw it."""

    def execute(self) -> Metrics:
        check_count(0, seed=self.seed)
        try:
            self.check_device()
        except (RuntimeError, AssertionError, ImportError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(f"the device '{self.device}' cannot be used: {reason}") from None
        torch.manual_seed(self.seed)
        output = self.claim_output()
        with output.replacing([value for value in vars(self).values() if isinstance(value, Path)]):
            metrics = self.run(output)
        self.save_config(output)
        output.json("metrics.json", metrics)
        files = sorted(path.name for path in output.folder.iterdir() if path.name[0] != ".")
        (note if self.json else self.say)(f"Saved in {output.folder}: {', '.join(files)}")
        return metrics

    def check_device(self) -> None:
        if self.device != "auto" or type(self).device != "auto":
            torch.zeros(1, device=self.device).cpu()

    def claim_output(self) -> Output:
        command = type(self).__module__.rpartition(".")[2].replace("_", "-")
        return Output.claim(self.out, command, overwrite=self.overwrite)

    def save_config(self, output: Output) -> None:
        """Write what `--config` needs to repeat the run."""
        values = {
            name: str(value.resolve()) if isinstance(value, Path) else value
            for name, value in asdict(self).items()
            if name not in ("out", "overwrite", "json", "verbose", "progress", "resume")
        }
        output.text("config.yaml", yaml.safe_dump(values, sort_keys=False, allow_unicode=True))

    @property
    def data_folder(self) -> Path:
        return self.data or Path(os.environ.get("L0PEN_DATA", "data"))

    def bar(self, **arguments: Any) -> tqdm:
        return tqdm(disable=None if self.progress is None else not self.progress, **arguments)

    def tensor(self, array: Any) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)


@dataclass
class SolverRecipe(Recipe):
    """A recipe that runs Algorithm 6.1.

    Args:
        penalty: the function p.
        alpha0: the first α; by default it follows the problem's scale.
        beta: the factor by which α grows.
        delta: stop once xᵀy is at most this.
        tolerance: the accuracy of the last subproblem.
        polish: finish with a local search.
    """

    penalty: Literal["quadratic", "parabola", "absolute", "huber"] = "quadratic"
    alpha0: float | None = None
    beta: float | None = None
    delta: float = 0.0
    tolerance: float | None = None
    polish: bool = True

    @contextmanager
    def solver_options(self) -> Iterator[dict[str, Any]]:
        """Keyword arguments for a function of `problems`, which then reports to a bar."""
        with self.bar(unit=" subproblems", leave=False) as bar:

            def report(iteration: Iteration) -> None:
                bar.set_postfix(alpha=iteration.alpha, objective=iteration.objective, refresh=False)
                bar.update()

            names = ("penalty", "alpha0", "beta", "delta", "tolerance", "polish")
            yield {"callback": report, **{name: getattr(self, name) for name in names}}


@dataclass
class FileRecipe(SolverRecipe):
    """A recipe that reads the user's own file.

    Args:
        test: a second file to score on.
        split: the share of the rows to hold out and score on instead.
        ignore: a column to leave out; repeat the flag for more.
        encoding: of the files, such as cp1251, where they do not mark it.
        decimal: the decimal mark, where a table leaves it open.
        header: whether the first row names the columns, where a table leaves it open.
        sheet: of a workbook; by default the largest.
        missing: a word or number that marks a missing cell; repeat the flag for more. Codes such
            as -999 are then no longer guessed.
    """

    test: Path | None = None
    split: float | None = None
    ignore: list[str] = field(default_factory=list)
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    _: KW_ONLY
    header: bool | None = None
    sheet: str | None = None
    missing: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_fraction(split=self.split)
        if self.test and self.split:
            raise ValueError("give --test or --split, not both")
        self.dialect = Dialect(self.encoding, self.decimal, self.header, self.sheet, self.missing)
