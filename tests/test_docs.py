"""Runs the examples in the README and the docs."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_examples(page, languages):
    """Blocks marked `py` or `shell` need a model from the hub; `python` and `sh` need nothing."""
    from torch_l0pen.recipes import cli

    names = {"__name__": "example"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == languages[0]:
            exec(block, names)
        elif language == languages[1]:
            for line in re.findall(r"^l0pen (.*)", block, re.MULTILINE):
                assert cli.main(shlex.split(line, comments=True)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(py|shell)\n", page.read_text("utf-8"))]
)
def test_examples_with_a_hub_model_run_on_a_tiny_one(page, words, tmp_path, monkeypatch):
    library = pytest.importorskip("sentence_transformers")
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    library.SentenceTransformer("..").save("sentence-transformers/all-MiniLM-L6-v2")
    Path("questions.txt").write_text("\n".join(words))
    run_examples(page, ("py", "shell"))
    assert Path("embedder/model_int8.onnx").exists()


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    pytest.importorskip("jsonargparse")
    from torch_l0pen.recipes import cli

    monkeypatch.chdir(tmp_path)
    run_examples(page, ("python", "sh"))
    text = page.read_text("utf-8")
    # Commands within a sentence or a table need the public data, so they are only parsed.
    for command, flags in re.findall(r"`l0pen ([a-z-]+) (--(?:config|out|quick|only)[^`]*)`", text):
        assert cli.build(command, shlex.split(flags))


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        text = path.read_text("utf-8") if anchor else ""
        headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings
        ]
