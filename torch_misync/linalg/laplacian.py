"""One solver for scalar graph Laplacians, which picks its method from the graph's shape."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from . import kernels
from .cg import Solved, conjugate_gradients
from .compiled import with_twin
from .direct import DenseFactor, SparseFactor
from .segments import arange, random_signs, scramble, segment_max, segment_sum, take
from .sparse import Pattern, degrees, difference, divergence
from .topology import crossing, first_nodes, merge_heaviest, merge_parallel

BACKENDS = ("auto", "torch")
MAX_STEPS = 500  # Of conjugate gradients.
DENSE_ROWS = 512  # Up to this size a dense factor is the fastest.
_STEP_TOLERANCE = 1e-4  # A coarser solve is one step of an outer iteration, which has its own test of convergence.


def accept(solved: Solved, tolerance: float) -> Tensor:
    """The solution, with a warning if it fell short of a `tolerance` that its caller relies on."""
    return solved.solution if tolerance >= _STEP_TOLERANCE else solved.or_warn("a least-squares fit")


@with_twin(kernels.degrees_and_ties)
def degrees_and_ties(index: Tensor, weight: Tensor, component: Tensor, anchors: Tensor) -> Tensor:
    """(2, N): the weighted degrees; and zeros, but for each component's largest degree, or else 1, on its anchor."""
    degree = degrees(index, weight, len(component))
    tie = segment_max(degree, component, len(anchors))
    return torch.stack([degree, torch.zeros_like(degree).index_copy_(0, anchors, tie.masked_fill_(tie == 0, 1))])


class Laplacian:
    """Solves (L + diag(shift)) x = b for changing weights on one graph. Right-hand sides are (N, K).

    Small components are factored densely, narrow graphs on the CPU sparsely (unless `backend` is
    "torch"), and all others are solved by conjugate gradients with a multigrid preconditioner.
    """

    active = True  # Every edge has weight on every axis, unlike in a `BlockLaplacian`.

    def __init__(
        self, index: Tensor, component: Tensor, count: int, backend: str, dense_nodes: int = DENSE_ROWS
    ) -> None:
        self.index, self.component, self.count = index, component, count
        self.num_nodes = len(component)
        largest = self.num_nodes if count == 1 else int(torch.bincount(component, minlength=1).max())
        self.precondition: DenseFactor | SparseFactor | Multigrid
        if largest <= dense_nodes:
            self.precondition = DenseFactor(index, component, count)
            return
        pattern = Pattern(index, self.num_nodes)
        if backend == "auto" and index.device.type == "cpu" and SparseFactor.suits(pattern, largest):
            self.precondition = SparseFactor(pattern)
        else:
            self.precondition = Multigrid(self, pattern)

    @cached_property
    def anchors(self) -> Tensor:
        return first_nodes(self.component, self.count)

    @property
    def free(self) -> Tensor:
        """(N, 1): false where a node is tied to zero."""
        return torch.ones_like(self.component).index_fill_(0, self.anchors, 0)[:, None].bool()

    def factor(self, weight: Tensor, shift: Tensor | None = None) -> "Laplacian":
        """Set positive weights. Without a `shift`, each component's first node is tied to zero."""
        degree, ties = degrees_and_ties(self.index, weight, self.component, self.anchors).unbind()
        shift = ties if shift is None else shift
        self.weight, self.shift = weight, shift
        # The margin keeps the pivots positive under rounding, whatever the range of the weights.
        self.precondition.factor(weight, shift.add(degree, alpha=1 + 16 * torch.finfo(weight.dtype).eps))
        return self

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Inner products per component and column, in a shape that broadcasts against `a`."""
        if self.count == 1:
            return (a * b).sum(0)
        return take(segment_sum((a * b).T, self.component, self.count), self.component).T

    def solve(self, rhs: Tensor, tolerance: float = 1e-6) -> Tensor:
        """x (N, K). An iteration stops once it has cut its error by `tolerance`."""
        method = self.precondition
        if not isinstance(method, Multigrid):
            return method(rhs)
        solved = conjugate_gradients(method.matrix.matmul, method, rhs.contiguous(), self.dot, tolerance, MAX_STEPS)
        return accept(solved, tolerance)

    def integrate(self, differences: Tensor, tolerance: float = 1e-6) -> Tensor:
        """Node values (K, N) whose differences, head less tail, fit `differences` (K, E) best under the weights."""
        return self.solve(divergence(self.index, differences * -self.weight, self.num_nodes).T, tolerance).T

    def probes(self, count: int, salt: int = 0) -> Tensor:
        """Fixed pseudo-random signs (count, E); at most 24."""
        return random_signs(count, self.weight, salt)

    def _simulated_fits(self, probes: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Edge errors (4, E) of unit variance after weighting, and the differences that least squares fits to them."""
        for salt in range(probes // 4):
            error = self.probes(4, salt)
            fitted = self.solve(divergence(self.index, error * self.weight.sqrt(), self.num_nodes).T, 1e-2).T
            yield error, difference(self.index, fitted.contiguous())

    def resistance(self, probes: int = 12) -> Tensor:
        """The effective resistance between each edge's ends: the variance of their fitted difference.

        Exact for small components; else the mean over a few simulated errors.
        """
        method = self.precondition
        if not isinstance(method, DenseFactor):
            return torch.stack([fit.square().mean(0) for _, fit in self._simulated_fits(probes)]).mean(0)
        resistance = torch.empty_like(self.weight)
        for bucket, inverse in zip(method.buckets, method.inverses):
            own = inverse.diagonal(0, 1, 2)
            between = (own[:, None] + own[..., None]).sub_(inverse, alpha=2).view(-1)
            resistance[bucket.edges] = take(between, bucket.cells)
        return resistance

    def redundancy(self, probes: int = 12) -> Tensor:
        """One less each edge's leverage: the share of its error that its least-squares residual shows.

        It is 0 on a bridge. Exact for small components; else the mean over a few simulated errors.
        """
        if isinstance(self.precondition, DenseFactor):
            return (1 - self.weight * self.resistance()).clamp(0, 1)
        root = self.weight.sqrt()
        shown = [fit.mul_(root).sub_(error).square_().mean(0) for error, fit in self._simulated_fits(probes)]
        return torch.stack(shown).mean(0).clamp(max=1)


class Multigrid:
    """One V-cycle of aggregation multigrid with Jacobi smoothing, in pure torch.

    Nodes are grouped along their heaviest edges, and grouped anew when the weights have changed much.
    """

    def __init__(self, level: Laplacian, pattern: Pattern) -> None:
        self.index, self.component, self.count, self.pattern = level.index, level.component, level.count, pattern
        self.grouped_for: Tensor | None = None

    def _group(self, weight: Tensor) -> None:
        index, count = self.index, self.pattern.num_nodes
        self.grouped_for, self.label = weight, arange(count, index)
        self.edges = self.target = arange(len(weight), index)
        while True:
            jitter = 1 + scramble(arange(len(weight), index)).to(weight.dtype) * 2.0**-33
            label, count, _ = merge_heaviest(index, weight * jitter, count)
            index, kept = crossing(index, label)
            index, pair = merge_parallel(index, count)
            target = take(torch.full_like(weight, -1, dtype=torch.long).scatter_(0, kept, pair), self.target)
            self.label, self.edges, self.target = take(label, self.label), self.edges[target >= 0], target[target >= 0]
            weight = segment_sum(weight[kept], pair, index.shape[1])
            if 3 * len(weight) <= len(self.grouped_for) or 8 * count <= len(self.label):
                break
        self.coarse = Laplacian(index, segment_max(self.component, self.label, count), self.count, "torch")

    def factor(self, weight: Tensor, diagonal: Tensor) -> None:
        old, new = self.grouped_for, weight / weight.mean()
        if old is None or ((new > 8 * old) | (8 * new < old)).sum() > len(new) // 100:
            self._group(new)
        self.matrix, self.smoother = self.pattern.matrix(weight, diagonal), (0.8 / diagonal)[:, None]
        shift = (diagonal - degrees(self.index, weight, len(diagonal))).clamp(min=0)
        self.coarse.factor(
            segment_sum(take(weight, self.edges), self.target, self.coarse.index.shape[1]),
            segment_sum(shift, self.label, self.coarse.num_nodes),
        )

    def __call__(self, rhs: Tensor) -> Tensor:
        x = self.smoother * rhs
        left = rhs.new_zeros(self.coarse.num_nodes, rhs.shape[1]).index_add_(0, self.label, rhs - self.matrix @ x)
        # Constant patches are too stiff for smooth errors; stretching the correction makes up for it.
        x.add_(self.coarse.precondition(left).index_select(0, self.label), alpha=1.5)
        return x.addcmul_(self.smoother, rhs - self.matrix @ x)
