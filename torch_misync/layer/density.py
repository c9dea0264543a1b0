"""A series on the group as a probability density."""

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..errors import check_positive
from ..groups import Group
from ..groups.base import flatten
from ..groups.grid import Grid, make_grid, table_bytes
from ..linalg.memory import require_memory
from ..linalg.segments import join

# The log-density is this times the series, whose ideal peak is 1. At order 3 that peak is then about 10° wide on each
# axis, and a tenth of the mass lies elsewhere, so that a wrong edge's loss stays moderate.
_IDEAL_LOGIT = 10
_SPACING = 1.6  # Of the quadrature's grid, in standard deviations of an ideal peak. The error is then about 0.1%.


def logit_scale(temperature: float) -> float:
    """The factor from a series, whose ideal peak is 1, to a log-density."""
    check_positive("temperature", temperature)
    return _IDEAL_LOGIT / temperature


def quadrature(group: Group, lmax: int, temperature: float, like: Tensor) -> Grid:
    """A grid that is fine enough for the narrowest peak that a series up to `lmax` can have, and for its ripples."""
    spacing = _SPACING * (max(logit_scale(temperature), 1) * group.stiffness(lmax)) ** -0.5
    needed = table_bytes(group, lmax, group.width(lmax), spacing)
    require_memory(needed, like.device, f"log_prob at temperature={temperature:g}", "raise the temperature")
    return make_grid(group, lmax, spacing, like.dtype, like.device)


def series_at(coefficients: Tensor, irreps: Tensor) -> Tensor:
    """(E, K): series (E, Σ m²) at the flattened `irreps` of rotations: (E, K, Σ m²), or (1, K, Σ m²) for all."""
    return coefficients @ irreps[0].T if irreps.shape[0] == 1 else (irreps @ coefficients[..., None])[..., 0]


def log_density(group: Group, blocks: list[Tensor], spinor: Tensor, temperature: float) -> Tensor:
    """(E, K), against the uniform distribution: under each of E series, given as `blocks` (E, m, m) for each order.

    `spinor` (C, E, K) holds K rotations for each series, or (C, 1, K) the same K for all.
    """
    lmax, logits = len(blocks), logit_scale(temperature) * flatten(blocks)
    grid = quadrature(group, lmax, temperature, logits)
    irreps = flatten(group.irreps(spinor.flatten(1), lmax)).unflatten(0, spinor.shape[1:])
    # The backward pass evaluates the grid again, rather than keep thousands of numbers for each edge.
    totals = [
        checkpoint(grid.log_mean_exp, logits[part], use_reentrant=False, preserve_rng_state=False)
        for part in grid.parts(len(logits))
    ]
    return series_at(logits, irreps) - join(totals)[:, None]
