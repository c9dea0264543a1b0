"""A series on the group as a probability density."""

from torch import Tensor

from ..errors import check_positive
from ..groups import Group
from ..groups.base import flatten
from ..groups.grid import log_mean_exp, table_bytes
from ..linalg.memory import require_memory

# The log-density is this times the series, whose ideal peak is 1. At order 3 that peak is then about 10° wide on each
# axis, and a tenth of the mass lies elsewhere, so that a wrong edge's loss stays moderate.
_IDEAL_LOGIT = 10
_SPACING = 1.6  # Of the quadrature's grid, in standard deviations of an ideal peak. The error is then about 0.1%.


def logit_scale(temperature: float) -> float:
    """The factor from a series, whose ideal peak is 1, to a log-density."""
    check_positive("temperature", temperature)
    return _IDEAL_LOGIT / temperature


def quadrature_spacing(group: Group, lmax: int, temperature: float) -> float:
    """In radians: fine enough for the narrowest peak that a series up to `lmax` can have, and for its ripples."""
    return _SPACING * (max(logit_scale(temperature), 1) * group.stiffness(lmax)) ** -0.5


def log_density(group: Group, blocks: list[Tensor], spinor: Tensor, temperature: float) -> Tensor:
    """(E, K), against the uniform distribution: under each of E series, given as `blocks` (E, m, m) for each order.

    `spinor` (C, E, K) holds K rotations for each series, or (C, 1, K) the same K for all.
    """
    lmax, logits = len(blocks), logit_scale(temperature) * flatten(blocks)
    spacing = quadrature_spacing(group, lmax, temperature)
    what = f"log_prob at temperature={temperature:g}"
    require_memory(table_bytes(group, lmax, logits.shape[1], spacing), logits.device, what, "raise the temperature")
    at = flatten(group.irreps(spinor.flatten(1), lmax)).view(*spinor.shape[1:], logits.shape[1])
    values = logits @ at[0].T if len(at) == 1 else (at @ logits[..., None])[..., 0]
    return values - log_mean_exp(group, logits, lmax, spacing)[:, None]
