"""From a start to the robust fit: least squares, with a move of single views after its first step."""

import math

import torch
from torch import Tensor

from ...evidence.triangles import closeness
from ...groups.base import flatten
from ...groups.series import majorant
from ...groups.static import StaticGroup
from ...model.noise import rounded
from ..consensus import NEAR
from .products import TINY, solve_definite, solve_laplacian

_LEAST_WIDTH = math.radians(0.1)  # Well above what float32 resolves.
_WIDTH_OVER_MISFIT = 8  # Its square over the inliers' mean misfit. Less costs accuracy on Gaussian noise.
_LEAST_REDUNDANCY = 0.2  # Of the inliers, when the width is estimated. A tree has none.
_STEPS, _NARROWINGS = 4, 2  # Of least squares after the move, and how many of the first get a new width.
_UNRATED_MOVES = 3  # The start from hypotheses or distributions is not rated, and needs more than the usual one.


def polish(group: StaticGroup, rot: Tensor, weight: Tensor, rotations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Spinors `rotations` (C, B, N) after robust least squares; (B) the last step's largest turn, and its weights."""
    width = torch.full_like(weight[:, :1, :1, :1], NEAR)
    for _ in range(1 if weight.shape[3] == 1 else _UNRATED_MOVES):
        rotations = _fit(group, rot, weight, rotations, width, steps=1, narrowings=0)[0]
        rotations = _move(group, rot, weight, rotations, width)
    return _fit(group, rot, weight, rotations, width, _STEPS, _NARROWINGS)


def _fit(
    group: StaticGroup, rot: Tensor, weight: Tensor, rotations: Tensor, width: Tensor, steps: int, narrowings: int
) -> tuple[Tensor, Tensor, Tensor]:
    """`polish` without the move. All `steps` share one linearisation, which makes them cheap to run and to compile."""
    error, turn = _errors(group, rot, rotations), torch.zeros_like(rotations[1:])
    for taken in range(steps):
        misfit = (error * error).sum(0)
        chosen = weight if weight.shape[3] == 1 else weight * _likeliest(weight * closeness(misfit, width))
        if taken < narrowings:
            width = _width(misfit.detach(), chosen.detach(), width)
        fitted = chosen * closeness(misfit, width)
        step = _least_squares_step(error, fitted)
        error, turn = error + (step[..., None] - step[:, :, None])[..., None], turn + step
    return group.mul(group.from_step(turn), rotations), _largest(step), fitted


def _errors(group: StaticGroup, rot: Tensor, rotations: Tensor) -> Tensor:
    """(dof, B, N, N, K): 2 sin(θ/2) times the axis of each R_i Z R_jᵀ. Small turns of its ends add to it."""
    turned = group.inv(group.mul(rotations[:, :, None, :, None], group.inv(rot)))
    error = group.mul(rotations[..., None, None], turned)
    return error[1:] * torch.where(error[0] < 0, -2, 2)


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
    redundancy = 1 - (views - 1) / count.clamp(min=TINY)  # The fit shrinks misfits by it.
    square = _WIDTH_OVER_MISFIT * squares / (total * redundancy.clamp(min=_LEAST_REDUNDANCY)).clamp(min=TINY)
    return rounded(square.clamp(_LEAST_WIDTH**2, NEAR**2)).sqrt()


def _least_squares_step(error: Tensor, weight: Tensor) -> Tensor:
    """(dof, B, N): the Gauss-Newton turns against the edges' `error`s. Each axis has the scalar graph Laplacian."""
    pull, coupling = (error * weight).sum(4), (weight + weight.transpose(1, 2)).sum(3)
    return solve_laplacian(coupling, (pull.mT - pull).sum(3).movedim(0, -1)).movedim(-1, 0)


def _move(group: StaticGroup, rot: Tensor, votes: Tensor, rotations: Tensor, width: Tensor) -> Tensor:
    """`rotations` after each view has tried those that its edges propose, and kept the one with the most `votes`."""
    arcs = torch.cat([group.inv(rot), rot.transpose(2, 3)], 4)  # From its own row, and from its column.
    votes = torch.cat([votes, votes.transpose(1, 2)], 3).detach()
    proposed, count = group.mul(rotations[:, :, None, :, None], arcs), rot.shape[4]
    by_row = votes[..., :count].sum(3, keepdim=True) >= votes[..., count:].sum(3, keepdim=True)
    options = torch.where(by_row, proposed[..., :count], proposed[..., count:])
    options = torch.cat([rotations[..., None], options.flatten(3)], 3)
    misfit = 4 - 4 * (options.detach()[..., None] * proposed.detach().flatten(3)[:, :, :, None]).sum(0).square()
    best = (closeness(misfit, width) * votes.flatten(2)[:, :, None]).sum(3).argmax(2)
    return options.gather(3, best[..., None].expand(*rotations.shape, 1))[..., 0]


def ascend(group: StaticGroup, series: list[Tensor], bound: Tensor, rotations: Tensor) -> tuple[Tensor, Tensor]:
    """`polish` for edges that are distributions: it maximises the sum of their `series`, blocks (B, N, N, m, m).

    `bound` (B, N, N) is about the most curvature that each can have, and is positive.
    """
    scale = bound[..., None, None]
    for taken in range(_UNRATED_MOVES + _STEPS):
        if 0 < taken <= _UNRATED_MOVES:
            rotations = _jump(group, [block.detach() for block in series], rotations)
        pairs = zip(group.irreps(rotations), series)
        _, slope, curvature = group.expand([at[:, :, None] @ x @ at[:, None].mT for at, x in pairs])
        metric = scale * majorant(curvature.movedim((0, 1), (-2, -1)) / scale)
        force = (slope.sum(2) - slope.sum(3)).movedim(0, -1)
        step = solve_definite(metric + metric.transpose(1, 2), force).movedim(-1, 0)
        rotations = group.mul(group.from_step(step), rotations)
    return rotations, _largest(step)


def _jump(group: StaticGroup, series: list[Tensor], rotations: Tensor) -> Tensor:
    """`rotations` after each view has gone to the best grid point given the others, if that beats its place."""
    pairs = zip(group.irreps(rotations.detach()), series)
    heard = [at.mT @ torch.einsum("bjax,bijcx->biac", at, x + x.transpose(1, 2).mT) for at, x in pairs]
    turn = group.best_grid_point(heard)
    gains = (flatten(group.irreps(turn)) * flatten(heard)).sum(2) > group.expand(heard)[0]
    return torch.where(gains, group.mul(rotations, turn), rotations)
