"""`refine=True`: rate the edges, run the paper's method for a start, and polish that by the solver's fit."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..evidence import Rating, rate_edges
from ..fit import Estimate, Fit, Objective, move_clusters, refit_noise, reweight, settle
from ..fit.implicit import attach_gradient
from ..fit.polish import Weigh, polish
from ..fit.series import move_nodes
from ..graph import Graph
from ..groups.base import flatten
from ..groups.symmetry import Symmetry
from ..linalg.compiled import compiled_kernels
from ..linalg.precision import working_dtype
from ..linalg.segments import segment_any, take
from ..model import Problem
from ..spectral import Settings, denoise
from ..spectral.eigensolver import COARSE_TOLERANCE
from ..spectral.weights import projected
from ..symmetry import SymmetricSearch

_START_STEPS = 1  # Of LOBPCG at each order, after its filter. More gain nothing: a start only has to find the basin.
_SERIES_START_STEPS = 30  # The same for distributions, whose modes give no good first guess.
_ROUNDS = 4  # Of moves, at most. Real graphs come to rest within these.
_BETWEEN_MOVES = 0.01  # The tolerance of the fit before a move, in radians: well within a peak.
# The fit's last step in radians, and the relative error of its gradient. Finite differences need the first pair.
_EXACT_TOLERANCES, _ROUGH_TOLERANCES = (1e-12, 1e-10), (1e-6, 1e-4)


class Refined(NamedTuple):
    rated: Graph  # Under the rating's weights, in the dtype of the spectral method.
    rotations: Tensor  # Spinors (C, N), in any gauge.
    settled: Tensor  # (G): whether the fit converged.
    inlier: Tensor | None = None  # (E), for measured rotations.


def refine(tracked: Problem, settings: Settings, symmetry: Symmetry | None) -> Refined:
    """Solve the problem, which is in float64. Of the steps to `rotations`, only the last fit is differentiated."""
    graph = tracked.graph
    if graph.series is not None:  # A symmetry is then one more case of a distribution.
        series = flatten(projected(replace(graph, symmetry=symmetry), graph.blocks())).T
        return _refine_series(replace(tracked, graph=replace(graph, series=series, symmetry=symmetry)), settings)
    if symmetry is None:
        return _refine_rotations(tracked, settings)
    search = SymmetricSearch(tracked, symmetry)
    found = _refine_rotations(search.chosen(converged=False), settings)
    search.consider(found.rotations)
    search.converge()
    rotations, concerned = search.in_place_of(found.rotations), take(search.concerned, graph.edge_batch)
    judged = Estimate.at(Objective(search.chosen(converged=True).detach()), rotations.detach()).exclusive()
    assert found.inlier is not None
    return Refined(
        replace(found.rated, symmetry=symmetry.to(found.rated.rot.dtype)),
        rotations,
        torch.where(search.concerned, search.settled, found.settled),
        torch.where(concerned, judged.inlier, found.inlier),
    )


def _refine_rotations(tracked: Problem, settings: Settings) -> Refined:
    problem, device = tracked.detach(), tracked.graph.rot.device
    with torch.no_grad(), compiled_kernels(problem.backend, device):
        rating = rate_edges(problem)
    rated = replace(tracked.graph, weight=tracked.graph.weight * rating.spectral_weight)
    rated = rated.to(working_dtype(settings.dtype, device))
    start = _spectral_start(rated.detach(), problem.graph.chain(rating.preference), settings, _START_STEPS)
    exact = tracked.needs_gradient and settings.dtype == torch.float64
    tolerance, gradient_tolerance = _EXACT_TOLERANCES if exact else _ROUGH_TOLERANCES
    with torch.no_grad(), compiled_kernels(problem.backend, device):
        estimate = _move_nodes(settle(Estimate.from_rating(problem, rating, start)), rating)
        fit, settled = Fit.of(estimate.exclusive()).converge("auto", tolerance, exact)
    return Refined(rated, fit.with_gradient(tracked, "auto", gradient_tolerance), settled, fit.inlier)


def _refine_series(tracked: Problem, settings: Settings) -> Refined:
    """Distributions have no cycles to rate, and their likelihood is maximised."""
    problem, graph = tracked.detach(), tracked.graph.detach()
    rough = tracked.graph.to(working_dtype(settings.dtype, graph.rot.device))
    exact = tracked.needs_gradient and settings.dtype == torch.float64
    tolerance, gradient_tolerance = _EXACT_TOLERANCES if exact else _ROUGH_TOLERANCES

    def weigh(of: Problem) -> Weigh:
        return lambda _: of.relative_weight * problem.curvature_bound

    with torch.no_grad():
        rotations = _spectral_start(rough.detach(), graph.chain(graph.weight), settings, _SERIES_START_STEPS)
        for _ in range(_ROUNDS):
            rotations, moved = move_nodes(graph, polish(problem, rotations, weigh(problem), _BETWEEN_MOVES)[0])
            if not moved:
                break
        rotations, settled = polish(problem, rotations, weigh(problem), tolerance)
    if tracked.needs_gradient:
        rotations = attach_gradient(tracked, weigh(tracked), problem, weigh(problem), rotations, gradient_tolerance)
    return Refined(rough, rotations, ~segment_any(~settled, graph.component_batch, graph.num_graphs))


@torch.no_grad()
def _spectral_start(graph: Graph, guess: Tensor, settings: Settings, steps: int) -> Tensor:
    """Spinors (C, N) like `guess`, from the paper's method in so many `steps` at most, with one maximum per node."""
    rough = replace(settings, tolerance=COARSE_TOLERANCE, max_steps=steps)
    embedding, _ = denoise(graph, rough, graph.index[:, :0], warm_start=guess.to(graph.rot))
    return graph.group.normalize(embedding.chained_rotations().to(guess))


def _move_nodes(estimate: Estimate, rating: Rating) -> Estimate:
    """`estimate` after its nodes and clusters have tried the rotations that their rejected edges propose."""
    problem = estimate.problem
    for _ in range(_ROUNDS):
        trial = move_clusters(estimate, rating.vote_weight)[0]
        gained = problem.per_graph(rating.vote_weight * trial.gain_over(estimate)) > 0
        if not gained.any():
            break
        estimate = refit_noise(reweight(trial, 2))[0].where(gained, estimate)
    return refit_noise(estimate)[0]
