"""Whole poses: from windows beside chaining, and from directions beside GTSAM's translation recovery."""

import multiprocessing
import resource
import statistics
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gtsam
import numpy as np
import roma
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_misync import MultiIrrepSync, Solution, from_windows, solve
from torch_misync.groups.poses import as_poses

from .common import errors_deg, public, race, seconds, table


def position_errors(positions: Tensor, truth: Tensor) -> Tensor:
    """After the best similarity, in % of the truth's root mean square radius. Undetermined ones are left out."""
    known = (positions + truth).isfinite().all(1)
    positions, truth = positions[known].double(), truth[known].double()
    turn, shift, scale = roma.rigid_points_registration(positions, truth, compute_scaling=True)
    return 100 * (scale * positions @ turn.T + shift - truth).norm(dim=1) / truth.var(0, correction=0).sum().sqrt()


def chained(data: Data, backwards: bool = False) -> Tensor:
    """Poses (N, 4, 4), with each window fitted to those before it by a similarity on the views that they share."""
    rows = [torch.where(data.pose_window == k)[0] for k in data.pose_window.unique()][:: -1 if backwards else 1]
    poses = data.pose_matrix.new_full((data.num_nodes, 4, 4), torch.nan)
    first = rows.pop(0)
    poses[data.pose_index[first]] = data.pose_matrix[first]
    while rows:
        row = rows.pop(next(k for k, x in enumerate(rows) if poses[data.pose_index[x], 0, 0].isfinite().sum() > 1))
        views, own = data.pose_index[row], data.pose_matrix[row]
        shared = poses[views, 0, 0].isfinite()
        turn = roma.special_procrustes((poses[views[shared], :3, :3] @ own[shared, :3, :3].mT).sum(0))
        here, there = own[:, :3, 3] - own[shared, :3, 3].mean(0), poses[views[shared], :3, 3]
        scale = (there - there.mean(0)).norm() / here[shared].norm()
        poses[views[~shared]] = as_poses(turn @ own[:, :3, :3], scale * here @ turn.T + there.mean(0))[~shared]
    return poses


def laps(views: int, seed: int, size: int = 16) -> Data:
    """Two laps in windows that overlap by half, some of them across the laps. Errors grow along each window."""
    torch.manual_seed(seed)
    angle = torch.linspace(0, 4 * torch.pi, views + 1, dtype=torch.float64)[:-1]
    place = torch.stack([10 * angle.cos(), 7 * angle.sin(), 0.3 * (2.5 * angle).sin()], 1)
    truth = roma.euler_to_rotmat("z", angle[:, None])
    half = torch.arange(views // 2).unfold(0, size // 2, 2 * size)
    seen = torch.cat([torch.arange(views).unfold(0, size, size // 2), torch.cat([half, half + views // 2], 1)])
    walk = torch.randn(*seen.shape, 4, dtype=torch.float64).cumsum(1) / size**0.5
    drift = roma.rotvec_to_rotmat(walk[..., :3].deg2rad())
    steps = (drift @ place[seen].diff(dim=1, prepend=place[seen[:, :1]])[..., None])[..., 0]
    own = (steps * (0.04 * walk[..., 3:]).exp()).cumsum(1) + 2 / views * torch.randn_like(steps)
    data = from_windows(as_poses(drift @ truth[seen], own * torch.randn(len(seen), 1, 1).exp()), seen, num_nodes=views)
    return data.update({"truth": truth, "truth_position": place})


def _public(args: Namespace, folder: str) -> dict[str, Data]:
    graphs = public(args.data, f"networks/{folder}/*")
    for name, data in graphs.items():
        data.truth_position = torch.from_numpy(
            np.load(args.data / "networks" / folder / f"{name}.npz")["truth_position"]
        )
    return graphs


def _window_rows(args: Namespace) -> Iterator[list[str]]:
    for name, data in (_public(args, "windows") | {"two laps, 400 views": laps(400, args.seed)}).items():
        layer = MultiIrrepSync(3, refine=True)
        answers = solve(data).poses, layer.consensus(data).poses, chained(data), chained(data, backwards=True)
        errors = ((errors_deg(x[:, :3, :3], data), position_errors(x[:, :3, 3], data.truth_position)) for x in answers)
        yield [name, *(f"{turn.mean():.2f}° / {place.mean():.1f}%" for turn, place in errors)]


def _scale_case(views: int, seed: int) -> list[str]:
    """It has a process to itself."""
    data = laps(views, seed)
    error = position_errors(solve(data).poses[:, :3, 3], data.truth_position).mean()
    took = statistics.median(seconds(partial(solve, data)) for _ in range(3))
    peak, peer = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, chained(data)[:, :3, 3]
    chaining = position_errors(peer, data.truth_position).mean()
    return [f"{views:,}", f"{took:.2f} s", f"{peak / 1e9:.2f} GB", f"{error:.1f}%", f"{chaining:.1f}%"]


def _scale_rows(args: Namespace) -> Iterator[list[str]]:
    for views in (2_000, 20_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            yield pool.submit(_scale_case, views, args.seed).result()


def _by_gtsam(data: Data, solution: Solution) -> Tensor:
    """Positions, from the rotations of the `solution` and the edges that those accept, under a Huber loss."""
    models, kept = gtsam.noiseModel, solution.edge_inlier
    noise = models.Robust.Create(models.mEstimator.Huber.Create(1.3), models.Isotropic.Sigma(2, 0.01))
    world = (solution.rotations[data.edge_index[0]] @ data.edge_direction[..., None])[kept, :, 0].numpy()
    listed = zip(*data.edge_index[:, kept].tolist(), world)
    found = gtsam.TranslationRecovery().run(
        [gtsam.BinaryMeasurementUnit3(i, j, gtsam.Unit3(t), noise) for i, j, t in listed]
    )
    return torch.tensor(
        np.array([found.atPoint3(k) if found.exists(k) else [np.nan] * 3 for k in range(data.num_nodes)])
    )


def _direction_rows(args: Namespace) -> Iterator[list[str]]:
    for name, data in _public(args, "directions").items():
        peer = partial(_by_gtsam, data, solve(data.clone().update({"edge_direction": None})))
        answers, times = (solve(data).poses[:, :3, 3], peer()), race(partial(solve, data), peer)
        located = (answers[0] + answers[1]).isfinite().all(1)
        errors = (position_errors(x[located], data.truth_position[located]).median() for x in answers)
        cells = (f"{error:.2f}% ({1000 * took:.0f} ms)" for error, took in zip(errors, times))
        yield [name, f"{int(located.sum())} of {len(located)}", *cells]


def run(args: Namespace) -> None:
    methods = ["`solve`", "refined layer", "chained forwards", "chained backwards"]
    table("Windows: the mean errors of rotation and position", ["windows", *methods], _window_rows(args))
    table("Many windows", ["views", "`solve`", "peak memory", "its error", "chaining's"], _scale_rows(args))
    table("Directions: the median error", ["graph", "located", "`solve`", "GTSAM"], _direction_rows(args))
