"""Solve a graph in which three edges in ten are plain wrong, and print the error before and after."""

import networkx as nx
import roma
import torch

from torch_misync import MultiIrrepSync, solve
from torch_misync.analysis import evaluate
from torch_misync.datasets import synthetic


def main() -> dict[str, float]:
    graph = nx.connected_watts_strogatz_graph(100, 12, 0.3, seed=0)
    data = synthetic(graph, generator=torch.Generator().manual_seed(0), outliers=0.3)
    solution = solve(data)
    i, j = data.edge_index
    stages = {
        "as measured": data.edge_rot,
        "after the plain layer": MultiIrrepSync()(data),
        "after the refined layer": MultiIrrepSync(lmax=3, refine=True)(data),
        "after solve": solution.edge_rot,
    }
    truth = data.truth[i].mT @ data.truth[j]
    errors = {name: float(roma.rotmat_geodesic_distance(rot, truth).rad2deg().mean()) for name, rot in stages.items()}

    print(f"{data.num_nodes} nodes, {data.num_edges} edges with 2° of noise, {data.edge_outlier.sum()} of them wrong")
    for name, error in errors.items():
        print(f"mean edge error {name + ':':25}{error:5.1f}°")
    print(f"mean node error after solve:             {evaluate(solution.rotations, data.truth).mean_deg:5.1f}°")
    print(
        f"rejected {(~solution.edge_inlier).sum()} edges, {(~solution.edge_inlier & data.edge_outlier).sum()} rightly"
    )
    return errors


if __name__ == "__main__":
    main()
