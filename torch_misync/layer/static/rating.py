"""Rating the edges by the short cycles that they close."""

import math

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import statically_known_true

from ...evidence.triangles import graded_closeness
from ...groups.static import StaticGroup
from .products import TINY, identity

_FEW_VIEWS = 16  # Up to this many, an inlier often lies on no closed triangle, and squares are cheap.


def rate(group: StaticGroup, rot: Tensor, arc: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """(B, N, N) each: the short cycles that an edge closes; and one more over the neighbours of its ends, at most 1.

    `arc` has the better measurement of each pair in `rot`, both ways.
    """
    present = (weight + weight.mT > 0).to(weight.dtype)
    # The paths i → k → j have the axes (k, B, i, j), so that cycles compare long contiguous rows.
    path = group.mul(arc.permute(0, 3, 1, 2).contiguous()[..., None], arc.transpose(1, 2).contiguous()[:, :, :, None])
    via = present.transpose(0, 1).contiguous()
    walkable = via[..., None] * via[:, :, None]
    closed = (_closure(path, rot[:, None]) * walkable).sum(0) + _squares(path, walkable)
    degree = present.sum(2, keepdim=True)
    overlap = (closed + 1) / (degree + degree.mT - walkable.sum(0)).clamp(min=1) * (weight > 0)
    return closed, overlap / overlap.amax((1, 2), keepdim=True).clamp(min=TINY)


def among_neighbours(rating: Tensor) -> Tensor:
    """`rating` (B, N, N) over that of all the edges at its two ends.

    Where the camera moved fast, even consecutive views overlap little, and would lose against two slow stretches that
    look alike.
    """
    ends = torch.maximum(rating, rating.mT).sum(2, keepdim=True).clamp(min=TINY).rsqrt()
    return rating * ends * ends.mT


def _closure(one: Tensor, other: Tensor) -> Tensor:
    """In [0, 1]: how well the cycles close, in degrees, that go out along the spinors `one` and back along `other`."""
    return graded_closeness(4 - 4 * (one * other).sum(0).square(), math.radians(1))


def _squares(path: Tensor, walkable: Tensor) -> Tensor:
    """(B, N, N): the closed squares through each edge, from the `walkable` `path`s i → k → j; none among many views."""
    views = walkable.shape[0]
    if statically_known_true(views <= _FEW_VIEWS):
        return _all_squares(path, walkable)
    if statically_known_true(views > _FEW_VIEWS):
        return 0 * walkable[0]
    # The number of views is a symbol. So they are counted among a fixed number, and masked.
    slots, every = (torch.arange(x, device=path.device) for x in (_FEW_VIEWS, views))
    first, real = torch.minimum(slots, every[-1]), (slots <= every[-1]) & (every[-1] < _FEW_VIEWS)
    for axis in (-4, -2, -1):
        path, walkable = path.index_select(axis, first), walkable.index_select(axis, first)
    back = every.clamp(max=_FEW_VIEWS - 1)
    counts = _all_squares(path, walkable * (real[:, None, None, None] & real[:, None] & real))
    return counts.index_select(1, back).index_select(2, back)


def _all_squares(path: Tensor, walkable: Tensor) -> Tensor:
    others = 1 - identity(walkable)
    closed = _closure(path[:, :, None], path[:, None]) * walkable * others[:, :, None, None, None]  # By k and by l ≠ k.
    return (closed.sum(1) * walkable * others).sum(3).permute(1, 2, 0)
