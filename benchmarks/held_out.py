"""Real pose graphs that no constant was tuned on, with a share of their loop closures made wrong."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from statistics import mean

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import MultiIrrepSync, read_graph, solve

from . import peers
from .common import corrupt, errors_deg, table

_FILES, _SHARES, _DRAWS = ("parking-garage", "cubicle", "intel"), (0.1, 0.4), 3
_METHODS: dict[str, Callable[[Data], Tensor]] = {
    "plain layer": lambda data: MultiIrrepSync().consensus(data).rotations,
    "refined layer": lambda data: MultiIrrepSync(3, refine=True).consensus(data).rotations,
    "`solve`": lambda data: solve(data).rotations,
    "COLMAP": peers.colmap,
}


def _rotations_alone(data: Data) -> Data:
    """With one edge for each pair, as COLMAP needs, and plain least squares on the clean graph as its truth."""
    first = np.sort(np.unique(data.edge_index.sort(0).values.numpy(), return_index=True, axis=1)[1])
    data = Data(edge_index=data.edge_index[:, first], edge_rot=data.edge_rot[first], num_nodes=data.num_nodes)
    data.truth = solve(data, loss="quadratic").rotations
    return data


def _cell(method: Callable[[Data], Tensor], draws: list[Data]) -> str:
    errors = [errors_deg(method(data), data) for data in draws]
    off = mean(float((x > 10).double().mean()) for x in errors)
    return f"{mean(float(x.mean()) for x in errors):.2f}° / {off:.1%}"


def _rows(args: Namespace) -> Iterator[list[str]]:
    for name in _FILES:
        clean = _rotations_alone(read_graph(args.data / "files" / f"{name}.g2o"))
        loops = clean.edge_index.diff(dim=0)[0].abs() > 1
        for share in _SHARES:
            draws = [corrupt(clean, share, _DRAWS * args.seed + k, loops) for k in range(_DRAWS)]
            yield [name, f"{share:.0%}", *(_cell(method, draws) for method in _METHODS.values())]


@torch.no_grad()
def run(args: Namespace) -> None:
    table("Mean error / nodes over 10° off", ["graph", "wrong loop closures", *_METHODS], _rows(args))
