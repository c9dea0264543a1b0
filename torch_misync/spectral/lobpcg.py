"""Block LOBPCG (Knyazev, 2001) for the lowest eigenvectors of many operators at once."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.direct import eigh
from ..linalg.segments import arange, scramble
from .operator import CEILING, Operator, Preconditioner

MAX_STEPS = 300


class _Filter(NamedTuple):
    """Chebyshev polynomials that smooth the start, with a QR factorisation after each.

    The degree is low on purpose. Twice as high, it amplifies the lowest vector so far over the others that
    float32 loses them.
    """

    rounds: int
    degree: int
    margin: float  # It damps what lies this far above the start's mean Rayleigh quotient.


_SPARSE_FILTER = _Filter(2, 11, 0.15)
_FULL_FILTER = _Filter(1, 8, 0.4)  # Full graphs have wide gaps.
_BEST_RATE = 0.25  # On a spectrum without a clear gap, a step at best leaves this share of the residual.
# The residual stalls or rises while eigenvalues that lie close sort themselves out. So it is judged by its mean rate
# of fall, and not before this share of the budget is spent.
_PATIENCE = 0.25


@dataclass(frozen=True)
class Iteration:
    """What LOBPCG needs beyond the operator."""

    precondition: Preconditioner
    start: Tensor  # (count, size · m, m)
    tolerance: float  # Of each residual, over the smaller of its largest value so far and the gap.
    exact_gap: bool  # Go on until the next eigenvalue has settled too; the vectors are the same either way.
    budget: int | None = None  # With a dense solver to fall back on: give up what needs more steps than this.
    max_steps: int = MAX_STEPS


class Eigenpairs(NamedTuple):
    values: Tensor  # (count, m + 1): the kept ones and the next.
    vectors: Tensor  # (count, size · m, m)
    converged: Tensor  # (count)


def _rayleigh_ritz(basis: Tensor, image: Tensor, keep: int) -> tuple[Tensor, Tensor]:
    """The `keep` lowest Ritz values, and their vectors' coefficients in `basis` (count, rows, columns).

    `image` is the operator times the basis, whose first `keep` columns are orthonormal. The later ones may be dependent
    or zero. The spectrum is shifted below zero first: a little damping of the Gram matrix then sends null directions to
    the top, where they do no harm. Should the factorisation fail all the same, that operator stays in its first
    columns.
    """
    gram = basis.mT @ basis
    form = torch.baddbmm(gram, basis.mT, image, beta=-CEILING)
    unit = gram.diagonal(0, 1, 2).clamp(min=torch.finfo(gram.dtype).tiny ** 0.5).rsqrt()[..., None]
    gram, form = gram * unit * unit.mT, form * unit * unit.mT
    gram.diagonal(0, 1, 2)[:, keep:] += 1e-4 if gram.dtype == torch.float32 else 1e-10
    eye = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    factor, failure = torch.linalg.cholesky_ex(gram)
    whiten = torch.linalg.solve_triangular(factor, eye, upper=False)
    whiten = torch.where(failure[:, None, None] == 0, whiten, eye * (arange(len(eye), eye) < keep))
    values, vectors = eigh(whiten @ form @ whiten.mT)
    return values[:, :keep] + CEILING, unit * (whiten.mT @ vectors[..., :keep])


def _lengths(vectors: Tensor) -> Tensor:
    """(count, columns): the norms of `vectors` (count, rows, columns)."""
    return vectors.square().sum(1).sqrt()


def _chebyshev(operator: Operator, x: Tensor, image: Tensor, low: Tensor, degree: int) -> Tensor:
    """`x` under a Chebyshev polynomial of this `degree`, which damps the spectrum from `low` up.

    `image` is `operator(x)`.
    """
    middle, width = (CEILING + low) / 2, (CEILING - low) / 2
    before, x = x.contiguous(), (middle * x - image).contiguous() / width
    scaled, twice = torch.empty_like(x), 2 / width
    for _ in range(degree - 1):  # In place: fresh memory would cost as much as the products.
        torch.mul(x, twice, out=scaled)
        before, x = x, operator.recur_(before, scaled).addcmul_(middle, scaled)
    return x


def _first_vectors(start: Tensor, operator: Operator) -> tuple[Tensor, Tensor]:
    """An orthonormal basis from `start` and one pseudo-random column, and the residual of `start`.

    The extra column finds the next eigenvalue, and any low one that `start` misses. On well-connected
    graphs the filter does most of the work, at a fraction of the cost of LOBPCG's steps.
    """
    real = operator.layout.real.repeat_interleave(operator.block, 1)
    guard = (scramble(arange(start.shape[1], start)).to(start.dtype) * 2.0**-30 - 1) * real
    x = torch.cat([start, guard[..., None]], 2)
    x /= _lengths(x)[:, None]
    errors, (rounds, degree, margin) = [], _FULL_FILTER if operator.layout.is_full else _SPARSE_FILTER
    for _ in range(rounds):
        image = operator(x)
        quotient = (x * image).sum(1, keepdim=True)
        errors.append(_lengths(torch.addcmul(image, x, quotient, value=-1))[:, :-1].amax(1))
        low = (quotient[..., :-1].mean(2, keepdim=True) + margin).clamp(max=0.6 * CEILING)
        x = torch.linalg.qr(_chebyshev(operator, x, image, low, degree)).Q.contiguous()
    return x, errors[0]


def _losing(error: Tensor, first: Tensor, target: Tensor, taken: int, budget: int) -> Tensor:
    """Whether `error` will miss `target` within the `budget` of steps. It was `first` before the `taken` ones."""
    rate = (error / first).clamp(max=1) ** (1 / taken) if taken > _PATIENCE * budget else _BEST_RATE
    return error * rate ** (budget - taken) > target


def lobpcg(operator: Operator, iteration: Iteration) -> Eigenpairs:
    """The m lowest eigenpairs of each component's `operator`. They are finite and orthonormal even if unconverged."""
    block, tolerance = iteration.start.shape[2], iteration.tolerance
    last = iteration.budget or iteration.max_steps
    floor = 50 * torch.finfo(iteration.start.dtype).eps
    x, worst = _first_vectors(iteration.start, operator)
    image = operator(x)
    values, turn = _rayleigh_ritz(x, image, block + 1)
    x, image = x @ turn, image @ turn
    step, first = x[..., :0], None
    members = arange(len(x), x)
    result = Eigenpairs(values.clone(), x[..., :block].clone(), torch.zeros_like(members, dtype=torch.bool))
    finished = result.converged.clone()

    for taken in range(last + 1):
        residual = torch.addcmul(image, x, values[:, None], value=-1)
        lengths = _lengths(residual)
        error, gap = lengths[:, :block].amax(1), values[:, block] - values[:, block - 1]
        worst = torch.maximum(worst, error)
        target = (tolerance * torch.minimum(worst, gap)).clamp(min=floor)
        # A start can be an invariant subspace but not the lowest: only zero is known to be lowest at once.
        lowest = (values[:, block - 1] <= floor) | (lengths[:, block] <= gap.clamp(min=floor**0.5) / 2)
        settled = (error <= target) & lowest
        fresh = ~finished & ~result.converged[members] & (settled | (taken == last))
        result.vectors[members[fresh]] = x[fresh, :, :block]
        result.converged[members[fresh]] = settled[fresh]
        result.values[members[~finished]] = values[~finished]
        gap_known = lengths.amax(1) <= (tolerance**0.5 * values.abs().amax(1)).clamp(min=floor)
        done = result.converged[members]
        finished |= done & (gap_known | (not iteration.exact_gap))
        first = error if first is None else first
        if iteration.budget is not None:
            finished |= ~done & _losing(error, first, target, taken, last)
        if finished.all() or taken == last:
            break
        if 4 * finished.sum() >= 3 * len(finished):
            going = ~finished
            operator = operator.select(going)
            state = x, image, residual, step, members, finished, worst, first
            x, image, residual, step, members, finished, worst, first = (part[going] for part in state)

        # Directions are made orthogonal to x, and their image is computed anew: carried along, its error would grow.
        search = torch.cat([iteration.precondition(residual, members).nan_to_num_(0, 0, 0), step], 2)
        search.baddbmm_(x, x.mT @ search, alpha=-1)
        basis, basis_image = torch.cat([x, search], 2), torch.cat([image, operator(search)], 2)
        values, turn = _rayleigh_ritz(basis, basis_image, block + 1)
        x, image, step = basis @ turn, basis_image @ turn, search @ turn[:, block + 1 :]
    result.converged[members[~finished]] = False
    return result
