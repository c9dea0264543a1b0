"""How well the package's statements of trust hold in simulation."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator

import networkx as nx
import numpy as np
import roma
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import solve
from torch_misync.analysis import evaluate, spectral_error_bound, suggest_edges, uncertainty

from .baselines import spectral
from .common import dense, measure, small_world, table

Make = Callable[[int], Data]


def aligned_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """Radians per node in the least-squares gauge, to which `uncertainty` refers."""
    gauge = roma.special_procrustes((truth @ estimate.mT).mean(0))
    return 2 * ((gauge @ estimate - truth).norm(dim=(1, 2)) / 8**0.5).clamp(max=1).asin()


def _stating_noise(data: Data, noise_deg: float = 2) -> Data:
    data.edge_kappa = torch.full((data.num_edges,), 0.5 / math.radians(noise_deg) ** 2, dtype=torch.float64)
    return data


def _label_rows(seeds: range) -> Iterator[list[str]]:
    cases: dict[str, Make] = {
        "SO(3), k = 8, 30% wrong": lambda seed: small_world(50, 8, 0.3, seed),
        "SO(3), k = 8, 50% wrong": lambda seed: small_world(50, 8, 0.5, seed),
        "SO(3), k = 4, 20% wrong": lambda seed: small_world(50, 4, 0.2, seed),
        "SO(2), k = 8, 30% wrong": lambda seed: small_world(100, 8, 0.3, seed, 2),
        "SO(3), dense, 10° noise, 70% wrong": lambda seed: dense(100, 0.5, 0.7, seed, 10),
    }
    for name, make in cases.items():
        graphs = [make(seed) for seed in seeds[:20]]
        kept, right = (
            torch.cat([solve(data).edge_inlier for data in graphs]),
            ~torch.cat([x.edge_outlier for x in graphs]),
        )
        yield [name, f"{right[kept].double().mean():.1%}", f"{kept[right].double().mean():.1%}"]


def _coverage_rows(seeds: range) -> Iterator[list[str]]:
    cases: dict[str, tuple[Make, int]] = {
        "SO(3), k = 8, clean": (lambda seed: small_world(50, 8, 0, seed), 100),
        "SO(3), k = 12, 20% wrong": (lambda seed: small_world(50, 12, 0.2, seed), 100),
        "SO(2), k = 12, 20% wrong": (lambda seed: small_world(100, 12, 0.2, seed, 2), 100),
        "SO(3), 12 × 12 grid, clean": (lambda seed: measure(nx.grid_2d_graph(12, 12), 0, seed), 100),
        "SO(3), 3,000 nodes, k = 14, 10% wrong (estimated)": (lambda seed: small_world(3000, 14, 0.1, seed), 5),
    }
    for name, (make, trials) in cases.items():
        after, before = [], []
        for data in map(make, seeds[:trials]):
            solution = solve(data)
            errors = aligned_errors(solution.rotations, data.truth)
            after.append(errors <= uncertainty(data, solution).radius())
            before.append(errors <= uncertainty(_stating_noise(data)).radius())
        planned = "n/a" if data.edge_outlier.any() else f"{torch.cat(before).double().mean():.1%}"
        yield [name, f"{torch.cat(after).double().mean():.1%}", planned]


def _bound_rows(seeds: range) -> Iterator[list[str]]:
    graphs = {"complete, 30 nodes": nx.complete_graph(30), "12 × 12 grid": nx.grid_2d_graph(12, 12)}
    graphs["small world, 50 nodes, k = 8"] = nx.connected_watts_strogatz_graph(50, 8, 0.3, seed=0)
    for name, graph in graphs.items():
        for noise in (0.2, 2):
            draws = [measure(graph, 0, seed, noise_deg=noise) for seed in seeds]
            errors = np.array([evaluate(spectral(data), data.truth).d_f for data in draws])
            bound = float(spectral_error_bound(_stating_noise(draws[0], noise)))
            yield [name, f"{noise}°", f"{bound:.3f}", f"{errors.max():.4f}", f"{bound / errors.mean():.0f}×"]


def _design_rows(seeds: range) -> Iterator[list[str]]:
    def error(data: Data, extra: Tensor, seed: int) -> float:
        draw = measure(torch.cat([data.edge_index, extra], 1), 0, seed)
        return float(aligned_errors(solve(draw, loss="quadratic").rotations, draw.truth).rad2deg().mean())

    graphs = {"ring, 200 nodes": nx.cycle_graph(200), "12 × 12 grid": nx.grid_2d_graph(12, 12)}
    graphs["small world, 200 nodes, k = 4, 5% rewired"] = nx.connected_watts_strogatz_graph(200, 4, 0.05, seed=0)
    for name, graph in graphs.items():
        data = measure(graph, 0, 0)
        best, errors = suggest_edges(data, 10), []
        for seed in seeds:
            chance = torch.randperm(data.num_nodes, generator=torch.Generator().manual_seed(seed))[:20].view(2, 10)
            errors.append([error(data, extra, seed) for extra in (best[:, :0], chance, best)])
        yield [name, *(f"{mean:.2f}°" for mean in np.mean(errors, 0))]


def run(args: Namespace) -> None:
    seeds = range(100 * args.seed, 100 * args.seed + 100)
    table("`edge_inlier`", ["problem", "precision", "recall"], _label_rows(seeds))
    table("Coverage of the 95% regions", ["problem", "from the solution", "from κ alone"], _coverage_rows(seeds))
    table("Error bound", ["graph", "noise", "bound", "largest d_F", "bound / mean d_F"], _bound_rows(seeds))
    table("Mean error with ten more edges", ["graph", "none", "random", "suggested"], _design_rows(seeds))
