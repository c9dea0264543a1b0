"""The final fit: every kind of edge under its own noise, converged, and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.segments import take
from ..losses import LossLike, resolve_loss
from ..model import MEASURED, Noise, Problem
from ..progress import announce
from .cost import Cost, Term, Weigh, rotation_residual
from .estimate import Estimate, Objective
from .gauss_newton import Tolerance, minimize
from .implicit import with_gradient
from .residuals import Linearization, Poses
from .reweighting import noise_scale

_COARSE_TOLERANCE = 0.03  # Of σ: a large graph may stop at steps this short.
_HUBER = 9  # The misfit, in σ², around which the convex loss turns from squared to absolute.


def convex_weight(misfit: Tensor, variance: Tensor) -> Tensor:
    """That of a smooth Huber loss. Unlike Student's it has one optimum, and spreads a cycle's error over its edges."""
    return (1 + misfit / (_HUBER * variance)).rsqrt() / variance


@dataclass(frozen=True)
class Fit:
    """Spinors `rotations` (C, N), and a noise model for each kind of edge and each graph."""

    objective: Objective
    rotations: Tensor
    noise: dict[int, Noise]  # By kind.
    redundancy: Tensor | None = None  # (E), if any noise was fitted here,
    calibrated: Tensor | None = None  # and (G) in which graphs.
    looseness: Tensor | None = None  # (E): a factor on an edge's variance in the fit, though not in its verdict.

    @staticmethod
    def of(estimate: Estimate) -> "Fit":
        """For measured edges alone."""
        return Fit(estimate.objective, estimate.rotations, {MEASURED: estimate.noise})

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @cached_property
    def at(self) -> Linearization:
        """The errors and their derivatives at `rotations`."""
        return rotation_residual(self.problem)(Poses(self.rotations))

    @cached_property
    def models(self) -> dict[int, Noise]:
        """By kind: the noise of each edge, if it were of that kind."""
        problem = self.problem
        models = {kind: self.objective.edge_noise(noise) for kind, noise in self.noise.items()}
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

    def _weight(self, misfit: Tensor) -> Tensor:
        """(E): that of the noise models, and a convex one on the measured edges whose noise is uneven."""
        weight, objective = self.per_edge(lambda model: model.weight(misfit)), self.objective
        if objective.convex is None:
            return weight
        return torch.where(objective.convex, convex_weight(misfit, self.models[MEASURED].variance), weight)

    def weigh(self, loss: LossLike) -> Weigh:
        """Each edge's least-squares weight under `loss`, as a function of its misfit; about 1/σ² where it fits."""
        if (looseness := self.looseness) is not None:
            weigh = replace(self, looseness=None).weigh(loss)
            return lambda misfit: weigh(misfit / looseness) / looseness
        objective, wide = self.objective, replace(self, noise={kind: x.widened() for kind, x in self.noise.items()})
        if loss == "auto":
            return lambda misfit: objective.weight * wide._weight(misfit)
        named, variance = resolve_loss(loss), wide.per_edge(lambda model: model.variance)
        square = named.scale_from_kappa(0.5 / variance, self.problem.graph.group.dim).square()
        level = objective.weight / (variance * named.slope(variance.new_zeros(1)))
        level = level if objective.ruled_out is None else level * ~objective.ruled_out
        robust = 1 if objective.quadratic is None else ~objective.quadratic
        return lambda misfit: level * named.slope(2 * misfit * robust / square)

    def noise_scale(self, kind: int) -> Tensor:
        """(G): that of a kind's accepted edges, once their noise has been fitted here."""
        assert self.redundancy is not None
        accepted = self.inlier & self.problem.is_kind(kind)
        return noise_scale(self.problem, accepted, self.at.misfit, self.redundancy, self.noise[kind].space.dof)

    def cost(self, loss: LossLike) -> Cost:
        return Cost(self.problem, [Term(rotation_residual(self.problem), self.weigh(loss))])

    def converge(self, loss: LossLike, tolerance: Tolerance) -> tuple["Fit", Tensor]:
        """The fit at a stationary point of `loss`, and (G) whether it got there."""
        announce("the final fit")
        enough = None if tolerance.exact else _COARSE_TOLERANCE * self.noise[MEASURED].widened().variance.sqrt()
        poses, settled = minimize(self.cost(loss), Poses(self.rotations), tolerance.step, enough)
        return replace(self, rotations=poses.rotations), settled

    def with_gradient(self, tracked: Problem, loss: LossLike, tolerance: Tolerance) -> Tensor:
        """The converged spinors (C, N), as a function of `tracked`: the problem before it was detached."""
        if not tracked.needs_gradient:
            return self.rotations
        costs = self.tracking(tracked).cost(loss), self.cost(loss)
        return with_gradient(*costs, Poses(self.rotations), tolerance.gradient).rotations

    def tracking(self, tracked: Problem) -> "Fit":
        """With the autograd history of `tracked`, which is its problem before it was detached."""
        problem = replace(
            self.problem, graph=tracked.graph, anisotropy=tracked.anisotropy, translation=tracked.translation
        )
        return replace(self, objective=replace(self.objective, problem=problem))

    def select_graphs(self, chosen: Tensor) -> tuple["Fit", Tensor]:
        """That of the graphs in the mask `chosen` (G), and the positions here of its edges."""
        objective, edges = self.objective.select_graphs(chosen)
        noise = {kind: x.select(chosen) for kind, x in self.noise.items()}
        rotations = self.rotations[:, take(chosen, self.problem.graph.batch)]
        return Fit(
            objective, rotations, noise, looseness=None if self.looseness is None else self.looseness[edges]
        ), edges
