"""A robust cost as a sum of terms, and its normal equations at given poses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.blocks import BlockLaplacian, CoupledSystem
from ..linalg.laplacian import Laplacian
from ..linalg.segments import segment_sum
from ..linalg.sparse import divergence
from ..model import Problem
from .normal import factor, weight_floor
from .residuals import Linearization, Poses, Residual, anisotropic_error, rotation_error, series_error

Weigh = Callable[[Tensor], Tensor]
"""A loss, as each edge's least-squares weight for its misfit."""


class Term(NamedTuple):
    """One kind of measurement on all edges of a problem. Those that lack it have the weight 0."""

    residual: Residual
    weigh: Weigh
    holds: Tensor | bool = True  # (E): the edges that keep a `weight_floor`.


class Cost(NamedTuple):
    problem: Problem
    terms: Sequence[Term]

    def at(self, poses: Poses) -> "Point":
        errors = [term.residual(poses) for term in self.terms]
        weights = [term.weigh(x.misfit) for term, x in zip(self.terms, errors)]
        return Point(self.problem, poses, errors, weights, [term.holds for term in self.terms])


def rotation_residual(problem: Problem) -> Residual:
    """The one that suits the edges of `problem`."""
    if problem.graph.series is not None:
        return partial(series_error, problem.graph, problem.curvature_bound)
    if problem.anisotropy is not None:
        return partial(anisotropic_error, problem.graph, problem.anisotropy)
    return partial(rotation_error, problem.graph)


@dataclass(frozen=True)
class Point:
    """The `errors` of each term at some `poses`, and their `weights` (E) there."""

    problem: Problem
    poses: Poses
    errors: Sequence[Linearization]
    weights: Sequence[Tensor]
    holds: Sequence[Tensor | bool] = (True,)

    @cached_property
    def size(self) -> int:
        """U: the rows of a step."""
        group, (rotations, positions, scales) = self.problem.graph.group, self.poses
        return group.dof * bool(len(rotations)) + len(scales) + len(positions)

    def _onto_nodes(self, flows: Sequence[Tensor]) -> Tensor:
        """(U, N): the transpose of `Linearization.change` applied to each term's `flows` (K, E), and summed."""
        graph, parts = self.problem.graph, []
        for error, flow in zip(self.errors, flows):
            part, (start, stop, _) = divergence(graph.index, flow, graph.num_nodes), error.rows.indices(self.size)
            parts.append(part if len(part) == self.size else pad(part, (0, 0, start, self.size - stop)))
            if error.lever is not None:
                swing = segment_sum((error.lever.permute(2, 1, 0) * flow).sum(1), graph.index[0], graph.num_nodes)
                parts.append(pad(swing, (0, 0, 0, self.size - len(swing))))
        return sum(parts[1:], parts[0])

    @cached_property
    def force(self) -> Tensor:
        """(U, N): the cost's negative gradient."""
        return self._onto_nodes([error.gradient * -weight for error, weight in zip(self.errors, self.weights)])

    @cached_property
    def _floors(self) -> list[Tensor]:
        return [weight_floor(self.problem, weight.detach()) * holds for weight, holds in zip(self.weights, self.holds)]

    def restraint(self, step: Tensor, active: Tensor | bool) -> Tensor:
        """(U, N): the `weight_floor`'s share of the normal matrix times a `step`, on the `active` axes (K, E)."""
        changes = (error.change(self.problem.graph.index, step) for error in self.errors)
        return self._onto_nodes([floor * active * change for floor, change in zip(self._floors, changes)])

    def normal_matrix(self) -> Laplacian | BlockLaplacian | CoupledSystem:
        """The Gauss-Newton matrix, ready to solve with. For a single term it is a graph Laplacian, which is faster."""
        problem, (error, *others), weight = self.problem, self.errors, self.weights[0]
        if not others and error.lever is None:
            if error.metric is None or problem.graph.series is not None:  # A series' curvature is bounded by that.
                return factor(problem, weight)
            if problem.anisotropy is not None:
                return problem.block_laplacian.factor(weight[:, None, None] * error.metric, self._floors[0])
        return problem.coupled_system(self.size).factor(*self._blocks())

    def _blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """(E, U, U) each: an edge's part of the normal matrix for its node i, for j, and between the two."""
        both = self.weights[0].new_zeros(len(self.weights[0]), self.size, self.size)
        swings = []
        for error, weight, floor in zip(self.errors, self.weights, self._floors):
            eye = torch.eye(len(error.gradient), dtype=weight.dtype, device=weight.device)
            metric = weight[:, None, None] * (eye if error.metric is None else error.metric)
            metric.diagonal(0, 1, 2).add_(floor[:, None])
            both[:, error.rows, error.rows] += metric
            swings += [] if error.lever is None else [(error, error.lever, error.lever.mT @ metric)]
        at_i, between = both.clone() if swings else both, -both
        for error, lever, pull in swings:
            swung = slice(lever.shape[2])
            at_i[:, swung, swung] += pull @ lever
            at_i[:, swung, error.rows] += pull
            at_i[:, error.rows, swung] += pull.mT
            between[:, swung, error.rows] -= pull
        return at_i, both, between
