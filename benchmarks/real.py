"""Public graphs with reference rotations."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import networkx as nx
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import solve
from torch_misync.analysis import node_errors

from . import baselines, peers
from .common import public, summarize, table, unordered


def _attempt(method: Callable[[Data], Tensor], data: Data) -> str:
    """These peers need one component, so they get the largest, and are scored on it."""
    main = max(nx.connected_components(nx.Graph(data.edge_index.T.tolist())), key=len)
    part = data.subgraph(data.edge_index.new_tensor(sorted(main)))
    try:
        return summarize(method(part), part)
    except (RuntimeError, ValueError):
        return "failed"


def _rows(args: Namespace) -> Iterator[list[str]]:
    for name, data in (
        public(args.data, "graphs/*") | public(args.data, "photos/*") | public(args.data, "runs/*")
    ).items():
        solution = solve(unordered(data))
        off = node_errors(solution.rotations, data.truth).rad2deg() > 10
        methods = (
            peers.colmap,
            partial(peers.gnc, sigma=float(solution.noise_scale)),
            partial(peers.shonan, certify=False),
            baselines.weiszfeld,
        )
        yield [
            name,
            summarize(solution.rotations, data),
            f"{(off & ~solution.node_doubtful).sum()} of {off.sum()}",
            summarize(solve(data).rotations, data),
            *(_attempt(method, data) for method in methods),
        ]


def run(args: Namespace) -> None:
    header = ["graph", "`solve`", "unflagged", "`solve`, in order", "COLMAP", "GNC", "Shonan", "Weiszfeld L1"]
    table("Real graphs: mean error / nodes over 10° off", header, _rows(args))
