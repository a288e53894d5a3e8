"""Every code block of the README and the manual, every example and every docstring's example."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_gfc as gfc

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```" in page.read_text("utf-8")
]
NOT_RUN = {"console", "text", "json", "yaml"}  # Installs and clusters; and what is not code.


def run_page(page):
    """Run a page's blocks in order, in this process."""
    names = {"__name__": "__main__"}
    for indent, language, code in BLOCK.findall(page.read_text("utf-8")):
        code = re.sub(f"^{indent}", "", code, flags=re.M)
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            subprocess.run(["bash", "-e", "-c", code], check=True)
        else:
            assert language in NOT_RUN


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs(page, tmp_path, monkeypatch, qapp):
    import napari

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(napari, "run", qapp.processEvents)  # It would wait for a user.
    try:
        run_page(page)
    finally:
        napari.Viewer.close_all()


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "name", [name for name in gfc.__all__ if ">>>" in getattr(gfc, name).__doc__]
)
def test_a_docstring_shows_what_happens(name):
    names = {"np": np} | {each: getattr(gfc, each) for each in gfc.__all__}
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(gfc, name), globs=names)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_site_builds_with_no_warning(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert "Paste part of one image" in (tmp_path / "api" / "index.html").read_text("utf-8")
