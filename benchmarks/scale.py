"""Graphs of up to a million edges."""

import multiprocessing
import resource
import statistics
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch_geometric.data import Data

from torch_misync import read_graph, solve
from torch_misync.io import write_graph

from .common import errors_deg, measure, seconds, table


def large(kind: str, nodes: int, seed: int) -> Data:
    """Ten edges per node, a fifth of them wrong: a ring with a tenth rewired, or a square grid."""
    tail = torch.arange(nodes).repeat_interleave(10)
    if kind == "small world":
        generator = torch.Generator().manual_seed(seed)
        head = (tail + torch.arange(1, 11).repeat(nodes)) % nodes
        rewired = torch.rand(len(tail), generator=generator) < 0.1
        head[rewired] = torch.randint(nodes, (int(rewired.sum()),), generator=generator)
        return measure(torch.stack([tail, head]), 0.2, seed)
    side = round(nodes**0.5)
    steps = [
        (down, right) for down in range(3) for right in range(-2, 3) if (down, right) > (0, 0) and down + abs(right) < 4
    ]
    down, right = torch.tensor(steps).repeat(nodes, 1).T
    head, column = tail + down * side + right, tail % side + right
    return measure(torch.stack([tail, head])[:, (column >= 0) & (column < side) & (head < nodes)], 0.2, seed)


def _scale_case(kind: str, nodes: int, seed: int, device: str) -> tuple[float, float, float]:
    """Seconds, peak bytes and mean error. It has a process to itself."""
    data = large(kind, nodes, seed).to(device)
    error = float(errors_deg(solve(data).rotations, data).mean())
    took = statistics.median(seconds(partial(solve, data)) for _ in range(3))
    if torch.cuda.is_initialized():
        return took, torch.cuda.max_memory_allocated(), error
    return took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, error


def _scale_rows(args: Namespace) -> Iterator[list[str]]:
    for kind in ("small world", "grid"):
        for nodes in (10_000, 100_000):
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                took, peak, error = pool.submit(_scale_case, kind, nodes, args.seed, args.device).result()
            yield [kind, f"{nodes:,}", f"{took:.2f} s", f"{peak / 1e9:.2f} GB", f"{error:.2f}°"]


def _reading_rows(args: Namespace) -> Iterator[list[str]]:
    data = large("small world", 100_000, args.seed)
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, f"graph.{kind}") for kind in ("g2o", "csv", "npz")):
            write_graph(path, data)
            yield [path.suffix, f"{path.stat().st_size / 1e6:.0f} MB", f"{seconds(partial(read_graph, path)):.1f} s"]


def run(args: Namespace) -> None:
    table("Scale", ["graph", "nodes", f"`solve` ({args.device})", "peak memory", "mean error"], _scale_rows(args))
    table("Reading a million edges", ["format", "size", "time"], _reading_rows(args))
