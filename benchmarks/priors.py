"""Gravity beside COLMAP's gravity-aligned averaging, and false loop closures beside GTSAM's GNC on full poses."""

import copy
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import gtsam
import numpy as np
import roma
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import solve

from . import peers
from .common import errors_deg, public, small_world, table

_GRAVITY_NOISE = math.radians(0.3)
_GRAVITY_CASES = {"on all nodes": (1, 0), "on 70%, a tenth of it wrong": (0.7, 0.1)}  # Shares: known, wrong.
_POSE_SIGMAS = (0.05, 0.05, 0.03)  # What GTSAM is told, in metres and radians.
_RUNS, _RUN_LENGTH, _DRAWS = 5, 8, 3


def _with_gravity(data: Data, known: float, wrong: float, rng: np.random.Generator) -> Data:
    """Simulated from the truth. Nodes without truth get none."""
    noise = Rotation.from_rotvec(rng.normal(size=(data.num_nodes, 3)) * _GRAVITY_NOISE).as_matrix()
    down, random = -(data.truth.numpy() @ noise)[:, 2], Rotation.random(data.num_nodes, rng).apply([0, 0, 1])
    down = np.where(rng.random((data.num_nodes, 1)) < wrong, random, down)
    data = copy.copy(data)
    data.node_gravity = torch.from_numpy(np.where(rng.random((data.num_nodes, 1)) < known, down, np.nan))
    return data


def _gravity_rows(args: Namespace) -> Iterator[list[str]]:
    def cells(graphs: list[Data]) -> Iterator[str]:
        for method in (lambda data: solve(data).rotations, peers.colmap):
            errors = torch.cat([errors_deg(method(data), data) for data in graphs])
            yield f"{errors.median():.2f}° / {100 * (errors > 10).double().mean():.1f}%"

    rng = np.random.default_rng(args.seed)
    collections = {"200 nodes, k = 12, 60% wrong": [small_world(200, 12, 0.6, args.seed + k) for k in range(5)]}
    collections |= {name: [data] for name, data in public(args.data, "graphs/ellis_island").items()}
    collections |= {name: list(public(args.data, f"scans/{name}/*").values()) for name in ("scannet", "redwood")}
    for name, graphs in ((name, graphs) for name, graphs in collections.items() if graphs):
        yield [name, "none", *cells(graphs)]
        for case, shares in _GRAVITY_CASES.items():
            yield ["", case, *cells([_with_gravity(data, *shares, rng) for data in graphs])]


def _with_false_loops(data: Data, place: Tensor, rng: np.random.Generator) -> Data:
    """Runs of edges between far places that pass for one, with the true relative heading."""
    starts = torch.from_numpy(rng.integers(data.num_nodes - _RUN_LENGTH, size=(100 * _RUNS, 2))).sort().values
    far = place[starts].diff(dim=1).norm(dim=2)[:, 0] > 0.2 * (place.amax(0) - place.amin(0)).max()
    first = starts[far][:_RUNS].repeat_interleave(_RUN_LENGTH, 0).T
    i, j = index = first + torch.arange(_RUN_LENGTH).repeat(_RUNS)
    offset = (place[j] - place[first[1]]) - (place[i] - place[first[0]])
    return Data(
        edge_index=torch.cat([data.edge_index, index], 1),
        edge_rot=torch.cat([data.edge_rot, data.truth[i].mT @ data.truth[j]]),
        edge_translation=torch.cat([data.edge_translation, (offset[:, None] @ data.truth[i])[:, 0]]),
        node_time=data.node_time,
        num_nodes=data.num_nodes,
    )


def _optimised(data: Data, kept: Tensor, start: gtsam.Values) -> np.ndarray:
    """Positions from GTSAM's plain optimiser on the `kept` edges."""
    factors = peers.pose_factors(data.edge_subgraph(kept), start, _POSE_SIGMAS)
    return gtsam.utilities.extractPose2(gtsam.LevenbergMarquardtOptimizer(factors, start).optimize())[:, :2]


def _poses(rotations: Tensor, positions: Tensor | None) -> gtsam.Values:
    assert positions is not None, "the translations were not found to be metric"
    values = gtsam.Values()
    for node, pose in enumerate(map(peers.planar_pose, rotations, positions)):
        values.insert(node, pose)
    return values


def _ours(data: Data) -> tuple[np.ndarray, Tensor]:
    solution = solve(data)
    return _optimised(data, solution.edge_inlier, _poses(solution.rotations, solution.positions)), solution.edge_inlier


def _gnc(data: Data) -> tuple[np.ndarray, Tensor]:
    """From the odometry."""
    path = solve(data.edge_subgraph(data.edge_index.diff(dim=0)[0].abs() == 1))
    return peers.gnc_on_poses(data, _poses(path.rotations, path.positions), _POSE_SIGMAS)


def _position_error(found: np.ndarray, place: Tensor) -> float:
    rot, shift = roma.rigid_points_registration(torch.from_numpy(found), place)
    return float((torch.from_numpy(found) @ rot.T + shift - place).square().sum(1).mean().sqrt())


def _loop_rows(folder: Path, seed: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(seed)
    for name, clean in public(folder, "runs/*").items():
        if name not in ("manhattan", "ring_city", "kitti_00"):
            continue
        place = torch.from_numpy(np.load(folder / "runs" / f"{name}.npz")["truth_position"]).double()
        draws, right = [_with_false_loops(clean, place, rng) for _ in range(_DRAWS)], clean.num_edges
        limit = _position_error(_optimised(clean, torch.arange(right), _poses(clean.truth, place)), place)
        for label, method in (("`solve`, then plain GTSAM", _ours), ("GNC", _gnc)):
            began, results = time.perf_counter(), [method(data) for data in draws]
            seconds, kept = (time.perf_counter() - began) / _DRAWS, torch.stack([kept for _, kept in results])
            errors = ", ".join(f"{_position_error(found, place):.2f}" for found, _ in results)
            counts = int(kept[:, right:].sum()), int((~kept[:, :right]).sum())
            yield [f"{name} ({limit:.2f} m)", label, *map(str, counts), errors, f"{seconds:.1f} s"]


def run(args: Namespace) -> None:
    table("Gravity: median error / nodes over 10° off", ["graphs", "gravity", "`solve`", "COLMAP"], _gravity_rows(args))
    if args.data is not None:
        header = ["graph (error when clean)", "method", "false loops kept", "right edges lost", "errors (m)", "time"]
        table("False loop closures", header, _loop_rows(args.data, args.seed))
