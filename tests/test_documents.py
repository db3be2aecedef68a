"""The notebooks, the docs' examples and the docstrings' examples all run."""

import doctest
import importlib
import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import safelqr_jax as sl

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_stores_its_figures(path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=300).execute()
    assert figures(notebook) == stored > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, {"__name__": __name__})
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert "-->\n<!-- end -->" not in text


def test_public_names_load_and_their_examples_hold():
    modules = {getattr(getattr(sl, name), "__module__", None) for name in sl.__all__} - {None}
    modules.add("safelqr_jax.deployment.shield")
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in sorted(modules)]
    assert sum(each.attempted for each in outcomes) > 0
    assert sum(each.failed for each in outcomes) == 0
