"""The start for measured rotations: a tree as far as cycles vouch for it, and beyond that a spectral estimate.

Where wrong edges agree with each other, as among scans, the spectrum follows them, and the tree of the best-rated edges
does not. Where cycles are few the tree must guess, and the spectrum need not.
"""

import torch
from torch import Tensor

from ...groups.base import flatten
from ...groups.static import StaticGroup
from ...model.noise import rounded
from .forest import Forest
from .products import identity
from .rating import among_neighbours, rate
from .spectrum import FAINT_SEED, spread

RATING_POWER = 4  # Beside the user's weights, in the tree and the Laplacians, so that the best-rated edges decide.
_ORDERS = 2  # Higher ones cost much more, and gain little once the edges are rated.
# The closed cycles from which an edge is trusted, over the chance that one closes within 1°. In space one triangle
# with 2° of noise is enough; in the plane, where many close by chance, hardly any number is.
_OVER_CHANCE = 3.5e5


def rated_start(group: StaticGroup, rot: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Forest]:
    """Spinors (C, B, N), the edges' rating (B, N, N), and the tree. The rating is rounded, and passes no gradient."""
    weight = weight.detach()
    arc = torch.where(weight >= weight.mT, rot, group.inv(rot.mT))  # The better measurement of each pair.
    closed, rating = rate(group, rot.detach(), arc.detach(), weight)
    forest = Forest.of(among_neighbours(rating) * weight ** (1 / RATING_POWER))
    steps = group.left_factor(forest.from_parents(arc.movedim(0, -1)).movedim(-1, 0))
    chained = group.normalize(forest.along(steps.movedim((0, 1), (-2, -1)))[..., 0].movedim(-1, 0))
    closed = closed * (weight > 0)
    vouched = torch.maximum(closed, closed.mT) > _OVER_CHANCE * group.chance
    trusted = forest.along(forest.from_parents(vouched | (identity(closed) > 0)), torch.logical_and)

    found, beaten = _spectral(group, rot.detach(), weight * rating.square(), chained.detach(), trusted)
    return torch.where(trusted | beaten, chained, found), rounded(rating), forest


def _spectral(
    group: StaticGroup, rot: Tensor, weight: Tensor, chained: Tensor, trusted: Tensor
) -> tuple[Tensor, Tensor]:
    """Grid points (C, B, N), spread from the `trusted` (B, N) of the `chained` spinors; and where those fit better."""
    share, seeds = torch.where(trusted, 1, FAINT_SEED)[..., None, None], group.irreps(chained, _ORDERS)
    heard = [spread(blocks, weight, x * share) for blocks, x in zip(group.irreps(rot, _ORDERS), seeds)]
    found = group.best_grid_point(heard)
    return found, ((flatten(seeds) - flatten(group.irreps(found, _ORDERS))) * flatten(heard)).sum(2) >= 0
