"""The code in the README and the manual runs, and their links lead somewhere."""

import doctest
import re
import shlex

import pytest
from helpers import ROOT

from torch_misync import losses
from torch_misync.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        for words in (shlex.split(line, comments=True) for line in code.splitlines() if language == "sh"):
            if words[0] == "mkdir":
                (tmp_path / words[1]).mkdir()
            elif words[0] == "misync":
                assert main(words[1:]) == 0


def test_links():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", BLOCK.sub("", page.read_text())):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_docstrings():
    result = doctest.testmod(losses)
    assert result.attempted and not result.failed
