"""Each stage of the search has generated graphs that fail without it."""

from functools import partial

import networkx as nx
import pytest
import torch
from helpers import lap, node_error, problem, robot_run, scan, turns, uniform

from benchmarks.ablation import solve_without
from benchmarks.scale import large
from torch_misync.evidence import rate_edges
from torch_misync.fit import Estimate
from torch_misync.inputs import check_graph
from torch_misync.linalg.compiled import compiled_kernels
from torch_misync.model import Problem
from torch_misync.solver.plan import STAGES
from torch_misync.solver.search.drift import without_drift


def run_of_false_loops(seed):
    """Precise odometry with true loop closures, scattered false ones, and a run of four false ones that agree."""
    steps, near, run = torch.arange(599), torch.arange(0, 570, 6), torch.arange(4)
    far = torch.arange(40) * 10
    pairs = [(steps, steps + 1), (near, near + 20), (far, far + 31 + far * 7 % 150), (run + 100, run + 590)]
    data = problem(torch.cat([torch.stack(pair) for pair in pairs], 1), 2, 0.3, seed=seed)
    data.edge_rot[-44:-4] = uniform(40, 2, seed + 9)
    data.edge_rot[-4:] = data.edge_rot[-4:] @ turns([2.0], 2)
    data.edge_kappa = torch.tensor([16.0] * 599 + [1.0] * 139)
    return data


def planar_and_dense(seed):
    return problem(nx.gnp_random_graph(100, 0.5, seed), 2, 5, 0.8, seed)


def grid(seed):
    return problem(nx.grid_2d_graph(20, 20), 3, 1, 0.2, seed)


# The graphs, and a share of nodes over 15° off that is kept with the stage and exceeded without it.
CASES = {
    "cycles": (grid, 0.12),
    "correlation": (partial(scan, outliers=0.75), 0.05),
    "reliability": (scan, 0.05),
    "odometry": (robot_run, 0.25),
    "failure rates": (run_of_false_loops, 0.002),
    "spectral": (planar_and_dense, 0.2),
    "contraction": (grid, 0.08),
    "cluster moves": (planar_and_dense, 0.12),
}


def share_off(graphs, *stages):
    return torch.cat([node_error(solve_without(data, *stages), data) > 15 for data in graphs]).double().mean()


@pytest.mark.parametrize("stage", CASES)
def test_the_stage_is_needed(stage):
    make, bar = CASES[stage]
    graphs = [make(seed) for seed in range(3)]
    assert share_off(graphs) < bar < share_off(graphs, stage)


def test_readmission_is_needed():
    assert solve_without(lap(1)).edge_inlier.all()
    assert not solve_without(lap(1), "readmission").edge_inlier.all()


def test_every_stage_has_a_case():
    assert {*CASES, "readmission"} == set(STAGES)


def test_a_large_small_world_starts_without_drift():
    data = large("small world", 10_000, 0)
    problem = Problem(check_graph(data.edge_index, data.edge_rot, dtype=torch.float64).graph)
    with torch.no_grad(), compiled_kernels("auto", torch.device("cpu")):
        rating = rate_edges(problem)
        tree = Estimate.from_rating(problem, rating, problem.graph.chain(rating.preference))
        placed = without_drift(tree, rating)
    long = problem.graph.index.diff(dim=0)[0].abs() > 100
    before, after = (x.group.angle(x.residual)[long].median().rad2deg() for x in (tree, placed))
    assert after < before / 2
