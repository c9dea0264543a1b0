"""The rules of docs/architecture.md."""

import ast
from collections import Counter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "torch_misync"
LEVELS = [
    "errors progress status",
    "linalg",
    "groups",
    "graph losses",
    "model",
    "evidence spectral",
    "fit",
    "symmetry",
    "solver",
    "inputs conventions",
    "layer fourier",
    "functional windows",
    "pyg",
    "io analysis",
    "learned datasets",
    "nn",
    "transforms viz",
    "preprocess",
    "cli",
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts.split()}
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE or path.stem[0] != "_"]


def own_imports(path):
    """For each name that the module imports from the package: the path to it, as a tuple."""
    here = path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = *here[: -node.level], *(node.module.split(".") if node.module else ())
            yield from ((*module, alias.name) for alias in node.names if alias.name != "__version__")


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_one_way(part):
    inside = [path for path in MODULES if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == part]
    imported = {target[0] for path in inside for target in own_imports(path)}
    assert inside and not {other for other in imported - {part} if LEVEL[other] >= LEVEL[part]}


def test_every_part_has_a_level():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in MODULES} == set(LEVEL)


def test_no_private_name_crosses_a_module():
    assert not [(path.name, target) for path in MODULES for target in own_imports(path) if target[-1][0] == "_"]


def test_only_the_solvers_entry_points_are_used_from_outside():
    outside = [path for path in MODULES if "solver" not in path.parts]
    used = {target[-1] for path in outside for target in own_imports(path) if target[0] == "solver"}
    entries = {"solve_problem", "solve_series", "one_per_edge", "on_views", "window_transforms", "Located"}
    assert used == {"Solution", "Plan", "tensors_in", "lean_without_gradients", *entries}


def test_folders_stay_small():
    assert max(Counter(path.parent for path in MODULES).values()) <= 15
