"""The notebooks, the docs' examples and the docstrings' examples all run."""

import doctest
import inspect
import os
import re
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import safelqr_jax as sl
from safelqr_jax import gym
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.sweeps.runner import preview

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMPILE_MUCH = ("matrices", "own-learner", "controller", "pure-core", "baselines", "targets")
PUBLIC = {name: getattr(owner, name) for owner in (sl, gym) for name in owner.__all__}


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_stores_its_figures(path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=900).execute()
    assert figures(notebook) == stored > 0


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in COMPILE_MUCH), id=page.stem)
        for page in PAGES
        if page.stem != "tutorial" and "```python" in page.read_text(encoding="utf-8")
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert "-->\n<!-- end -->" not in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_toml_examples_are_whole_files(page, tmp_path):
    for index, block in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.S)):
        (file := tmp_path / f"{index}.toml").write_text(block, encoding="utf-8")
        if "[sweep]" in block:
            assert preview(file, None).pending
        assert scaled(sl.load_scenario(file), 1024).scale > 0


@pytest.mark.slow
def test_the_tutorial_runs_as_written(command, tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    (tmp_path / "tank.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.S)[1], "utf-8")
    lines = re.findall(r"^safelqr (.*)", text, re.M)
    assert [command(*shlex.split(line))[::2] for line in lines] == [(0, "")] * len(lines) != []
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], {})


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_documented_with_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subject, reference = PUBLIC[name], (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert re.search(rf"::: safelqr_jax\.(gym\.|reports\.)?{name}\n", reference)
    if inspect.isfunction(subject):
        signature = inspect.signature(subject)
        assert [
            p for p in signature.parameters if not re.search(rf" {p}[:,]", subject.__doc__)
        ] == []
        assert "Returns:" in subject.__doc__ or signature.return_annotation is None
    example = doctest.DocTestParser().get_doctest(subject.__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > outcome.failed == 0
