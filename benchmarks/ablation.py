"""The solver's mean error without each stage of its search."""

from argparse import Namespace
from collections.abc import Iterator
from statistics import mean
from unittest.mock import patch

import networkx as nx
from torch_geometric.data import Data

from torch_misync import Solution, solve
from torch_misync.solver import Plan
from torch_misync.solver.plan import STAGES

from .common import corrupt, dense, errors_deg, measure, public, small_world, table, unordered


def solve_without(data: Data, *stages: str) -> Solution:
    """`solve` with its defaults, but without these of its `STAGES`."""
    with patch.object(Plan, "skip", stages):
        return solve(data)


def _cases(args: Namespace) -> dict[str, list[Data]]:
    """A name that ends in % is scored by the share of nodes over 10° off, the others by the mean error."""
    cases = {f"{name}, %": list(public(args.data, f"scans/{name}/*").values()) for name in ("redwood", "3dmatch")}
    for name, pattern in (
        ("Ellis", "graphs/ellis_island"),
        ("Bicocca", "graphs/bicocca"),
        ("ring_city", "runs/ring_city"),
    ):
        cases[name] = [unordered(data) for data in public(args.data, pattern).values()]
    seeds = range(30 * args.seed, 30 * args.seed + 30)
    for data in public(args.data, "graphs/manhattan3500").values():
        loops = (data.edge_index[0] - data.edge_index[1]).abs() > 1
        cases["Manhattan"] = [corrupt(unordered(data), 0.2, seed, loops) for seed in seeds]
    cases["k = 8"] = [small_world(50, 8, 0.5, seed) for seed in seeds[:10]]
    cases["dense"] = [dense(100, 0.5, 0.85, seed) for seed in seeds[:3]]
    cases["SO(2)"] = [measure(nx.random_regular_graph(10, 1000, seed), 0.5, seed, 2, 5) for seed in seeds[:2]]
    return {name: graphs for name, graphs in cases.items() if graphs}


def _cell(name: str, graphs: list[Data], stage: str) -> str:
    errors = [errors_deg(solve_without(data, stage).rotations, data) for data in graphs]
    if name.endswith("%"):
        return f"{100 * mean(float((error > 10).double().mean()) for error in errors):.0f}%"
    return f"{mean(float(error.mean()) for error in errors):.1f}°"


def _rows(cases: dict[str, list[Data]]) -> Iterator[list[str]]:
    for stage in ("nothing", *STAGES):
        yield [stage, *(_cell(name, graphs, stage) for name, graphs in cases.items())]


def run(args: Namespace) -> None:
    cases = _cases(args)
    table("Ablation", ["left out", *(name.removesuffix(", %") for name in cases)], _rows(cases))
