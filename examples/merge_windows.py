"""From overlapping windows to one trajectory and one point cloud.

A simulated camera circles a room. Each window has its poses and its points in a frame and a scale of its own, as VGGT
or DUSt3R would give them. `python examples/merge_windows.py picture.png` also draws them.
"""

import math
import sys

import roma
import torch
from torch import Tensor

from torch_misync import from_windows, solve

VIEWS, SIZE, POINTS = 96, 12, 40


def room() -> tuple[Tensor, Tensor]:
    """Poses (VIEWS, 4, 4) on an ellipse, and for each the points (POINTS, 4) that it sees on a square's walls."""
    angle = torch.arange(VIEWS) * 2 * math.pi / VIEWS
    place = torch.stack([2.5 * angle.cos(), 1.5 * angle.sin(), 0 * angle], 1)
    poses = roma.Rigid(roma.euler_to_rotmat("z", angle[:, None]), place).to_homogeneous()
    ray = angle[:, None] + 0.2 * torch.randn(VIEWS, POINTS)
    flat = torch.stack([ray.cos(), ray.sin()], 2)
    walls = 4 * flat / flat.abs().amax(2, keepdim=True)
    return poses, torch.cat([walls, torch.rand(VIEWS, POINTS, 1), torch.ones(VIEWS, POINTS, 1)], 2)


def network(poses: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """One window's poses and points: in the frame of its first view, in a random scale, and with noise."""
    noise = roma.Rigid(roma.rotvec_to_rotmat(0.01 * torch.randn(SIZE, 3)), 0.003 * torch.randn(SIZE, 3))
    to_first, scale = poses[0].inverse(), (0.4 * torch.randn(())).exp()
    poses, points = to_first @ poses @ noise.to_homogeneous(), points.flatten(0, 1) @ to_first.T
    poses[:, :3, 3] *= scale
    points[:, :3] *= scale
    return poses, points


def draw(path: str, *panels: tuple[str, Tensor, Tensor]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.4), layout="constrained")
    for axes, (title, cameras, clouds) in zip(figure.subplots(1, 2), panels):
        for number, (camera, cloud) in enumerate(zip(cameras, clouds)):
            axes.scatter(*cloud[:, :2].T, s=1, color=f"C{number}")
            axes.plot(*camera[:, :2].T, ".-", color=f"C{number}", markersize=4)
        axes.set(aspect="equal", title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def main(picture: str | None = None) -> float:
    """The points' mean distance from the truth, in a room that is 8 wide."""
    torch.manual_seed(0)
    truth, walls = room()
    views = (torch.arange(0, VIEWS, SIZE // 2)[:, None] + torch.arange(SIZE)) % VIEWS
    poses, points = map(torch.stack, zip(*(network(truth[seen], walls[seen]) for seen in views)))

    known = torch.tensor([0, VIEWS // 2])  # Two known poses give the frame and the scale. They are optional.
    solution = solve(from_windows(poses, views), fixed=(known, truth[known]))
    assert solution.window_transform is not None
    cloud = points @ solution.window_transform.mT

    if picture:
        draw(picture, ("as given", poses[..., 3], points), ("merged", solution.poses[views][..., 3], cloud))
    return float((cloud - walls[views].flatten(1, 2)).norm(dim=2).mean())


if __name__ == "__main__":
    print(f"mean error of the points: {main(*sys.argv[1:]):.3f}")
