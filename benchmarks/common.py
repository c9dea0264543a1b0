"""Problems and tables that the suites share."""

import copy
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import networkx as nx
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import read_graph
from torch_misync.analysis import node_errors
from torch_misync.datasets import synthetic

REPEATS = 5


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def measure(graph: nx.Graph | Tensor, outliers: float, seed: int, dim: int = 3, noise_deg: float = 2) -> Data:
    generator = torch.Generator().manual_seed(seed)
    return synthetic(graph, generator=generator, dim=dim, sigma=math.radians(noise_deg), outliers=outliers)


def small_world(nodes: int, degree: int, outliers: float, seed: int, dim: int = 3, rewire: float = 0.3) -> Data:
    return measure(nx.connected_watts_strogatz_graph(nodes, degree, rewire, seed=seed), outliers, seed, dim)


def dense(nodes: int, density: float, outliers: float, seed: int, noise_deg: float = 2) -> Data:
    return measure(nx.gnp_random_graph(nodes, density, seed=seed), outliers, seed, noise_deg=noise_deg)


def corrupt(data: Data, share: float, seed: int, among: Tensor | None = None) -> Data:
    """Replace a share of the edges, or of those in a mask, by uniform rotations."""
    edges = torch.arange(data.num_edges) if among is None else among.nonzero()[:, 0]
    donor = measure(data.edge_index[:, edges], share, seed, data.edge_rot.shape[1])
    wrong, data = edges[donor.edge_outlier], copy.copy(data)
    data.edge_rot = data.edge_rot.index_copy(0, wrong, donor.edge_rot[donor.edge_outlier])
    data.edge_outlier = torch.zeros(data.num_edges, dtype=torch.bool).index_fill(0, wrong, True)
    return data


def public(folder: Path | None, pattern: str) -> dict[str, Data]:
    """The `.npz` graphs with `truth` that match `pattern` in `folder`, by name.

    A pattern is "subfolder/names". Public graphs that lie in `folder` itself serve as the subfolder `graphs`.
    """
    if folder is None:
        return {}
    paths = sorted(folder.glob(f"{pattern}.npz")) or sorted(folder.glob(f"{pattern.removeprefix('graphs/')}.npz"))
    return {path.stem: read_graph(path) for path in paths}


def unordered(data: Data) -> Data:
    """Without the order of capture. `solve` does not depend on the numbering then."""
    data = copy.copy(data)
    del data.node_time
    return data


def errors_deg(rotations: Tensor, data: Data) -> Tensor:
    """Of the nodes with known truth."""
    errors = node_errors(rotations.cpu(), data.truth.cpu()).rad2deg()
    return errors[~errors.isnan()]


def summarize(rotations: Tensor, data: Data) -> str:
    errors = errors_deg(rotations, data)
    return f"{errors.mean():.2f}° / {100 * (errors > 10).double().mean():.0f}%"


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def race(*works: Callable[[], object]) -> list[float]:
    """Median seconds, after one run each to warm up."""
    rounds = [[seconds(work) for work in works] for _ in range(REPEATS + 1)]
    return [statistics.median(times[1:]) for times in zip(*rounds)]
