"""Each compiled kernel against the PyTorch function that it stands in for."""

import re
import shutil
import subprocess

import pytest
import torch
from helpers import ROOT, corridors, rng, scan

from torch_misync import solve
from torch_misync.cli import main
from torch_misync.evidence import cycles, triangles
from torch_misync.fit import score
from torch_misync.graph import Graph, chain_forest
from torch_misync.groups import group_of
from torch_misync.linalg import compiled, segments, sparse, topology
from torch_misync.linalg.laplacian import Laplacian
from torch_misync.model import noise

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="the kernels need a C compiler")


def both(function, *arguments):
    with torch.no_grad(), compiled.compiled_kernels("auto", torch.device("cpu")):
        assert compiled._active.get()
        fast = function(*arguments)
    return fast, function(*arguments)


def agree(function, *arguments):
    torch.testing.assert_close(*both(function, *arguments), equal_nan=True)


def reals(*shape):
    return torch.rand(shape, generator=rng(sum(shape)), dtype=torch.float64)


@pytest.fixture(params=[(1, 0), (40, 25), (40, 60), (12, 150)], ids=str)
def graph(request, dim):
    """With repeated edges, isolated nodes, and weights that tie."""
    (nodes, edges), group = request.param, group_of(dim)
    index = torch.randint(nodes, (2, edges), generator=rng())
    index = index[:, index[0] != index[1]]
    count = index.shape[1]
    return Graph(group, index, group.uniform(count, rng()), (3 * reals(count)).ceil(), None, index.new_zeros(nodes), 1)


def test_topology(graph):
    index, weight, nodes = graph.index, graph.weight, graph.num_nodes
    agree(topology.components, index, nodes)
    agree(topology.bridges, index, nodes)
    agree(topology.hops, index, torch.arange(0, nodes, 9), nodes)
    agree(topology.crossing, index, torch.arange(nodes) % 3)
    agree(lambda: topology.spanning_forest(index, weight, nodes).sort().values)
    fast, slow = (label[:, None] == label for label, _ in both(topology.merge_strongest, index, weight, nodes))
    assert torch.equal(fast, slow)
    forest = topology.spanning_forest(index, weight, nodes)
    agree(
        lambda: graph.group.misfit(
            graph.residual(chain_forest(graph.group, index[:, forest], graph.rot[:, forest], nodes))
        )
    )


@pytest.mark.parametrize("rows", [(), (3,)])
def test_sums_over_edges(graph, rows):
    agree(sparse.degrees, graph.index, reals(*rows, graph.num_edges), graph.num_nodes)
    agree(sparse.divergence, graph.index, reals(graph.num_edges, *rows).movedim(0, -1), graph.num_nodes)
    agree(sparse.difference, graph.index, reals(*rows, graph.num_nodes))


def test_spinors(graph):
    group, others = graph.group, graph.group.uniform(graph.num_edges, rng(1))
    agree(group.mul, graph.rot, others)
    agree(group.mul, group.uniform(1, rng(2)), others)
    agree(group.turn, reals(group.dof, graph.num_edges).round(), others)
    agree(group.misfit, graph.rot)
    agree(group.along_arcs, graph.rot, torch.arange(2 * graph.num_edges).flip(0))
    ballot = score.Ballot(graph.rot, graph.index[0], graph.weight, 3 * reals(graph.num_edges), graph.weight > 1)
    proposed = torch.bincount(graph.index[0], minlength=graph.num_nodes) > 1
    agree(score.count_votes, group, ballot, group.uniform(graph.num_nodes, rng(4)) * proposed)
    agree(graph.residual, group.uniform(graph.num_nodes, rng(3)))


def test_cycles_and_triangles(graph):
    agree(cycles.find_cycles, graph, torch.tensor([500]))
    wedges = triangles.find_wedges(graph, torch.bincount(graph.index.view(-1), minlength=graph.num_nodes))
    fast, found = both(triangles.find_triangles, graph, wedges, torch.tensor([1e9]))
    torch.testing.assert_close(fast, found)
    agree(triangles.rotation_closure, graph.group, graph.rot, found.arcs)
    translation = reals(graph.num_edges, graph.group.dim)
    agree(triangles.translation_closure, graph, found, translation.masked_fill(translation > 0.98, torch.nan))
    agree(triangles.common_neighbours, found.edges, graph.weight, reals(found.edges.shape[1]))


def test_dense_factors(graph):
    def solved(columns):
        laplacian = Laplacian(graph.index, graph.component, graph.num_components, "auto").factor(0.1 + graph.weight)
        return laplacian.solve(reals(graph.num_nodes, columns)), laplacian.resistance()

    for columns in (1, 3, 9):
        agree(solved, columns)


def test_many_columns_under_a_sparse_factor():
    nodes = torch.arange(600)
    index = torch.cat([torch.stack([nodes[:-step], nodes[step:]]) for step in (1, 7)], 1)
    laplacian = Laplacian(index, 0 * nodes, 1, "auto")
    for weight in (0.1 + reals(index.shape[1]), torch.ones(index.shape[1], dtype=torch.float64)):
        rhs, solve_for = reals(600, 37), laplacian.factor(weight).solve
        torch.testing.assert_close(solve_for(rhs), torch.cat([solve_for(part) for part in rhs.split(5, 1)], 1))


def test_arrays(dim):
    keys = torch.randint(50, (500,), generator=rng())
    for scaled in (keys[:0], keys, keys << 56, keys << 30 | keys.flip(0) % 3):
        agree(segments.stable_order, scaled)
    agree(segments.expand_runs, keys % 4)
    agree(segments.scramble, keys << 20, 5)
    agree(noise.best_column, reals(3, 8).round(), reals(8, 40), reals(40))
    agree(score.soft_inlier, reals(9), reals(1))
    agree(
        score.most_agreed, group_of(dim).uniform(30, rng()), reals(30), 1 + reals(30), torch.tensor([3, 0, 20, 7]), 10
    )


@pytest.mark.parametrize("make", [lambda: scan(0), lambda: corridors(3)], ids=["scan", "path"])
def test_the_solver_gives_one_answer_with_and_without_them(make):
    fast, slow = (solve(make(), backend=backend, tolerance=1e-10) for backend in ("auto", "torch"))
    torch.testing.assert_close(vars(fast), vars(slow), atol=1e-6, rtol=1e-6)


def test_single_precision_stays_single():
    index, weight = torch.tensor([[0, 1], [1, 2]]), torch.ones(2)
    agree(sparse.degrees, index, weight, 3)


@pytest.mark.skipif(not shutil.which("x86_64-w64-mingw32-gcc"), reason="it needs MinGW's cross-compiler")
def test_a_build_for_windows_exports_every_kernel(tmp_path):
    source = ROOT / "torch_misync/linalg/kernels.c"
    command = ["x86_64-w64-mingw32-gcc", "-std=c11", "-pedantic", "-Wvla", "-Werror", "-shared", source]
    subprocess.run([*command, "-o", tmp_path / "kernels.pyd", f"-Wl,--output-def,{tmp_path / 'exports'}"], check=True)
    called = re.findall(r'call\(\s*"(\w+)"', source.with_suffix(".py").read_text())
    assert len(called) > 20 and {"PyInit__kernels", *called} <= set((tmp_path / "exports").read_text().split())


def test_the_version_says_whether_the_kernels_are_in_use(capsys, monkeypatch):
    for expected in ("(compiled kernels in use)", "(compiled kernels not in use;"):
        with pytest.raises(SystemExit):
            main(["--version"])
        assert expected in capsys.readouterr().out
        monkeypatch.setattr("torch_misync.cli.parser.library", lambda: None)
