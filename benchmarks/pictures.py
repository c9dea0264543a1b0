"""The pictures in the docs, from generated data; with --data also that of a real run."""

from argparse import Namespace
from pathlib import Path

import networkx as nx
import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_misync import solve, viz
from torch_misync.io.assemble.placement import place
from torch_misync.io.reading import Reading, read_document

from .common import measure, small_world


def _before_and_after(path: Path) -> Figure:
    """A planar pose graph under plain least squares on all its edges, and under `solve`."""
    document = read_document([path], Reading())
    data, figure = document.to_data(), Figure(figsize=(10, 4.2), layout="constrained")
    edges, plain = data.edge_index.T.numpy(), solve(data, loss="quadratic")
    plain.edge_inlier.fill_(True)
    for axes, solution, title in zip(figure.subplots(1, 2), (plain, solve(data)), ("least squares", "solve")):
        position, kept = place(document, solution, np.arange(data.num_nodes)).position, solution.edge_inlier.numpy()
        assert position is not None
        axes.add_collection(LineCollection(list(position[edges[~kept]]), colors="#cc3311", linewidths=0.4, alpha=0.5))
        axes.add_collection(LineCollection(list(position[edges[kept]]), colors="#224477", linewidths=0.8))
        axes.autoscale()
        axes.set(
            aspect="equal", title=title + (f", with {(~kept).sum()} rejected edges in red" if not kept.all() else "")
        )
        axes.set_axis_off()
    return figure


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
    if args.data is not None:
        figures["bicocca"] = _before_and_after(args.data / "files" / "bicocca.g2o")
    folder.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=80)
