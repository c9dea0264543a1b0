"""Times, as ratios from alternating runs in one process."""

import multiprocessing
import resource
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torch_misync import MultiIrrepSync, read_graph, solve
from torch_misync.groups import group_of
from torch_misync.io import write_graph

from .common import corrupt, dense, errors_deg, measure, public, small_world, table

_REPEATS = 5


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def race(*works: Callable[[], object]) -> list[float]:
    """Median seconds, after one run each to warm up."""
    rounds = [[seconds(work) for work in works] for _ in range(_REPEATS + 1)]
    return [statistics.median(times[1:]) for times in zip(*rounds)]


def _solver_rows(args: Namespace) -> Iterator[list[str]]:
    from .peers import colmap_timed

    cases = {name: [data] for name, data in public(args.data, "graphs/ellis_island").items()}
    cases |= {
        f"{name}, 5% wrong": [corrupt(x, 0.05, args.seed)] for name, x in public(args.data, "graphs/sphere2500").items()
    }
    cases["500 nodes, 37k edges, 30% wrong"] = [dense(500, 0.3, 0.3, args.seed)]
    cases["2,000 nodes, 20k edges, 20% wrong"] = [small_world(2000, 20, 0.2, args.seed, rewire=0.1)]
    cases["64 graphs of 50 nodes, 20% wrong"] = [small_world(50, 8, 0.2, 64 * args.seed + k) for k in range(64)]
    for name, graphs in cases.items():
        batch = Batch.from_data_list(graphs).to(args.device)
        mine, ours, theirs = solve(batch).rotations.chunk(len(graphs)), [], []
        for _ in range(_REPEATS):
            found, times = zip(*map(colmap_timed, graphs))
            theirs.append(sum(times))
            ours.append(seconds(partial(solve, batch)))
        a, b = statistics.median(ours), statistics.median(theirs)
        errors = [torch.cat(list(map(errors_deg, answers, graphs))).mean() for answers in (mine, found)]
        yield [name, f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.1f}×", *(f"{error:.2f}°" for error in errors)]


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
    ours = f"`solve` ({args.device})"
    table("Solver", ["problem", ours, "COLMAP", "speed-up", "our error", "its error"], _solver_rows(args))
    table("Layer", ["comparison", f"first ({args.device})", "second", "speed-up"], _layer_rows(args))
    table(
        "Training step", ["graphs × nodes", "20% wrong", "over `eigh`", "pure noise", "over `eigh`"], _step_rows(args)
    )
    table("Scale", ["graph", "nodes", ours, "peak memory", "mean error"], _scale_rows(args))
    table("Reading a million edges", ["format", "size", "time"], _reading_rows(args))
