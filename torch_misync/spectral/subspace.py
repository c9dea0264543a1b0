"""The lowest eigenspace of a Laplacian, with a backward pass that survives repeated eigenvalues."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.cg import conjugate_gradients
from ..linalg.segments import chunks
from .lobpcg import MAX_STEPS, lobpcg
from .operator import Layout, Operator, Preconditioner


@dataclass(frozen=True)
class Iteration:
    """What the iterative eigensolver needs beyond the operator."""

    precondition: Preconditioner
    start: Tensor
    tolerance: float
    exact_gap: bool


def lowest_subspace(operator: Operator, iteration: Iteration | None) -> tuple[Tensor, Tensor, Tensor]:
    """The m lowest eigenvectors, the m + 1 lowest eigenvalues, and whether they converged; dense without `iteration`.

    Gradients are right for any function of the subspace, that is, one blind to the choice of its basis.
    """
    return _Subspace.apply(operator.coupling, operator.diagonal, operator.layout, iteration)


class _Subspace(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, coupling: Tensor, diagonal: Tensor, layout: Layout, iteration: Iteration | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        operator = Operator(layout, coupling, diagonal)
        block, rest = operator.block, []
        if iteration is None:
            spectrum, basis = torch.linalg.eigh(operator.dense())
            values, vectors = spectrum[:, : block + 1].clone(), basis[..., :block].contiguous()
            converged, rest = torch.ones_like(layout.real[:, 0]), [spectrum[:, block:], basis[..., block:]]
        else:
            values, vectors, converged = lobpcg(
                operator, iteration.precondition, iteration.start, iteration.tolerance, iteration.exact_gap
            )
        ctx.layout, ctx.iteration = layout, iteration
        ctx.save_for_backward(coupling, diagonal, values, vectors, *rest)
        ctx.mark_non_differentiable(values, converged)
        return vectors, values, converged

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, Tensor, None, None]:
        coupling, diagonal, values, vectors, *rest = ctx.saved_tensors
        operator, block = Operator(ctx.layout, coupling, diagonal), coupling.shape[1]
        with torch.autocast(grad.device.type, enabled=False):
            # Solve (A − λ_k) y_k = g_k in the complement, so only kept-to-discarded gaps divide.
            resolution = ctx.layout.resolution(grad)[:, None, None]
            shift = values[:, None, :block] - 1e-3 * resolution
            size = grad.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(grad.dtype).tiny)
            unit = grad / size
            if ctx.iteration is None:
                spectrum, others = rest
                response = others @ (others.mT @ unit / (spectrum[..., None] - shift).clamp(min=1e-3 * resolution))
            else:
                response = _solve_complement(operator, ctx.iteration, vectors, shift, unit)
            # Where the gap has closed the subspace has no derivative: fade the gradient out.
            energy = unit.square().sum((1, 2), keepdim=True).clamp(min=1)
            growth = (response * resolution).square().sum((1, 2), keepdim=True) / energy
            response = (response * (size / (1 + growth.square()))).view(-1, block, block)
            x, out = vectors.view(-1, block, block), torch.empty_like(coupling)
            left, right = torch.cat([response, x], 2), torch.cat([x, response], 2)
            for part in chunks(len(out), (1 << 19) // block**2):
                i, j = ctx.layout.index[:, part]
                out[part] = left.index_select(0, i) @ right.index_select(0, j).mT
            return out, -(response * x).sum((1, 2)), None, None


def _solve_complement(operator: Operator, iteration: Iteration, vectors: Tensor, shift: Tensor, rhs: Tensor) -> Tensor:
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
