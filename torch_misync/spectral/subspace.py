"""The lowest eigenspace of a Laplacian, with a backward pass that survives repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor

from ..linalg.cg import Solved, conjugate_gradients
from ..linalg.derivatives import first_order
from ..linalg.direct import eigh
from ..linalg.segments import chunks
from .lobpcg import MAX_STEPS, Eigenpairs, Iteration, lobpcg
from .operator import Layout, Operator


def lowest_eigenpairs(operator: Operator, iteration: Iteration | None) -> tuple[Eigenpairs, Tensor]:
    """The m lowest eigenvectors and the m + 1 lowest eigenvalues, and which components were solved densely.

    Those are all of them without an `iteration`, and those that overran its budget if it has one.
    Gradients are right for any function of the subspace, that is, one blind to the choice of its basis.
    """
    *pairs, dense = _Subspace.apply(operator.coupling, operator.diagonal, operator.layout, iteration)
    return Eigenpairs(*pairs), dense


class _Subspace(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, coupling: Tensor, diagonal: Tensor, layout: Layout, iteration: Iteration | None
    ) -> tuple[Tensor, ...]:
        operator = Operator(layout, coupling, diagonal)
        block, dense, discarded = operator.block, torch.ones_like(layout.real[:, 0]), []
        if iteration is None:
            values = coupling.new_empty(layout.count, block + 1)
            vectors, converged = coupling.new_empty(layout.count, layout.size * block, block), dense.clone()
        else:
            values, vectors, converged = lobpcg(operator, iteration)
            dense = ~converged & (iteration.budget is not None)
        if dense.any():
            eigenvalues, basis = eigh(operator.select(dense).dense())
            values[dense], vectors[dense], converged = (
                eigenvalues[:, : block + 1],
                basis[..., :block],
                converged | dense,
            )
            discarded = [eigenvalues[:, block:], basis[..., block:]]
        ctx.layout, ctx.iteration = layout, None if dense.all() else iteration
        matrix = operator.matrix if layout.is_full and ctx.iteration is not None else None
        ctx.save_for_backward(coupling, diagonal, matrix, values, vectors, dense, *discarded)
        ctx.mark_non_differentiable(values, converged, dense)
        return values, vectors, converged, dense

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], _: Tensor, grad: Tensor, *__: Tensor) -> tuple[Any, ...]:
        coupling, diagonal, matrix, values, vectors, dense, *discarded = saved
        operator = Operator(ctx.layout, coupling, diagonal, matrix)
        resolution = ctx.layout.resolution(grad)[:, None, None]
        # Solve (A − λ_k) y_k = g_k in the complement, so only kept-to-discarded gaps divide.
        least_gap = 1e-3 * resolution
        shift = values[:, None, : operator.block] - least_gap
        size = grad.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(grad.dtype).tiny)
        unit, response = grad / size, torch.empty_like(grad)
        if ctx.iteration is not None:
            response, converged = _solve_complement(
                operator, ctx.iteration, vectors, shift, unit * ~dense[:, None, None]
            )
            closed = values.diff()[:, None, -1:] < resolution  # There it cannot converge, and is faded out below.
            Solved(response, converged | closed).or_warn("the gradient of the layer")
        if discarded:
            eigenvalues, others = discarded
            gaps = (eigenvalues[..., None] - shift[dense]).clamp(min=least_gap[dense])
            response[dense] = others @ (others.mT @ unit[dense] / gaps)
        # Where the gap has closed the subspace has no derivative: fade the gradient out.
        energy = unit.square().sum((1, 2), keepdim=True).clamp(min=1)
        growth = (response * resolution).square().sum((1, 2), keepdim=True) / energy
        response = (response / (1 + growth.square())).nan_to_num(0, 0, 0) * size
        return *_entry_gradients(operator, vectors, response), None, None


def _solve_complement(operator: Operator, iteration: Iteration, vectors: Tensor, shift: Tensor, rhs: Tensor) -> Solved:
    """Solve (A − `shift`) y = `rhs` (count, size · m, m), column by column, in the complement of the kept `vectors`."""

    def project(y: Tensor) -> Tensor:
        return torch.baddbmm(y, vectors, vectors.mT @ y, alpha=-1)

    return conjugate_gradients(
        lambda y: project(operator(y).addcmul_(y, shift, value=-1)),
        lambda y: project(iteration.precondition(y)),
        project(rhs),
        lambda a, b: (a * b).sum(1, keepdim=True),
        iteration.tolerance,
        MAX_STEPS,
    )


def _entry_gradients(operator: Operator, vectors: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the coupling and the diagonal, where that of the whole matrix is −response · vectorsᵀ."""
    block = operator.block
    x, y = vectors.reshape(-1, block, block), response.reshape(-1, block, block)
    left, right, coupling = (
        torch.cat([y, x], 2),
        torch.cat([x, y], 2),
        operator.coupling.new_empty(operator.coupling.shape),
    )
    for part in chunks(len(coupling), (1 << 19) // block**2):
        i, j = operator.layout.index[:, part]
        torch.bmm(left.index_select(0, i), right.index_select(0, j).mT, out=coupling[part])
    return coupling, -(y * x).sum((1, 2))
