"""The start: a rating of the edges by their cycles, and the spanning tree of the best."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import statically_known_true

from ...evidence.triangles import closeness
from ...groups.static import StaticGroup
from .products import TINY, best_paths, doublings, identity

_CLOSURE_WIDTHS = tuple(map(math.radians, (1, 3, 9)))  # Right cycles close more tightly than repeated mistakes.
_FEW_VIEWS = 16  # Up to this many, an inlier often lies on no closed triangle, and squares are cheap.
RATING_POWER = 4  # Beside the user's weights in the tree and the Laplacians, so that the best-rated edges decide.


def rate(group: StaticGroup, rot: Tensor, arc: Tensor, weight: Tensor) -> Tensor:
    """(B, N, N), at most 1: the short cycles that an edge closes, plus one, over the neighbours of its ends.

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
    return overlap / overlap.amax((1, 2), keepdim=True).clamp(min=TINY)


def among_neighbours(rating: Tensor) -> Tensor:
    """`rating` (B, N, N) over that of all the edges at its two ends.

    Where the camera moved fast, even consecutive views overlap little, and would lose against two slow stretches that
    look alike.
    """
    ends = torch.maximum(rating, rating.mT).sum(2, keepdim=True).clamp(min=TINY).rsqrt()
    return rating * ends * ends.mT


def _closure(one: Tensor, other: Tensor) -> Tensor:
    """In [0, 1]: how well the cycles close that go out along the spinors `one`, and back along `other`."""
    misfit = 4 - 4 * (one * other).sum(0).square()
    first, *others = (closeness(misfit, width) for width in _CLOSURE_WIDTHS)
    return sum(others, first) / len(_CLOSURE_WIDTHS)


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


class Forest(NamedTuple):
    """The maximum spanning forest of each scene."""

    joined: Tensor  # (B, N, N): whether edges connect two views.
    root: Tensor  # (B, N): the view of the highest degree among those that each is joined with.
    parent: Tensor  # (B, N): a root is its own.

    @staticmethod
    def of(weight: Tensor) -> "Forest":
        """An edge is in it if no path between its ends has only heavier ones. Among ties it takes the fewest hops."""
        weight, own = torch.maximum(weight, weight.mT).detach(), identity(weight) > 0
        widest = best_paths(weight.masked_fill(own, math.inf), torch.minimum)
        joined = widest > 0
        root = torch.where(joined, weight.sum(1)[:, None], -1).argmax(2)
        hop = torch.where(joined & (weight >= widest), -1, -math.inf)
        nearness = best_paths(hop.masked_fill(own, 0), torch.add).gather(1, root[:, None])
        is_root = nearness[:, 0] == 0
        return Forest(joined, root, torch.where(is_root, root, (nearness + hop).argmax(2)))

    def chain(self, step: Tensor) -> Tensor:
        """(B, N, m, m): the product from the root of each view's `step` from its parent. A root's is the identity."""
        parent = self.parent
        for _ in doublings(parent.shape[1]):
            step, parent = of_views(step, parent) @ step, parent.gather(1, parent)
        return step

    def from_parents(self, pairs: Tensor) -> Tensor:
        """(B, N, ...): the entries of `pairs` (B, N, N, ...) from each view's parent to it."""
        return of_views(pairs, self.parent[:, None])[:, 0]


def of_views(values: Tensor, view: Tensor) -> Tensor:
    """The entries of `values` (B, N, ...) that `view` (B, ·, ...) names."""
    index = view.reshape(*view.shape, *[1] * (values.dim() - view.dim()))
    return values.gather(1, index.expand(*view.shape, *values.shape[view.dim() :]))
