"""Telling uneven noise from outliers.

Short cycles set the noise model, but a robot that is precise on the straights may slip in the corners, and a network's
pairs have heavy tails. A cycle then misses by far more than the model's σ. If few others check it, the search cuts it
at an arbitrary edge. Outliers would miss by any angle, so rejected edges that are all near are far likelier noisy than
wrong. They are accepted, and the graph is fitted under a convex loss, which has one optimum.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...fit import Estimate, least_squares_step, refit_noise
from ...linalg.segments import take, weighted_mean
from ...model.noise import SMALLEST_SIGMA, rounded
from ..flags.ambiguity import Ambiguity
from ..flags.diagnostics import Candidate, Diagnostics, diagnose

_SLIP_ANGLE = math.radians(40)  # The most by which a cycle of right edges is taken to miss.
_TYPICAL_SLIP = math.radians(18)  # The most for the geometric mean of those misses, and so for a lone one.
_SLIP_VARIANCES = 100  # Beyond this many σ² a heavy tail has let go of an edge, even if it is not rejected.
_SLIP_ABSORBED = 0.35  # Least squares must leave at most this share of that on the edge, so the cycle is long.


def _suspects(estimate: Estimate) -> Tensor:
    """(E): the rejected edges of `estimate` that are near, in the graphs with twice as many as by chance."""
    problem = estimate.problem
    ignored = ~estimate.inlier | (estimate.misfit > _SLIP_VARIANCES * estimate.edge_noise.variance)
    if estimate.objective.ruled_out is not None:
        ignored = ignored & ~estimate.objective.ruled_out
    near = ignored & (estimate.misfit < _SLIP_ANGLE**2)
    near_count, far_count = problem.per_graph(torch.stack([near, ignored & ~near]).to(estimate.misfit.dtype))
    chance = estimate.group.ball_share(near_count.new_tensor(_SLIP_ANGLE**2))
    beyond_typical = problem.per_graph(torch.where(near, (estimate.misfit / _TYPICAL_SLIP**2).log(), 0))
    excess = (near_count * (1 - chance) > 2 * chance * far_count) & (beyond_typical < 0)
    return near & take(excess, problem.graph.edge_batch)


def _fit(estimate: Estimate, edges: Tensor) -> Estimate:
    """`estimate` after a step of plain least squares on the edges in the mask `edges` (E)."""
    return least_squares_step(estimate, estimate.objective.weight / estimate.problem.relative_variance * edges)[0]


def _on_long_cycles(estimate: Estimate, suspects: Tensor) -> Tensor:
    """(G): whether least squares absorbs most `suspects` (E). If short cycles contradict them, they are wrong."""
    absorbed = suspects & (_fit(estimate, estimate.inlier | suspects).misfit < _SLIP_ABSORBED**2 * estimate.misfit)
    taken, suspected = estimate.problem.per_graph(torch.stack([absorbed, suspects]).long())
    return 2 * taken > suspected


def _diagnosed_anew(estimate: Estimate, old: Diagnostics) -> Candidate:
    """`estimate`, which has readmitted edges, with the noise of their mean square. Each edge counts once in that."""
    problem, redundancy = estimate.problem, refit_noise(estimate)[1]
    rejects = take(problem.any_edge(~estimate.inlier), problem.graph.batch)  # Only those propose alternatives.
    new = diagnose(estimate, redundancy, old.ambiguity.where(rejects, Ambiguity.none(estimate)))
    weight = (estimate.inlier & (redundancy > 1e-6)) * problem.sample_weight
    variance = estimate.misfit / (problem.relative_variance * redundancy.clamp(min=1e-6) * estimate.group.dof)
    variance = weighted_mean(variance, weight, problem.graph.edge_batch, problem.graph.num_graphs)
    noise = estimate.noise.nearly_gaussian(rounded(variance.nan_to_num(0).clamp(min=SMALLEST_SIGMA**2)))
    diagnostics = replace(new, sigma=variance.sqrt(), significant=new.significant | old.significant)
    return Candidate(replace(estimate, noise=noise.where(variance.isfinite(), estimate.noise)), diagnostics)


def readmit_near_outliers(candidate: Candidate, few_cycles: Tensor) -> Candidate:
    """`candidate` with all accepted edges marked as `uneven`, in the graphs that reject none or have `few_cycles` (G).

    Their near rejected edges are accepted too if the noise has a heavy tail, or if long cycles absorb their errors. On
    a robot's path the latter is enough.
    """
    estimate, problem = candidate.estimate, candidate.estimate.problem
    convex, batch = few_cycles | ~problem.any_edge(~estimate.inlier), problem.graph.edge_batch
    if problem.sigma is not None or not (convex | problem.path_like).any():
        return candidate
    suspects, noisy = _suspects(estimate), convex & estimate.noise.is_heavy
    if suspects.any():
        noisy = noisy | ((convex | problem.path_like) & _on_long_cycles(estimate, suspects))
    if not (convex := convex | noisy).any():
        return candidate
    accepted = (estimate.inlier | (suspects & take(noisy, batch))) & take(convex, batch)
    estimate = Estimate(
        replace(estimate.objective, uneven=accepted), _fit(estimate, accepted).rotations, estimate.noise
    )
    return _diagnosed_anew(estimate, candidate.diagnostics).where(convex, candidate)
