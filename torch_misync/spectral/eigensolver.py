"""The lowest subspace of each component's Laplacian. Padding, the choice of method and preconditioning are here."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.buckets import Bucket, make_buckets
from ..linalg.laplacian import Laplacian
from ..linalg.memory import require_memory
from ..linalg.precision import working_dtype
from ..linalg.segments import take
from ..linalg.sparse import degrees, divergence
from .cost import dense_bytes, step_budget
from .laplacian import ConnectionLaplacian
from .lobpcg import MAX_STEPS, Eigenpairs, Iteration
from .operator import CEILING, Layout, Operator, Preconditioner
from .polar import rough_rotations
from .settings import Settings
from .subspace import lowest_eigenpairs

_ROUGH = 0.1  # The tolerance of the solve that only finds the warm start.
COARSE_TOLERANCE = 0.02  # Enough to find the basin, and the default on large graphs.
_SINGLE_GAP = 1e-4  # Above this, single precision can about reach that tolerance.
_FRAME_WIDTHS = (0.5, 0.2, 0.1, 0.05)  # The misfits at which successive steps on it let go of an edge.
_OPEN_GAP = 0.02  # A gap of this share of the eigenvalue above it counts as fully open.


class Subspace(NamedTuple):
    blocks: Tensor  # (N, m, m): each node's rows of its component's m lowest eigenvectors.
    gap: Tensor  # (components)
    relative_gap: Tensor  # (components): 1 for an open gap, 0 for a closed one.
    converged: Tensor  # (components)


def default_tolerance(dtype: torch.dtype, size: int, differentiated: bool) -> float:
    """For input of this `dtype` and components of `size` nodes, whose result may be `differentiated`.

    Small graphs in double precision are solved far enough for finite differences. Large ones have tiny gaps, and
    without gradients stop once the error is far below the edges' noise.
    """
    if size > 1024 and not differentiated:
        return COARSE_TOLERANCE
    if dtype != torch.float64:
        return 3e-3
    return 1e-10 if size <= 512 else 1e-6


class Eigensolver:
    """Solves one graph's Laplacians, which must come in rising order from order 1.

    Order 1 also sets `warm_start`, spinors (C, N) of a rough answer. It starts and preconditions the higher orders, and
    seeds the search for each edge's maximum. It only saves time.

    Args:
        orders: The highest that will come.
        exact_gap: Whether the eigengaps must converge too.
        earlier: The `warm_start` of an earlier pass, if any.
    """

    warm_start: Tensor

    def __init__(self, graph: Graph, settings: Settings, orders: int, exact_gap: bool, earlier: Tensor | None) -> None:
        self.graph, self.backend, self.earlier = graph, settings.backend, earlier
        buckets = make_buckets(graph.index, graph.component, graph.num_components)
        self.batches = [_PaddedBatch(graph, bucket, settings, exact_gap) for bucket in buckets if bucket.size > 1]
        block, like = graph.group.irrep_size(orders), graph.weight
        for batch in self.batches if settings.eigensolver == "eigh" else ():
            what = f"eigensolver='eigh' on {batch.bucket.size * block:,} rows"
            require_memory(dense_bytes(batch.layout, block, like), like.device, what, "use 'auto' or 'iterative'")

    def lowest_subspace(self, laplacian: ConnectionLaplacian) -> Subspace:
        """The m lowest eigenvectors of `laplacian`, for each component."""
        if laplacian.order > 1:
            return self._solve(laplacian, self.warm_start)
        if self.earlier is not None:
            self.warm_start = self._sharpen(self.earlier, laplacian)
        elif any(batch.budget(1) != 0 for batch in self.batches):
            with torch.no_grad():
                rough = self._solve(laplacian, self.graph.chain(laplacian.weight), rough=True)
            self.warm_start = self._sharpen(rough_rotations(self.graph, rough.blocks), laplacian)
        else:  # `eigh` needs no start.
            subspace = self._solve(laplacian, None)
            self.warm_start = self._sharpen(rough_rotations(self.graph, subspace.blocks.detach()), laplacian)
            return subspace
        return self._solve(laplacian, self.warm_start)

    def _solve(self, laplacian: ConnectionLaplacian, warm_start: Tensor | None, rough: bool = False) -> Subspace:
        """`lowest_subspace` from the spinors `warm_start` (C, N), which `eigh` does without; coarsely if `rough`."""
        graph, like, size = self.graph, laplacian.weight, laplacian.coupling.shape[1]
        blocks = torch.eye(size, dtype=like.dtype, device=like.device).expand(graph.num_nodes, -1, -1)
        gap, relative_gap = like.new_zeros(2, graph.num_components)
        converged = torch.ones_like(gap, dtype=torch.bool)
        for batch in self.batches:
            bucket, (values, vectors, settled) = batch.bucket, batch.solve(laplacian, warm_start, rough)
            blocks = blocks.index_copy(0, bucket.nodes, vectors.view(-1, size, size).index_select(0, bucket.slots))
            width = (values[:, -1] - values[:, -2]).clamp(min=0)
            fully_open = _OPEN_GAP * values[:, -1].abs() + batch.layout.resolution(like)
            gap[bucket.members], relative_gap[bucket.members] = width, (width / fully_open).clamp(max=1)
            converged[bucket.members] = settled
        return Subspace(blocks, gap, relative_gap, converged)

    @torch.no_grad()
    def _sharpen(self, warm_start: Tensor, laplacian: ConnectionLaplacian) -> Tensor:
        """`warm_start` (C, N) after a few robust least-squares steps; a closer start saves iterations."""
        graph, group = self.graph, self.graph.group
        scalar = Laplacian(graph.index, graph.component, graph.num_components, self.backend)
        for width in _FRAME_WIDTHS:
            residual = graph.residual(warm_start)
            fit = laplacian.weight / (1 + group.misfit(residual) / width).square()
            force = divergence(graph.index, group.gradient(residual) * -fit, graph.num_nodes)
            step = scalar.factor(fit, 1e-4 * laplacian.mass).precondition(force.T)
            warm_start = group.turn(step.T, warm_start)
        return group.normalize(warm_start)


@dataclass
class _PaddedBatch:
    """Components of like size, solved together."""

    graph: Graph
    bucket: Bucket
    settings: Settings
    exact_gap: bool
    # The largest budget that most components overran. Gaps shrink with the order, so it tells of the next.
    lost_budget: int = 0
    best_gap: float = 0  # Of a large graph, over the orders so far. It is tiny on a long path.

    @cached_property
    def layout(self) -> Layout:
        real = self.bucket.pad(torch.ones_like(self.graph.batch, dtype=torch.bool))
        return Layout(self.bucket.index, real.view(self.bucket.count, self.bucket.size))

    def budget(self, order: int) -> int | None:
        """The steps that the iteration may take at this `order` before `eigh` takes over; None if it never does."""
        if self.settings.eigensolver != "auto":
            return 0 if self.settings.eigensolver == "eigh" else None
        steps = step_budget(self.layout, self.graph.group.irrep_size(order), self.graph.weight)
        if self.settings.max_steps is not None:
            return 0 if steps is not None and steps <= self.settings.max_steps else None
        return 0 if steps is not None and steps <= 2 * self.lost_budget else steps

    def solve(self, laplacian: ConnectionLaplacian, warm_start: Tensor | None, rough: bool) -> Eigenpairs:
        """These components' lowest eigenpairs of `laplacian`. The other arguments are those of `Eigensolver._solve`."""
        bucket, budget, coupling = self.bucket, self.budget(laplacian.order), laplacian.coupling
        if len(bucket.edges) < len(coupling):
            coupling = coupling.index_select(0, bucket.edges)
        operator = Operator(self.layout, coupling, bucket.pad(laplacian.diagonal, CEILING))
        if budget == 0:
            return lowest_eigenpairs(operator, None)[0]
        assert warm_start is not None
        usual = default_tolerance(self.settings.dtype, bucket.size, coupling.requires_grad)
        tolerance = _ROUGH if rough else self.settings.tolerance or usual
        if usual == COARSE_TOLERANCE <= tolerance and self.best_gap > _SINGLE_GAP:  # Single precision is twice as fast.
            operator = operator.to(working_dtype(torch.float32, coupling.device))
        precondition = self._preconditioner(laplacian, warm_start, operator.coupling.dtype)
        start = precondition.to_start.mT.reshape(bucket.count, -1, operator.block)
        exact_gap, max_steps = self.exact_gap and not rough, self.settings.max_steps or MAX_STEPS
        iteration = Iteration(precondition, start, tolerance, exact_gap, budget, max_steps)
        pairs, dense = lowest_eigenpairs(operator, iteration)
        if budget is not None and 2 * int(dense.sum()) > bucket.count:
            self.lost_budget = max(self.lost_budget, budget)
        if usual == COARSE_TOLERANCE:
            self.best_gap = max(self.best_gap, float(pairs.values.diff()[:, -1].min()))
        return pairs._replace(values=pairs.values.to(coupling.dtype), vectors=pairs.vectors.to(coupling.dtype))

    @torch.no_grad()
    def _preconditioner(self, laplacian: ConnectionLaplacian, warm_start: Tensor, dtype: torch.dtype) -> Preconditioner:
        """The scalar Laplacian with the true diagonal, each edge coupling as far as `warm_start` (C, N) fits it."""
        group, bucket, layout = self.graph.group, self.bucket, self.layout
        misfit = take(group.misfit(self.graph.residual(warm_start)), bucket.edges)
        weight, mass = take(laplacian.weight, bucket.edges), bucket.pad(laplacian.mass, 1)
        fit = weight * (1e-3 + 0.999 / (1 + group.stiffness(laplacian.order) * misfit / 2).square())
        floor = (1e3 * layout.resolution(mass)).clamp(max=1e-2)
        shift = degrees(layout.index, weight - fit, len(mass)).clamp(min=0) + mass * take(floor, layout.member)
        scalar = Laplacian(layout.index, layout.member, layout.count, self.settings.backend)
        scalar.factor(fit.to(dtype), shift.to(dtype))
        to_start = group.evaluate_irreps(warm_start, laplacian.order)[-1] * laplacian.mass.sqrt()[:, None, None]
        return Preconditioner(scalar, bucket.pad(to_start.to(dtype)))
