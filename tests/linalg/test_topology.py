import networkx as nx
import pytest
import torch
from helpers import rng

from torch_misync.linalg.topology import bridges, components, spanning_forest


@pytest.mark.parametrize("edges", [0, 1, 40, 70, 200])
def test_agreement_with_networkx(edges):
    index = torch.randint(60, (2, edges), generator=rng(edges))
    index = index[:, index[0] != index[1]]
    weight = torch.rand(index.shape[1], generator=rng(), dtype=torch.float64)
    graph = nx.empty_graph(60, nx.MultiGraph)
    graph.add_weighted_edges_from(zip(*index.tolist(), weight.tolist()))

    label, count = components(index, 60)
    found = [set((label == k).nonzero()[:, 0].tolist()) for k in range(count)]
    assert found == sorted(nx.connected_components(graph), key=min)
    best = nx.maximum_spanning_tree(graph).size("weight")
    assert float(weight[spanning_forest(index, weight, 60)].sum()) == pytest.approx(best)
    assert set(map(frozenset, index[:, bridges(index, 60)].T.tolist())) == set(map(frozenset, nx.bridges(graph)))
