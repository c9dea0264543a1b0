"""The solver's time beside its peers', the cost of each effort, and the calls that a GPU would wait for."""

import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Batch, Data

from torch_misync import MultiIrrepSync, solve
from torch_misync.solver.plan import EFFORTS

from . import peers
from .common import REPEATS, corrupt, dense, errors_deg, public, race, seconds, small_world, table

# Each of these needs a value on the host, or gives a result whose size depends on the data.
_WAITING = ("_local_scalar_dense", "equal", "nonzero", "unique", "bincount", "repeat_interleave.Tensor", "masked_s")


def _cases(args: Namespace) -> dict[str, list[Data]]:
    patterns = "graphs/ellis_island", "photos/madrid", "photos/castle_p30"
    cases = {name: [data] for pattern in patterns for name, data in public(args.data, pattern).items()}
    for name in ("scannet", "redwood", "3dmatch", "cofinet"):
        cases[name] = list(public(args.data, f"scans/{name}/*").values())
    for name, data in public(args.data, "graphs/sphere2500").items():
        cases[f"{name}, 5% wrong"] = [corrupt(data, 0.05, args.seed)]
    cases["500 nodes, 37k edges, 30% wrong"] = [dense(500, 0.3, 0.3, args.seed)]
    cases["2,000 nodes, 20k edges, 20% wrong"] = [small_world(2000, 20, 0.2, args.seed, rewire=0.1)]
    return {name: graphs for name, graphs in cases.items() if graphs}


def _solve_timed(data: Data, device: str, effort: str = "auto") -> tuple[Tensor, float]:
    on_device, found = data.clone().to(device), list[Tensor]()
    took = seconds(lambda: found.append(solve(on_device, effort=effort).rotations))
    return found[0], took


def _race(methods: list[Callable[[Data], tuple[Tensor, float]]], graphs: list[Data]) -> list[tuple[float, float]]:
    """Each method's median seconds per graph, from alternating runs, and its mean error."""
    runs = [[list(map(method, graphs)) for method in methods] for _ in range(REPEATS)]
    figures = []
    for results in zip(*runs):
        took = statistics.median(statistics.mean(time for _, time in run) for run in results)
        errors = [errors_deg(rotations, data) for (rotations, _), data in zip(results[0], graphs)]
        figures.append((took, float(torch.cat(errors).mean())))
    return figures


def _solver_rows(args: Namespace) -> Iterator[list[str]]:
    methods = [partial(_solve_timed, device=args.device), peers.colmap_timed, peers.theia_timed]
    for name, graphs in _cases(args).items():
        figures = _race(methods, graphs)  # type: ignore[arg-type]
        (ours, _), *others = figures
        cells = [f"{1000 * took:.0f} ms ({error:.2f}°)" for took, error in figures]
        yield [name, *cells, *(f"{ours / took:.2f}×" for took, _ in others)]


def _effort_rows(args: Namespace) -> Iterator[list[str]]:
    seeds = range(10 * args.seed, 10 * args.seed + 10)
    cases = {name: graphs for name, graphs in _cases(args).items() if name in ("madrid", "3dmatch")}
    cases["50 nodes, k = 8, 50% wrong"] = [small_world(50, 8, 0.5, seed) for seed in seeds]
    cases["100 nodes, half of all pairs, 90% wrong"] = [dense(100, 0.5, 0.9, seed) for seed in seeds[:5]]
    cases["200 nodes, all pairs, pure noise"] = [dense(200, 1, 1, args.seed)]
    for name, graphs in cases.items():
        cells = []
        for effort in EFFORTS:
            found, times = zip(*(_solve_timed(data, args.device, effort) for data in graphs))
            error = torch.cat(list(map(errors_deg, found, graphs))).mean()
            cells.append(f"{statistics.mean(times):.2f} s ({error:.1f}°)")
        yield [name, *cells]


class _CallCounter(TorchDispatchMode):
    calls = waits = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__
        masked = name.startswith(("index.", "index_put")) and any(
            x is not None and x.dtype == torch.bool for x in args[1]
        )
        self.calls, self.waits = self.calls + 1, self.waits + (masked or any(mark in name for mark in _WAITING))
        return func(*args, **(kwargs or {}))


def _call_rows(args: Namespace) -> Iterator[list[str]]:
    batch = Batch.from_data_list([small_world(50, 8, 0.2, 64 * args.seed + k) for k in range(64)])
    batch.edge_rot = batch.edge_rot.float()
    graphs = public(args.data, "graphs/ellis_island")
    works: dict[str, Callable[[], object]] = {
        f"`solve`, {name}": partial(solve, x, backend="torch") for name, x in graphs.items()
    }
    works["the layer, 64 graphs of 50 nodes"] = partial(MultiIrrepSync(backend="torch"), batch)
    for name, work in works.items():
        work()
        with _CallCounter() as counter:
            work()
        yield [name, f"{counter.calls:,}", f"{counter.waits:,}"]


def _cold_start_rows(args: Namespace) -> Iterator[list[str]]:
    for path in args.data.glob("files/sphere2500.g2o") if args.data else ():
        with tempfile.TemporaryDirectory() as folder:
            commands = ["-m", "torch_misync", "solve", path, "-o", Path(folder, "out.csv")], ["-c", "import torch"]
            ours, bare = race(
                *(partial(subprocess.run, [sys.executable, *x], check=True, capture_output=True) for x in commands)
            )
        yield [path.name, f"{ours:.2f} s", f"{bare:.2f} s", f"{ours / bare:.2f}×"]


def run(args: Namespace) -> None:
    header = ["graphs", f"`solve` ({args.device})", "COLMAP", "Theia", "over COLMAP", "over Theia"]
    table("Time per graph (mean error)", header, _solver_rows(args))
    table("Effort: time per graph (mean error)", ["graphs", *(f'`"{x}"`' for x in EFFORTS)], _effort_rows(args))
    table('Calls on backend="torch"', ["work", "ATen calls", "host synchronisations"], _call_rows(args))
    table("A cold start", ["file", "`misync solve`", "`import torch`", "ratio"], _cold_start_rows(args))
