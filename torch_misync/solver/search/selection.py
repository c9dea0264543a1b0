"""Choosing between the candidates from two starts."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...fit import Estimate
from ...linalg.segments import take
from ...model import Noise
from ..flags.ambiguity import Ambiguity
from ..flags.diagnostics import Candidate, differing_edges, disagreement

_TIE_MARGIN = 0.15  # Two candidates tie if their margin is under this share of the votes on which they differ.


def on_whole_batch(part: Candidate, chosen: Tensor, others: Candidate) -> Candidate:
    """`part`, which has only the `chosen` graphs (G), with the remaining graphs taken from `others`."""
    base, nodes = others.estimate, take(chosen, others.estimate.problem.graph.batch)
    rotations = base.rotations.masked_scatter(nodes, part.estimate.rotations)
    estimate = Estimate(base.objective, rotations, base.noise.scatter(chosen, part.estimate.noise))
    return Candidate(estimate, others.diagnostics.scatter(chosen, nodes, part.diagnostics))


def _log_likelihood(estimate: Estimate, noise: Noise) -> Tensor:
    """(E): that of each edge's residual under the `noise`, over that of an outlier."""
    model = noise.at(estimate.problem.graph.edge_batch, estimate.problem.relative_variance)
    return softplus(model.log_odds + model.log_ratio(estimate.misfit))


def keep_better(old: Candidate, new: Candidate, chosen: Tensor, vote_weight: Tensor) -> tuple[Candidate, Tensor]:
    """The better candidate for each of the `chosen` graphs (G), and (G) where `new` is clearly better.

    The edges on which they differ vote by their likelihood, under the noise model of the one with the higher evidence.
    If either is no better than chance, the noise models differ too much for that, and the evidence decides. A near tie
    goes to `new`, whose spectral start does not depend on the numbering, and the other one is kept as a rival.
    """
    problem, batch = old.estimate.problem, old.estimate.problem.graph.batch
    likelier = new.diagnostics.evidence > old.diagnostics.evidence
    noise = new.estimate.noise.where(likelier, old.estimate.noise)
    change = _log_likelihood(new.estimate, noise) - _log_likelihood(old.estimate, noise)
    change = change * vote_weight * differing_edges(old.estimate, new.estimate, noise)
    margin, at_stake = problem.per_graph(torch.stack([change, change.abs()]))
    tied = chosen & (margin.abs() <= _TIE_MARGIN * at_stake)
    wins = chosen & torch.where(
        new.diagnostics.significant & old.diagnostics.significant, tied | (margin > 0), likelier
    )

    winner, loser = new.estimate.where(wins, old.estimate), old.estimate.where(wins, new.estimate)
    rival = disagreement(winner, loser, noise).where(take(tied, batch), Ambiguity.none(winner))
    return Candidate(winner, new.diagnostics.where(wins, batch, old.diagnostics).doubting(rival)), wins & ~tied
