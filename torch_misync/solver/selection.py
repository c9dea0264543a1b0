"""Choosing between the candidates from two starts."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.segments import take
from . import tuning
from .local_search import Answer
from .problem import Estimate
from .score import score_change
from .verdict import disagreement


def on_whole_batch(part: Answer, chosen: Tensor, others: Answer) -> Answer:
    """`part`, which has only the `chosen` graphs (G), with the remaining graphs taken from `others`."""
    base, nodes = others.estimate, take(chosen, others.estimate.problem.graph.batch)
    rotations = base.rotations.masked_scatter(nodes, part.estimate.rotations)
    estimate = Estimate(base.problem, rotations, base.noise.scatter(chosen, part.estimate.noise))
    return Answer(estimate, others.verdict.scatter(chosen, nodes, part.verdict), others.vote_weight)


def keep_better(old: Answer, new: Answer, chosen: Tensor) -> tuple[Answer, Tensor]:
    """The better candidate for each of the `chosen` graphs (G), and (G) where `new` is clearly better.

    Both are scored under the noise model of the one with the higher evidence, and the higher score wins. If either is
    no better than chance, the noise models differ too much for that, and the evidence decides. If the scores nearly
    tie, the nodes on which the two disagree are marked as ambiguous.
    """
    problem, batch = old.estimate.problem, old.estimate.problem.graph.batch
    likelier = new.verdict.evidence > old.verdict.evidence
    noise = new.estimate.noise.where(likelier, old.estimate.noise)
    change = old.vote_weight * score_change(replace(new.estimate, noise=noise), replace(old.estimate, noise=noise))
    margin, at_stake = problem.per_graph(torch.stack([change, change.abs()]))
    wins = chosen & torch.where(new.verdict.plausible & old.verdict.plausible, margin > 0, likelier)
    tied = chosen & (margin.abs() <= tuning.DRAW * at_stake)

    verdict = new.verdict.where(wins, batch, old.verdict)
    undecided = disagreement(old.estimate, new.estimate, noise) & take(tied, batch)
    verdict = replace(verdict, rival_angle=verdict.rival_angle.masked_fill(undecided, torch.pi))
    return Answer(new.estimate.where(wins, old.estimate), verdict, old.vote_weight), wins & ~tied
