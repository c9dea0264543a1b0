"""The layer's accuracy beside the solvers, and its cost."""

import copy
import statistics
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torch_misync import MultiIrrepSync, solve
from torch_misync.analysis import evaluate
from torch_misync.groups import group_of

from . import peers
from .common import corrupt, dense, errors_deg, public, race, seconds, small_world, table

_REAL = (
    *("graphs/ellis_island", "photos/madrid", "photos/castle_p30"),
    *("scans/scannet/*", "scans/redwood/*", "scans/3dmatch/*", "scans/cofinet/*", "scans/symmetric/*"),
)


def _training_step(layer: MultiIrrepSync, data: Data) -> None:
    data = copy.copy(data)
    data.edge_weight = torch.ones_like(data.edge_rot[:, 0, 0], requires_grad=True)
    (layer(data) - data.edge_rot).square().sum().backward()


def _accuracy_rows(args: Namespace) -> Iterator[list[str]]:
    """On real graphs in float32, in the order of capture."""
    plain, refined = MultiIrrepSync(), MultiIrrepSync(lmax=3, refine=True)
    methods: list[Callable[[Data], Tensor]] = [
        lambda data: plain.consensus(data).rotations,
        lambda data: refined.consensus(data).rotations,
        lambda data: solve(data).rotations,
    ]
    for pattern in _REAL:
        if not (given := list(public(args.data, pattern).values())):
            continue
        graphs = [data.clone().apply(_single).to(args.device) for data in given]
        cells = [_cell(method, graphs) for method in methods] + [_cell(peers.colmap, given)]
        step = statistics.mean(race(partial(_training_step, refined, data))[0] for data in graphs)
        yield [pattern.split("/")[1], *cells, f"{step:.2f} s"]


def _single(values: Tensor) -> Tensor:
    return values.float() if values.is_floating_point() else values


def _cell(method: Callable[[Data], Tensor], graphs: list[Data]) -> str:
    """The mean error of one graph, or the share of nodes over 10° off in a collection; and the time per graph."""
    errors = [errors_deg(method(data).double(), data) for data in graphs]
    took = statistics.mean(seconds(partial(method, data)) for data in graphs)
    off = statistics.mean(float((error > 10).double().mean()) for error in errors)
    return (f"{100 * off:.1f}%" if errors[1:] else f"{errors[0].mean():.2f}°") + f" ({took:.2f} s)"


def _layer_rows(args: Namespace) -> Iterator[list[str]]:
    from e3nn import o3

    batch = Batch.from_data_list([small_world(50, 8, 0.2, 64 * args.seed + k) for k in range(64)]).to(args.device)
    batch.edge_rot = batch.edge_rot.float()
    auto, eigh = race(partial(MultiIrrepSync(), batch), partial(MultiIrrepSync(eigensolver="eigh"), batch))
    yield ['layer: `"auto"` against `"eigh"`', f"{auto:.2f} s", f"{eigh:.2f} s", f"{eigh / auto:.1f}×"]

    batch.edge_rot.requires_grad_()
    losses: list[Tensor] = []
    forward, backward = race(lambda: losses.append(MultiIrrepSync()(batch).sum()), lambda: losses.pop().backward())
    yield ["layer: backward against forward", f"{backward:.2f} s", f"{forward:.2f} s", f"{forward / backward:.1f}×"]

    group, rot = group_of(3), batch.edge_rot.detach()[:5000]
    irreps, on_cpu = [o3.Irrep(order, 1) for order in range(1, 9)], rot.cpu()
    ours, theirs = race(
        lambda: group.irreps(group.from_matrix(rot), 8), lambda: [x.D_from_matrix(on_cpu) for x in irreps]
    )
    yield [
        "5,000 Wigner matrices to order 8: against e3nn",
        f"{ours:.3f} s",
        f"{theirs:.2f} s",
        f"{theirs / ours:.0f}×",
    ]


def _step_cells(count: int, nodes: int, outliers: float, args: Namespace) -> list[str]:
    """A training step on complete graphs, beside bare `eigh` calls on matrices of its five Laplacians' sizes."""
    batch = Batch.from_data_list([dense(nodes, 1, outliers, count * args.seed + k) for k in range(count)])
    index, rot = batch.edge_index.to(args.device), batch.edge_rot.to(args.device, torch.float32).requires_grad_()
    matrices = [torch.randn(count, *[nodes * size] * 2, device=args.device) for size in range(3, 12, 2)]
    ours, theirs = race(
        lambda: MultiIrrepSync()(index, rot).sin().sum().backward(), lambda: list(map(torch.linalg.eigh, matrices))
    )
    return [f"{ours:.2f} s", f"{ours / theirs:.1f}×"]


def _step_rows(args: Namespace) -> Iterator[list[str]]:
    for count, nodes in ((32, 8), (8, 30), (1, 200)):
        yield [f"{count} × {nodes}", *_step_cells(count, nodes, 0.2, args), *_step_cells(count, nodes, 1, args)]


def _large_rows(args: Namespace) -> Iterator[list[str]]:
    for name, clean in public(args.data, "graphs/sphere2500").items():
        data = corrupt(clean, 0.05, args.seed).to(args.device)
        for tolerance in (None, 1e-6):
            layer = MultiIrrepSync(lmax=8, tolerance=tolerance)
            took, error = seconds(partial(layer, data)), evaluate(layer.consensus(data).rotations, data.truth).d_f
            yield [f"{name}, 5% wrong", f"{tolerance or 'default'}", f"{took:.1f} s", f"{error:.4f}"]


def run(args: Namespace) -> None:
    header = ["graphs", "plain layer", "refined layer", "`solve`", "COLMAP", "refined training step"]
    table("The layer on real graphs", header, _accuracy_rows(args))
    table("Layer", ["comparison", f"first ({args.device})", "second", "speed-up"], _layer_rows(args))
    header = ["graphs × nodes", "20% wrong", "over `eigh`", "pure noise", "over `eigh`"]
    table("Training step", header, _step_rows(args))
    table("Order 8 in float64", ["graph", "`tolerance`", "time", "d_F"], _large_rows(args))
