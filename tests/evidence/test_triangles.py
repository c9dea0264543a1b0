import itertools

import networkx as nx
import pytest
import torch
from helpers import problem, rng, small_world

from torch_misync.evidence.triangles import find_triangles, find_wedges, rotation_closure, translation_closure
from torch_misync.inputs import check_graph
from torch_misync.model import Problem


def triangles_of(data, budget):
    graph = check_graph(data.edge_index, data.edge_rot).graph
    return graph, find_triangles(graph, find_wedges(graph, Problem(graph).degree), torch.tensor([budget]))


def naive_closures(data, translation):
    """By each triangle's set of edges: its misfit, and its mean squared miss over the six ways to walk it."""
    arcs = []
    for k, ((i, j), rot, shift) in enumerate(zip(data.edge_index.T.tolist(), data.edge_rot, translation)):
        arcs += [(k, i, j, rot, shift), (k, j, i, rot.T, -rot.T @ shift)]
    misfit, miss = {}, {}
    for ab, bc in itertools.product(arcs, arcs):
        for ac in arcs if ab[2] == bc[1] and ab[1] != bc[2] else ():
            if ac[1:3] == (ab[1], bc[2]):
                edges = frozenset((ab[0], bc[0], ac[0]))
                misfit[edges] = float(3 - (ab[3] @ bc[3] @ ac[3].T).trace())
                miss[edges] = miss.get(edges, 0) + float((ab[4] + ab[3] @ bc[4] - ac[4]).square().sum()) / 6
    return misfit, miss


def test_each_triangle_is_found_once_with_its_closures():
    edges = [*small_world(12, 6).edges]
    data = problem(torch.tensor(edges + [(j, i) for i, j in edges[:5]]).T, noise=10)
    translation = torch.randn(data.num_edges, 3, generator=rng(), dtype=torch.float64)
    graph, found = triangles_of(data, 10**6)
    keys, (misfit, miss) = list(map(frozenset, found.edges.T.tolist())), naive_closures(data, translation)
    assert len(keys) == len(misfit)
    assert dict(zip(keys, rotation_closure(graph.group, graph.rot, found.arcs).tolist())) == pytest.approx(misfit)
    assert dict(zip(keys, translation_closure(graph, found, translation).tolist())) == pytest.approx(miss)


def test_a_sample_is_bounded_and_even():
    _, found = triangles_of(problem(nx.complete_graph(60), dim=2), 10_000)
    assert found.edges.shape[1] == pytest.approx(10_000, rel=0.02)
    assert found.edges.sort(0).values.unique(dim=1).shape == found.edges.shape
    per_edge = torch.bincount(found.edges.view(-1)) / found.sampled
    assert (per_edge - 58).abs().mean() < 10
