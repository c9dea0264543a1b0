import math

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import changed, close, problem, small_world, turns
from torch_geometric.data import Batch, Data

from benchmarks.peers import shonan_certifies
from benchmarks.trust import aligned_errors
from torch_misync import InputError, MultiIrrepSync, functional, solve
from torch_misync.analysis import certify, evaluate, network, spectral_error_bound, suggest_edges, uncertainty


def plan(graph, sigma=0.02):
    index = problem(graph).edge_index
    return Data(
        edge_index=index, edge_kappa=torch.full((index.shape[1],), 0.5 / sigma**2).double(), num_nodes=len(graph)
    )


def test_uncertainty_before_measuring_is_the_pseudo_inverse():
    graph = small_world()
    found = uncertainty(plan(nx.disjoint_union(graph, nx.empty_graph(1))))
    expected = 0.02 * np.sqrt(np.linalg.pinv(nx.laplacian_matrix(graph).toarray(), hermitian=True).diagonal())
    assert found.exact
    assert found.sigma.tolist() == pytest.approx([*expected, math.inf])


@pytest.mark.parametrize("graph", [nx.grid_2d_graph(20, 30), small_world(600)], ids=["grid", "small world"])
def test_the_estimate_for_large_graphs_is_close(graph, monkeypatch):
    exact = uncertainty(plan(graph))
    monkeypatch.setattr(network, "EXACT_NODES", 100)
    estimated = uncertainty(plan(graph))
    assert not estimated.exact
    assert (estimated.sigma / exact.sigma - 1).abs().mean() < 0.06


def test_regions_cover_the_truth(dim):
    noise = torch.linspace(1, 3, 200)
    parts = [problem(small_world(40, 10, seed), dim, noise, 0.1, seed) for seed in range(40)]
    batch = Batch.from_data_list(parts)
    solution = solve(batch)
    errors = torch.cat([aligned_errors(rot, part.truth) for rot, part in zip(solution.rotations.split(40), parts)])
    assert 0.92 < (errors <= uncertainty(batch, solution).radius()).double().mean() < 0.98


def test_uncertainty_needs_a_noise_level():
    with pytest.raises(InputError, match="edge_kappa"):
        uncertainty(problem())


@pytest.mark.parametrize("graph", [small_world(30, 8), nx.complete_graph(15), nx.star_graph(5)], ids=str)
def test_the_bound_holds_and_says_something(dim, graph):
    bound = float(spectral_error_bound(plan(graph, math.radians(1)), dim=dim))
    assert bound < 0.2
    for seed in range(10):
        data = problem(graph, dim, 1, seed=seed)
        edges = MultiIrrepSync(1, "quadratic")(data)
        assert evaluate(functional.solve(data.edge_index, edges).rotations, data.truth).d_f < bound


def variance(data, extra):
    index = torch.cat([data.edge_index, extra], 1)
    return (
        uncertainty(changed(data, edge_index=index, edge_kappa=data.edge_kappa[:1].repeat(index.shape[1])))
        .sigma.square()
        .mean()
    )


def test_the_first_suggestion_is_the_best_of_all():
    graph = nx.lollipop_graph(4, 5)
    best = min(variance(plan(graph), torch.tensor([[i], [j]])) for i, j in nx.non_edges(graph))
    close(variance(plan(graph), suggest_edges(plan(graph), 1)), best, 1e-12)


@pytest.mark.parametrize("nodes", [60, 700])
def test_suggestions_beat_random_edges(nodes):
    data = plan(nx.watts_strogatz_graph(nodes, 4, 0.02, seed=0))
    draws = (torch.randperm(nodes, generator=torch.Generator().manual_seed(seed))[:10].view(2, 5) for seed in range(5))
    assert variance(data, suggest_edges(data, 5)) < min(variance(data, extra) for extra in draws)


def test_suggestions_join_components_first():
    pairs = suggest_edges(Data(edge_index=torch.tensor([[0, 1, 3], [1, 2, 4]]), num_nodes=6), 4)
    assert nx.is_connected(nx.Graph([(0, 1), (1, 2), (3, 4), *pairs[:, :2].T.tolist()]))
    assert len(set(map(frozenset, pairs.T.tolist()))) == 4


@pytest.mark.parametrize("nodes", [20, 600])
def test_a_planted_local_minimum_is_rejected(dim, nodes):
    data = problem(nx.cycle_graph(nodes), dim, 0)
    twisted = turns(torch.arange(nodes, dtype=torch.float64) * (2 * math.pi / nodes), dim) @ data.truth
    assert certify(data, data.truth).certified
    rejected = certify(data, twisted)
    assert not rejected.certified
    assert rejected.min_eigenvalue < 0
    assert rejected.lower_bound < 1e-9 < rejected.cost


@pytest.mark.parametrize(("noise", "expected"), [(3, True), (15, True), (70, False)])
def test_the_verdict_is_shonans(noise, expected):
    data = problem(small_world(25, 6), noise=noise)
    rotations = solve(data, loss="quadratic").rotations
    assert bool(certify(data, rotations).certified) == shonan_certifies(data, rotations) == expected


def test_robust_solutions_are_certified_per_graph(dim):
    batch = Batch.from_data_list(
        [problem(graph, dim, outliers=0.15) for graph in (small_world(30, 10), nx.empty_graph(2))]
    )
    assert certify(batch, solve(batch)).certified.tolist() == [True, True]
    assert certify(batch, batch.truth).certified.tolist() == [False, True]
