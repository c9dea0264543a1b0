"""The objective of the final fit: every kind of edge under its own noise, with each axis weighed as stated.

The search takes noise to be the same on every axis, knows only roughly how priors compare with measured edges, and
does not fit gravity. Here those variances are estimated together, as variance components are in geodesy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..groups import SPHERE
from ..linalg.segments import take
from ..linalg.topology import components
from ..losses import LossLike, resolve_loss
from . import tuning
from .gravity import turn_upright
from .noise import Noise, fit_noise
from .polish import Weigh
from .problem import GRAVITY, KINDS, MEASURED, Estimate, Linearization, Problem
from .refine import capped_weight, descent, normal_matrix


@dataclass(frozen=True)
class Fit:
    """Spinors `rotations` (C, N), and a noise model for each kind of edge and each graph."""

    problem: Problem
    rotations: Tensor
    noise: dict[int, Noise]  # By kind.
    redundancy: Tensor | None = None  # (E), if any noise was fitted here,
    calibrated: Tensor | None = None  # and (G) in which graphs.

    @cached_property
    def at(self) -> Linearization:
        """The errors and their derivatives at `rotations`."""
        return self.problem.linearize(self.rotations)

    @cached_property
    def models(self) -> dict[int, Noise]:
        """By kind: the noise of each edge, if it were of that kind."""
        problem = self.problem
        models = {kind: problem.edge_noise(noise) for kind, noise in self.noise.items()}
        if problem.anisotropy is not None:  # The density of a right edge's error rises as its ellipsoid thins.
            eye = torch.eye(problem.graph.group.dof, dtype=self.rotations.dtype, device=self.rotations.device)
            shape = torch.where(problem.is_kind(MEASURED)[:, None, None], problem.anisotropy, eye)
            models[MEASURED] = replace(models[MEASURED], log_odds=models[MEASURED].log_odds + shape.logdet() / 2)
        return models

    def per_edge(self, function: Callable[[Noise], Tensor]) -> Tensor:
        """(E): `function` of the noise model of each edge's kind."""
        values = function(self.models[MEASURED])
        for kind in self.models.keys() - {MEASURED}:
            values = torch.where(self.problem.is_kind(kind), function(self.models[kind]), values)
        return values

    @cached_property
    def inlier(self) -> Tensor:
        """(E): whether the noise model of its kind accepts each edge."""
        return self.per_edge(lambda model: model.accepts(self.at.misfit))

    def weigh(self, loss: LossLike) -> Weigh:
        """Each edge's least-squares weight under `loss`, as a function of its misfit; 1/σ² on an edge that fits."""
        wide = replace(self, noise={kind: noise.widened() for kind, noise in self.noise.items()})
        if loss == "auto":
            return lambda misfit: wide.per_edge(lambda model: model.weight(misfit))
        problem, named, variance = self.problem, resolve_loss(loss), wide.per_edge(lambda model: model.variance)
        square = named.scale_from_kappa(0.5 / variance, problem.graph.group.dim).square()
        level = variance * named.slope(variance.new_zeros(1))
        counts = 1 if problem.ruled_out is None else ~problem.ruled_out

        def weigh(misfit: Tensor) -> Tensor:
            misfit = misfit if problem.quadratic is None else misfit * ~problem.quadratic
            return named.slope(2 * misfit / square) / level * counts

        return weigh

    def noise_scale(self, kind: int) -> Tensor:
        """(G): the root mean square error per axis of a kind's accepted edges; NaN where they close no cycle."""
        assert self.redundancy is not None
        problem = self.problem
        weight = (self.inlier & problem.is_kind(kind)) * problem.sample_weight
        totals = torch.stack([self.at.misfit / problem.relative_variance, self.redundancy])
        squares, freedom = problem.per_graph(weight * totals)
        return torch.where(
            freedom > tuning.LEAST_FREEDOM, squares / (freedom * self.noise[kind].space.dof), torch.nan
        ).sqrt()


def _extended(full: Problem, searched: Problem) -> Problem:
    """The problem `full`, with what the search found out about its first edges, those of `searched`."""
    extra = full.graph.num_edges - searched.graph.num_edges
    uneven, ruled_out = (None if x is None else pad(x, (0, extra)) for x in (searched.uneven, searched.ruled_out))
    reliability = searched.reliability
    if reliability is not None:  # Only its part in least squares matters from here on, and for measured edges only.
        reliability = reliability._replace(fit=pad(reliability.fit, (0, extra)).masked_fill(~full.is_kind(MEASURED), 1))
    return replace(full, uneven=uneven, ruled_out=ruled_out, reliability=reliability)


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
    few = take(problem.per_graph(count) < tuning.FEW_CYCLES, graph.edge_batch) & (kind == MEASURED)
    share, weight = (torch.where(few, belief, x) for x in (share, weight))
    squares, freedom = problem.per_graph(torch.stack([count * weight * seen / space.dof, count * share]))
    variance = torch.where(freedom > tuning.LEAST_FREEDOM, squares / freedom, noise.variance)
    noise = replace(noise, variance=variance.clamp(min=tuning.SMALLEST_SIGMA**2))
    return problem.constrain(noise) if kind == MEASURED else noise


def _calibration_round(fit: Fit, belief: Tensor, robust: bool) -> tuple[Fit, Tensor]:
    """`fit` after one step under the inlier probabilities `belief` (E), with new noise; and the new probabilities."""
    problem = fit.problem
    weight = problem.fit_weight / fit.per_edge(lambda model: model.variance)
    if robust:
        weight = weight * belief * fit.per_edge(lambda model: capped_weight(model, fit.at.misfit))
    matrix = normal_matrix(problem, fit.at, weight)
    step = matrix.solve(descent(problem, fit.at.gradient, weight).T, 0.05).T
    moved, redundancy = replace(fit, rotations=problem.graph.group.turn(step, fit.rotations)), matrix.redundancy()
    noise = {kind: _fit_kind(moved, kind, belief, redundancy, robust) for kind in fit.noise}
    fitted = replace(moved, noise=noise, redundancy=redundancy)
    # A precise prior that is not in use misses by the error of its node, and must not stay out for that.
    slack = (1 - belief) * matrix.resistance() * ~problem.is_kind(MEASURED)
    return fitted, fitted.per_edge(
        lambda model: replace(model, variance=model.variance + slack).inlier_probability(moved.at.misfit)
    )


def _needs_calibration(problem: Problem) -> Tensor:
    """(G): whether a graph has priors, gravity or anisotropy."""
    special = ~problem.is_kind(MEASURED)
    if problem.anisotropy is not None:
        special = special | (problem.anisotropy.square().sum((1, 2)) > problem.graph.group.dof + 1e-9)
    return problem.any_edge(special)


def _on_grid(noise: Noise) -> Noise:
    """`noise` with its variance rounded, so that small changes of the input do not move it."""
    return replace(
        noise, variance=((noise.variance.log2() * tuning.VARIANCE_STEPS).round() / tuning.VARIANCE_STEPS).exp2()
    )


def calibrate(full: Problem, estimate: Estimate, robust: bool) -> Fit:
    """The final objective on the `full` problem, from the search's `estimate` on all its edges but gravity.

    Unless `robust`, there are no outliers.
    """
    searched = estimate.problem
    if full.kind is None and full.anisotropy is None:
        return Fit(searched, estimate.rotations, {MEASURED: estimate.noise})
    problem = _extended(full, searched)
    graph, needed = problem.graph, _needs_calibration(problem)
    held = estimate.inlier if robust else torch.ones_like(estimate.inlier)
    if searched.gravity_weight is not None:
        held = held & (searched.gravity_weight > tuning.CONDEMNED)
    fit = Fit(problem, _upright(problem, estimate, held), {MEASURED: estimate.noise})

    ones = torch.ones_like(graph.weight)
    others = {k: _fit_kind(fit, k, 0 * ones, ones, robust) for k in KINDS if k != MEASURED and problem.is_kind(k).any()}
    fit = replace(fit, noise=fit.noise | others)
    believed = fit.per_edge(lambda model: model.inlier_probability(fit.at.misfit))
    belief = torch.where(problem.is_kind(MEASURED), pad(held, (0, len(ones) - len(held))), believed)
    for _ in range(tuning.CALIBRATION_ROUNDS):
        fit, belief = _calibration_round(fit, belief, robust)

    noise = {kind: _on_grid(noise) for kind, noise in fit.noise.items()}
    noise[MEASURED] = noise[MEASURED].where(needed, estimate.noise)
    rotations = torch.where(take(needed, graph.batch), fit.rotations, estimate.rotations)
    return replace(fit, rotations=rotations, noise=noise, calibrated=needed)
