"""Positions on dense arrays, from translations and directions under the polished rotations, in fixed steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...evidence.triangles import closeness
from ...fit.residuals import MISS_FLOORS, across
from ...model.noise import rounded
from .products import best_paths, identity, solve_definite

_STEPS, _WIDEST, _NARROWEST = 6, 0.3, 0.003  # Of the robust loss, and its range of widths in those or in radians.
_WIDTH_OVER_MISFIT, _SLACK = 10, 1e-3  # As for rotations; and a direction's hold along itself, which fixes the scale.


class Pairs(NamedTuple):
    """One kind of measurement, in the world frame."""

    vector: Tensor  # (B, N, N, d): towards j.
    weight: Tensor  # (B, N, N): 0 where it is unknown.

    @staticmethod
    def of(values: Tensor, rotations: Tensor, weight: Tensor) -> "Pairs":
        """From `values` in the frame of i, whose matrix is in `rotations` (B, N, d, d)."""
        known = values.isfinite().all(3) & (weight > 0)
        return Pairs(
            (rotations[:, :, None] * torch.where(known[..., None], values, 0)[..., None, :]).sum(4), weight * known
        )


def _length(vector: Tensor) -> Tensor:
    return (vector * vector).sum(-1).clamp(min=1e-12).sqrt()


def _unit(vector: Tensor) -> Tensor:
    vector = vector / vector.detach().abs().amax(-1, keepdim=True).clamp(min=1e-30)
    return vector / _length(vector)[..., None]


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    """(B, 1, 1): over each scene's pairs."""
    return (values * weight).sum((1, 2), True) / weight.sum((1, 2), True).clamp(min=1e-20)


def _offsets(positions: Tensor) -> Tensor:
    return positions[:, None] - positions[:, :, None]


def _step(pull: Tensor, metric: Tensor) -> Tensor:
    """(B, N, d): the Gauss-Newton step, from each pair's `pull` (B, N, N, d) on j and its `metric` (B, N, N, d, d)."""
    coupling = metric + metric.transpose(1, 2)
    return solve_definite(coupling, pull.sum(1) - pull.sum(2))


def _convex(pairs: Pairs, rays: bool) -> Tensor:
    """Positions (B, N, d) with about the least sum of misses: from the `pairs`' offsets, or from `rays` beyond them."""
    positions, along = torch.zeros_like(pairs.vector[:, 0]), _unit(pairs.vector)
    for floor in MISS_FLOORS:
        miss = pairs.vector - _offsets(positions)
        free = along * (((miss * along).sum(3, keepdim=True) < 0) & rays)
        miss = miss - free * (miss * free).sum(3, keepdim=True)
        weight = pairs.weight / (_length(miss) + floor)
        positions = positions + _step(miss * weight[..., None], across(free, _SLACK) * weight[..., None, None])
    return positions


def _robust(misfit: Tensor, weight: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of a Geman-McClure loss, and its `width` (B, 1, 1) anew. That is rounded, and passes no gradient."""
    square = _WIDTH_OVER_MISFIT * _mean(misfit, weight * closeness(misfit, width)).detach()
    width = rounded(square.clamp(_NARROWEST**2, _WIDEST**2)).sqrt()
    return weight * closeness(misfit, width) / width.square(), width


def _polish(positions: Tensor, translations: Pairs, directions: Pairs) -> tuple[Tensor, Tensor]:
    """The `positions` under robust losses on the offsets' misses and the directions' angles; and the latter's width."""
    widths = [torch.full_like(positions[:, :1, :1], _WIDEST)] * 2
    for _ in range(_STEPS):
        offset = _offsets(positions)
        length = _length(offset).clamp(min=_NARROWEST)[..., None]
        along, miss = offset / length, translations.vector - offset
        stiff, widths[0] = _robust((miss * miss).sum(3), translations.weight, widths[0])
        swing, widths[1] = _robust((directions.vector - along).square().sum(3), directions.weight, widths[1])
        turn = (directions.vector - along * (along * directions.vector).sum(3, keepdim=True)) / length
        metric = (
            across(0 * along) * stiff[..., None, None]
            + across(along, _SLACK) * (swing[..., None] / length.square())[..., None]
        )
        positions = positions + _step(miss * stiff[..., None] + turn * swing[..., None], metric)
    return positions, widths[1]


def _located(translations: Pairs, directions: Pairs, width: Tensor) -> Tensor:
    """(B, N): the views with a translation, or with directions that spread by more than the `width` of their loss."""
    weight, outer = directions.weight, directions.vector[..., None] * directions.vector[..., None, :]
    scatter, total = outer * weight[..., None, None], weight.sum(1) + weight.sum(2)
    scatter = (scatter.sum(1) + scatter.sum(2)) / total.clamp(min=1e-20)[..., None, None]
    spread = (total > 0) & (1 - scatter.square().sum((2, 3)) > width[:, 0].square())
    return spread | (translations.weight.sum(1) + translations.weight.sum(2) > 0)


def _in_gauge(positions: Tensor, located: Tensor, weight: Tensor, metric: Tensor, unit: Tensor) -> Tensor:
    """Each part that has `weight` gets its first `located` view at the origin, and radius 1 unless it is `metric`."""
    joined = best_paths(weight.detach() + weight.detach().mT + identity(weight), torch.minimum) > 0
    share = joined * located[:, None].to(positions.dtype).clamp(min=1e-9)
    share = share / share.sum(2, keepdim=True)
    spread = (_offsets(positions) * share[..., None]).sum(2).square().sum(2)
    radius = (share * spread[:, None]).sum(2, keepdim=True).clamp(min=1e-12).sqrt()
    scaled = (joined & (metric.sum(1) + metric.sum(2) > 0)[:, None]).any(2, keepdim=True)
    origin = positions.gather(1, share.argmax(2, keepdim=True).expand_as(positions))
    return (positions - origin) * torch.where(scaled, unit, 1 / radius)


def locate(
    rotations: Tensor, weight: Tensor, translation: Tensor | None, direction: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Positions (B, N, d), and (B, N) which of them are determined.

    Args:
        rotations: (B, N, d, d).
        weight: (B, N, N): each pair's in their last step.
        translation, direction: (B, N, N, d), NaN where unknown. At least one is given.
    """
    none = Pairs(0 * rotations[:, None, :, 0] * weight[..., None], 0 * weight)
    translations, directions = (none if x is None else Pairs.of(x, rotations, weight) for x in (translation, direction))
    directions = Pairs(_unit(directions.vector), directions.weight * (directions.vector != 0).any(3))
    unit = _mean(translations.vector.abs().amax(3), translations.weight).clamp(min=1e-20)
    unit = unit * _mean(_length(translations.vector / unit[..., None]), translations.weight).clamp(min=1)
    translations = Pairs(translations.vector / unit[..., None], translations.weight)
    if direction is None:
        positions = _convex(translations, rays=False)
    else:
        either = torch.where(directions.weight[..., None] > 0, directions.vector, _unit(translations.vector))
        positions = _convex(Pairs(either, torch.maximum(directions.weight, translations.weight)), rays=True)
        wanted = torch.where(translations.weight.sum((1, 2), True) > 0, translations.weight, directions.weight)
        positions = positions / _mean(_length(_offsets(positions)), wanted).clamp(min=_NARROWEST)
    positions, width = _polish(positions, translations, directions)
    located = _located(translations, directions, width)
    return _in_gauge(positions, located, translations.weight + directions.weight, translations.weight, unit), located
