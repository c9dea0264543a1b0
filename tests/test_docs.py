"""The code in the README and the manual runs, and their links lead somewhere."""

import dataclasses
import doctest
import importlib.util
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pycolmap
import pytest
import torch
from helpers import ROOT, changed, corridors, posed

import torch_misync
from torch_misync import solve
from torch_misync.cli import main
from torch_misync.inputs.attributes import ATTRIBUTES, PLAIN, SERIES, SOLVER, STATIC
from torch_misync.io import write_graph, write_solution

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)


def write_the_users_files():
    Path("images").mkdir()
    pycolmap.set_random_seed(0)
    with pycolmap.Database.open("database.db") as database:
        pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(camera_has_prior_focal_length=True), database)
    write_graph("scans.json", posed(3))
    write_graph("run.g2o", run := changed(corridors(3), node_time=0.5 + torch.arange(120)))
    write_solution("groundtruth.tum", solve(run), run)
    Path("times.csv").write_text("id,time\n" + "".join(f"{k},{k}.5\n" for k in range(120)))


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    if page.name == "walkthroughs.md":
        write_the_users_files()
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python" and ("open3d" not in code or importlib.util.find_spec("open3d")):
            exec(code, names)
        for words in (
            shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines() if language == "sh"
        ):
            if words[0] == "mkdir":
                (tmp_path / words[1]).mkdir()
            elif words[0] == "misync":
                assert main(words[1:]) == 0
            elif words[0] == "evo_ape":
                subprocess.run([Path(sys.executable).with_name(words[0]), *words[1:]], check=True)


def test_links():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", BLOCK.sub("", page.read_text())):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_the_manual_has_the_table_of_the_attributes():
    text = (ROOT / "docs" / "conventions.md").read_text()
    for name, x in ((name, x) for name, x in ATTRIBUTES.items() if x.readers):
        shape = ", ".join(["E" if name[0] == "e" else "N", *({"dim": "d", -1: "G"}.get(a, str(a)) for a in x.axes)])
        others = {PLAIN: "plain", SERIES: "distributions", STATIC: "static"}
        cells = (
            f"`{name}`",
            f"({shape})",
            str(x.unknown).replace("nan", "NaN"),
            ", ".join(map(others.get, x.readers[1:])),
        )
        assert x.readers[0] == SOLVER and " | ".join(cells).replace("|  ", "| ").strip() + " |" in text


def public_objects():
    for module in map(importlib.import_module, ["torch_misync", *(f"torch_misync.{x}" for x in torch_misync._MODULES)]):
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def public_calls():
    for name, value in public_objects():
        if not inspect.isclass(value) or not (dataclasses.is_dataclass(value) or issubclass(value, Exception)):
            yield name, value
        for method in ("forward", "consensus", "log_prob", "self_supervised_loss", "radius", "save", "load", "to"):
            member = getattr(value, method, None)
            if getattr(member, "__module__", "").startswith("torch_misync") and "transforms" not in name:
                yield f"{name}.{method}", member


def test_the_reference_has_every_public_name():
    names = re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    objects = dict(public_objects())
    assert {objects[name] for name in names} == set(objects.values())


@pytest.mark.parametrize(("name", "call"), list(public_calls()), ids=lambda x: x if isinstance(x, str) else "")
def test_a_public_call_gives_its_arguments_and_result(name, call):
    text, signature = call.__doc__, inspect.signature(call)
    unnamed = [x for x in signature.parameters if x != "self" and not re.search(rf"\b{x}[:`]", text)]
    assert not unnamed or re.search(r"arguments\s+are\s+those\s+of", text)
    assert "Returns:" in text or signature.return_annotation in (None, signature.empty)


@pytest.mark.parametrize(
    "call", {x: name for name, x in public_calls() if ">>>" in x.__doc__}, ids=lambda x: x.__name__
)
def test_the_examples_in_the_docstrings(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(call.__doc__, {call.__name__: call}, call.__name__, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
