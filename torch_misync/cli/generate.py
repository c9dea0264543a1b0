"""`misync generate`."""

import math
from argparse import Namespace

import networkx as nx
import torch

from ..datasets import synthetic
from ..errors import InputError
from ..io.registry import GRAPH_WRITERS, POSE_WRITERS
from ..io.writing import dump_graph, dump_rotations, format_of, node_ids
from ..linalg.memory import require_memory
from . import shared
from .console import working


def _graph(args: Namespace) -> nx.Graph:
    nodes = args.nodes
    degree = {"complete": nodes - 1, "grid": 4}.get(args.graph, min(args.degree, nodes - 1))
    require_memory(750 * nodes * degree, torch.device("cpu"), "this graph", "lower --nodes or --degree")
    if degree == nodes - 1 and args.graph != "grid":
        return nx.complete_graph(nodes)
    if args.graph == "small-world":
        return nx.watts_strogatz_graph(nodes, degree, 0.3, seed=args.seed)
    if args.graph == "random":
        return nx.gnm_random_graph(nodes, nodes * degree // 2, seed=args.seed)
    side = math.isqrt(nodes - 1) + 1
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    grid.remove_nodes_from(range(nodes, side * side))
    return grid


def run(args: Namespace) -> int:
    output, truth = shared.destination(args.output), shared.destination(args.truth)
    if output is not None and truth is not None and output.resolve() == truth.resolve():
        raise InputError("-o and --truth name the same file; choose two")
    kind = "csv" if output is None else format_of(output, GRAPH_WRITERS)
    truth_kind = "csv" if truth is None else format_of(truth, POSE_WRITERS)
    with working("generating"):
        sigma, generator = math.radians(args.noise_deg), torch.Generator().manual_seed(args.seed)
        data = synthetic(_graph(args), generator=generator, dim=args.dim, sigma=sigma, outliers=args.outliers)
        if sigma > 1e-17:
            data.edge_kappa = torch.full((data.num_edges,), 0.5 / sigma**2, dtype=torch.float64)
        content = dump_graph(kind, data)
    shared.emit(output, content)
    if args.truth is not None:
        shared.emit(truth, dump_rotations(truth_kind, node_ids(data), data.truth))
    return 0
