"""From each node's square block of eigenvectors to an orthogonal matrix."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..graph import Graph
from ..groups.projection import nearest_rotations
from ..linalg.derivatives import first_order
from ..linalg.segments import segment_sum, take

_LEAST_SINGULAR_VALUE = 0.05  # The steps are stretched to be optimal for singular values from this to 1,
_STEPS = 7  # and this many bring those within 1e-11 of 1.


def polar_factor(graph: Graph, blocks: Tensor, order: int) -> Tensor:
    """The orthogonal polar factors of `blocks` (N, m, m); at order 1 of measured rotations, the nearest ones."""
    if graph.symmetry is not None:  # A symmetric node's block has no part outside its projector.
        blocks = graph.symmetry.projectors(order)[-1] @ blocks
    blocks = _normalize(blocks)
    if order > 1 or graph.series is not None:
        return _NewtonSchulz.apply(blocks)
    rotations = nearest_rotations(_right_handed(graph, blocks))
    if graph.symmetry is None:
        return rotations
    return torch.where(graph.among_symmetric[:, None, None], _NewtonSchulz.apply(blocks), rotations)


def rough_rotations(graph: Graph, blocks: Tensor) -> Tensor:
    """Spinors (C, N) near the rotations that the `blocks` (N, d, d) of order 1 give, without the cost of an SVD."""
    return graph.group.from_matrix(_right_handed(graph, _normalize(blocks)).mT * graph.group.dim**0.5)


def _normalize(blocks: Tensor) -> Tensor:
    """`blocks` (N, m, m) at unit Frobenius norm; those that are rounding noise stay small."""
    floor = torch.finfo(blocks.dtype).eps ** (1.0 if blocks.dtype == torch.float64 else 1.6)
    return blocks * (blocks.square().sum((1, 2), keepdim=True) + floor).rsqrt()


def _right_handed(graph: Graph, blocks: Tensor) -> Tensor:
    """`blocks` (N, d, d), with the last eigenvector negated in each component where most are reflections."""
    reflected = segment_sum(torch.linalg.det(blocks.detach()), graph.component, graph.num_components) < 0
    sign = torch.ones_like(blocks[:, :1].detach())
    sign[:, 0, -1] = 1 - 2 * take(reflected, graph.component).to(sign.dtype)
    return blocks * sign


def newton_schulz_steps() -> Iterator[tuple[float, float]]:
    """The coefficients of each step X ← a X + b X Xᵀ X."""
    low = _LEAST_SINGULAR_VALUE
    for _ in range(_STEPS):
        stretch = (3 / (1 + low + low**2)) ** 0.5
        yield 1.5 * stretch, -0.5 * stretch**3
        low = stretch * low * (3 - (stretch * low) ** 2) / 2


class _NewtonSchulz(torch.autograd.Function):
    """The polar factors of blocks of unit Frobenius norm.

    It is many times faster than an SVD, and its gradient is bounded: singular values under about 0.02, whose
    directions mean little, are not raised all the way to 1. The backward pass is half as long as autograd's.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor) -> Tensor:
        iterates, squares = [blocks], []
        for a, b in newton_schulz_steps():
            x = iterates[-1]
            squares.append(x.bmm(x.mT))
            iterates.append(torch.baddbmm(x, squares[-1], x, beta=a, alpha=b))
        ctx.save_for_backward(*squares, *iterates)
        return iterates[-1]

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], grad: Tensor) -> tuple[Tensor]:
        steps = list(zip(newton_schulz_steps(), saved, saved[len(saved) // 2 :]))
        for (a, b), square, x in reversed(steps):
            mixed = grad.bmm(x.mT)
            grad = torch.baddbmm(grad, square, grad, beta=a, alpha=b).baddbmm_(mixed + mixed.mT, x, alpha=b)
        return (grad,)
