"""What all commands share. A command is a dataclass: its fields are its flags and config keys."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, MISSING, asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
import yaml
from tqdm import tqdm

from torch_l0pen.recipes import cli
from torch_l0pen.recipes.course import save_courses
from torch_l0pen.recipes.data.tables import Dialect
from torch_l0pen.recipes.data.text import note, printable
from torch_l0pen.recipes.output import Output, seen_from
from torch_l0pen.recipes.paper.published import PUBLISHED, beside
from torch_l0pen.solver import Iteration
from torch_l0pen.utils.checks import check_count, check_fraction, check_positive
from torch_l0pen.utils.text import first_line, table

Metrics = dict[str, Any]
DType = Literal["float64", "float32"]
#: The flags that say where a run works and what it prints. They do not change what it computes.
_OF_NO_ACCOUNT = "data", "out", "overwrite", "device", "progress", "json", "verbose", "download"


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"the device '{device}' cannot be used: {first_line(error)}") from None


@dataclass
class Command(ABC):
    """A subcommand of `l0pen`. Its docstring and those of its bases make its --help.

    Args:
        json: print one JSON object on standard output, and nothing else there.
        verbose: also print every single figure that --json has.
    """

    json: bool = False
    verbose: bool = field(default=False, kw_only=True)

    #: Fields that may be given without their flag, in this order.
    POSITIONAL: ClassVar[tuple[str, ...]] = ()
    #: Mutually exclusive fields: a flag for one of them clears the config's values for the others.
    EXCLUSIVE: ClassVar[tuple[str, ...]] = ()

    #: The names of the fields that no flag has set. `cli.build` fills this in. It is not a field.
    configured = frozenset[str]()

    @abstractmethod
    def execute(self) -> Metrics: ...

    def refuse(self, when: str, *names: str) -> None:
        """Raise a ValueError if a flag has set one of these fields, which cannot take effect.

        A value from a config only gets a note, since the config may have been written for other
        uses too. `when` ends the message, as in "without --data".
        """
        for option in (option for option in fields(self) if option.name in names):
            factory = option.default_factory
            default = option.default if factory is MISSING else factory()
            if getattr(self, option.name) == default:
                continue
            if option.name not in self.configured:
                raise ValueError(f"--{option.name.replace('_', '-')} has no effect {when}")
            note(f"the config's {option.name} has no effect {when}")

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
        device: the device, such as cpu or cuda.
        seed: the seed of everything that is random.
        progress: show a progress bar; by default if standard error is a terminal.
    """

    data: Path | None = None
    out: Path | None = None
    overwrite: bool = False
    device: str = "cpu"
    seed: int = 0
    progress: bool | None = None

    #: Where to look for public data sets without --data. `l0pen reproduce` sets it.
    library = None
    #: Whether the output is a model to be shared, and so must not mention this computer's paths.
    IS_HANDED_ON: ClassVar[bool] = False

    @abstractmethod
    def run(self, output: Output) -> Metrics:
        """Do the work, print it and draw it."""

    def conclude(self, metrics: Metrics, output: Output) -> None:
        """Save and print what all recipes of a kind have in common."""

    def execute(self) -> Metrics:
        metrics, output = self.produce()
        files = sorted(path.name for path in output.folder.iterdir() if path.name[0] != ".")
        (note if self.json else self.say)(f"Saved in {output.folder}: {', '.join(files)}")
        return metrics

    def produce(self) -> tuple[Metrics, Output]:
        """Run, and save the results."""
        check_count(0, seed=self.seed)
        self.check_device()
        torch.manual_seed(self.seed)
        output = self.claim_output()
        with output.replacing([value for value in vars(self).values() if isinstance(value, Path)]):
            metrics = self.run(output)
            self.conclude(metrics, output)
        self.save_config(output)
        stored = metrics
        if self.IS_HANDED_ON and output.folder.is_absolute() and "open" in metrics:
            near = seen_from(Path(), output.folder) or output.folder.name
            stored = metrics | {"open": metrics["open"].replace(str(output.folder), near)}
        output.json("metrics.json", stored)
        return metrics, output

    def check_device(self) -> None:
        if self.device != "auto" or type(self).device != "auto":
            check_device(self.device)

    @property
    def command(self) -> str:
        return type(self).__module__.rpartition(".")[2].replace("_", "-")

    def claim_output(self) -> Output:
        self.refuse_as_out(getattr(self, "model", None) if self.IS_HANDED_ON else None)
        return Output.claim(self.out, self.command, overwrite=self.overwrite)

    def refuse_as_out(self, model: str | None) -> None:
        are_there = model and self.out and self.out.exists() and Path(model).exists()
        if are_there and Path(str(model)).samefile(str(self.out)):
            raise ValueError(f"--out may not be {model}, which holds the source model")

    def save_config(self, output: Output) -> None:
        """Write what `--config` needs to repeat the run."""

        def stored(name: str, value: Any) -> Any:
            is_path = isinstance(value, Path) or name == "model" and Path(str(value)).exists()
            if not (self.IS_HANDED_ON and is_path):
                return str(value.resolve()) if isinstance(value, Path) else value
            near = seen_from(output.folder, Path(value))
            return cli.HERE + near if near else Path(value).resolve().name

        values = {
            name: stored(name, value)
            for name, value in asdict(self).items()
            if name not in ("out", "overwrite", "json", "verbose", "progress", "resume")
        }
        output.text("config.yaml", yaml.safe_dump(values, sort_keys=False, allow_unicode=True))

    @property
    def data_folder(self) -> Path:
        return self.data or self.library or Path(os.environ.get("L0PEN_DATA", "data"))

    def bar(self, **arguments: Any) -> tqdm:
        return tqdm(disable=None if self.progress is None else not self.progress, **arguments)

    @property
    def arithmetic(self) -> torch.dtype:
        """The dtype of the data on the device."""
        return torch.float64

    def tensor(self, array: Any) -> torch.Tensor:
        return torch.as_tensor(array, dtype=self.arithmetic, device="cpu").to(self.device)


@dataclass
class SolverRecipe(Recipe):
    """A command that runs the paper's exact penalty method, Algorithm 6.1.

    Args:
        penalty: the function p.
        alpha0: the first α; by default it follows the problem's scale.
        beta: the factor by which α grows after each subproblem. Nearer 1 is slower and chooses
            better; by default it lies between 1.1 and 1.5.
        delta: stop once xᵀy is at most this; by default 0.
        tolerance: the accuracy of the last subproblem.
        polish: finish with a local search, which the paper does not have.
        inner_tolerance: the accuracy of the subproblems before the last; by default they are solved
            loosely.
        max_inner: the most iterations to spend on one subproblem.
        download: fetch one of the paper's data sets if it is missing, into $L0PEN_CACHE if set.
        paper: the name of one of the paper's experiments, whose published figures are then printed
            beside this run's. The shipped configs set it.
    """

    penalty: Literal["quadratic", "parabola", "absolute", "huber"] = "quadratic"
    alpha0: float | None = None
    beta: float | None = None
    delta: float = 0.0
    tolerance: float | None = None
    polish: bool = True
    _: KW_ONLY
    inner_tolerance: float | None = None
    max_inner: int | None = None
    download: bool = True
    paper: str | None = None

    @cached_property
    def courses(self) -> dict[str, Sequence[Iteration]]:
        """The subproblems of each fit, by its name. `run` fills this in."""
        return {}

    def produce(self) -> tuple[Metrics, Output]:
        own = [name for name in PUBLISHED if name.startswith(f"{self.command}-")]
        if self.paper is not None and self.paper not in own:
            raise ValueError(
                f"--paper names '{self.paper}'; choose from {', '.join(own) or 'none'}"
            )
        self._departures = self._departures_from(self.paper) if self.paper else []
        return super().produce()

    def _departures_from(self, config: str) -> list[str]:
        """The flags whose values differ from those of a shipped config, and can change a figure."""
        theirs = cli.build(self.command, ["--config", config])
        names = (option.name for option in fields(self) if option.name not in _OF_NO_ACCOUNT)
        return [f"--{n.replace('_', '-')}" for n in names if getattr(self, n) != getattr(theirs, n)]

    def conclude(self, metrics: Metrics, output: Output) -> None:
        save_courses(self.courses, output)
        if self.paper:
            self.say("\nBeside what the paper reports, for its own data and settings:\n")
            self.say(table(*beside({self.paper: metrics})))
            if self._departures:
                self.say(f"\nThis run departs from those in {', '.join(self._departures)}.")

    @contextmanager
    def solver_options(self) -> Iterator[dict[str, Any]]:
        """Yield the keyword arguments for a function of `problems`, with a progress bar."""
        with self.bar(unit=" subproblems", leave=False) as bar:

            def report(iteration: Iteration) -> None:
                bar.set_postfix(alpha=iteration.alpha, objective=iteration.objective, refresh=False)
                bar.update()

            names = ("penalty", "alpha0", "beta", "delta", "tolerance", "polish", "max_inner")
            options = {name: getattr(self, name) for name in names}
            if self.inner_tolerance is not None:
                check_positive(inner_tolerance=self.inner_tolerance)
                options["tolerances"] = lambda _: self.inner_tolerance
            yield {"callback": report, **options}


@dataclass
class FileRecipe(SolverRecipe):
    """A recipe that reads the user's own file.

    Args:
        test: a second file to score on.
        split: the share of the rows to hold out and score on, instead of a second file. The saved
            model is then fitted on the other rows only.
        ignore: a column to leave out; repeat the flag for more.
        encoding: the encoding of the text, such as cp1251, if the file does not mark it.
        decimal: the decimal mark, if the table does not settle it.
        header: whether the first row names the columns, if the table does not settle it.
        sheet: the sheet of a workbook to read; by default the largest.
        missing: a word or number that marks a missing cell; repeat the flag for more. Codes such as
            -999 are then no longer guessed.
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

    #: The flags that say how a table is read.
    TABLE_FLAGS = ("decimal", "header", "sheet", "missing")

    def __post_init__(self) -> None:
        check_fraction(split=self.split)
        if self.test and self.split:
            raise ValueError("give --test or --split, not both")
        self.dialect = Dialect(self.encoding, self.decimal, self.header, self.sheet, self.missing)
