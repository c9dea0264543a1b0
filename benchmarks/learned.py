"""What the edge-trust recipe's weights do on public graphs, which it never saw."""

import copy
from argparse import Namespace
from collections.abc import Iterator

import torch

from torch_misync import solve
from training.trust import EdgeTrust

from .common import public, summarize, table


def _rows(args: Namespace) -> Iterator[list[str]]:
    model = EdgeTrust.load_from_checkpoint(args.checkpoint, map_location="cpu").eval()
    for name, data in public(args.data, "graphs/*").items():
        weighted = copy.copy(data)
        with torch.no_grad():
            weighted.edge_weight = model(data)
        yield [name, *(summarize(solve(graph).rotations, data) for graph in (data, weighted))]


def run(args: Namespace) -> None:
    table("Mean error / nodes over 10° off", ["graph", "`solve`", "`solve` with learned weights"], _rows(args))
