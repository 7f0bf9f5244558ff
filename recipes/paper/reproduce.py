"""`l0pen reproduce`: all experiments of the paper's section 7, and one report."""

from __future__ import annotations

import json
import os
import platform
import shlex
import time
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from torch_l0pen import __version__
from torch_l0pen.recipes import cli
from torch_l0pen.recipes.base import Command, DType, Metrics, check_device
from torch_l0pen.recipes.data.public import MissingData
from torch_l0pen.recipes.data.text import note, noted
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper import report
from torch_l0pen.recipes.paper.published import PUBLISHED
from torch_l0pen.utils.checks import check_count, check_version
from torch_l0pen.utils.text import first_line

_RECORD, _VERSION = "reproduce.json", 1
#: What --quick changes in an experiment. None leaves it out, as too large.
_QUICK: dict[str, list[str] | None] = {
    **{name: ["--instances", "pard200_[a-e]"] for name in PUBLISHED if "portfolio" in name},
    "basis-pursuit-paper": ["--instances", "20"],
    "logistic-gisette": None,
    "svm-rcv1": None,
    "svm-kddb": None,
    "dictionary-synthetic": ["--count", "20"],
    "dictionary-mnist": ["--count", "18"],
}
_INCOMPLETE = "incomplete data"
#: The notes of a run that bear on its figures, by how they start.
_CAVEATS = ("not converged", "float32 did not", "this float32", _INCOMPLETE)


@dataclass
class Reproduce(Command):
    """Run the paper's experiments, and write report.md with each result beside the paper's.

    Run the same line again to go on with a run that was stopped.

    Example:
        l0pen reproduce --quick --out paper

    Args:
        data: a folder that has the data sets anywhere below it; by default $L0PEN_DATA, or ./data.
        out: the folder for the report; by default runs/reproduce, or runs/reproduce-quick.
        quick: run fewer instances, and none of the three largest data sets.
        only: the experiments to run: portfolio, basis-pursuit, logistic, svm, dictionary, or single
            ones such as svm-a9a or mnist.
        download: fetch the data sets that are missing into a cache, which $L0PEN_CACHE can name.
        overwrite: run again what --out already holds.
        device: the device, such as cpu or cuda. Portfolios and basis pursuit are solved on the CPU.
        dtype: the precision of the logistic, SVM and dictionary experiments.
        seed: the seed of everything that is random.
        progress: show progress bars; by default if standard error is a terminal.
    """

    data: Path | None = None
    out: Path | None = None
    quick: bool = False
    only: list[str] = field(default_factory=list)
    download: bool = True
    overwrite: bool = False
    device: str = "cpu"
    dtype: DType = "float64"
    seed: int = 0
    progress: bool | None = None

    def execute(self) -> Metrics:
        check_count(0, seed=self.seed)
        check_device(self.device)
        if self.data is not None and not self.data.is_dir():
            raise NotADirectoryError(f"--data names a folder of data sets, and {self.data} is none")
        names = self._chosen()
        output, runs = self._claim()
        runs = {name: run for name, run in runs.items() if not (self.overwrite and name in names)}
        try:
            for number, name in enumerate(names, 1):
                earlier = ", by an earlier run" if self._stands(runs.get(name, {})) else ""
                if not earlier:
                    runs[name] = {"status": "not run", "reason": "the run was stopped before it"}
                    self._save(output, runs)
                    runs[name] = self._run(name, output)
                self.say(f"{number} of {len(names)}, {name}: {report.outcome(runs[name])}{earlier}")
        finally:
            self._save(output, runs)
            report.write(output, self._settings, runs, self._folder)
        (note if self.json else self.say)(f"The report is {output.folder / 'report.md'}")
        if failed := [name for name in names if runs[name]["status"] == "failed"]:
            raise ValueError(f"{' and '.join(failed)} failed: {runs[failed[0]]['reason']}")
        return {"report": str(output.folder / "report.md"), "experiments": runs}

    def _stands(self, run: dict[str, Any]) -> bool:
        """Whether an earlier run of an experiment can be kept.

        One that had incomplete data is run again if the data folder has changed.
        """
        is_whole = not any(_INCOMPLETE in caveat for caveat in run.get("caveats", ()))
        is_same = run.get("data") == str(self._folder.resolve())
        return run.get("status") == "done" and (is_whole or is_same)

    @property
    def _folder(self) -> Path:
        return self.data or Path(os.environ.get("L0PEN_DATA", "data"))

    @property
    def _settings(self) -> dict[str, Any]:
        """The settings that change results. All runs in one folder must share them."""
        return {name: getattr(self, name) for name in ("quick", "device", "dtype", "seed")}

    def _chosen(self) -> list[str]:
        words = [word for item in self.only for word in item.split(",")]
        for word in words:
            if not any(_is_called(name, word) for name in PUBLISHED):
                raise ValueError(f"--only names '{word}'; choose from {', '.join(PUBLISHED)}")
        return [n for n in PUBLISHED if not words or any(_is_called(n, word) for word in words)]

    def _claim(self) -> tuple[Output, dict[str, Any]]:
        """The folder, and the experiments that an earlier run has recorded there."""
        folder = self.out or Path("runs", "reproduce-quick" if self.quick else "reproduce")
        if not (path := folder / _RECORD).is_file():
            return Output.claim(folder, "reproduce", overwrite=self.overwrite), {}
        try:
            record = json.loads(path.read_text("utf-8"))
            version, settings, runs = record["version"], record["settings"], record["experiments"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged; choose another --out, or delete it") from None
        check_version(path, version, _VERSION)
        changed = [name for name, value in self._settings.items() if settings.get(name) != value]
        if changed and not self.overwrite:
            raise FileExistsError(
                f"{folder} holds a run with another --{changed[0]}; choose another --out, or pass "
                "--overwrite"
            )
        if changed:
            note(f"the report will have only this run, since --{changed[0]} has changed")
            return Output(folder), {}
        for name, run in runs.items():
            if run["status"] == "done" and run.get("checksum") != _checksum(folder / name):
                runs[name] = {"status": "not run", "reason": "its folder has changed since"}
        return Output(folder), runs

    def _save(self, output: Output, runs: dict[str, Any]) -> None:
        head = {"format": "torch_l0pen.reproduce", "version": _VERSION}
        output.json(_RECORD, head | {"settings": self._settings, "experiments": runs})

    def _run(self, name: str, output: Output) -> dict[str, Any]:
        smaller = _QUICK.get(name, []) if self.quick else []
        if smaller is None:
            return {"status": "not run", "reason": "--quick leaves it out"}
        command = _command_of(name)
        flags = ["--config", name, *smaller, *(["--seed", str(self.seed)] if self.seed else [])]
        if command in ("logistic", "svm", "dictionary"):
            flags += ["--device", self.device] if self.device != "cpu" else []
            flags += ["--dtype", self.dtype] if self.dtype != "float64" else []
        recipe = cli.build(command, flags)
        recipe.out, recipe.overwrite, recipe.json = output.folder / name, True, True
        recipe.progress, recipe.download, recipe.library = (
            self.progress,
            self.download,
            self._folder,
        )
        noted.clear()
        start = time.perf_counter()
        try:
            recipe.produce()
        except MissingData as error:
            return {"status": "not run", "reason": str(error)}
        except (ValueError, OSError, MemoryError, RuntimeError) as error:
            return {"status": "failed", "reason": first_line(error) or "out of memory"}
        return {
            "status": "done",
            "command": shlex.join(["l0pen", command, *flags]),
            "data": str(self._folder.resolve()),
            "checksum": _checksum(recipe.out),
            "seconds": time.perf_counter() - start,
            "machine": _machine(torch.device(recipe.device)),
            "caveats": sorted(text for text in noted if any(c in text for c in _CAVEATS)),
        }


def _checksum(folder: Path) -> int | None:
    """The checksum of an experiment's metrics.json, which another command may have overwritten."""
    path = folder / "metrics.json"
    return zlib.crc32(path.read_bytes()) if path.is_file() else None


def _command_of(name: str) -> str:
    return next(command for command in cli.COMMANDS if name.startswith(f"{command}-"))


def _is_called(name: str, word: str) -> bool:
    command = _command_of(name)
    return word in (name, command, name.removeprefix(f"{command}-"))


def _machine(device: torch.device) -> str:
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    if device.type == "cpu":
        threads = torch.get_num_threads()
        where = f"cpu ({platform.machine()}, {threads} thread{'s' if threads > 1 else ''})"
    return f"{where}, torch {torch.__version__}, torch_l0pen {__version__}"
