"""`--help` of every command."""

import dataclasses
import re
import shlex

import pytest

from torch_l0pen.recipes import cli


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_has_an_example_that_parses_and_every_flag_without_python_types(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([name, "--help"])
    text = capsys.readouterr().out
    [example] = re.findall(rf"Example:\n  l0pen {name} (.*)", text)
    fields = dataclasses.fields(cli.build(name, shlex.split(example)))
    listed = re.findall(r"^  --(?:\[no-\])?([\w-]+)", text, re.MULTILINE)
    expected = [field.name.replace("_", "-") for field in fields] + ["config", "print-config"]
    assert sorted(listed) == sorted(expected)
    assert not re.search(r"Optional|Literal|None|null|type:|--\w+_|docs/", text)


def test_flags_are_shown_by_group_with_their_values(capsys):
    with pytest.raises(SystemExit):
        cli.main(["dictionary", "-h"])
    groups = dict(part.split(":\n", 1) for part in capsys.readouterr().out.split("\n\n")[4:])
    assert "--dataset mnist|synthetic\n" in groups["Input"]
    assert re.search(r"--rho NUMBER +the price .* Default: 0.1\.", groups["What to aim for"])
    assert "--json  " in groups["Output"] and "--[no-]progress  " in groups["Output"]
