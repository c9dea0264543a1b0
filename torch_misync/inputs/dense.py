"""Dense (B, N, N) predictions: their checks, and their way to an edge list."""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..linalg.segments import arange
from .listing import Measurements
from .tensors import group_of_matrices

_MOST_STATIC_VIEWS = 200  # The static rating then takes over half a gigabyte for each scene.


def _used_pairs(rot: Tensor, weight: Tensor | None, mask: Tensor | None) -> Tensor:
    """(B, N, N): the pairs of distinct nodes that exist. It checks the shapes of all three."""
    if not isinstance(rot, Tensor) or rot.dim() != 5 or rot.shape[1] != rot.shape[2] or rot.shape[3] != rot.shape[4]:
        raise InputError(f"rot must be a tensor of shape (B, N, N, d, d), not {_describe(rot)}")
    used = ~torch.eye(rot.shape[1], dtype=torch.bool, device=rot.device).expand(rot.shape[0], -1, -1)
    if mask is not None:
        _check(mask, "mask", rot, 2)
        if mask.dtype != torch.bool:
            raise InputError(f"mask has dtype {mask.dtype}; give a boolean tensor that is true for the real nodes")
        used = used & mask[:, :, None] & mask[:, None]
    if weight is not None:
        _check(weight, "weight", rot, 3)
    return used


def static_measurements(rot: Tensor, weight: Tensor | None, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """`rot` and `weight` with every unusable pair at the identity and the weight 0. No value is looked at by the host.

    The weight has the dtype to compute in.
    """
    used = _used_pairs(rot, weight, mask)
    group_of_matrices(rot.flatten(0, 2), "rot")
    if not 0 < rot.shape[1] <= _MOST_STATIC_VIEWS:
        raise InputError(
            f"static=True takes 1 to {_MOST_STATIC_VIEWS} views, not {rot.shape[1]}, as its memory grows with their "
            "cube; beyond about 50, static=False is the better choice"
        )
    used, dtype = used & rot.isfinite().flatten(-2).all(-1), torch.promote_types(rot.dtype, torch.float32)
    weight = used.to(dtype) if weight is None else weight.to(dtype)
    identity = torch.eye(rot.shape[3], dtype=rot.dtype, device=rot.device)
    return torch.where(used[..., None, None], rot, identity), torch.where(
        used & (weight > 0) & weight.isfinite(), weight, 0
    )


def dense_measurements(
    rot: Tensor, weight: Tensor | None, mask: Tensor | None, time: Tensor | None, translation: Tensor | None
) -> Measurements:
    """Entry (b, i, j) becomes edge (b N + i) N + j, from node b N + i to node b N + j."""
    used = _used_pairs(rot, weight, mask)
    graphs, size = rot.shape[:2]
    if time is not None:
        _check(time, "node_time", rot, 2)
    if translation is not None:
        _check(translation, "edge_translation", rot, 4)
    identity = torch.eye(rot.shape[3], dtype=rot.dtype, device=rot.device)
    nodes = arange(graphs * size, rot).view(graphs, size)
    return Measurements(
        edge_index=torch.stack(torch.broadcast_tensors(nodes[:, :, None], nodes[:, None])).flatten(1),
        edge_rot=torch.where(used[..., None, None], rot, identity).flatten(0, 2),
        edge_weight=(used if weight is None else weight.masked_fill(~used, 0)).flatten(),
        batch=arange(graphs, rot).repeat_interleave(size),
        num_graphs=graphs,
        node_time=None if time is None else time.flatten(),
        edge_translation=None if translation is None else translation.flatten(0, 2),
    )


def _check(value: Any, name: str, rot: Tensor, axes: int) -> None:
    if not isinstance(value, Tensor) or value.shape != rot.shape[:axes] or value.device != rot.device:
        shape = tuple(rot.shape[:axes])
        raise InputError(f"{name} must be a tensor of shape {shape} on {rot.device}, as rot is, not {_describe(value)}")


def _describe(value: Any) -> str:
    return f"{tuple(value.shape)} on {value.device}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
