"""The start for measured rotations: a tree as far as cycles vouch for it, and beyond that a spectral estimate.

Where wrong edges agree with each other, as among scans, the spectrum follows them, and the tree of the best-rated edges
does not. Where cycles are few the tree must guess, and the spectrum need not.
"""

import math

import torch
from torch import Tensor

from ...groups.grid import search_spacing
from ...groups.static import StaticGroup
from ...model.noise import on_grid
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
    chained = group.normalize(forest.chain(steps.movedim((0, 1), (-2, -1)))[..., 0].movedim(-1, 0))
    closed = closed * (weight > 0)
    vouched = torch.maximum(closed, closed.mT) > _OVER_CHANCE * group.chance
    trusted = forest.all_from_root(vouched | (identity(closed) > 0))

    found = _spectral(group, rot.detach(), weight * rating.square(), chained.detach(), trusted)
    agrees = (found * chained).sum(0).abs() > math.cos(search_spacing(group.lmax) / 2)  # Then the tree is the finer.
    return torch.where(trusted | agrees, chained, found), on_grid(rating.log2()).exp2(), forest


def _spectral(group: StaticGroup, rot: Tensor, weight: Tensor, chained: Tensor, trusted: Tensor) -> Tensor:
    """Spinors (C, B, N) on the grid, spread from the `chained` ones that are `trusted` (B, N)."""
    share = torch.where(trusted, 1, FAINT_SEED)[..., None, None]
    lifted = zip(group.irreps(rot, _ORDERS), group.irreps(chained, _ORDERS))
    return group.best_grid_point([spread(blocks, weight, seeds * share) for blocks, seeds in lifted])
