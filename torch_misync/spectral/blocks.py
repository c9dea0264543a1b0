"""From a graph to each node's orthogonal block Φ_i at each order."""

from dataclasses import dataclass, replace

import roma
import torch
from torch import Tensor

from ..graph import Graph
from ..groups import Group
from ..linalg.buckets import Bucket, make_buckets
from ..linalg.laplacian import Laplacian
from ..linalg.memory import require_memory
from ..linalg.segments import segment_max, segment_sum, take
from ..linalg.sparse import degrees, divergence
from .operator import CEILING, Layout, Operator, Preconditioner
from .settings import Settings
from .subspace import Iteration, lowest_subspace
from .weights import is_robust

_DENSE_ENTRIES = 300**2  # Up to this many matrix entries in all, `eigh` beats the iteration's overhead.


@dataclass(frozen=True)
class Blocks:
    phi: list[Tensor]  # Per order (N, m, m). Without noise, Φ_i Φ_jᵀ = D(R_iᵀ R_j).
    frame: Tensor  # Spinors of a rough answer.
    gap: Tensor  # (orders, components)
    clarity: Tensor  # (orders, components): 1 for an open gap, 0 for a closed one.
    converged: Tensor  # (components)


def node_blocks(
    graph: Graph, weights: Tensor, active: Tensor, settings: Settings, frame: Tensor | None, exact_gap: bool
) -> Blocks:
    """Solve each order's Laplacian under `weights` (orders, E). `frame` is a guess that only saves time."""
    group, like, orders = graph.group, graph.weight, len(weights)
    phi = [like.new_zeros(graph.num_nodes, *(group.irrep_size(k + 1),) * 2) for k in range(orders)]
    gap, clarity = like.new_zeros(2, orders, graph.num_components)
    converged = torch.ones_like(gap[0], dtype=torch.bool)
    buckets = [bucket for bucket in make_buckets(graph.index, graph.component, graph.num_components) if bucket.size > 1]
    problems = [_Problem.of(graph, bucket, active, settings) for bucket in buckets]
    rough = frame is None
    frame = graph.detach().chain(weights[0].detach()) if frame is None else frame.clone()

    for bucket, problem in zip(buckets, problems):
        weight = take(weights, bucket.edges)
        local = group.identity(bucket.count * bucket.size, like).index_copy_(1, bucket.slots, frame[:, bucket.nodes])
        with torch.no_grad():
            if rough:
                coarse = replace(problem, settings=replace(settings, tolerance=0.1))
                local = _rotations(group, coarse.solve(local, weight[:1], False)[0][0])
            local = problem.sharpen(local, weight[0])
        frame[:, bucket.nodes] = take(local, bucket.slots)
        used = active[:, bucket.members[problem.layout.member], None, None]
        for k, (block, values, settled) in enumerate(problem.solve(local, weight, exact_gap)):
            phi[k] = phi[k].index_copy(0, bucket.nodes, (block * used[k]).index_select(0, bucket.slots))
            gap[k, bucket.members] = width = (values[:, -1] - values[:, -2]).clamp(min=0)
            scale = 0.02 * values[:, -1].abs() + problem.layout.resolution(like)
            clarity[k, bucket.members] = (width / scale).clamp(max=1)
            converged[bucket.members] &= settled | ~active[k, bucket.members]
    return Blocks(phi, frame, gap * active, clarity, converged)


def _rotations(group: Group, first_order: Tensor) -> Tensor:
    return group.from_matrix(first_order.detach().mT)


@dataclass(frozen=True)
class _Problem:
    """One bucket's eigenproblems."""

    group: Group
    layout: Layout
    rot: Tensor
    by_degree: Tensor  # Per slot. False for least squares, whose plain relaxation is not normalised.
    settings: Settings

    @staticmethod
    def of(graph: Graph, bucket: Bucket, active: Tensor, settings: Settings) -> "_Problem":
        real = bucket.pad(torch.ones_like(graph.batch, dtype=torch.bool)).view(bucket.count, bucket.size)
        layout = Layout(bucket.index, real)
        robust = is_robust(active, settings)
        problem = _Problem(
            graph.group, layout, take(graph.rot, bucket.edges), robust[bucket.members][layout.member], settings
        )
        if settings.eigensolver == "eigh":
            rows = bucket.size * graph.group.irrep_size(len(active))
            needed = 5 * bucket.count * rows**2 * graph.rot.element_size()
            require_memory(needed, real.device, f"eigensolver='eigh' on {rows:,} rows", "use 'auto' or 'iterative'")
        return problem

    def is_dense(self, order: int) -> bool:
        if self.settings.eigensolver != "auto":
            return self.settings.eigensolver == "eigh"
        size = self.layout.size
        return size <= 8 or self.layout.count * (size * self.group.irrep_size(order)) ** 2 <= _DENSE_ENTRIES

    def _masses(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Each slot's degree, and what it is normalised by."""
        layout = self.layout
        degree = degrees(layout.index, weight, layout.real.numel())
        largest = take(segment_max(degree.detach(), layout.member, layout.count), layout.member)
        return degree, torch.where(self.by_degree & layout.real.view(-1), degree, largest)

    def sharpen(self, frame: Tensor, weight: Tensor) -> Tensor:
        """A few robust least-squares steps. The closer the frames fit the right edges, the faster all else runs."""
        group, index = self.group, self.layout.index
        _, mass = self._masses(weight)
        scalar = self._scalar()
        for width in (0.5, 0.2, 0.1, 0.05):
            residual = group.residual(frame, index, self.rot)
            fit = weight / (1 + group.misfit(residual) / width).square()
            force = divergence(index, group.torque(residual) * -fit, len(mass))
            step = scalar.factor(fit, 1e-4 * mass).precondition(force.T)
            frame = group.mul(group.exp(step.T), frame)
        return group.normalize(frame)

    def _preconditioner(self, misfit: Tensor, weight: Tensor, order: int) -> Preconditioner:
        """The scalar Laplacian with the true diagonal, in which each edge couples as far as the frames fit it."""
        layout, (_, mass) = self.layout, self._masses(weight)
        fit = weight * (1e-3 + 0.999 / (1 + self.group.stiffness(order) * misfit / 2).square())
        floor = (1e3 * layout.resolution(mass)).clamp(max=1e-2)
        shift = degrees(layout.index, weight - fit, len(mass)).clamp(min=0) + mass * take(floor, layout.member)
        return Preconditioner(self._scalar().factor(fit, shift), mass.sqrt()[:, None])

    def _scalar(self) -> Laplacian:
        return Laplacian(self.layout.index, self.layout.member, self.layout.count, self.settings.backend)

    def solve(self, frame: Tensor, weights: Tensor, exact_gap: bool) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Per order: the blocks, the eigenvalues and whether they converged. The work is done in `frame`."""
        group, layout, orders = self.group, self.layout, len(weights)
        i, j = layout.index
        real = layout.real.view(-1)
        residual = group.residual(frame, layout.index, self.rot)
        tolerance = self.settings.tolerance or default_tolerance(frame.dtype, layout.size)
        misfit = group.misfit(residual.detach())
        results = []
        for k, (lifted, back) in enumerate(zip(group.irreps(residual, orders), group.irreps(frame, orders))):
            degree, mass = self._masses(weights[k])
            unit, block = mass.rsqrt(), lifted.shape[1]
            coupling = lifted * (weights[k] * take(unit, i) * take(unit, j))[:, None, None]
            operator = Operator(layout, coupling, torch.where(real, degree / mass, CEILING))
            iteration = None
            if not self.is_dense(k + 1):
                precondition = self._preconditioner(misfit, weights[k].detach(), k + 1)
                start = torch.diag_embed((real / unit.detach())[:, None].expand(-1, block))
                iteration = Iteration(precondition, start.view(layout.count, -1, block), tolerance, exact_gap)
            vectors, values, converged = lowest_subspace(operator, iteration)
            square = _normalize(vectors.view(-1, block, block))
            square = _nearest_rotations(square, layout) if k == 0 else _polar(square)
            results.append((back.mT @ square, values, converged))
        return results


def default_tolerance(dtype: torch.dtype, size: int) -> float:
    """Small graphs in double precision are solved far enough for finite differences."""
    return 3e-3 if dtype == torch.float32 else 1e-10 if size <= 512 else 1e-6


def _normalize(blocks: Tensor) -> Tensor:
    """Scale to unit Frobenius norm; blocks that are rounding noise stay small."""
    floor = torch.finfo(blocks.dtype).eps ** (1.0 if blocks.dtype == torch.float64 else 1.6)
    return blocks * (blocks.square().sum((1, 2), keepdim=True) + floor).rsqrt()


def _nearest_rotations(blocks: Tensor, layout: Layout) -> Tensor:
    """Project onto rotations, after turning each component's basis right-handed."""
    dim = blocks.shape[1]
    handed = segment_sum(torch.linalg.det(blocks.detach()), layout.member, layout.count) >= 0
    sign = torch.ones_like(blocks[:, :1].detach())
    sign[:, 0, -1] = 2 * take(handed, layout.member).to(sign.dtype) - 1
    eye = torch.eye(dim, dtype=blocks.dtype, device=blocks.device)
    # roma's other method caches a tensor, and after a first call in inference mode that breaks all training.
    return roma.special_procrustes(torch.where(layout.real.view(-1, 1, 1), blocks * sign, eye), method="svd")


def _polar(blocks: Tensor) -> Tensor:
    """The orthogonal polar factor, by Newton-Schulz steps from unit Frobenius norm.

    It is many times faster than an SVD, and its gradient is bounded: singular values under about
    0.02, whose directions mean little, are not raised all the way to 1.
    """
    low = 0.05  # The first steps are stretched to be optimal for singular values in [low, 1].
    for _ in range(7):
        stretch = (3 / (1 + low + low**2)) ** 0.5
        blocks = torch.baddbmm(blocks, blocks @ blocks.mT, blocks, beta=1.5 * stretch, alpha=-0.5 * stretch**3)
        low = stretch * low * (3 - (stretch * low) ** 2) / 2
    return blocks
