import networkx as nx
import pytest
import torch
from helpers import close, problem, rng, small_world

from torch_misync.linalg.cg import conjugate_gradients
from torch_misync.linalg.direct import DenseFactor, SparseFactor
from torch_misync.linalg.laplacian import Laplacian, Multigrid
from torch_misync.linalg.topology import components

CASES = [
    (nx.disjoint_union_all([nx.path_graph(3), nx.empty_graph(1), small_world(40)]), "auto", DenseFactor),
    (nx.disjoint_union(nx.grid_2d_graph(10, 70), nx.empty_graph(2)), "auto", SparseFactor),
    (nx.disjoint_union(nx.grid_2d_graph(10, 70), nx.empty_graph(2)), "torch", Multigrid),
    (small_world(700, 8), "auto", Multigrid),
]


@pytest.mark.parametrize(("graph", "backend", "method"), CASES)
def test_every_method_matches_the_pseudo_inverse(graph, backend, method):
    index, nodes = problem(graph).edge_index, len(graph)
    incidence = torch.eye(nodes, dtype=torch.float64)[index[0]] - torch.eye(nodes, dtype=torch.float64)[index[1]]
    solver = Laplacian(index, *components(index, nodes), backend)
    assert isinstance(solver.precondition, method)
    for seed in range(2):  # The second time reuses the ordering.
        weight = torch.randn(index.shape[1], generator=rng(seed), dtype=torch.float64).exp()
        inverse = torch.linalg.pinv(incidence.T @ (weight[:, None] * incidence), hermitian=True)
        rhs = incidence.T @ torch.randn(index.shape[1], 3, generator=rng(), dtype=torch.float64)
        close(incidence @ solver.factor(weight).solve(rhs, 1e-11), incidence @ inverse @ rhs, 1e-7)
    exact = 1 - weight * (incidence @ inverse * incidence).sum(1)
    assert (solver.redundancy(48) - exact).abs().mean() < (1e-9 if method is DenseFactor else 0.08)


def test_conjugate_gradients_say_which_systems_converged():
    diagonal = torch.tensor([[1.0, 1, 1], [1, 2, -1], [1, 3, -1]], dtype=torch.float64)
    arguments = lambda x: diagonal * x, lambda x: x, torch.ones_like(diagonal), lambda a, b: (a * b).sum(0), 1e-9
    assert conjugate_gradients(*arguments, 1).converged.tolist() == [True, False, False]
    solved = conjugate_gradients(*arguments, 9)
    assert solved.converged.tolist() == [True, True, False]
    with pytest.warns(RuntimeWarning, match="so this is approximate"):
        torch.testing.assert_close(solved.or_warn("this")[:, :2], 1 / diagonal[:, :2])
