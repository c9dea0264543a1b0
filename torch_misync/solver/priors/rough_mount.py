"""A start for a gravity sensor's mount, of any size, from rotations that were found without gravity."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...fit import Estimate
from ...groups import upright
from ...groups.projection import nearest_rotations
from ...groups.upright import SO3
from ...linalg.segments import arange, segment_argmax, segment_quantile, segment_sum, take, where
from ...model import GRAVITY, Problem
from ...model.noise import SMALLEST_SIGMA

ROUNDS, _BETTER = 8, 3  # The most steps on a mount; and by how much a rough one must cut the scatter.


class Readings(NamedTuple):
    """K directions of gravity: those of the component that has the most, in each of G graphs."""

    body: Tensor  # Spinors (C, K) of their nodes.
    gravity: Tensor  # (3, K)
    graph: Tensor  # (K)
    num_graphs: int

    @staticmethod
    def of(problem: Problem, estimate: Estimate) -> "Readings":
        graph, apart, edges = problem.graph, estimate.problem.graph, where(problem.is_kind(GRAVITY))
        part = apart.component[graph.index[0, edges]]
        sizes = torch.bincount(part, minlength=apart.num_components)
        edges = edges[part == segment_argmax(sizes, apart.component_batch, graph.num_graphs)[graph.edge_batch[edges]]]
        gravity = SO3.rotate(take(graph.rot, edges), upright.down(len(edges), graph.rot))
        body = take(estimate.rotations, graph.index[0, edges])
        return Readings(body, gravity, graph.edge_batch[edges], graph.num_graphs)

    def _median(self, values: Tensor) -> Tensor:
        return segment_quantile(values, self.graph, self.num_graphs, 0.5) + SMALLEST_SIGMA

    def _trust(self, miss: Tensor) -> Tensor:
        """(K): next to none for the readings that `miss` by far more than most."""
        return (1 + (miss / take(self._median(miss), self.graph)).square()) ** -2

    def _misses(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """The robust mean (3, G) of each graph's `direction` (3, K), and (K) the distances from it."""
        weight = torch.ones_like(direction[0])
        for _ in range(3):
            centre = normalize(segment_sum(direction * weight, self.graph, self.num_graphs), dim=0)
            weight = self._trust(miss := (direction - take(centre, self.graph)).norm(dim=0))
        return centre, miss

    def _in_world(self, mount: Tensor) -> Tensor:
        return SO3.rotate(SO3.mul(self.body, take(mount, self.graph)), self.gravity)

    def scatter(self, mount: Tensor) -> Tensor:
        """(G): of the directions in the world, under the spinors `mount` (C, G)."""
        return self._median(self._misses(self._in_world(mount))[1])

    def swing(self, mount: Tensor) -> Tensor:
        """The least turns (C, G) that move the usual direction as `mount` does. Level ground shows no more."""
        usual = self._misses(self.gravity)[0]
        moved = SO3.rotate(mount, usual)
        return SO3.normalize(torch.cat([(1 + (usual * moved).sum(0)[None]).clamp(min=1e-9), usual.cross(moved, 0)]))

    def _best(self, sign: int) -> Tensor:
        """Spinors (C, G) of the M that maximise a robust Σ dᵀ R_i M g_i, from one `sign` of the likeliest d."""
        terms = SO3.to_matrix(self.body)[..., None] * self.gravity.T[:, None, None]
        weight, down = torch.ones_like(self.gravity[0]), None
        for _ in range(ROUNDS):
            moment = segment_sum(terms.movedim(0, -1) * weight, self.graph, self.num_graphs).movedim(-1, 0)
            down = sign * torch.linalg.svd(moment.flatten(2)).U[..., 0] if down is None else down
            matrix = nearest_rotations(torch.einsum("ka,kabc->kbc", down, moment))
            down, mount = normalize(torch.einsum("kabc,kbc->ka", moment, matrix), dim=1), SO3.from_matrix(matrix)
            weight = self._trust((self._in_world(mount) - take(down.T, self.graph)).norm(dim=0))
        return mount

    def rough_mount(self) -> Tensor:
        """Spinors (C, G); the identity unless a mount cuts the scatter by far."""
        mounts = [self._best(sign) for sign in (1, -1)]  # On level ground the world could as well be upside down.
        mounts += [self.swing(x) for x in mounts]
        costs = torch.stack([self.scatter(x) * (1 + SO3.angle(x) / math.pi) for x in mounts])  # The smaller wins a tie.
        best, none = (
            torch.stack(mounts, 2)[:, arange(self.num_graphs, self.graph), costs.argmin(0)],
            SO3.identity(1, costs),
        )
        return torch.where(_BETTER * self.scatter(best) < self.scatter(none.expand_as(best)), best, none)
