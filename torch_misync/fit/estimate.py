"""What is minimised, and an estimate of the rotations under it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..evidence import Rating
from ..groups import Group
from ..linalg.segments import take, where
from ..linalg.topology import bridges, components
from ..model import MEASURED, Noise, Problem, fit_noise
from ..model.problem import beaten
from .score import soft_inlier

_EXACT = 1e-20  # A misfit that is rounding alone.
_REAL_CHANGE = (
    0.1  # A smaller change of an edge's score is jitter. Summed, it would decide moves, and prolong searches.
)


@dataclass(frozen=True)
class Objective:
    """A problem, with what has been found out about its edges."""

    problem: Problem
    reliability: Tensor | None = None  # (E): a factor on each edge's weight in least squares.
    uneven: Tensor | None = None  # (E): accepted edges whose noise the model does not describe.
    ruled_out: Tensor | None = None  # (E): edges that are wrong however well their rotations fit.
    least_variance: Tensor | None = None  # (G): a floor under the fitted noise.

    @staticmethod
    def rated(problem: Problem, rating: Rating) -> "Objective":
        return Objective(problem, rating.reliability.fit, least_variance=rating.reliability.least_variance)

    def constrain(self, noise: Noise) -> Noise:
        """The fitted `noise` as it is used: with the user's σ, or else above its floor."""
        if self.least_variance is not None:
            noise = replace(noise, variance=torch.maximum(noise.variance, self.least_variance))
        return self.problem.constrain(noise)

    @cached_property
    def weight(self) -> Tensor:
        """(E): each edge's factor in least squares, beside the robust weight."""
        stated = self.problem.relative_weight
        return stated if self.reliability is None else stated * self.reliability

    @cached_property
    def quadratic(self) -> Tensor | None:
        """(E): the edges that are fitted by plain least squares, however far off they are."""
        trusted = self.problem.trusted
        if trusted is None or self.uneven is None:
            return self.uneven if trusted is None else trusted
        return trusted | self.uneven

    @cached_property
    def convex(self) -> Tensor | None:
        """(E): those of them that the final fit gives a convex robust loss: the measured ones that are not trusted."""
        if self.uneven is None or not self.uneven.any():
            return None
        measured = self.uneven & self.problem.is_kind(MEASURED)
        return measured if self.problem.trusted is None else measured & ~self.problem.trusted

    def edge_noise(self, noise: Noise) -> Noise:
        """Each edge's model, from its graph's `noise`. Quadratic edges are always inliers, ruled-out ones never."""
        model, plain = noise.at(self.problem.graph.edge_batch, self.problem.relative_variance), self.quadratic
        if plain is not None:
            model = replace(model, tail=torch.where(plain, 1e8, model.tail), log_odds=model.log_odds + 1e30 * plain)
        if self.ruled_out is not None:
            model = replace(model, log_odds=torch.where(self.ruled_out, -1e30, model.log_odds))
        return model

    def select_graphs(self, chosen: Tensor) -> tuple["Objective", Tensor]:
        """That of the graphs in the mask `chosen` (G), and the positions here of its edges."""
        problem, edges = self.problem.select_graphs(chosen)
        found = self.reliability, self.uneven, self.ruled_out
        reliability, uneven, ruled_out = (None if x is None else x[edges] for x in found)
        least_variance = None if self.least_variance is None else self.least_variance[chosen]
        return Objective(problem, reliability, uneven, ruled_out, least_variance), edges


class Parts(NamedTuple):
    """The 2-edge-connected components of the inliers. A trusted edge joins two without a cycle."""

    label: Tensor  # (N)
    total: int
    firm: Tensor  # (E): the edges that hold them together.


@dataclass(frozen=True)
class Estimate:
    """Spinors `rotations` (C, N), and a noise model for each graph."""

    objective: Objective
    rotations: Tensor
    noise: Noise

    @staticmethod
    def at(objective: Objective, rotations: Tensor) -> "Estimate":
        """With the noise of the residuals. Edges that fit exactly are discounted, as they gave the `rotations`."""
        problem, graph = objective.problem, objective.problem.graph
        misfit = graph.group.misfit(graph.residual(rotations))
        exact = problem.per_graph((misfit < _EXACT).to(misfit.dtype))
        spare = (1 - problem.sizes[0] / exact.clamp(min=1)).clamp(min=0)
        count = torch.where(misfit < _EXACT, take(spare, graph.edge_batch), 1)
        noise, _ = fit_noise(graph.group, misfit, problem.relative_variance, count, graph.edge_batch, graph.num_graphs)
        return Estimate(objective, rotations, objective.constrain(noise))

    @staticmethod
    def from_rating(problem: Problem, rating: Rating, rotations: Tensor) -> "Estimate":
        """Weighted by the `rating`, and with its cycles' noise wherever they show one."""
        objective, cycles = Objective.rated(problem, rating), rating.cycles
        noise = objective.constrain(cycles.noise)
        if not cycles.informative.all():
            noise = noise.where(cycles.informative, Estimate.at(objective, rotations).noise)
        return Estimate(objective, rotations, noise)

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def group(self) -> Group:
        return self.problem.graph.group

    def moved(self, rotations: Tensor) -> "Estimate":
        """With other `rotations` (C, N). It keeps the edges' noise, which is costly to work out again."""
        estimate = Estimate(self.objective, rotations, self.noise)
        vars(estimate)["edge_noise"] = self.edge_noise
        return estimate

    def where(self, keep: Tensor, other: "Estimate") -> "Estimate":
        """This estimate for the graphs in the mask `keep` (G), and `other` for the rest."""
        if (kept := int(keep.sum())) in (0, len(keep)):
            return self if kept else other
        rotations = torch.where(take(keep, self.problem.graph.batch), self.rotations, other.rotations)
        return Estimate(self.objective, rotations, self.noise.where(keep, other.noise))

    def exclusive(self) -> "Estimate":
        """With all but the likeliest hypothesis of each edge ruled out."""
        rivals, objective = self.problem.rivals, self.objective
        if rivals is None or not len(rivals):
            return self
        merit = self.edge_noise.log_odds + self.edge_noise.log_density(self.misfit) + self.problem.relative_weight.log()
        ruled_out = (
            beaten(rivals, merit) if objective.ruled_out is None else beaten(rivals, merit) | objective.ruled_out
        )
        return replace(self, objective=replace(objective, ruled_out=ruled_out))

    @cached_property
    def residual(self) -> Tensor:
        """Spinors (C, E) of R_i Z R_jᵀ: each edge's error in the world frame."""
        return self.problem.graph.residual(self.rotations)

    @cached_property
    def misfit(self) -> Tensor:
        """(E): 2 − 2 cos θ of each edge's residual angle θ."""
        return self.group.misfit(self.residual)

    @cached_property
    def edge_noise(self) -> Noise:
        return self.objective.edge_noise(self.noise)

    @cached_property
    def inlier_probability(self) -> Tensor:
        """(E): the posterior probability that each edge is an inlier."""
        return self.edge_noise.inlier_probability(self.misfit)

    @cached_property
    def inlier(self) -> Tensor:
        """(E): whether the noise model accepts each edge."""
        return self.edge_noise.accepts(self.misfit)

    @cached_property
    def threshold(self) -> Tensor:
        """(E): the misfit at which an edge's `score` is about a half."""
        return self.edge_noise.reach.expand_as(self.misfit)

    @cached_property
    def score(self) -> Tensor:
        """(E), in [0, 1]: how far each edge counts as satisfied."""
        return soft_inlier(self.misfit, self.threshold)

    def gain_over(self, other: "Estimate") -> Tensor:
        """(E): by how much more each edge is satisfied here than in `other`."""
        change = self.score - other.score
        return change * (change.abs() > _REAL_CHANGE)

    @cached_property
    def rigid_parts(self) -> Parts:
        graph, trusted = self.problem.graph, self.problem.trusted
        firm = self.inlier_probability > 0.5
        accepted = where(firm)
        firm[accepted] = ~bridges(take(graph.index, accepted), graph.num_nodes)
        if trusted is not None:
            firm |= trusted
        return Parts(*components(take(graph.index, where(firm)), graph.num_nodes), firm)
