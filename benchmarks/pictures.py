"""The pictures in the docs, from generated data."""

from argparse import Namespace
from pathlib import Path

import networkx as nx
import torch

from torch_misync import solve, viz

from .common import measure, small_world


def run(args: Namespace) -> None:
    graph = nx.random_geometric_graph(120, 0.18, seed=args.seed)
    data, positions = measure(graph, 0.25, args.seed), torch.tensor([graph.nodes[node]["pos"] for node in graph])
    solution, folder = solve(data), Path("docs/images")
    figures = {
        "graph": viz.plot_graph(data, solution, positions),
        "residuals": viz.plot_residuals(solution),
        "loss": viz.plot_loss(),
        "consensus_so2": viz.plot_consensus(small_world(50, 8, 0.25, args.seed, 2)),
        "consensus_so3": viz.plot_consensus(small_world(50, 8, 0.25, args.seed)),
    }
    folder.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=80)
