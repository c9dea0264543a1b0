"""Readmitting rejected edges that only show uneven noise.

Short cycles set the noise model, but a robot that is precise on the straights may slip in the corners. A long cycle
then misses by far more than the model allows, and the search cuts it at an arbitrary edge. Outliers would miss by any
angle, so rejected edges that are all near are far likelier noisy than wrong.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.segments import take
from . import tuning
from .problem import Estimate
from .refine import least_squares_step


def _suspects(estimate: Estimate) -> Tensor:
    """(E): the rejected edges of `estimate` that are near, in the graphs with too many of them for uniform outliers."""
    problem = estimate.problem
    ignored = ~estimate.inlier | (estimate.misfit > tuning.SLIP_VARIANCES * estimate.edge_noise.variance)
    if problem.ruled_out is not None:
        ignored = ignored & ~problem.ruled_out
    near = ignored & (estimate.misfit < tuning.SLIP_ANGLE**2)
    near_count, far_count = problem.per_graph(torch.stack([near, ignored & ~near]).to(estimate.misfit.dtype))
    excess = near_count > tuning.SLIP_EXCESS * far_count
    beyond_typical = (estimate.misfit / tuning.TYPICAL_SLIP**2).log()
    excess &= problem.per_graph(torch.where(near, beyond_typical, 0)) < 0
    excess &= ~problem.correlated  # Wrong edges that agree with each other also crowd near the truth.
    return near & take(excess, problem.graph.edge_batch)


def _fit(estimate: Estimate, edges: Tensor) -> Estimate:
    """`estimate` after a step of plain least squares on the edges in the mask `edges` (E)."""
    problem = estimate.problem
    return least_squares_step(estimate, problem.fit_weight / problem.relative_variance * edges)[0]


def readmit_near_outliers(estimate: Estimate) -> tuple[Estimate, Tensor]:
    """`estimate` with the near rejected edges accepted whose error a long cycle absorbs; and (G) where any were.

    In those graphs nothing says where the noise lies, so their accepted edges are from then on fitted by plain least
    squares, which spreads it evenly.
    """
    problem, suspects = estimate.problem, _suspects(estimate)
    if problem.sigma is not None or not suspects.any():
        return estimate, torch.zeros_like(estimate.noise.log_odds, dtype=torch.bool)
    absorbed = suspects & (
        _fit(estimate, estimate.inlier | suspects).misfit < tuning.SLIP_ABSORBED**2 * estimate.misfit
    )
    # Where most suspects are contradicted by short cycles, they are wrong edges that happen to be near.
    taken, suspected = problem.per_graph(torch.stack([absorbed, suspects]).long())
    readmitting = 2 * taken > suspected
    accepted = (estimate.inlier | suspects) & take(readmitting, problem.graph.edge_batch)
    rotations = _fit(estimate, accepted).where(readmitting, estimate).rotations
    return Estimate(replace(problem, uneven=accepted), rotations, estimate.noise), readmitting
