"""Poses as matrices."""

import torch
from torch import Tensor


def homogeneous(pose: Tensor) -> Tensor:
    """(..., d + 1, d + 1) from (..., d, d + 1)."""
    last = torch.eye(pose.shape[-1], dtype=pose.dtype, device=pose.device)[-1:]
    return torch.cat([pose, last.expand(*pose.shape[:-2], 1, -1)], -2)


def as_poses(rotations: Tensor, positions: Tensor) -> Tensor:
    """(..., d + 1, d + 1) from (..., d, d) and (..., d)."""
    return homogeneous(torch.cat([rotations, positions[..., None]], -1))
