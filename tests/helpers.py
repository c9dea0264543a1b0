"""Problems and small references that several test files use."""

import math
import os
from pathlib import Path

import networkx as nx
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Data

from torch_misync.analysis import node_errors
from torch_misync.datasets import synthetic
from torch_misync.groups import group_of
from torch_misync.groups.poses import as_poses

ROOT = Path(__file__).parents[1]


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def small_world(nodes=30, degree=6, seed=0):
    return nx.connected_watts_strogatz_graph(nodes, degree, 0.3, seed=seed)


def problem(graph=None, dim=3, noise=2.0, outliers=0.0, seed=0, dtype=torch.float64):
    """`noise` is in degrees."""
    graph = small_world(seed=seed) if graph is None else graph
    sigma = noise * (math.pi / 180)
    return synthetic(graph, generator=rng(seed), dim=dim, sigma=sigma, outliers=outliers, dtype=dtype)


def scan(seed, dim=3, kind="symmetric", outliers=0.65, noise=0.3):
    """All pairs of 40 views, most of them wrong."""
    options = {"sigma": math.radians(noise), "outliers": outliers, "outlier_kind": kind}
    data = synthetic(nx.complete_graph(40), generator=rng(seed), dim=dim, **options)
    return changed(data, node_time=torch.arange(40))


def lap(seed, dim=3):
    """A robot's loop with a short overlap. It is precise on the straights, and slips in the corners."""
    index = torch.tensor([(k, k + 1) for k in range(84)] + [(k, k + 80) for k in range(5)]).T
    corner = (index[1] % 20 == 0) & (index[1] == index[0] + 1)
    return changed(problem(index, dim, torch.where(corner, 2.0, 0.05), seed=seed), edge_kappa=None)


def robot_run(seed):
    """A planar path of 200 poses with short loop closures, a fifth of them wrong. Nothing marks the odometry."""
    generator, steps = rng(seed), torch.arange(199)
    starts = (torch.rand(192, generator=generator) < 0.25).nonzero()[:, 0]
    loops = torch.stack([starts, starts + torch.randint(3, 8, starts.shape, generator=generator)])
    data = problem(torch.cat([torch.stack([steps, steps + 1]), loops], 1), 2, 1, seed=seed)
    data.edge_rot[199::5] = uniform(len(data.edge_rot[199::5]), 2, seed + 9)
    return data


def changed(data, **attributes):
    return Data(**(data.to_dict() | attributes))


def uniform(count, dim=3, seed=1):
    group = group_of(dim)
    return group.to_matrix(group.uniform(count, rng(seed)))


def turns(angles, dim=3):
    """Rotations in the first two axes."""
    angles = torch.as_tensor(angles, dtype=torch.float64)
    rot = torch.eye(dim, dtype=torch.float64).repeat(len(angles), 1, 1)
    rot[:, :2, :2] = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], 1).view(-1, 2, 2)
    return rot


def between(rotations, index):
    return rotations[index[0]].mT @ rotations[index[1]]


def degrees_apart(a, b):
    return (2 * ((a.double() - b.double()).norm(dim=(1, 2)) / 8**0.5).clamp(max=1).asin()).rad2deg()


def edge_error(edge_rot, data):
    return degrees_apart(edge_rot, between(data.truth, data.edge_index))


def node_error(solution, data):
    return node_errors(solution.rotations, data.truth, solution.component).rad2deg()


def chordal_cost(rotations, data):
    weight = data.edge_kappa if "edge_kappa" in data else 1
    return float((weight * (between(rotations, data.edge_index) - data.edge_rot).square().sum((1, 2))).sum())


def close(a, b, atol):
    torch.testing.assert_close(a, b, atol=atol, rtol=0)


def public_data(name):
    path = Path(os.environ.get("MISYNC_DATA", "")) / name
    if "MISYNC_DATA" not in os.environ or not path.exists():
        pytest.skip("MISYNC_DATA does not name a folder with the public data")
    return path


def posed(dim, **options):
    """With exact translations, between the true `position`s."""
    data = problem(small_world(30, 8), dim, **options)
    data.position = 10 * torch.randn(30, dim, generator=rng(), dtype=torch.float64)
    data.edge_translation = offsets(data.truth, data.position, data.edge_index)
    return data


def offsets(rotations, positions, index):
    i, j = index
    return (rotations[i].mT @ (positions[j] - positions[i])[..., None])[..., 0]


def jitter(count, degrees, seed, dim=3):
    """Small rotations, with this noise per axis."""
    group = group_of(dim)
    vectors = torch.randn(group.dof, count, generator=rng(seed), dtype=torch.float64)
    return group.to_matrix(group.exp(vectors * math.radians(degrees)))


def corridors(dim, seed=0):
    """Two laps round a block, with loop closures between them. The last four edges join look-alike places."""
    angle = torch.arange(120, dtype=torch.float64) * math.pi / 30
    position = torch.stack([12 * angle.cos(), 8 * angle.sin(), (2 * angle).sin()], 1)[:, :dim]
    pairs = [(k, k + 1) for k in range(119)] + [(k, k + 60) for k in range(0, 60, 3)]
    data = problem(torch.tensor(pairs + [(k, k + 85) for k in range(5, 9)]).T, dim, 0.3, seed=seed)
    translation = offsets(data.truth, position, data.edge_index)
    translation[-4:] = 0
    translation += 0.02 * torch.randn(translation.shape, generator=rng(seed + 1), dtype=torch.float64)
    return changed(data, position=position, edge_translation=translation, node_time=torch.arange(120))


class RoundedProducts(TorchDispatchMode):
    """Rounds the float32 factors of matrix products to TF32's ten bits."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm", "baddbmm"):
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        return func(*args, **(kwargs or {}))

    @staticmethod
    def rounded(x):
        if x.dtype != torch.float32 or x.layout != torch.strided:
            return x
        return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def windowed(dim=3, noise=0.0, count=24, size=8, step=4, seed=0):
    """Poses (W, K, ...), each window in a frame and a scale of its own; their views; and the true poses.

    The truth is the same for every seed. `noise` is in degrees, and in hundredths of a step.
    """
    generator, views = rng(seed + 1), torch.arange(count).unfold(0, size, step)
    place, rot = torch.randn(count, dim, generator=rng()).double().cumsum(0), uniform(count, dim)
    turn, scale = uniform(len(views), dim, seed + 2)[:, None], torch.randn(len(views), 1, 1, generator=generator).exp()
    seen = place[views] + noise / 100 * torch.randn(*views.shape, dim, generator=generator)
    seen = scale * (turn @ seen[..., None])[..., 0] + torch.randn(len(views), 1, dim, generator=generator)
    turned = turn @ rot[views] @ jitter(views.numel(), noise, seed + 3, dim).view(*views.shape, dim, dim)
    return as_poses(turned, seen), views, as_poses(rot, place)


def drive(dim=3, sway=0.03, noise=0.05, seed=0):
    """Two laps of an uneven course, with odometry, a dozen loop closures and translations. `sway` tilts the car."""
    step = torch.arange(160, dtype=torch.float64)
    truth = turns(step * math.pi / 40 + 0.4 * (step * math.pi / 20).sin(), dim)
    if dim == 3:
        tilt = sway * torch.stack([(step / 7).sin(), (step / 11).cos(), 0 * step])
        truth = truth @ group_of(3).to_matrix(group_of(3).exp(tilt))
    index = torch.tensor([(k, k + 1) for k in range(159)] + [(k, k + 83 + k % 4) for k in range(0, 72, 6)]).T
    position, count = truth[:, :, 0].cumsum(0), index.shape[1]
    translation = offsets(truth, position, index) + 0.01 * torch.randn(count, dim, generator=rng(seed))
    rot = between(truth, index) @ jitter(count, noise, seed, dim)
    return Data(
        edge_index=index,
        edge_rot=rot,
        edge_translation=translation,
        node_time=step,
        truth=truth,
        position=position,
        num_nodes=160,
    )


def turn_about(vector_deg):
    return group_of(3).to_matrix(group_of(3).exp(torch.tensor(vector_deg).double().deg2rad()[:, None]))[0]
