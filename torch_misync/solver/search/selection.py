"""Choosing between the candidates from two starts."""

from dataclasses import replace

import torch
from torch import Tensor

from ...fit import Estimate
from ...linalg.segments import take
from ..flags.ambiguity import Ambiguity
from ..flags.diagnostics import Candidate, disagreement

_TIE_MARGIN = 0.15  # Two candidates tie if their margin is under this share of the score on which they differ.


def on_whole_batch(part: Candidate, chosen: Tensor, others: Candidate) -> Candidate:
    """`part`, which has only the `chosen` graphs (G), with the remaining graphs taken from `others`."""
    base, nodes = others.estimate, take(chosen, others.estimate.problem.graph.batch)
    rotations = base.rotations.masked_scatter(nodes, part.estimate.rotations)
    estimate = Estimate(base.objective, rotations, base.noise.scatter(chosen, part.estimate.noise))
    return Candidate(estimate, others.diagnostics.scatter(chosen, nodes, part.diagnostics))


def keep_better(old: Candidate, new: Candidate, chosen: Tensor, vote_weight: Tensor) -> tuple[Candidate, Tensor]:
    """The better candidate for each of the `chosen` graphs (G), and (G) where `new` is clearly better.

    Both are scored under the noise model of the one with the higher evidence, and the higher score wins. If either is
    no better than chance, the noise models differ too much for that, and the evidence decides. If the scores nearly
    tie, the other one is kept as a rival.
    """
    problem, batch = old.estimate.problem, old.estimate.problem.graph.batch
    likelier = new.diagnostics.evidence > old.diagnostics.evidence
    noise = new.estimate.noise.where(likelier, old.estimate.noise)
    change = vote_weight * replace(new.estimate, noise=noise).gain_over(replace(old.estimate, noise=noise))
    margin, at_stake = problem.per_graph(torch.stack([change, change.abs()]))
    wins = chosen & torch.where(new.diagnostics.significant & old.diagnostics.significant, margin > 0, likelier)
    tied = chosen & (margin.abs() <= _TIE_MARGIN * at_stake)

    winner, loser = new.estimate.where(wins, old.estimate), old.estimate.where(wins, new.estimate)
    rival = disagreement(winner, loser, noise).where(take(tied, batch), Ambiguity.none(winner))
    return Candidate(winner, new.diagnostics.where(wins, batch, old.diagnostics).doubting(rival)), wins & ~tied
