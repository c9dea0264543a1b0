"""The static layer's training step, as it is and compiled, and its accuracy beside the other dense layer."""

import statistics
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch._inductor.utils import fresh_cache
from torch_geometric.data import Data

from torch_misync.nn import DenseMultiIrrepSync

from .common import dense, errors_deg, public, race, seconds, small_world, table


def arrays(graphs: list[Data], device: str) -> tuple[Tensor, Tensor]:
    """`rot` and `weight` in float32, for graphs of one size."""
    size = graphs[0].num_nodes
    rot, weight = torch.zeros(len(graphs), size, size, 3, 3), torch.zeros(len(graphs), size, size)
    for k, data in enumerate(graphs):
        rot[k, *data.edge_index], weight[k, *data.edge_index] = data.edge_rot.float(), 1
    return rot.to(device), weight.to(device)


def _step(layer: Callable[[Tensor, Tensor], Tensor], rot: Tensor, weight: Tensor) -> None:
    layer(rot.requires_grad_(), weight.requires_grad_()).sin().sum().backward()


def _speed_rows(args: Namespace) -> Iterator[list[str]]:
    other, static = (DenseMultiIrrepSync(refine=True, static=x).to(args.device) for x in (False, True))
    for count, nodes in ((32, 8), (8, 30), (2, 64)):
        inputs = arrays([dense(nodes, 1, 0.2, count * args.seed + k) for k in range(count)], args.device)
        matrices = [torch.randn(count, *[nodes * size] * 2, device=args.device) for size in range(3, 12, 2)]
        layers: list[Callable[[Tensor, Tensor], Tensor]] = [other, static]
        layers.append(torch.compile(static, fullgraph=True, dynamic=False))
        with fresh_cache():
            compiling = seconds(partial(_step, layers[-1], *inputs))
        steps = (partial(_step, layer, *inputs) for layer in layers)
        eigh, *times = race(partial(_all_eigh, matrices), *steps)
        cells = [f"{1000 * x:.0f} ms ({x / eigh:.2f}×)" for x in times]
        yield [f"{count} × {nodes}", *cells, f"{compiling:.0f} s"]


def _all_eigh(matrices: list[Tensor]) -> None:
    for matrix in matrices:
        torch.linalg.eigh(matrix)


def _first_views(data: Data, count: int) -> Data:
    kept = (data.edge_index < count).all(0)
    truth = data.truth[:count]
    return Data(edge_index=data.edge_index[:, kept], edge_rot=data.edge_rot[kept], truth=truth, num_nodes=len(truth))


def _accuracy_rows(args: Namespace) -> Iterator[list[str]]:
    cases = {
        f"{nodes} views, {share:.0%} wrong": [dense(nodes, 1, share, count * args.seed + k) for k in range(count)]
        for count, nodes, share in ((256, 8, 0.55), (16, 30, 0.7))
    }
    cases["30 views of degree 8, 30% wrong"] = [small_world(30, 8, 0.3, 32 * args.seed + k) for k in range(32)]
    cases["castle_p30"] = list(public(args.data, "photos/castle_p30").values())
    for name in ("scannet", "redwood", "cofinet", "train"):
        cases[f"{name}, first 30 views"] = [_first_views(x, 30) for x in public(args.data, f"scans/{name}/*").values()]
    layers = [DenseMultiIrrepSync(refine=r, static=s) for r in (False, True) for s in (False, True)]
    for name, graphs in ((name, graphs) for name, graphs in cases.items() if graphs):
        answers = (layer.consensus(*arrays(graphs, args.device)).rotations.double() for layer in layers)
        errors = ([float(errors_deg(*pair).mean()) for pair in zip(found, graphs)] for found in answers)
        yield [name, *(f"{statistics.mean(x):.2f}°" for x in errors)]


def run(args: Namespace) -> None:
    table("Mean error", ["graphs", "plain", "plain, static", "refined", "refined, static"], _accuracy_rows(args))
    header = ["scenes × views", f"`static=False` ({args.device})", "static", "compiled", "compiling takes"]
    table("A refined training step at order 5 (over `eigh`)", header, _speed_rows(args))
