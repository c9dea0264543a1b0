"""Normal equations with a matrix on each edge: for the axes of one kind of unknown, or for several kinds together."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .cg import conjugate_gradients
from .direct import DenseFactor, SparseFactor
from .laplacian import DENSE_ROWS, MAX_STEPS, Laplacian, accept
from .segments import arange, segment_max, segment_sum, take, where
from .sparse import Pattern, degrees, difference, divergence
from .topology import components, first_nodes

MOST_DENSE_ROWS = 3000  # Of a component that has no narrow band. One factor then takes a fifth of a second.


class _System(ABC):
    """Vectors have a row for each node, and each of `count` components is a system of its own."""

    component: Tensor
    count: int

    @abstractmethod
    def _apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def precondition(self, rhs: Tensor) -> Tensor: ...

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Inner products per component, in a shape that broadcasts against `a`."""
        return take(segment_sum((a * b).sum(1), self.component, self.count), self.component)[:, None]

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        solved = conjugate_gradients(self._apply, self.precondition, rhs, self.dot, tolerance, MAX_STEPS)
        return accept(solved, tolerance)


class BlockLaplacian(_System):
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

    def _apply(self, x: Tensor) -> Tensor:
        flow = (self.blocks * difference(self.index, x.T)).sum(1)
        return (divergence(self.index, flow, len(x)) + self.axes.shift.view(self.shape) * x.T).T

    def _mean_over_axes(self, values: Tensor) -> Tensor:
        return segment_sum(values, self.kept % self.index.shape[1], self.index.shape[1]) / self.active.sum(0)

    def resistance(self, probes: int = 12) -> Tensor:
        """As `Laplacian.resistance`, averaged over each edge's axes as if they were independent."""
        return self._mean_over_axes(self.axes.resistance(probes))

    def redundancy(self, probes: int = 12) -> Tensor:
        """Likewise."""
        return self._mean_over_axes(self.axes.redundancy(probes))


class CoupledSystem(_System):
    """Solves H x = b, where each edge adds blocks for its ends' `size` U unknowns. Vectors are (N, U).

    Each component's first node is tied to zero. Along a path, a turn at one end swings all that follows, and an
    iteration would take as many steps as there are nodes. So H is factored: densely if it is small, and on the host if
    it is narrow, unless `backend` is "torch". The rest gets conjugate gradients, with one Laplacian for each unknown.
    """

    active = True  # As in a `Laplacian`.

    def __init__(self, index: Tensor, component: Tensor, count: int, size: int, backend: str) -> None:
        self.index, self.component, self.count, self.size = index, component, count, size
        self.anchors, self.upper = first_nodes(component, count), torch.triu_indices(size, size, 1, device=index.device)
        largest, rows = int(torch.bincount(component, minlength=1).max()), len(component) * size
        self.method: DenseFactor | SparseFactor | Laplacian
        on_host = largest * size > DENSE_ROWS and backend == "auto"
        if on_host and SparseFactor.suits(Pattern(index.cpu(), len(component)), largest):
            self.method = SparseFactor(Pattern(self._entries().cpu(), rows))
        elif largest * size <= MOST_DENSE_ROWS:
            self.method = DenseFactor(self._entries(), component.repeat_interleave(size), count)
        else:
            copies = (index[..., None] * size + arange(size, index)).flatten(1)
            self.method = Laplacian(copies, *components(copies, rows), backend)

    def _entries(self) -> Tensor:
        """(2, ·): the pairs of distinct unknowns that H couples: those of each edge, and then those of each node."""
        axis, (i, j) = arange(self.size, self.index), self.index[..., None, None] * self.size
        between = torch.stack(torch.broadcast_tensors(i + axis[:, None], j + axis))
        within = arange(len(self.component), axis)[:, None] * self.size + self.upper[:, None]
        return torch.cat([between.flatten(1), within.flatten(1)], 1)

    @property
    def free(self) -> Tensor:
        """(N, 1): false where a node is tied to zero."""
        return torch.ones_like(self.component).index_fill_(0, self.anchors, 0)[:, None].bool()

    def factor(self, at_i: Tensor, at_j: Tensor, between: Tensor) -> "CoupledSystem":
        """Set the edges' blocks (E, U, U), whose sum must be definite once the first nodes are tied."""
        own, (i, j) = between.new_zeros(len(self.component), self.size, self.size), self.index
        self.between, self.own = between, own.index_add_(0, i, at_i).index_add_(0, j, at_j)
        diagonal = own.diagonal(0, 1, 2)
        tie = segment_max(diagonal.T, self.component, self.count).T
        diagonal.index_add_(0, self.anchors, tie.masked_fill(tie == 0, 1))
        diagonal = diagonal.flatten() * (1 + 16 * torch.finfo(own.dtype).eps)  # The margin of a `Laplacian`.
        if isinstance(self.method, Laplacian):
            weight = -self.between.diagonal(0, 1, 2).flatten()
            self.method.factor(weight, (diagonal - degrees(self.method.index, weight, len(diagonal))).clamp(min=0))
            return self
        coupling = -torch.cat([self.between.flatten(), own[:, self.upper[0], self.upper[1]].flatten()])
        self.method.factor(self._for_method(coupling), self._for_method(diagonal))
        return self

    def _for_method(self, values: Tensor) -> Tensor:
        return values.cpu() if isinstance(self.method, SparseFactor) else values

    def precondition(self, rhs: Tensor) -> Tensor:
        method = self.method.precondition if isinstance(self.method, Laplacian) else self.method
        return method(self._for_method(rhs.reshape(-1, 1))).to(rhs.device).view(rhs.shape)

    def _apply(self, x: Tensor) -> Tensor:
        (i, j), image = self.index, (self.own * x[:, None]).sum(2)
        image.index_add_(0, i, (self.between * x[j, None]).sum(2))
        return image.index_add_(0, j, (self.between * x[i, :, None]).sum(1))

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        return super().solve(rhs, tolerance) if isinstance(self.method, Laplacian) else self.precondition(rhs)
