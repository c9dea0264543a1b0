"""A spanning forest of each scene, and products along it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .products import best_paths, doublings, identity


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

    @staticmethod
    def shallow(weight: Tensor) -> "Forest":
        """Under weights that are rounded to powers of two. Small differences are not worth a long product."""
        return Forest.of(weight.log2().round().exp2())

    def along(self, step: Tensor, join: Callable[[Tensor, Tensor], Tensor] = torch.matmul) -> Tensor:
        """(B, N, ...): each view's `step` from its parent, joined from the root down. A root's must change nothing."""
        parent = self.parent
        for _ in doublings(parent.shape[1]):
            step, parent = join(of_views(step, parent), step), parent.gather(1, parent)
        return step

    def from_parents(self, pairs: Tensor) -> Tensor:
        """(B, N, ...): the entries of `pairs` (B, N, N, ...) from each view's parent to it."""
        return of_views(pairs, self.parent[:, None])[:, 0]


def on_cycles(mask: Tensor) -> Tensor:
    """(B, N, N): the pairs in a `mask` that are no bridges. A bridge is the only edge that leaves its subtree."""
    edges = (mask | mask.mT).float()
    forest, views = Forest.of(edges), torch.arange(mask.shape[1], device=mask.device)
    below = forest.along(identity(edges).expand_as(edges), torch.maximum).mT
    leaving = (below @ edges * (1 - below)).sum(2, keepdim=True)
    bridge = (forest.parent[..., None] == views) & (leaving == 1)
    return mask & ~(bridge | bridge.mT)


def of_views(values: Tensor, view: Tensor) -> Tensor:
    """The entries of `values` (B, N, ...) that `view` (B, ·, ...) names."""
    index = view.reshape(*view.shape, *[1] * (values.dim() - view.dim()))
    return values.gather(1, index.expand(*view.shape, *values.shape[view.dim() :]))
