"""The pictures in the docs, from generated data; with --data also that of a real run. The tutorial draws its own."""

from argparse import Namespace
from pathlib import Path

import networkx as nx
import numpy as np
import roma
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_misync import MultiIrrepSync, fourier, solve, viz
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


def _one_edges_distribution(seed: int) -> Figure:
    """Among 12 views whose edges each have three modes, one edge along the circle through its modes."""
    data, figure = measure(nx.complete_graph(12), 0, seed), Figure(figsize=(7, 2.8), layout="constrained")
    axes = roma.random_rotmat(data.num_edges, dtype=torch.float64)[:, None, 0]
    degrees = torch.arange(-180.0, 181, dtype=torch.float64)
    circle = data.edge_rot[:, None] @ roma.rotvec_to_rotmat(axes * degrees.deg2rad()[:, None])
    series = fourier.from_samples(circle[:, 60::120], (torch.rand(data.num_edges, 3) + 4) / 20)
    found = MultiIrrepSync(refine=True).consensus(data.edge_index, edge_fourier=series)
    edge = int(fourier.log_likelihood(series, circle[:, 180:181])[:, 0].argmin())
    curves = {"as given": fourier.log_likelihood(series, circle), "the consensus": found.log_prob(circle)}
    panel = figure.add_subplot(xlabel="degrees from the right mode", yticks=[], xticks=range(-180, 181, 60))
    for (name, values), colour in zip(curves.items(), ("#cc3311", "#4477aa")):
        panel.plot(degrees, values[edge].softmax(0), color=colour, label=name)
    panel.set_ylabel("density on the circle")
    panel.legend(frameon=False)
    return figure


def run(args: Namespace) -> None:
    graph = nx.random_geometric_graph(120, 0.18, seed=args.seed)
    data, positions = measure(graph, 0.25, args.seed), torch.tensor([graph.nodes[node]["pos"] for node in graph])
    solution, folder = solve(data), Path("docs/images")
    torch.manual_seed(args.seed)
    figures = {
        "distribution": _one_edges_distribution(args.seed),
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
