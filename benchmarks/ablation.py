"""The solver's mean error without each stage of its search."""

import time
from argparse import Namespace
from collections.abc import Iterator

import networkx as nx
import torch
from torch_geometric.data import Batch, Data

from torch_misync.checks import check_graph
from torch_misync.pyg import tensors_of
from torch_misync.solver import Options, solve_listing
from torch_misync.solver.search import STAGES

from .common import corrupt, dense, errors_deg, measure, public, small_world, table


def _cases(args: Namespace) -> dict[str, list[Data]]:
    seeds = range(20 * args.seed, 20 * args.seed + 20)
    cases = {
        "k = 4, 20%": [small_world(50, 4, 0.2, seed) for seed in seeds],
        "dense, 88%": [dense(100, 0.5, 0.88, seed) for seed in seeds[:3]],
        "SO(2), dense, 80%": [measure(nx.gnp_random_graph(100, 0.5, seed), 0.8, seed, 2, 5) for seed in seeds[:6]],
        "SO(2), sparse, 50%": [measure(nx.random_regular_graph(10, 1000, seed), 0.5, seed, 2, 5) for seed in seeds[:2]],
    }
    for data in public(args.data, "manhattan3500").values():
        loops = (data.edge_index[0] - data.edge_index[1]).abs() > 1
        cases["manhattan, 20% of loops"] = [corrupt(data, 0.2, seed, loops) for seed in seeds[:4]]
    if scans := public(args.data, "scan_*"):
        cases["scans"] = list(scans.values())
    return cases | {name: [data] for name, data in public(args.data, "bicocca").items()}


def _error(graphs: list[Data], skip: frozenset[str]) -> str:
    listing = check_graph(**tensors_of(Batch.from_data_list(graphs)))
    rotations = solve_listing(listing, Options(skip=skip), torch.float64).rotations.split([g.num_nodes for g in graphs])
    return f"{torch.stack([errors_deg(found, data).mean() for found, data in zip(rotations, graphs)]).mean():.1f}°"


def _rows(cases: dict[str, list[Data]]) -> Iterator[list[str]]:
    for stage in ("nothing", *STAGES):
        began = time.perf_counter()
        errors = [_error(graphs, frozenset([stage])) for graphs in cases.values()]
        yield [stage, *errors, f"{time.perf_counter() - began:.0f} s"]


def run(args: Namespace) -> None:
    cases = _cases(args)
    table("Ablation", ["left out", *cases, "time"], _rows(cases))
