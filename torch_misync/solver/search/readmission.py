"""Readmitting rejected edges that only show uneven noise.

Short cycles set the noise model, but a robot that is precise on the straights may slip in the corners. A long cycle
then misses by far more than the model allows, and the search cuts it at an arbitrary edge. Outliers would miss by any
angle, so rejected edges that are all near are far likelier noisy than wrong.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...fit import Estimate, least_squares_step, refit_noise
from ...linalg.segments import take, weighted_mean
from ..flags.ambiguity import Ambiguity
from ..flags.diagnostics import Candidate, Diagnostics, diagnose

_SLIP_ANGLE = math.radians(40)  # The most by which a cycle of right edges is taken to miss.
_TYPICAL_SLIP = math.radians(18)  # The most for the geometric mean of those misses, and so for a lone one.
_SLIP_VARIANCES = 100  # Beyond this many σ² a heavy tail has let go of an edge, even if it is not rejected.
_SLIP_ABSORBED = 0.35  # Least squares must leave at most this share of that on the edge, so the cycle is long.
_SLIP_EXCESS = 0.6  # Near rejected edges must be this many per far one: twice what chance gives in the plane.


def _suspects(estimate: Estimate) -> Tensor:
    """(E): the rejected edges of `estimate` that are near, in the graphs with too many of them for uniform outliers."""
    problem = estimate.problem
    ignored = ~estimate.inlier | (estimate.misfit > _SLIP_VARIANCES * estimate.edge_noise.variance)
    if estimate.objective.ruled_out is not None:
        ignored = ignored & ~estimate.objective.ruled_out
    near = ignored & (estimate.misfit < _SLIP_ANGLE**2)
    near_count, far_count = problem.per_graph(torch.stack([near, ignored & ~near]).to(estimate.misfit.dtype))
    excess = near_count > _SLIP_EXCESS * far_count
    beyond_typical = (estimate.misfit / _TYPICAL_SLIP**2).log()
    excess &= problem.per_graph(torch.where(near, beyond_typical, 0)) < 0
    return near & take(excess, problem.graph.edge_batch)


def _fit(estimate: Estimate, edges: Tensor) -> Estimate:
    """`estimate` after a step of plain least squares on the edges in the mask `edges` (E)."""
    return least_squares_step(estimate, estimate.objective.weight / estimate.problem.relative_variance * edges)[0]


def _diagnose_anew(estimate: Estimate, old: Diagnostics) -> Diagnostics:
    """For `estimate` with readmitted edges. Each edge counts once in its noise, not each cycle."""
    problem, redundancy = estimate.problem, refit_noise(estimate)[1]
    rejects = take(problem.any_edge(~estimate.inlier), problem.graph.batch)  # Only those propose alternatives.
    new = diagnose(estimate, redundancy, old.ambiguity.where(rejects, Ambiguity.none(estimate)))
    weight = (estimate.inlier & (redundancy > 1e-6)) * problem.sample_weight
    variance = estimate.misfit / (problem.relative_variance * redundancy.clamp(min=1e-6) * estimate.group.dof)
    sigma = weighted_mean(variance, weight, problem.graph.edge_batch, problem.graph.num_graphs).sqrt()
    return replace(new, sigma=sigma, significant=new.significant | old.significant)


def readmit_near_outliers(candidate: Candidate) -> Candidate:
    """`candidate` with the near rejected edges accepted whose error a long cycle absorbs.

    In those graphs nothing says where the noise lies, so their accepted edges are from then on fitted by plain least
    squares, which spreads it evenly.
    """
    estimate, problem, suspects = candidate.estimate, candidate.estimate.problem, _suspects(candidate.estimate)
    if problem.sigma is not None or not suspects.any():
        return candidate
    absorbed = suspects & (_fit(estimate, estimate.inlier | suspects).misfit < _SLIP_ABSORBED**2 * estimate.misfit)
    # Where most suspects are contradicted by short cycles, they are wrong edges that happen to be near.
    taken, suspected = problem.per_graph(torch.stack([absorbed, suspects]).long())
    readmitting = 2 * taken > suspected
    if not readmitting.any():
        return candidate
    accepted = (estimate.inlier | suspects) & take(readmitting, problem.graph.edge_batch)
    rotations = _fit(estimate, accepted).rotations
    estimate = Estimate(replace(estimate.objective, uneven=accepted), rotations, estimate.noise)
    return Candidate(estimate, _diagnose_anew(estimate, candidate.diagnostics)).where(readmitting, candidate)
