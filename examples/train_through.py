"""Train a network that stands before the layer, with a PyG convolution after it.

Each edge has a noisy score that hints at whether it is wrong. A small network turns scores into
weights, the layer cleans the edges, and a convolution carries each node's view of gravity to its
neighbours along them. The loss is on each node's true direction of gravity, and on the
log-probability of the true relative rotations, which alone reaches the edges that the layer rejects.
"""

import networkx as nx
import torch
from torch_geometric.data import Batch
from torch_geometric.nn import NNConv

from torch_misync import MultiIrrepSync
from torch_misync.datasets import synthetic


def main(steps: int = 40) -> list[float]:
    generator = torch.manual_seed(0)
    graphs = [nx.connected_watts_strogatz_graph(20, 6, 0.3, seed=seed) for seed in range(6)]
    batch = Batch.from_data_list([synthetic(g, generator=generator, outliers=0.5, dtype=torch.float32) for g in graphs])
    score = batch.edge_outlier[:, None] + 0.3 * torch.randn(batch.num_edges, 2)
    gravity, (first, second) = batch.truth[:, 2], batch.truth[batch.edge_index]

    trust = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.ReLU(), torch.nn.Linear(16, 1), torch.nn.Sigmoid())
    layer = MultiIrrepSync(lmax=3, refine=True)
    conv = NNConv(3, 3, torch.nn.Identity(), aggr="mean", root_weight=False, bias=False)
    optimizer, errors = torch.optim.Adam(trust.parameters(), 0.03), []
    for _ in range(steps):
        batch.edge_weight = trust(score)[:, 0]
        consensus = layer.consensus(batch)
        edge_rot = consensus.edge_rot
        both_ways = torch.cat([batch.edge_index, batch.edge_index.flip(0)], 1)
        heard = conv(gravity, both_ways, torch.cat([edge_rot, edge_rot.mT]).flatten(1))
        loss = (heard - gravity).norm(dim=1).mean() - consensus.log_prob(first.mT @ second).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        errors.append(float((heard.detach() - gravity).norm(dim=1).mean()))
    print(f"error in gravity: {errors[0]:.3f} at first, {errors[-1]:.3f} after {steps} steps")
    return errors


if __name__ == "__main__":
    main()
