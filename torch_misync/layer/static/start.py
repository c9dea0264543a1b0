"""The start for measured rotations: a tree as far as cycles vouch for it, and beyond that a spectral estimate.

Where wrong edges agree with each other, as among scans, the spectrum follows them, and the tree of the best-rated edges
does not. Where cycles are few the tree must guess, and the spectrum need not.
"""

import torch
from torch import Tensor

from ...groups.static import StaticGroup
from ...model.noise import on_grid
from .forest import Forest
from .products import identity
from .rating import among_neighbours, rate
from .spectrum import FAINT_SEED, spread

RATING_POWER = 4  # Beside the user's weights, in the tree and the Laplacians, so that the best-rated edges decide.
_VOUCHED = 0.1  # The closed cycles from which an edge is trusted. One triangle with 2° of noise gives about 0.2.
_ORDER = 2  # Higher ones cost much more, and gain nothing once the edges are rated.


def rated_start(group: StaticGroup, rot: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Forest]:
    """Spinors (C, B, N), the edges' rating (B, N, N), and the tree. The rating is rounded, and passes no gradient."""
    weight = weight.detach()
    arc = torch.where(weight >= weight.mT, rot, group.inv(rot.mT))  # The better measurement of each pair.
    closed, rating = rate(group, rot.detach(), arc.detach(), weight)
    forest = Forest.of(among_neighbours(rating) * weight ** (1 / RATING_POWER))
    steps = group.left_factor(forest.from_parents(arc.movedim(0, -1)).movedim(-1, 0))
    chained = group.normalize(forest.chain(steps.movedim((0, 1), (-2, -1)))[..., 0].movedim(-1, 0))
    closed = closed * (weight > 0)
    trusted = forest.all_from_root(torch.maximum(closed, closed.mT) + identity(closed) > _VOUCHED)

    order = min(_ORDER, group.lmax)
    seeds = group.irreps(chained.detach(), order)[-1] * torch.where(trusted, 1, FAINT_SEED)[..., None, None]
    heard = spread(group.irreps(rot.detach(), order)[-1], weight * rating.square(), seeds)
    lower = [heard.new_zeros(*heard.shape[:2], size, size) for size in group.sizes[: order - 1]]
    return torch.where(trusted, chained, group.best_grid_point([*lower, heard])), on_grid(rating.log2()).exp2(), forest
