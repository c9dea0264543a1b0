"""`from_windows`: a pose network's output as a graph."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .conventions import Convention
from .errors import InputError, check_count
from .groups.poses import homogeneous
from .inputs.windows import Windows, check_windows

if TYPE_CHECKING:
    from torch_geometric.data import Data


def _per_window(values: Sequence[Tensor] | Tensor, name: str, like: Tensor | None = None) -> list[Tensor]:
    try:
        return [torch.as_tensor(x, device=None if like is None else like.device) for x in values]
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a list with a tensor of numbers for each window, or one tensor") from None


def _as_matrices(poses: list[Tensor], views: list[Tensor]) -> Tensor:
    """(P, d + 1, d + 1)."""
    if len(poses) != len(views) or not poses:
        raise InputError(f"there are poses for {len(poses)} windows and views for {len(views)}; give both for each")
    for number, (pose, view) in enumerate(zip(poses, views)):
        if pose.dim() != 3 or pose.shape[1:] not in ((4, 4), (3, 4), (3, 3), (2, 3)) or not len(pose):
            raise InputError(f"window {number} has poses of shape {tuple(pose.shape)}; give (K, 4, 4) or (K, 3, 4)")
        if pose.shape[2] != poses[0].shape[2] or pose.device != poses[0].device or not pose.is_floating_point():
            raise InputError(f"the poses of window {number} must be real, of the size and on the device of the others")
        if view.shape != pose.shape[:1] or view.is_floating_point() or view.dtype == torch.bool:
            raise InputError(
                f"window {number} has {len(pose)} poses, but views of {view.dtype} and the shape {tuple(view.shape)}; "
                "give one integer for each pose"
            )
    return torch.cat(
        [homogeneous(pose[:, : pose.shape[2] - 1]) if pose.shape[1] < pose.shape[2] else pose for pose in poses]
    )


def _weights(weight: Sequence[Tensor | float] | Tensor, poses: list[Tensor]) -> Tensor:
    weights = _per_window(weight, "weight", poses[0])  # type: ignore[arg-type]
    if len(weights) != len(poses):
        raise InputError(f"there are weights for {len(weights)} windows, and poses for {len(poses)}")
    for number, (given, pose) in enumerate(zip(weights, poses)):
        if given.shape not in ((), pose.shape[:1]):
            raise InputError(f"window {number} has {len(pose)} poses, but a weight of shape {tuple(given.shape)}")
    return torch.cat([given.to(pose.dtype).expand(len(pose)) for given, pose in zip(weights, poses)])


def _in_our_convention(matrix: Tensor, stated: Convention) -> Tensor:
    """A pose that is not finite stays so, and gets no gradient."""
    dim, unknown = matrix.shape[1] - 1, ~matrix.isfinite().flatten(1).all(1)[:, None, None]
    if stated.order is not None or (stated.axes == "opengl" and dim == 2):
        raise InputError(f"{stated.order or stated.axes} does not apply to these matrices; leave it out")
    rot, place = matrix.masked_fill(unknown, 0)[:, :dim].split([dim, 1], 2)
    if stated.direction == "world-to-camera":
        rot, place = rot.mT, -(rot * place).sum(1)[..., None]
    if stated.axes == "opengl":
        rot = rot * rot.new_tensor([1, -1, -1])
    return homogeneous(torch.cat([rot, place], 2)).masked_fill(unknown, torch.nan)


def from_windows(
    poses: Sequence[Tensor] | Tensor,
    views: Sequence[Tensor] | Tensor,
    *,
    convention: str = "camera-to-world",
    weight: Sequence[Tensor | float] | Tensor | None = None,
    num_nodes: int | None = None,
) -> "Data":
    """A graph from windows: a network's poses of a few views at a time, each window in a frame and a scale of its own.

    `solve` and the refined layer merge them into one pose for each view. The graph batches, and takes further edges
    and the nodes' attributes. Gradients reach `poses` and `weight`.

    Args:
        poses: For each window (K, 4, 4) or (K, 3, 4), as a list or as one tensor (W, K, ...). In the plane they are
            (K, 3, 3) or (K, 2, 3). A pose that is not finite is unknown.
        views: For each window (K): the node of each pose, numbered from 0 without gaps.
        convention: "world-to-camera" for extrinsics, as VGGT returns; add ",opengl" for those axes.
        weight: For each window, one number or (K): the trust in its poses. 0 removes a pose.
        num_nodes: The number of views, if the last ones are in no window.

    Returns:
        A PyG `Data` without edges. It has a row for each of the P poses in `pose_matrix`, `pose_index` (its view),
        `pose_window` and `pose_weight`.

    Examples:
        >>> import torch, torch_misync
        >>> poses = torch.eye(4).repeat(4, 1, 1)
        >>> poses[:, 0, 3] = torch.tensor([0.0, 1, 3, 4])
        >>> later = poses[1:].clone()
        >>> later[:, 0, 3] *= 10  # This window has another scale.
        >>> found = torch_misync.solve(torch_misync.from_windows([poses[:3], later], [[0, 1, 2], [1, 2, 3]]))
        >>> (found.positions[:, 0] / found.positions[1, 0]).round().tolist()
        [0.0, 1.0, 3.0, 4.0]
    """
    from torch_geometric.data import Data  # It takes seconds to import.

    listed = _per_window(poses, "poses")
    seen = _per_window(views, "views", listed[0] if listed else None)
    matrix, view = _as_matrices(listed, seen), torch.cat(seen).long()
    window = torch.repeat_interleave(view.new_tensor([len(x) for x in seen]))
    weights = torch.ones_like(matrix[:, 0, 0]) if weight is None else _weights(weight, listed)
    count = int(view.max()) + 1 if num_nodes is None else num_nodes
    check_count("num_nodes", count, 0)
    check_windows(Windows(matrix, view, window, weights), count, None)
    matrix, dim = _in_our_convention(matrix, Convention().changed(convention)), matrix.shape[1] - 1
    rows = {"pose_matrix": matrix, "pose_index": view, "pose_window": window, "pose_weight": weights}
    return Data(edge_index=view.new_zeros(2, 0), edge_rot=matrix.new_zeros(0, dim, dim), num_nodes=count, **rows)
