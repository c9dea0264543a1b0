import math

import networkx as nx
import pytest
import torch
from helpers import problem, small_world, turns

from torch_misync import functional
from torch_misync.evidence import find_cycles
from torch_misync.inputs import check_graph


def cycles_of(data, budget):
    return find_cycles(check_graph(data.edge_index, data.edge_rot).graph, torch.tensor([budget]))


def test_each_short_cycle_is_found_once_with_its_misfit():
    graph = small_world(16, 6)
    data = problem(graph, noise=10)
    place = {tuple(pair): k for k, pair in enumerate(data.edge_index.T.tolist())}
    expected = {}
    for nodes in nx.simple_cycles(graph, 4):
        steps = list(zip(nodes, nodes[1:] + nodes[:1]))
        rots = [data.edge_rot[place[s]] if s in place else data.edge_rot[place[s[::-1]]].T for s in steps]
        edges = frozenset(place.get(s, place.get(s[::-1])) for s in steps)
        expected[edges] = float(3 - torch.linalg.multi_dot(rots).trace())
    found = cycles_of(data, 10**6)
    assert len(found.misfit) == len(expected)
    keys = (frozenset(edges) - {data.num_edges} for edges in found.edges.T.tolist())
    assert dict(zip(keys, found.misfit.tolist())) == pytest.approx(expected)


def test_cycle_features_count_closures():
    data = problem(nx.complete_graph(4), noise=0)
    data.edge_rot[0] = data.edge_rot[0] @ turns([1.0])[0]
    counts = functional.cycle_features(data.edge_index, data.edge_rot, [0.5, math.pi])
    assert counts[[0, 1, 5]].tolist() == [[[0, 2], [0, 2]], [[1, 2], [1, 2]], [[2, 2], [0, 2]]]


@pytest.mark.parametrize(
    "graph", [nx.complete_graph(300), nx.complete_bipartite_graph(3, 15_000)], ids=["K300", "hubs"]
)
def test_the_count_is_bounded(graph):
    data = problem(graph, dim=2)
    assert 0 < len(cycles_of(data, 30_000).misfit) < 4 * data.num_edges
