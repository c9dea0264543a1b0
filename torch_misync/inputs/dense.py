"""From dense (B, N, N) predictions to an edge list. Private."""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..linalg.segments import arange
from .listing import Measurements


def dense_measurements(
    rot: Tensor, weight: Tensor | None, mask: Tensor | None, time: Tensor | None, translation: Tensor | None
) -> Measurements:
    """Entry (b, i, j) becomes edge (b N + i) N + j, from node b N + i to node b N + j."""
    if not isinstance(rot, Tensor) or rot.dim() != 5 or rot.shape[1] != rot.shape[2] or rot.shape[3] != rot.shape[4]:
        raise InputError(f"rot must be a tensor of shape (B, N, N, d, d), not {_describe(rot)}")
    graphs, size = rot.shape[:2]
    used = ~torch.eye(size, dtype=torch.bool, device=rot.device).expand(graphs, -1, -1)
    if mask is not None:
        _check(mask, "mask", rot, 2)
        if mask.dtype != torch.bool:
            raise InputError(f"mask has dtype {mask.dtype}; give a boolean tensor that is true for the real nodes")
        used = used & mask[:, :, None] & mask[:, None]
    if weight is not None:
        _check(weight, "weight", rot, 3)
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
