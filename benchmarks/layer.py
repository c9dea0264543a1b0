"""The layer's cost."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch_geometric.data import Batch

from torch_misync import MultiIrrepSync
from torch_misync.analysis import evaluate
from torch_misync.groups import group_of

from .common import corrupt, dense, public, race, seconds, small_world, table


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
    table("Layer", ["comparison", f"first ({args.device})", "second", "speed-up"], _layer_rows(args))
    header = ["graphs × nodes", "20% wrong", "over `eigh`", "pure noise", "over `eigh`"]
    table("Training step", header, _step_rows(args))
    table("Order 8 in float64", ["graph", "`tolerance`", "time", "d_F"], _large_rows(args))
