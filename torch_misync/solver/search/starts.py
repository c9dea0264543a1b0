"""Initial estimates."""

from dataclasses import replace

import torch
from torch import Tensor

from ...evidence import Rating
from ...fit import Estimate, Objective
from ...graph import Graph
from ...linalg.precision import working_dtype
from ...model import Merged, Problem
from ...spectral import Settings, average, denoise, embed_coarsely
from ...spectral.eigensolver import COARSE_TOLERANCE
from .drift import without_drift


def first_start(merged: Merged, problem: Problem, rating: Rating, layer: Settings | None) -> Estimate:
    """The user's initial rotations, or else those along the spanning forest of the best-rated edges.

    `problem` is the one of `merged` that is searched. The refined `layer` goes on from that forest by one step of its
    eigensolver at each order. More gain nothing: a start only has to find the basin.
    """
    if merged.knowledge.initial is not None:
        rotations = _completed(problem, *merged.reduce(merged.knowledge.initial))
        return Estimate.at(Objective.rated(problem, rating), rotations)
    graph, chained = problem.graph, problem.graph.chain(rating.preference)
    if layer is None:
        return without_drift(Estimate.from_rating(problem, rating, chained), rating)
    rated = replace(graph, weight=problem.relative_weight * rating.spectral_weight)
    return Estimate.from_rating(problem, rating, layer_start(rated, chained, layer, steps=1))


def layer_start(graph: Graph, guess: Tensor, settings: Settings, steps: int) -> Tensor:
    """Spinors (C, N) like `guess`, from the paper's method in so many `steps` at most, with one maximum per node."""
    graph = graph.to(working_dtype(settings.dtype, guess.device))
    rough = replace(settings, tolerance=COARSE_TOLERANCE, max_steps=steps)
    embedding, _ = denoise(graph, rough, graph.index[:, :0], warm_start=guess.to(graph.rot))
    return graph.group.normalize(embedding.chained_rotations().to(guess))


def spectral_start(objective: Objective, order: int, rated: Tensor) -> Estimate:
    """From the paper's method up to `order`, under the rating's `spectral_weight`, `rated` (E)."""
    problem = objective.problem
    weight = rated * problem.tempered_weight.clamp(max=1)
    return Estimate.at(objective, embed_coarsely(problem.graph, weight, order, problem.backend).chained_rotations())


def least_squares_start(merged: Merged) -> Tensor:
    """Spinors (C, N): the user's initial rotations, or else those of the spectral relaxation of least squares."""
    problem = merged.searched
    if merged.knowledge.initial is None:
        return average(problem.graph, Settings(backend=problem.backend, tolerance=1e-3)).rotations
    return _completed(problem, *merged.reduce(merged.knowledge.initial))


def _completed(problem: Problem, rotations: Tensor, known: Tensor) -> Tensor:
    """`rotations` (C, N) where they are `known` (N), with the other nodes chained to those."""
    if known.all():
        return rotations
    graph = problem.graph
    inside = known[graph.index].all(0)
    rot = torch.where(inside, graph.group.between(rotations, graph.index), graph.rot)
    preference = problem.prior_log_odds - problem.relative_variance.log() / 2
    return replace(graph, rot=rot).chain(preference.masked_fill(inside, torch.inf))
