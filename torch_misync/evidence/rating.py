"""Rating the edges: all the evidence, joined into a weight for each use."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.segments import take
from ..model import Problem
from ..model.noise import on_grid
from ..model.problem import MOST_TEMPERED_WEIGHT, TRUSTED
from ..progress import announce
from .consistency import CycleEvidence, weigh_cycles
from .odometry import odometry_odds
from .reliability import STEEP_POWER, Reliability, assess
from .windows import window_votes

_PATH_BONUS = 1  # The extra vote of an edge that is surely on the path: enough to break a tie.
_MOST_SUPPORT = 4  # Log-odds beyond this only count how many edges agree, right or wrong.
_SPECTRAL_ODDS = 3  # In a Laplacian the cycles' log-odds are clamped to this, so that the spectrum can overrule them.
_SPECTRAL_POWER = 2 / 3  # Of the reliability's vote. At its full steepness the spectral gaps would close.
_VOTES_IN_TREE = 4  # Log-odds that the spanning tree gives for a factor of e in votes.


class Rating(NamedTuple):
    cycles: CycleEvidence
    reliability: Reliability
    odometry: Tensor  # (E): the odds that each edge is.
    vote_weight: Tensor  # (E): its weight in the score.
    preference: Tensor  # (E), on a logarithmic scale: for a spanning tree of inliers.
    spectral_weight: Tensor  # (E), at most 1: a factor on its weight in a Laplacian. It is rounded to pass no gradient.


def _vote_weight(problem: Problem, reliability: Reliability, odometry: Tensor) -> Tensor:
    """(E): from `edge_weight`, the `reliability`, the `odometry` odds (E), the windows and the trusted edges."""
    stated = problem.tempered_weight
    # In a correlated graph reliability enters at a high power, so `edge_weight` must too, or it would have no effect.
    steep = (stated / MOST_TEMPERED_WEIGHT) ** STEEP_POWER
    weight = torch.where(take(reliability.correlated, problem.graph.edge_batch), steep, stated)
    weight = weight * (1 + _PATH_BONUS * odometry / (1 + odometry)) * reliability.vote * window_votes(problem)
    return weight if problem.trusted is None else weight + TRUSTED * problem.trusted


def _preference(problem: Problem, cycles: CycleEvidence, reliability: Reliability, vote_weight: Tensor) -> Tensor:
    """(E): from the `cycles`, the `vote_weight` (E) and the precision."""
    support = torch.minimum(cycles.log_odds, problem.prior_log_odds.clamp(min=0) + _MOST_SUPPORT)
    support = support * ~take(reliability.correlated, problem.graph.edge_batch)  # There cycles support wrong edges too.
    return support + _VOTES_IN_TREE * vote_weight.log() - problem.relative_variance.log() / 2


def _spectral_weight(problem: Problem, cycles: CycleEvidence, reliability: Reliability) -> Tensor:
    """(E): from the `reliability`, and from the `cycles` unless they support wrong edges too."""
    probability = cycles.log_odds.clamp(-_SPECTRAL_ODDS, _SPECTRAL_ODDS).sigmoid()
    probability = probability.masked_fill(take(reliability.correlated, problem.graph.edge_batch), 1)
    return on_grid(probability.log2() + _SPECTRAL_POWER * reliability.vote.log2()).exp2()


def rate_edges(problem: Problem, skip: Collection[str] = ()) -> Rating:
    """What short cycles, triangles and the graph's shape say of each edge, in bounded work for each graph.

    For ablations, `skip` may name "cycles", "correlation", "reliability" and "odometry".
    """
    announce("rating the edges")
    cycles, ones = weigh_cycles(problem), torch.ones_like(problem.graph.weight)
    if "cycles" in skip:
        cycles = cycles._replace(log_odds=problem.prior_log_odds)
    if "correlation" in skip:
        cycles = cycles._replace(copied=cycles.copied & False, contradiction=0 * cycles.contradiction)
    reliability = Reliability.mild(problem.graph, ones) if "reliability" in skip else assess(problem, cycles)
    odometry = ones if "odometry" in skip else odometry_odds(problem)
    vote_weight = _vote_weight(problem, reliability, odometry)
    preference = _preference(problem, cycles, reliability, vote_weight)
    return Rating(
        cycles, reliability, odometry, vote_weight, preference, _spectral_weight(problem, cycles, reliability)
    )
