"""The paper's method at one order: the lowest eigenvectors of a Laplacian, by subspace iteration."""

import torch
from torch import Tensor

from .forest import Forest
from .products import TINY, identity, polar_factor

FAINT_SEED = 1e-6  # For a view that a tree has guessed: few products would not mend that, but may not reach it.
_SHIFT = 0.5  # Added to the adjacency, whose eigenvalues lie in [−1, 1], so that the top ones are the largest.
_PRODUCTS, _ROUGH_STEPS = 4, 5  # Between two orthonormalisations, and the Newton-Schulz steps of those.
_ROUNDS, _FINE_ROUNDS = 6, 6  # Of plain products, which are enough for a start, and then of a Chebyshev polynomial.
_MARGIN = 0.02  # Its distance from the eigenvalues that are wanted.
_NUDGE = 1e-3  # Well over rounding. A view whose answer then moves by over the root of this passes no gradient.


def synchronize(blocks: Tensor, weight: Tensor, forest: Forest, rough: bool = False) -> tuple[Tensor, Tensor]:
    """Φ (B, N, m, m) from the lifted measurements `blocks` (B, N, N, m, m); and its residual (B).

    The Laplacian's m lowest eigenvectors are the normalised adjacency's highest. The iteration starts from the blocks
    along the `forest`, and so need not reach along long paths itself. A `rough` answer is enough for a start.
    """
    adjacency, unit = _adjacency(blocks, weight)
    is_root = forest.root == torch.arange(weight.shape[1], device=weight.device)
    # Without more weight on the root, a symmetric scene could start at right angles to its eigenvectors.
    share = torch.where(is_root, 1, FAINT_SEED if rough else 0.5) / unit
    start = _along(forest, blocks, weight) * share[..., None, None]
    rows = _iterate(start, adjacency, rough)
    found, image = rows.detach(), rows.detach() @ adjacency.detach()
    residual = (image - image @ found.mT @ found).square().sum(2).mean(1).sqrt()
    parts = rows.mT.reshape(start.shape)
    if torch.is_grad_enabled() and not rough:
        # On a saddle, or where a view's part all but vanishes, the derivative has no bound. A nudged start shows that.
        nudged = _iterate(_nudge(start.detach()), adjacency.detach(), rough).mT.reshape(start.shape)
        moved, size = (x.detach().square().sum((2, 3), True) for x in (parts - nudged, parts))
        parts = torch.where(moved <= _NUDGE * size, parts, parts.detach())
    return polar_factor(parts.flatten(0, 1)).reshape(start.shape), residual


def _iterate(start: Tensor, adjacency: Tensor, rough: bool) -> Tensor:
    """Orthonormal rows (B, m, N m) near the top eigenvectors of `adjacency`, from the `start` (B, N, m, m)."""
    rows = start.transpose(1, 2).flatten(2)
    for _ in range(_ROUNDS):
        for _ in range(_PRODUCTS):
            rows = torch.baddbmm(rows, rows, adjacency, beta=_SHIFT)
        rows = polar_factor(rows, _ROUGH_STEPS)
    for left in reversed(range(0 if rough else _FINE_ROUNDS)):
        rows = polar_factor(_chebyshev(rows, adjacency), _ROUGH_STEPS if left else None)
    return rows


def _nudge(start: Tensor) -> Tensor:
    """`start` (B, N, m, m), moved a little in a direction that has no symmetry."""
    view, entry = (torch.arange(1, x + 1, device=start.device) for x in (start.shape[1], start.shape[2] ** 2))
    noise = (view[:, None] * entry * entry).to(start.dtype).sin().reshape(start.shape[1:])
    return start + _NUDGE * noise * start.abs().amax((2, 3), keepdim=True)


def spread(blocks: Tensor, weight: Tensor, seeds: Tensor) -> Tensor:
    """What each view hears of the `seeds` (B, N, m, m) after a fixed number of products, at any scale.

    It is the iteration of `synchronize` without orthonormalising, and so stays in the frame of the seeds.
    """
    adjacency, unit = _adjacency(blocks, weight)
    rows = (seeds / unit[..., None, None]).transpose(1, 2).flatten(2)
    for _ in range(_ROUNDS * _PRODUCTS):
        rows = torch.baddbmm(rows, rows, adjacency, beta=_SHIFT)
    return rows.unflatten(2, (-1, seeds.shape[2])).transpose(1, 2)


def _adjacency(blocks: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The normalised adjacency (B, N m, N m), and (B, N) one over the root of each degree."""
    unit = (weight.sum(1) + weight.sum(2)).clamp(min=TINY).rsqrt()
    half = blocks * (weight * unit[..., None] * unit[:, None])[..., None, None]
    half = half.transpose(2, 3).flatten(3).flatten(1, 2)
    return half + half.mT, unit


def _along(forest: Forest, blocks: Tensor, weight: Tensor) -> Tensor:
    """(B, N, m, m): the product of the `blocks` from the root to each view."""
    better = torch.where((weight >= weight.mT)[..., None, None], blocks, blocks.transpose(1, 2).mT)
    arcs = torch.where(identity(weight)[..., None, None] > 0, identity(blocks), better)
    return forest.along(forest.from_parents(arcs))


def _chebyshev(rows: Tensor, adjacency: Tensor) -> Tensor:
    """Nearly orthonormal `rows` (B, m, ·) times a Chebyshev polynomial that damps the spectrum below their own."""
    image = rows @ adjacency
    ritz = (image @ rows.mT).detach()  # Few of its eigenvalues lie over two standard deviations below their mean.
    mean, square = ((x.sum(2, True).mean(1, True)) for x in (ritz * identity(ritz), ritz * ritz))
    lowest = mean - 2 * (square - mean * mean).clamp(min=0).sqrt()
    radius = (1 + (lowest / _MARGIN).floor() * _MARGIN - _MARGIN).clamp(min=_SHIFT) / 2  # Of the damped interval.
    before, rows = rows, (image + rows) / radius - rows
    for _ in range(_PRODUCTS - 1):
        before, rows = rows, 2 * ((rows @ adjacency + rows) / radius - rows) - before
    return rows
