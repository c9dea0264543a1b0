"""A pose network's pairs along real routes, each under several numberings."""

from argparse import Namespace
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import MultiIrrepSync, solve

from . import peers
from .common import REPEATS, errors_deg, public, table


def renumbered(data: Data, seed: int) -> Data:
    """With the nodes and the edges in another order, and no order of capture."""
    generator = torch.Generator().manual_seed(seed)
    place, edges = (torch.randperm(count, generator=generator) for count in (data.num_nodes, data.num_edges))
    measured = {name: data[name][edges] for name in ("edge_rot", "edge_translation") if name in data}
    index, truth = place[data.edge_index[:, edges]], data.truth[place.argsort()]
    return Data(edge_index=index, truth=truth, num_nodes=data.num_nodes, **measured)


_METHODS: dict[str, Callable[[Data], Tensor]] = {
    "`solve`": lambda data: solve(data.clone().update({"edge_translation": None})).rotations,
    "`solve`, with translations": lambda data: solve(data).rotations,
    "refined layer": lambda data: MultiIrrepSync(3, refine=True).consensus(data.edge_index, data.edge_rot).rotations,
    "plain layer": lambda data: MultiIrrepSync().consensus(data).rotations,
    "COLMAP": peers.colmap,
}


def _rows(args: Namespace) -> Iterator[list[str]]:
    for name, data in public(args.data, "networks/pairs/*").items():
        copies = [renumbered(data, REPEATS * args.seed + k) for k in range(REPEATS)]
        errors = [torch.stack([errors_deg(method(x), x).mean() for x in copies]) for method in _METHODS.values()]
        yield [name, *(f"{x.median():.2f}° ({x.max() - x.min():.2f}°)" for x in errors)]


def run(args: Namespace) -> None:
    table("Pairs: the mean error, and its range over the numberings", ["graph", *_METHODS], _rows(args))
