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


class Cost(NamedTuple):
    problem: Problem
    terms: Sequence[Term]

    def at(self, poses: Poses) -> "Point":
        errors = [term.residual(poses) for term in self.terms]
        return Point(self.problem, poses, errors, [term.weigh(x.misfit) for term, x in zip(self.terms, errors)])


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

    @cached_property
    def size(self) -> int:
        """U: the rows of a step."""
        group, (rotations, positions) = self.problem.graph.group, self.poses
        return group.dof * bool(len(rotations)) + len(positions)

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
        return [weight_floor(self.problem, weight.detach()) for weight in self.weights]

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
        blocks = [self._blocks(*term) for term in zip(self.errors, self.weights, self._floors)]
        return problem.coupled_system(self.size).factor(sum(blocks[1:], blocks[0]))

    def _blocks(self, error: Linearization, weight: Tensor, floor: Tensor) -> Tensor:
        """(E, 2 U, 2 U): each edge's part of the normal matrix, for the steps of i and of j."""
        picked = torch.eye(self.size, dtype=weight.dtype, device=weight.device)[error.rows]
        jacobian, eye = torch.cat([picked, -picked], 1), picked[:, error.rows]
        if error.lever is not None:
            jacobian = jacobian + pad(error.lever, (0, 2 * self.size - error.lever.shape[2]))
        metric = weight[:, None, None] * (eye if error.metric is None else error.metric) + floor[:, None, None] * eye
        return jacobian.mT @ metric @ jacobian
