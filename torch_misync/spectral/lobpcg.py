"""Block LOBPCG (Knyazev, 2001) for the lowest eigenvectors of many sparse operators at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.segments import arange, scramble
from .operator import CEILING, Operator, Preconditioner

MAX_STEPS = 300


class Eigenpairs(NamedTuple):
    values: Tensor  # (count, m + 1): the kept ones and the next.
    vectors: Tensor  # (count, size · m, m)
    converged: Tensor  # (count)


def _rayleigh_ritz(basis: Tensor, image: Tensor, keep: int) -> tuple[Tensor, Tensor]:
    """The lowest Ritz values and their coefficients in `basis`, whose later columns may be dependent or zero.

    The spectrum is shifted below zero first: a little damping of the Gram matrix then sends null
    directions to the top, where they do no harm.
    """
    gram = basis.mT @ basis
    form = torch.baddbmm(gram, basis.mT, image, beta=-CEILING)
    unit = gram.diagonal(0, 1, 2).clamp(min=torch.finfo(gram.dtype).tiny ** 0.5).rsqrt()[..., None]
    gram, form = gram * unit * unit.mT, form * unit * unit.mT
    gram.diagonal(0, 1, 2)[:, keep:] += 1e-4 if gram.dtype == torch.float32 else 1e-10
    eye = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    whiten = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, eye, upper=False)
    values, vectors = torch.linalg.eigh(whiten @ form @ whiten.mT)
    return values[:, :keep] + CEILING, unit * (whiten.mT @ vectors[..., :keep])


def _lengths(vectors: Tensor) -> Tensor:
    return vectors.square().sum(1).sqrt()


def _with_guard(start: Tensor, operator: Operator) -> Tensor:
    """Append a pseudo-random column, which finds the next eigenvalue and any low one that `start` misses."""
    real = operator.layout.real.repeat_interleave(operator.block, 1)
    guard = (scramble(arange(start.shape[1], start)).to(start.dtype) * 2.0**-30 - 1) * real
    return torch.cat([start, guard[..., None]], 2)


def lobpcg(
    operator: Operator, precondition: Preconditioner, start: Tensor, tolerance: float, exact_gap: bool
) -> Eigenpairs:
    """Iterate until each residual is `tolerance` times the smaller of its first value and the gap.

    With `exact_gap`, go on until the next eigenvalue has settled too; the vectors are the same either way.
    """
    block = start.shape[2]
    floor = 50 * torch.finfo(start.dtype).eps
    x = _with_guard(start, operator)
    image = operator(x)
    values, turn = _rayleigh_ritz(x, image, block + 1)
    x, image = x @ turn, image @ turn
    step = step_image = x[..., :0]
    members = arange(len(x), x)
    result = Eigenpairs(values.clone(), x[..., :block].clone(), torch.zeros_like(members, dtype=torch.bool))
    finished, first = result.converged.clone(), None

    for taken in range(MAX_STEPS + 1):
        residual = torch.addcmul(image, x, values[:, None], value=-1)
        lengths = _lengths(residual)
        error, gap = lengths[:, :block].amax(1), values[:, block] - values[:, block - 1]
        first = error if first is None else first
        settled = error <= (tolerance * torch.minimum(first[members], gap)).clamp(min=floor)
        # A start can be an invariant subspace but not the lowest: only zero is known to be lowest at once.
        settled &= (values[:, block - 1] <= floor) | (lengths[:, block] <= gap.clamp(min=floor**0.5) / 4)
        fresh = ~result.converged[members] & (settled | (taken == MAX_STEPS))
        result.vectors[members[fresh]] = x[fresh, :, :block]
        result.converged[members[fresh]] = settled[fresh]
        result.values[members[~finished]] = values[~finished]
        gap_known = lengths[:, block] <= (tolerance**0.5 * values[:, block]).clamp(min=floor)
        finished |= result.converged[members] & (gap_known | (not exact_gap))
        if finished.all() or taken == MAX_STEPS:
            break
        if 2 * finished.sum() >= len(finished):
            going = ~finished
            operator = operator.select(going)
            state = x, image, residual, step, step_image, members, finished
            x, image, residual, step, step_image, members, finished = (part[going] for part in state)

        search = precondition(residual, members)
        search = torch.baddbmm(search, x, x.mT @ search, alpha=-1)
        basis = torch.cat([x, search, step], 2)
        basis_image = torch.cat([image, operator(search), step_image], 2)
        values, turn = _rayleigh_ritz(basis, basis_image, block + 1)
        gain = torch.cat([torch.zeros_like(turn[:, : block + 1]), turn[:, block + 1 :]], 1)
        x, image = basis @ turn, basis_image @ turn
        step, step_image = basis @ gain, basis_image @ gain
    result.converged[members[~finished]] = False
    return result
