"""Block LOBPCG (Knyazev, 2001) for the lowest eigenvectors of many sparse operators at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.segments import arange, scramble
from .operator import CEILING, Operator, Preconditioner

MAX_STEPS = 300
_DEGREE = 22  # Of the polynomial that smooths the start.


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


def _first_vectors(start: Tensor, operator: Operator) -> tuple[Tensor, Tensor]:
    """`start` and one pseudo-random column, which finds the next eigenvalue and any low one that `start` misses.

    A Chebyshev polynomial damps their high frequencies. On well-connected graphs that does most of
    the work, at a fraction of the cost of LOBPCG's steps. Also gives the residual of `start`.
    """
    real = operator.layout.real.repeat_interleave(operator.block, 1)
    guard = (scramble(arange(start.shape[1], start)).to(start.dtype) * 2.0**-30 - 1) * real
    before = torch.cat([start, guard[..., None]], 2)
    before /= _lengths(before)[:, None]
    image = operator(before)
    quotient = (before * image).sum(1)
    error = _lengths(torch.addcmul(image, before, quotient[:, None], value=-1))[:, :-1].amax(1)
    low = (quotient[:, :-1].mean(1) + 0.15).clamp(max=1.2)[:, None, None]
    middle, width = (CEILING + low) / 2, (CEILING - low) / 2
    x = (middle * before - image) / width
    for _ in range(_DEGREE - 1):  # In place: fresh memory would cost as much as the products.
        torch.mul(x, 2 / width, out=image)
        before.flatten(0, 1).addmm_(operator.matrix, image.flatten(0, 1), beta=-1, alpha=-1)
        before, x = x, before.addcmul_(middle, image)
    x /= _lengths(x)[:, None]
    kept, guard = x[..., :-1], x[..., -1:]
    guard -= kept @ torch.linalg.solve_ex(kept.mT @ kept, kept.mT @ guard).result
    return x, error


def lobpcg(
    operator: Operator, precondition: Preconditioner, start: Tensor, tolerance: float, exact_gap: bool
) -> Eigenpairs:
    """Iterate until each residual is `tolerance` times the smaller of its largest value and the gap.

    With `exact_gap`, go on until the next eigenvalue has settled too; the vectors are the same either way.
    """
    block = start.shape[2]
    floor = 50 * torch.finfo(start.dtype).eps
    x, worst = _first_vectors(start, operator)
    image = operator(x)
    values, turn = _rayleigh_ritz(x, image, block + 1)
    x, image = x @ turn, image @ turn
    step = x[..., :0]
    members = arange(len(x), x)
    result = Eigenpairs(values.clone(), x[..., :block].clone(), torch.zeros_like(members, dtype=torch.bool))
    finished = result.converged.clone()

    for taken in range(MAX_STEPS + 1):
        residual = torch.addcmul(image, x, values[:, None], value=-1)
        lengths = _lengths(residual)
        error, gap = lengths[:, :block].amax(1), values[:, block] - values[:, block - 1]
        worst[members] = torch.maximum(worst[members], error)
        settled = error <= (tolerance * torch.minimum(worst[members], gap)).clamp(min=floor)
        # A start can be an invariant subspace but not the lowest: only zero is known to be lowest at once.
        settled &= (values[:, block - 1] <= floor) | (lengths[:, block] <= gap.clamp(min=floor**0.5) / 2)
        fresh = ~result.converged[members] & (settled | (taken == MAX_STEPS))
        result.vectors[members[fresh]] = x[fresh, :, :block]
        result.converged[members[fresh]] = settled[fresh]
        result.values[members[~finished]] = values[~finished]
        gap_known = lengths.amax(1) <= (tolerance**0.5 * values.abs().amax(1)).clamp(min=floor)
        finished |= result.converged[members] & (gap_known | (not exact_gap))
        if finished.all() or taken == MAX_STEPS:
            break
        if 4 * finished.sum() >= 3 * len(finished):
            going = ~finished
            operator = operator.select(going)
            state = x, image, residual, step, members, finished
            x, image, residual, step, members, finished = (part[going] for part in state)

        # Directions are made orthogonal to x, and their image is computed anew: carried along, its error would grow.
        search = torch.cat([precondition(residual, members), step], 2)
        search.baddbmm_(x, x.mT @ search, alpha=-1)
        basis, basis_image = torch.cat([x, search], 2), torch.cat([image, operator(search)], 2)
        values, turn = _rayleigh_ritz(basis, basis_image, block + 1)
        x, image, step = basis @ turn, basis_image @ turn, search @ turn[:, block + 1 :]
    result.converged[members[~finished]] = False
    return result
