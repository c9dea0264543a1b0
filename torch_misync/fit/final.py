"""The final fit: every kind of edge under its own noise, converged, and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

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

    def weigh(self, loss: LossLike) -> Weigh:
        """Each edge's least-squares weight under `loss`, as a function of its misfit; about 1/σ² where it fits."""
        if (looseness := self.looseness) is not None:
            weigh = replace(self, looseness=None).weigh(loss)
            return lambda misfit: weigh(misfit / looseness) / looseness
        objective, wide = self.objective, replace(self, noise={kind: x.widened() for kind, x in self.noise.items()})
        if loss == "auto":
            return lambda misfit: objective.weight * wide.per_edge(lambda model: model.weight(misfit))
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
        problem = replace(self.problem, graph=tracked.graph, anisotropy=tracked.anisotropy)
        twin = replace(self, objective=replace(self.objective, problem=problem))
        return with_gradient(twin.cost(loss), self.cost(loss), Poses(self.rotations), tolerance.gradient).rotations
