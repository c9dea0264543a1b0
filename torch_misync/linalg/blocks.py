"""Graph Laplacians whose edges weigh several axes differently."""

import torch
from torch import Tensor

from .cg import conjugate_gradients
from .laplacian import MAX_STEPS, Laplacian, accept
from .segments import arange, segment_sum, take, where
from .sparse import difference, divergence
from .topology import components


class BlockLaplacian:
    """Solves L x = b, where each edge has a weight matrix (K, K). Vectors are (N, K).

    The method is conjugate gradients. The preconditioner is one scalar Laplacian per axis, from the matrices'
    diagonals, which is exact if they are diagonal. `active` (K, E) says on which axes an edge has weight at all.
    Each axis has its own connected components, whose first nodes are tied to zero.
    """

    def __init__(self, index: Tensor, active: Tensor, component: Tensor, count: int, backend: str) -> None:
        self.index, self.active, self.component, self.count = index, active, component, count
        self.shape = len(active), len(component)
        self.kept = where(active.reshape(-1))
        offsets = arange(len(active), index)[:, None] * len(component)
        copies = take((index[:, None] + offsets).flatten(1), self.kept)
        self.axes = Laplacian(copies, *components(copies, len(active) * len(component)), backend)

    @property
    def free(self) -> Tensor:
        """(N, K): false where a node is tied to zero."""
        return torch.ones_like(self.axes.component).index_fill_(0, self.axes.anchors, 0).view(self.shape).T.bool()

    def factor(self, weight: Tensor, floor: Tensor) -> "BlockLaplacian":
        """Set the matrices `weight` (E, K, K), with a positive `floor` (E) added on each active axis."""
        blocks = weight + torch.diag_embed((floor * self.active).T)
        self.blocks = blocks.permute(1, 2, 0).contiguous()
        self.axes.factor(take(blocks.diagonal(0, 1, 2).T.reshape(-1), self.kept))
        return self

    def precondition(self, rhs: Tensor) -> Tensor:
        return self.axes.precondition(rhs.T.reshape(-1, 1)).view(self.shape).T

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Inner products per component, in a shape that broadcasts against `a`."""
        return take(segment_sum((a * b).sum(1), self.component, self.count), self.component)[:, None]

    def _apply(self, x: Tensor) -> Tensor:
        flow = (self.blocks * difference(self.index, x.T)).sum(1)
        return (divergence(self.index, flow, len(x)) + self.axes.shift.view(self.shape) * x.T).T

    def solve(self, rhs: Tensor, tolerance: float = 1e-6) -> Tensor:
        return accept(
            conjugate_gradients(self._apply, self.precondition, rhs, self.dot, tolerance, MAX_STEPS), tolerance
        )

    def _mean_over_axes(self, values: Tensor) -> Tensor:
        return segment_sum(values, self.kept % self.index.shape[1], self.index.shape[1]) / self.active.sum(0)

    def resistance(self, probes: int = 12) -> Tensor:
        """As `Laplacian.resistance`, averaged over each edge's axes as if they were independent."""
        return self._mean_over_axes(self.axes.resistance(probes))

    def redundancy(self, probes: int = 12) -> Tensor:
        """Likewise."""
        return self._mean_over_axes(self.axes.redundancy(probes))
