"""The translations as a linear problem of their own."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...fit.residuals import MISS_FLOORS
from ...linalg.laplacian import Laplacian
from ...linalg.segments import segment_mean, segment_quantile, take, where
from ...linalg.sparse import difference, divergence
from ...model import Problem

PROPAGATION_SAMPLES = 4  # Simulated errors of the rotations. A rough figure of their effect is enough.
_LEAST_VOTE = 1e-4  # Of the graph's best, in an L1 fit. Keeps least squares well conditioned.

LEAST_LENGTH = 0.003  # Of a ray or of the noise, in typical lengths. Exact links must not drown a prior in rounding.
TRACE = 1e-9  # The weight of an edge that is not accepted. It places what hangs on such edges alone.


@dataclass(frozen=True)
class Offsets:
    """The edges with a translation, as a problem of their own."""

    problem: Problem
    edges: Tensor  # Their places in the whole problem.
    vector: Tensor  # (d, E): p_j − p_i, in units of
    unit: Tensor  # (G): each graph's typical translation.
    sigma: Tensor  # (G): the noise of a typical edge's rotation.
    unchecked: Tensor | None = (
        None  # (G): the graph has few cycles, and no odometry that is surer than its other edges.
    )

    @staticmethod
    def of(problem: Problem, rotations: Tensor, wanted: Tensor, sigma: Tensor, inlier: Tensor) -> "Offsets":
        """For the `wanted` edges (E) that have a translation, under `rotations` (C, N) with the noise `sigma` (G).

        The unit is taken from those that are an `inlier` (E) too.
        """
        assert problem.translation is not None
        edges = where(wanted & ~problem.translation[:, 0].isnan())
        graph, translation = problem.graph.select_edges(edges), problem.translation[edges].T
        length = translation.norm(dim=0)
        typical = (length > 0) & take(inlier, edges)
        unit = segment_quantile(length[typical], graph.edge_batch[typical], graph.num_graphs, 0.75).nan_to_num(1)
        vector = graph.group.rotate(take(rotations, graph.index[0]), translation) / take(unit, graph.edge_batch)
        return Offsets(problem.select_edges(graph, edges), edges, vector, unit, sigma)

    @cached_property
    def variance(self) -> Tensor:
        """(E): over a typical translation's. It is larger on a long edge, and on one whose rotation is imprecise."""
        return torch.maximum(self.problem.translation_variance, self.vector.detach().square().sum(0))

    @cached_property
    def propagated_error(self) -> Tensor:
        """(K, E): the errors of `vector` under a few simulated errors of the rotations, d rows for each."""
        problem, graph = self.problem, self.problem.graph
        weight = 1 / problem.relative_variance
        laplacian, dof, samples = problem.laplacian.factor(weight), graph.group.dof, PROPAGATION_SAMPLES
        noise = laplacian.probes(dof * samples) * (weight.sqrt() * take(self.sigma, graph.edge_batch))
        turn = laplacian.solve(divergence(graph.index, noise, graph.num_nodes).T, 1e-2).T
        turn = turn - take(segment_mean(turn, graph.component, graph.num_components), graph.component)
        matrices = graph.group.to_matrix(graph.group.exp(turn.reshape(dof, -1))).unflatten(0, (samples, -1))
        turned = (take(matrices.permute(0, 2, 3, 1).contiguous(), graph.index[0]) * self.vector).sum(2)
        return (turned - self.vector).flatten(0, 1)

    def error(self, positions: Tensor) -> Tensor:
        """(d, E): the residuals at `positions` (d, N)."""
        return self.vector + difference(self.problem.graph.index, positions)

    def fit(self, weight: Tensor, tolerance: float = 1e-6) -> tuple[Tensor, Laplacian]:
        """Positions (d, N) by least squares under `weight` (E), and the Laplacian of that."""
        laplacian = self.problem.laplacian.factor(weight)
        return laplacian.integrate(self.vector, tolerance), laplacian

    def least_absolute_misses(self, vote_weight: Tensor) -> Tensor:
        """(E): the residuals' lengths at about the least Σ `vote_weight` (E) · length, by Weiszfeld's iteration."""
        weight = vote_weight = vote_weight.clamp(min=_LEAST_VOTE)
        for floor in MISS_FLOORS:
            miss = self.error(self.fit(weight, 1e-4)[0]).norm(dim=0)
            weight = vote_weight / (miss + floor)
        return miss
