"""The noise of edges, priors and gravity, with each axis weighed as stated.

The search takes noise to be the same on every axis, knows only roughly how priors compare with measured edges, and
does not fit gravity. Here those variances are estimated together, as variance components are in geodesy.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...fit import Estimate, Fit, Objective
from ...fit.cost import Point
from ...fit.gauss_newton import STEP_ACCURACY
from ...fit.residuals import Poses
from ...fit.reweighting import LEAST_FREEDOM, capped_weight
from ...groups import SPHERE
from ...linalg.blocks import CoupledSystem
from ...linalg.segments import take
from ...linalg.topology import components
from ...model import GRAVITY, KINDS, MEASURED, Noise, Problem, fit_noise
from ...model.noise import SMALLEST_SIGMA, rounded
from .overruling import overrule_edges
from .upright import turn_upright

_CONDEMNED = 0.1  # An edge that gravity gives less probability holds nothing together while parts are turned upright.
_FEW_CYCLES = 2.5  # With less redundancy a tail cannot be told from the core, and the search's verdict stands.
_CALIBRATION_ROUNDS = 8  # Of fitting the noise of edges, priors and gravity. Each goes a part of the way.


def _extended(full: Problem, searched: Objective) -> Objective:
    """For the problem `full`, with what the search found out about its first edges, those of `searched`."""
    extra = full.graph.num_edges - searched.problem.graph.num_edges
    found = searched.reliability, searched.uneven, searched.ruled_out
    reliability, uneven, ruled_out = (None if x is None else pad(x, (0, extra)) for x in found)
    if reliability is not None:
        reliability = reliability.masked_fill(~full.is_kind(MEASURED), 1)
    return Objective(full, reliability, uneven, ruled_out, searched.least_variance)


def _upright(problem: Problem, estimate: Estimate, held: Tensor) -> Tensor:
    """Spinors (C, N) of `estimate` with each world at the identity, and all other parts turned upright.

    A part is what the edges in the mask `held` join.
    """
    graph, apart = problem.graph, estimate.problem.graph
    rotations = apart.fix_gauge(estimate.rotations)
    if graph.num_edges == apart.num_edges:
        return rotations
    rotations = turn_upright(problem, rotations, apart.component, apart.num_components)
    return turn_upright(problem, rotations, *components(apart.index[:, held], apart.num_nodes))


def _fit_kind(fit: Fit, kind: int, belief: Tensor, redundancy: Tensor, robust: bool) -> Noise:
    """The noise model of one `kind` of edge in `fit`.

    The best model on the grid is followed by a step of expectation-maximisation on its variance, as the changes from
    round to round are finer than the grid.

    Args:
        belief: (E): the inlier probabilities so far.
        redundancy: (E): by how much the fit has shrunk each squared residual.
        robust: Whether there may be outliers.
    """
    problem, graph = fit.problem, fit.problem.graph
    space = SPHERE if kind == GRAVITY else graph.group
    count = redundancy * problem.sample_weight * problem.is_kind(kind)
    misfit = fit.at.misfit / (problem.relative_variance * redundancy.clamp(min=1e-6))
    # A wrong edge's error has no scale and no axes.
    plain = fit.at.misfit if kind == GRAVITY else graph.group.misfit(graph.residual(fit.rotations))
    seen = torch.where((belief > 0.5) | (plain < 1), misfit, plain)
    noise, _ = fit_noise(space, seen, torch.ones_like(seen), count, graph.edge_batch, graph.num_graphs)
    model = noise.at(graph.edge_batch)
    share, weight = (model.inlier_probability(seen), model.weight(seen) * model.variance) if robust else (1, 1)
    few = take(problem.per_graph(count) < _FEW_CYCLES, graph.edge_batch) & (kind == MEASURED)
    share, weight = (torch.where(few, belief, x) for x in (share, weight))
    squares, freedom = problem.per_graph(torch.stack([count * weight * seen / space.dof, count * share]))
    variance = torch.where(freedom > LEAST_FREEDOM, squares / freedom, noise.variance)
    noise = replace(noise, variance=variance.clamp(min=SMALLEST_SIGMA**2))
    return fit.objective.constrain(noise) if kind == MEASURED else noise


def _calibration_round(fit: Fit, belief: Tensor, robust: bool) -> tuple[Fit, Tensor]:
    """`fit` after one step under the inlier probabilities `belief` (E), with new noise; and the new probabilities."""
    problem = fit.problem
    weight = fit.objective.weight / fit.per_edge(lambda model: model.variance)
    if robust:
        weight = weight * belief * fit.per_edge(lambda model: capped_weight(model, fit.at.misfit))
    here = Point(problem, Poses(fit.rotations), [fit.at], [weight])
    matrix = here.normal_matrix()
    assert not isinstance(matrix, CoupledSystem)
    step = matrix.solve(here.force.T, STEP_ACCURACY).T
    moved, redundancy = replace(fit, rotations=problem.graph.group.turn(step, fit.rotations)), matrix.redundancy()
    noise = {kind: _fit_kind(moved, kind, belief, redundancy, robust) for kind in fit.noise}
    fitted = replace(moved, noise=noise, redundancy=redundancy)
    # A precise prior that is not in use misses by the error of its node, and must not stay out for that.
    slack = (1 - belief) * matrix.resistance() * ~problem.is_kind(MEASURED)
    return fitted, fitted.per_edge(
        lambda model: replace(model, variance=model.variance + slack).inlier_probability(moved.at.misfit)
    )


def calibrate(full: Problem, estimate: Estimate, robust: bool) -> Fit:
    """The final objective on the `full` problem, from the search's `estimate` on all its edges but gravity.

    Unless `robust`, there are no outliers.
    """
    searched = estimate.problem
    if full.kind is None and full.anisotropy is None:
        return Fit.of(estimate)
    graph, needed = full.graph, full.any_edge(~full.is_kind(MEASURED)) | full.is_anisotropic
    held = estimate.inlier if robust else torch.ones_like(estimate.inlier)
    if searched.gravity_weight is not None:
        held = held & (searched.gravity_weight > _CONDEMNED)
    fit = Fit(_extended(full, estimate.objective), _upright(full, estimate, held), {MEASURED: estimate.noise})

    ones = torch.ones_like(graph.weight)
    others = {k: _fit_kind(fit, k, 0 * ones, ones, robust) for k in KINDS if k != MEASURED and full.is_kind(k).any()}
    fit = replace(fit, noise=fit.noise | others)
    believed = fit.per_edge(lambda model: model.inlier_probability(fit.at.misfit))
    belief = torch.where(full.is_kind(MEASURED), pad(held, (0, len(ones) - len(held))), believed)
    for _ in range(_CALIBRATION_ROUNDS):
        fit, belief = _calibration_round(fit, belief, robust)
    if robust and GRAVITY in fit.noise:
        fit = overrule_edges(fit)

    noise = {kind: replace(x, variance=rounded(x.variance)) for kind, x in fit.noise.items()}
    noise[MEASURED] = noise[MEASURED].where(needed, estimate.noise)
    rotations = torch.where(take(needed, graph.batch), fit.rotations, estimate.rotations)
    return replace(fit, rotations=rotations, noise=noise, calibrated=needed)
