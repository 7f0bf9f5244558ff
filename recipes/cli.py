"""The `l0pen` command: find the recipe, read its flags and config, and report errors plainly."""

from __future__ import annotations

import dataclasses
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_l0pen import __version__, configs
from torch_l0pen.utils.extras import needs_extra
from torch_l0pen.utils.text import to_json

#: name: (module and class, summary)
COMMANDS = {
    "demo": (
        "networks.demo.Demo",
        "the paper's method, and sparse and shrunk networks, on small digits; no download",
    ),
    "reproduce": (
        "paper.reproduce.Reproduce",
        "run the paper's experiments, and report each result beside the paper's",
    ),
    "compress": ("networks.compress.Compress", "make a finished model faster, without labels"),
    "train": ("networks.train.Train", "train a sparse image classifier"),
    "finetune": ("networks.finetune.Finetune", "a smaller, faster Hugging Face text classifier"),
    "logistic": ("paper.logistic.Logistic", "choose the features that tell classes apart"),
    "regression": ("paper.regression.Regression", "choose the features that predict a number"),
    "svm": ("paper.svm.Svm", "a support vector machine that counts violations"),
    "dictionary": (
        "paper.dictionary.Dictionary",
        "a few patterns from which each image is rebuilt",
    ),
    "portfolio": ("paper.portfolio.Portfolio", "a portfolio of few assets"),
    "basis-pursuit": ("paper.basis_pursuit.BasisPursuit", "recover a sparse nonnegative signal"),
    "predict": ("predict.Predict", "apply a fitted model to a new file"),
    "report": ("networks.checkpoints.Report", "the sparsity of a checkpoint, by layer"),
    "export": ("networks.checkpoints.Export", "write a checkpoint as a compact file"),
}
CONFIGS = Path(configs.__file__).parent
#: A path in a config that starts with this is relative to the config's own folder.
HERE = "<here>/"


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if name in ("-h", "--help", "--version"):
        print(__version__ if name == "--version" else _usage())
        return 0
    try:
        with warnings.catch_warnings(), needs_extra("recipes"):
            warnings.showwarning = _show_warning
            _run(name, arguments)
    except KeyboardInterrupt:
        print("l0pen: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
        message = re.sub(r"[\x00-\x09\x0b-\x1f]", " ", str(error)) or "out of memory"
        print(f"l0pen: error: {message}", file=sys.stderr)
        return 1
    return 0


def _run(name: str, arguments: list[str]) -> None:
    from torch_l0pen.recipes.data.text import noted

    noted.clear()
    command = build(name, arguments)
    metrics = command.execute()
    if command.json:
        print(to_json(metrics))


def build(name: str, arguments: Sequence[str]) -> Any:
    """The command that a command line describes. Flags override configs, in any order."""
    from jsonargparse import ArgumentError, ArgumentParser

    from torch_l0pen.recipes.help import help_text

    if name not in COMMANDS:
        raise ValueError(f"unknown command '{name}'; choose from {', '.join(COMMANDS)}")
    module, _, class_name = COMMANDS[name][0].rpartition(".")
    kind = getattr(importlib.import_module(f"{__package__}.{module}"), class_name)
    flags = _flags(kind, arguments)
    if ("help", None) in flags:
        print(help_text(name, kind, shipped_configs(name)))
        raise SystemExit(0)
    parser = ArgumentParser(prog=f"l0pen {name}", exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_class_arguments(kind, as_group=False)
    files = [_find_config(value or "", name) for flag, value in flags if flag == "config"]
    given = {flag: value for flag, value in flags if flag != "config"}
    if "resume" in given:  # The run's own config comes first.
        run = Path(given.get("out") or "." if given["resume"] == "true" else given["resume"] or ".")
        given["resume"] = str(run if run.is_file() else run / "checkpoint.ckpt")
        if not (saved := Path(given["resume"] or "").with_name("config.yaml")).exists():
            raise FileNotFoundError(f"there is no run to resume in {saved.parent}")
        files.insert(0, saved)
    if given.keys() & set(kind.EXCLUSIVE):
        given = dict.fromkeys(kind.EXCLUSIVE, "null") | given
    line = [f"--config={_read_config(file)}" for file in files]
    line += [f"--{flag}" if value is None else f"--{flag}={value}" for flag, value in given.items()]
    try:
        values = parser.parse_args(line).as_dict()
    except ArgumentError as error:
        raise ValueError(str(error)) from None
    for field in dataclasses.fields(kind):
        if values[field.name] is None and "None" not in str(field.type):
            raise ValueError(f"'{field.name}' needs a value")
    command = kind(**{field.name: values[field.name] for field in dataclasses.fields(kind)})
    command.configured = values.keys() - given.keys()
    return command


def _flags(kind: Any, arguments: Sequence[str]) -> list[tuple[str, str | None]]:
    """The command line as pairs of a name and a value.

    Beyond jsonargparse's forms, this reads --batch-size, a bare --json, --no-polish, a repeated
    --ignore, several values after it, and positional arguments.
    """
    types = {field.name: str(field.type) for field in dataclasses.fields(kind)}
    positional, rest = list(kind.POSITIONAL), list(arguments)
    flags: list[tuple[str, str | None]] = []
    lists: dict[str, list[str]] = {}
    while rest:
        word = rest.pop(0)
        if not word.startswith("--") and word != "-h":
            if not positional and flags and flags[-1][0] in lists:
                rest.insert(0, f"--{flags[-1][0]}={word}")
                continue
            if not positional:
                raise ValueError(f"unexpected argument '{word}'; see --help")
            flags.append((positional.pop(0), word))
            continue
        flag, equals, text = ("--help" if word == "-h" else word)[2:].partition("=")
        flag, value = flag.replace("-", "_"), text if equals else None
        switch = types.get(flag, "").startswith("bool")
        if flag.startswith("no_") and types.get(flag[3:], "").startswith("bool"):
            flag, value = flag[3:], "false"
        elif value is None and rest and not rest[0].startswith("--") and flag != "help":
            value = rest.pop(0) if not switch or rest[0].lower() in ("true", "false") else None
        if value is None and (switch or flag in ("resume", "cv")):
            value = "true"
        if value and types.get(flag, "").startswith("list") and not value.startswith("["):
            quoted = "'" + value.replace("'", "''") + "'" if "str" in types[flag] else value
            lists.setdefault(flag, []).append(quoted)
            value = f"[{', '.join(lists[flag])}]"
        flags.append((flag, value))
    return flags


def shipped_configs(command: str) -> list[str]:
    """The names of a command's shipped configs: those that start with "# l0pen COMMAND:"."""
    files = sorted(CONFIGS.glob("*.yaml"))
    return [f.stem for f in files if f.read_text("utf-8").startswith(f"# l0pen {command}:")]


def _find_config(name: str, command: str) -> Path:
    if Path(name).is_file():
        return Path(name)
    stem, shipped = name.removeprefix("configs/").removesuffix(".yaml"), shipped_configs(command)
    for candidate in (stem, f"{command}-{stem}"):
        if candidate in shipped:
            return CONFIGS / f"{candidate}.yaml"
    raise FileNotFoundError(f"no config '{name}'; {command} comes with: {', '.join(shipped)}")


def _read_config(path: Path) -> str:
    """The file's YAML, however it is encoded."""
    import yaml

    from torch_l0pen.recipes.data.text import read_text

    text = read_text(path)
    try:
        if isinstance(values := yaml.safe_load(text), dict):
            placed = {
                name: os.path.normpath(path.resolve().parent / value.removeprefix(HERE))
                for name, value in values.items()
                if isinstance(value, str) and value.startswith(HERE)
            }
            is_plain = text.isascii() and not placed  # ASCII reads the same in every locale.
            return text + "\n" if is_plain else yaml.safe_dump(values | placed)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    raise ValueError(f"{path} must hold lines of the form 'key: value'")


def _usage() -> str:
    lines = [f"  {name:15}{summary}" for name, (_, summary) in COMMANDS.items()]
    about = (
        "Sparse models by Kanzow and Weiß's exact penalty method for min f(x) + ρ‖x‖₀, where f is\n"
        "a loss, ‖x‖₀ counts the nonzero weights, and ρ is the price of each. Try: l0pen demo"
    )
    return "\n".join(
        ["usage: l0pen COMMAND [--help] [--config NAME] [flags]", "", about, "", *lines]
    )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
