"""The whole method on dense arrays, as a fixed sequence of tensor operations: rate, synchronize, polish.

B scenes have N views each. Spinors `rot` (C, B, N, N) measure R_iᵀ R_j, with a `weight` (B, N, N) that is 0 where
nothing was measured; the polish takes K hypotheses for each pair, on one more axis. There is no branch on a value, and
no custom derivative: autograd follows the steps as they are.
"""

import math

import torch
from torch import Tensor

from ...evidence.triangles import closeness
from ...groups.base import flatten
from ...groups.series import majorant
from ...groups.static import StaticGroup
from ...model.noise import on_grid
from ...spectral.polar import newton_schulz_steps

_CLOSURE_WIDTHS = tuple(map(math.radians, (1, 3, 9)))  # Right cycles close more tightly than repeated mistakes.
_FEW_VIEWS = 16  # Up to this many, an inlier often lies on no closed triangle, and squares are cheap.
SPECTRAL_POWER = 4  # Of the rating, in the Laplacians, so that the best edges decide the start.

_SHIFT = 0.5  # Added to the adjacency, whose eigenvalues lie in [−1, 1], so that the top ones are the largest.
_PRODUCTS = 3  # Between two orthonormalisations. More would square to a Gram matrix that float32 cannot factor.
_FINE_ROUNDS = 6  # Of those, beyond the ones that reach along a path through all views. A start does without.
_DEGREE, _MARGIN = 4, 0.02  # Of their polynomial, and its distance from the eigenvalues that are wanted.
_JITTER = 1e-5  # Of the Gram matrix's trace: keeps it definite.

_FIRST_WIDTH = math.radians(15)  # Of the robust loss. It covers the error of a grid point, and is the widest.
_LEAST_WIDTH = math.radians(0.1)  # Well above what float32 resolves.
_WIDTH_OVER_MISFIT = 8  # Its square over the inliers' mean misfit. Less costs accuracy on Gaussian noise.
_LEAST_REDUNDANCY = 0.2  # Of the inliers, when the width is estimated. A tree has none.
_STEPS, _MOVES = 7, 3  # Of least squares, and how many of the first are followed by a move.
_FAR_SHARE, _FAR_WIDTH = 0.1, 2  # A faint, wide vote puts a view whose edges all disagree on the most central one.
_DAMPING = 1e-5  # Of each view's degree. It fixes the gauge.
_TINY, _FAINTEST = 1e-12, 1e-25  # Floors under a degree, and under a view's part of the eigenvectors.


def connected(weight: Tensor) -> Tensor:
    """(B, N, N): whether edges connect two views. Each squaring doubles the length of the paths."""
    size = weight.shape[-1]
    reach = (weight + weight.mT + torch.eye(size, dtype=weight.dtype, device=weight.device) > 0).to(weight.dtype)
    for _ in range(max(size - 2, 0).bit_length()):
        reach = (reach @ reach).clamp(max=1)
    return reach > 0


def anchors(weight: Tensor, joined: Tensor) -> Tensor:
    """(B, N): for each view, the one of the highest degree among those that it is `joined` (B, N, N) with."""
    return torch.where(joined, (weight.sum(1) + weight.sum(2))[:, None], -1).argmax(2)


def rate(group: StaticGroup, rot: Tensor, weight: Tensor) -> Tensor:
    """(B, N, N), at most 1: the short cycles that an edge closes, plus one, over the neighbours of its ends.

    It is rounded, and so passes no gradient.
    """
    rot, weight = rot.detach(), weight.detach()
    arc = torch.where(weight >= weight.mT, rot, group.inv(rot.mT))  # The better measurement of each pair.
    present = (weight + weight.mT > 0).to(weight.dtype)
    path, walkable = group.mul(arc[..., None], arc[:, :, None]), present[..., None] * present[:, None]  # i → k → j
    closed = (_closure(path, rot[:, :, :, None]) * walkable).sum(2)
    if rot.shape[-1] <= _FEW_VIEWS:
        others = 1 - torch.eye(rot.shape[-1], dtype=rot.dtype, device=rot.device)
        rival = walkable[:, :, None] * others[:, :, None] * others[:, None, None]  # i → l → j, for l ≠ k and j ≠ i.
        closed = closed + ((_closure(path[:, :, :, :, None], path[:, :, :, None]) * rival).sum(3) * walkable).sum(3)
    degree = present.sum(2, keepdim=True)
    overlap = (closed + 1) / (degree + degree.mT - present @ present).clamp(min=1)
    best = (overlap * (weight > 0)).amax((1, 2), keepdim=True)
    return on_grid((overlap / best).clamp(max=1).log2()).exp2()


def _closure(one: Tensor, other: Tensor) -> Tensor:
    """In [0, 1]: how well the cycles close that go out along the spinors `one`, and back along `other`."""
    misfit = 4 - 4 * (one * other).sum(0).square()
    return torch.stack([closeness(misfit, width) for width in _CLOSURE_WIDTHS]).mean(0)


def synchronize(blocks: Tensor, weight: Tensor, anchor: Tensor, rough: bool) -> tuple[Tensor, Tensor]:
    """Φ (B, N, m, m) at one order, from the lifted measurements `blocks` (B, N, N, m, m); and its residual (B).

    The Laplacian's m lowest eigenvectors are the normalised adjacency's highest. Subspace iteration finds them,
    starting from the identity at each `anchor` (B, N). A `rough` answer is enough for a start.
    """
    views, size = blocks.shape[2:4]
    unit = (weight.sum(1) + weight.sum(2)).clamp(min=_TINY).rsqrt()
    half = (
        (blocks * (weight * unit[..., None] * unit[:, None])[..., None, None]).transpose(2, 3).flatten(3).flatten(1, 2)
    )
    adjacency = half + half.mT
    eye = torch.eye(size, dtype=half.dtype, device=half.device)
    start = ((anchor == torch.arange(views, device=half.device))[..., None, None] * eye).flatten(1, 2)
    rows = start.mT
    for _ in range(math.ceil(views / _PRODUCTS)):
        for _ in range(_PRODUCTS):
            rows = torch.baddbmm(rows, rows, adjacency, beta=_SHIFT)
        rows = _orthonormal(rows, eye)
    for _ in range(0 if rough else _FINE_ROUNDS):
        rows = _orthonormal(_chebyshev(rows, adjacency), eye)
    found, image = rows.detach(), rows.detach() @ adjacency.detach()
    residual = (image - image @ found.mT @ found).square().sum(2).mean(1).sqrt()
    return _polar_factor(rows.mT.unflatten(1, (views, size))), residual


def _chebyshev(rows: Tensor, adjacency: Tensor) -> Tensor:
    """Orthonormal `rows` (B, m, ·) times a Chebyshev polynomial that damps the spectrum below their own."""
    image = rows @ adjacency
    lowest = (image * rows).detach().sum(2, keepdim=True).amin(1, keepdim=True)
    radius = (1 + (lowest / _MARGIN).floor() * _MARGIN - _MARGIN).clamp(min=_SHIFT) / 2  # Of the damped interval.
    before, rows = rows, (image + rows) / radius - rows
    for _ in range(_DEGREE - 1):
        before, rows = rows, 2 * ((rows @ adjacency + rows) / radius - rows) - before
    return rows


def _orthonormal(rows: Tensor, eye: Tensor) -> Tensor:
    """`rows` (B, m, ·) by Cholesky QR."""
    gram = rows @ rows.mT
    gram = gram + _JITTER * eye * gram.diagonal(0, 1, 2).sum(1)[:, None, None]
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, eye, upper=False) @ rows


def _polar_factor(blocks: Tensor) -> Tensor:
    """The orthogonal factors of `blocks` (B, N, m, m), by Newton-Schulz steps."""
    x = blocks.flatten(0, 1)
    x = x / x.detach().abs().amax((1, 2), keepdim=True).clamp(min=_FAINTEST)
    x = x * (x * x).sum((1, 2), keepdim=True).clamp(min=0.5).rsqrt()
    for a, b in newton_schulz_steps():
        x = torch.baddbmm(x, x @ x.mT, x, beta=a, alpha=b)
    return x.reshape(blocks.shape)


def polish(group: StaticGroup, rot: Tensor, weight: Tensor, rotations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Spinors `rotations` (C, B, N) after robust least squares; (B) the last step's largest turn, and its weights."""
    reverse, width = group.inv(rot), torch.full_like(weight[:, :1, :1, :1], _FIRST_WIDTH)
    for taken in range(_STEPS):
        if 0 < taken <= _MOVES:
            rotations = _move(group, rot, weight, rotations, width)
        turned = group.inv(group.mul(rotations[:, :, None, :, None], reverse))
        error = group.mul(rotations[..., None, None], turned)  # R_i Z R_jᵀ
        misfit = 4 * (error[1:] * error[1:]).sum(0)
        chosen = weight if weight.shape[3] == 1 else weight * _likeliest(weight * closeness(misfit, width))
        if 0 < taken <= _MOVES + 1:
            width = _width(misfit.detach(), chosen.detach(), width)
        fitted = chosen * closeness(misfit, width)
        step = _least_squares_step(error, fitted)
        rotations = group.mul(group.from_step(step), rotations)
    return rotations, _largest(step), fitted


def _largest(step: Tensor) -> Tensor:
    return step.detach().square().sum(0).amax(1).sqrt()


def _likeliest(merit: Tensor) -> Tensor:
    """A mask of the hypothesis of each pair that has the most `merit` (B, N, N, K)."""
    return merit.argmax(3, keepdim=True) == torch.arange(merit.shape[3], device=merit.device)


def _width(misfit: Tensor, weight: Tensor, width: Tensor) -> Tensor:
    """A new `width` for each scene's loss, from the `misfit` of the edges that the old one accepts.

    It is rounded, and so passes no gradient.
    """
    accepted = closeness(misfit, width) * (weight > 0)
    count, total, squares = torch.stack([accepted, weight * accepted, weight * accepted * misfit]).sum((2, 3, 4), True)
    views = ((weight + weight.transpose(1, 2)).sum((2, 3), True) > 0).sum(1, True)
    redundancy = (1 - (views - 1) / (count + _TINY)).clamp(min=_LEAST_REDUNDANCY)  # The fit shrinks misfits by it.
    square = _WIDTH_OVER_MISFIT * squares / (total * redundancy + _TINY)
    return on_grid(square.clamp(_LEAST_WIDTH**2, _FIRST_WIDTH**2).log2()).exp2().sqrt()


def _least_squares_step(error: Tensor, weight: Tensor) -> Tensor:
    """(dof, B, N): the Gauss-Newton turns against the edges' `error`s. Each axis has the scalar graph Laplacian."""
    pull, coupling = error[1:] * (2 * weight * error[0]), (weight + weight.transpose(1, 2)).sum(3)
    laplacian = torch.diag_embed((1 + _DAMPING) * coupling.sum(2) + _TINY) - coupling
    return (torch.linalg.inv_ex(laplacian).inverse * (pull.sum((2, 4)) - pull.sum((3, 4)))[:, :, None]).sum(3)


def solve_definite(coupling: Tensor, force: Tensor) -> Tensor:
    """Steps (B, N, m) for the `force` (B, N, m), under the Laplacian of the blocks `coupling` (B, N, N, m, m)."""
    views, size = force.shape[1:]
    own, eye = (torch.eye(x, dtype=force.dtype, device=force.device) for x in (views, size))
    total = coupling.sum(2, keepdim=True)
    damping = eye * (_DAMPING * (total * eye).sum((3, 4), True) + _TINY)
    hessian = (own[..., None, None] * (total + damping) - coupling).transpose(2, 3).flatten(3).flatten(1, 2)
    return (torch.linalg.inv_ex(hessian).inverse * force.flatten(1)[:, None]).sum(2).unflatten(1, (views, size))


def _move(group: StaticGroup, rot: Tensor, votes: Tensor, rotations: Tensor, width: Tensor) -> Tensor:
    """`rotations` after each view has tried those that its edges propose, and kept the one with the most `votes`."""
    arcs = torch.cat([group.inv(rot), rot.transpose(2, 3)], 3)  # Its own row, and then its column.
    votes = torch.cat([votes, votes.transpose(1, 2)], 2).detach()
    proposed = group.mul(rotations.repeat(1, 1, 2)[:, :, None, :, None], arcs)
    row, column = votes.sum(3, keepdim=True).chunk(2, 2)
    by_row, by_column = proposed.chunk(2, 3)
    options = torch.cat([rotations[..., None], torch.where(row >= column, by_row, by_column).flatten(3)], 3)
    misfit = 4 - 4 * (options.detach()[..., None] * proposed.detach().flatten(3)[:, :, :, None]).sum(0).square()
    agreement = closeness(misfit, width) + _FAR_SHARE * closeness(misfit, _FAR_WIDTH)
    support = (agreement * votes.flatten(2)[:, :, None]).sum(3)
    return options.gather(3, support.argmax(2, keepdim=True).expand(*rotations.shape, 1))[..., 0]


def ascend(group: StaticGroup, series: list[Tensor], bound: Tensor, rotations: Tensor) -> tuple[Tensor, Tensor]:
    """`polish` for edges that are distributions: it maximises the sum of their `series`, blocks (B, N, N, m, m).

    `bound` (B, N, N) is about the most curvature that each can have, and is positive.
    """
    views, scale = bound.shape[1], bound[..., None, None]
    own = torch.eye(views, dtype=bound.dtype, device=bound.device)[..., None, None]
    damping = own * torch.eye(group.dof, dtype=bound.dtype, device=bound.device)
    damping = damping * (_DAMPING * (scale + scale.transpose(1, 2)).sum(2, keepdim=True) + _TINY)
    for taken in range(_STEPS):
        if 0 < taken < _MOVES:
            rotations = _jump(group, [block.detach() for block in series], rotations)
        pairs = zip(group.irreps(rotations), series)
        _, slope, curvature = group.expand([torch.einsum("biax,bijxy,bjcy->bijac", at, x, at) for at, x in pairs])
        metric = scale * majorant(curvature.movedim((0, 1), (-2, -1)) / scale)
        coupling = metric + metric.transpose(1, 2)
        hessian = (own * coupling.sum(2, keepdim=True) - coupling + damping).transpose(2, 3).flatten(3).flatten(1, 2)
        force = (slope.sum(2) - slope.sum(3)).movedim(0, -1).flatten(1)
        step = (torch.linalg.inv_ex(hessian).inverse * force[:, None]).sum(2).unflatten(1, (views, -1)).movedim(-1, 0)
        rotations = group.mul(group.from_step(step), rotations)
    return rotations, _largest(step)


def _jump(group: StaticGroup, series: list[Tensor], rotations: Tensor) -> Tensor:
    """`rotations` after each view has gone to the best grid point given the others, if that beats its place."""
    pairs = zip(group.irreps(rotations.detach()), series)
    heard = [at.mT @ torch.einsum("bjax,bijcx->biac", at, x + x.transpose(1, 2).mT) for at, x in pairs]
    turn = group.best_grid_point(heard)
    gains = (flatten(group.irreps(turn)) * flatten(heard)).sum(2) > group.expand(heard)[0]
    return torch.where(gains, group.mul(rotations, turn), rotations)
