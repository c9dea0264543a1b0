"""The maximum over the group of Fourier series f(g) = Σ_ℓ ⟨D^ℓ(g), C^ℓ⟩, many series at once."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.derivatives import first_order
from ..linalg.segments import arange, constant, segment_argmax, segment_max, take, where
from .base import Group, flatten
from .grid import GRID_LOSS, highest_points

CLEAR_LEAD = 0.1  # A peak that is lower than the highest by this share of it is no rival.
_MAX_STEPS = 40
_ALONE = 0.8  # A peak at this share of the ideal height leaves no room for a higher one.
_GRID_POINTS = 12  # The highest grid points that are considered as starts.
_OPTIMISM = 1.5  # A climb may gain this many times what its next step promises.
_FIRST_RADIUS = 1.0  # Of the trust region, in widths of an ideal peak.
# A step lands within about its own square of the maximum. One this short, in widths of an ideal peak, needs no
# further look: in float32 that error is far below the eigensolver's.
_SHORT_STEP = {torch.float32: 0.03, torch.float64: 2e-7}


class Peak(NamedTuple):
    spinor: Tensor
    height: Tensor  # Over the ideal height.
    margin: Tensor  # Its lead over the next peak, likewise; 1 where there is no near rival.
    curvature: Tensor  # (dof, dof, K), over the ideal one.

    @property
    def sharpness(self) -> Tensor:
        """A rotation-invariant stand-in for the least curvature: the harmonic mean of its eigenvalues."""
        dof, floor = len(self.curvature), torch.full_like(self.height, 1e-6)
        axes = torch.eye(dof, dtype=floor.dtype, device=floor.device)[..., None].expand_as(self.curvature)
        return dof / torch.stack([solve_floored(self.curvature, x, floor)[k] for k, x in enumerate(axes)]).sum(0)


@constant
def derivative_table(group: Group, order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(m², 1 + dof + dof²): the irrep's value, slope and negated curvature at the identity."""
    first = group.generator_table(order)
    second = first[:, None] @ first
    eye = torch.eye(first.shape[1], dtype=first.dtype)
    table = torch.cat([eye[None], first, -(second + second.transpose(0, 1)).flatten(0, 1) / 2])
    return table.flatten(1).T.to(device, dtype).contiguous()


def _length(vector: Tensor) -> Tensor:
    return vector.square().sum(0).sqrt()


def solve_floored(matrix: Tensor, rhs: Tensor, floor: Tensor) -> Tensor:
    """Solve symmetric systems (n, n, K) by elimination with pivots raised to `floor`: always an ascent direction."""
    pivot = torch.maximum(matrix[0, 0], floor)
    if len(rhs) == 1:
        return rhs / pivot
    ratio = matrix[0, 1:] / pivot
    rest = solve_floored(matrix[1:, 1:] - ratio[:, None] * matrix[0, 1:], rhs[1:] - ratio * rhs[0], floor)
    return torch.cat([(rhs[0] / pivot - (ratio * rest).sum(0))[None], rest])


class _Series(NamedTuple):
    """Series scaled so that an ideal one, of orthogonal blocks that agree, peaks at 1."""

    group: Group
    lmax: int
    coefficients: Tensor  # (K, Σ m²)
    curvature: Tensor  # (K): at an ideal peak.

    def select(self, chosen: Tensor) -> "_Series":
        return self._replace(
            coefficients=self.coefficients.index_select(0, chosen), curvature=take(self.curvature, chosen)
        )

    def expand(self, spinor: Tensor) -> Tensor:
        """(1 + dof + dof², K): value, slope and negated curvature at `spinor`, for turns on its right."""
        group = self.group
        total = spinor.new_zeros(spinor.shape[1], 1 + group.dof + group.dof**2)
        pairs = zip(group.evaluate_irreps(spinor, self.lmax), group.unflatten_irreps(self.coefficients, self.lmax))
        for order, (at, block) in enumerate(pairs, 1):
            total.addmm_(torch.bmm(at.mT, block).flatten(1), derivative_table(group, order, at.dtype, at.device))
        return total.T.contiguous()

    def expand_at_identity(self) -> Tensor:
        like = self.coefficients
        tables = [derivative_table(self.group, order, like.dtype, like.device) for order in range(1, self.lmax + 1)]
        return torch.cat(tables).T @ like.T

    def split(self, expansion: Tensor) -> tuple[Tensor, Tensor]:
        dof = self.group.dof
        return expansion[1 : 1 + dof], expansion[1 + dof :].unflatten(0, (dof, dof))

    def grid_starts(self, height: Tensor) -> tuple[Tensor, Tensor]:
        """Grid points that may lead higher than the identity's `height`, at most one per peak: series, and spinors."""
        values, places = highest_points(self.group, self.coefficients, self.lmax, _GRID_POINTS)
        values = torch.cat([height[:, None], values], 1)
        places = torch.cat([self.group.identity(len(height), height).T[:, None], places], 1)
        same_peak = (places @ places.mT).abs() > self.curvature.rsqrt().cos()[:, None, None]
        overtopped = (same_peak & (values[:, None] > values[..., None])).any(2)
        promising = values > GRID_LOSS * values.amax(1, keepdim=True) + 1e-6
        owner, rank = (promising & ~overtopped)[:, 1:].nonzero().T
        return owner, places[owner, rank + 1].T

    def climb(self, owner: Tensor, spinor: Tensor, here: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method in a trust region, on the series `owner`, from `spinor` with the expansion `here`.

        Returns where each climb ended, and the expansion there. One that cannot rival its series' best stops early.
        """
        group, eps = self.group, torch.finfo(spinor.dtype).eps
        ends, expansion, members = spinor.clone(), here.clone(), arange(len(owner), owner)
        width = take(self.curvature, owner).rsqrt()  # Of an ideal peak.
        radius, short = _FIRST_RADIUS * width, _SHORT_STEP[spinor.dtype]
        for _ in range(_MAX_STEPS):
            slope, curvature = self.split(here)
            step = solve_floored(curvature, slope, (_length(slope) / radius).clamp(min=1e-3 / width.square()))
            length = _length(step)
            step = step * (radius / length).clamp(max=1)
            length, gain = torch.minimum(length, radius), (slope * step).sum(0) / 2
            trial = group.normalize(group.mul(spinor, group.exp(step)))
            arrived = length < short * width
            ends.index_copy_(1, members, torch.where(arrived, trial, spinor))
            expansion.index_copy_(1, members, here)[0].index_add_(0, members, gain * arrived)
            best = take(segment_max(expansion[0], owner, len(self.curvature)), take(owner, members))
            going = where(~arrived & (here[0] + _OPTIMISM * gain >= best - CLEAR_LEAD * best.abs()))
            if not len(going):
                break
            state = spinor, trial, here, radius, length, width, members
            spinor, trial, here, radius, length, width, members = (take(part, going) for part in state)
            there = self.select(take(owner, members)).expand(trial)
            better = there[0] >= here[0] - 32 * eps
            spinor, here = torch.where(better, trial, spinor), torch.where(better, there, here)
            radius = torch.where(better, radius, length / 4)
        return ends, expansion

    def search(self) -> tuple[Tensor, Tensor, Tensor]:
        """The highest peak of each series, the expansion there, and its lead over the next peak (1 without one)."""
        count, expansion = len(self.curvature), self.expand_at_identity()
        owner, starts = arange(count, expansion), self.group.identity(count, expansion)
        unsure = where(expansion[0] < _ALONE)
        if len(unsure):
            among, more = self.select(unsure).grid_starts(take(expansion[0], unsure))
            owner, starts = torch.cat([owner, take(unsure, among)]), torch.cat([starts, more], 1)
            expansion = torch.cat([expansion, self.select(owner[count:]).expand(more)], 1)
        ends, expansion = self.climb(owner, starts, expansion)
        winner = segment_argmax(expansion[0], owner, count)
        spinor, highest = take(ends, winner), take(expansion, winner)
        # A climb that stopped early may be on the winner's own slope, but is then too low to count.
        elsewhere = (ends * take(spinor, owner)).sum(0).abs() < 1 - 1e-4
        rival = segment_max(torch.where(elsewhere, expansion[0], -1), owner, count)
        return spinor, highest, (highest[0] - rival).clamp(max=1)


def maximize(group: Group, blocks: list[Tensor], share: Tensor) -> Peak:
    """Maximise Σ_ℓ ⟨D^ℓ(g), C^ℓ⟩ for blocks C^ℓ (K, m, m) with singular values of at most share_ℓ / m_ℓ.

    `share` (orders, K) sums to 1. Newton's method runs from the identity, and from a grid wherever that is too
    low to be surely on the highest peak. Only `spinor` has a gradient, by the implicit function theorem.
    """
    stiffness = share.new_tensor([group.stiffness(k + 1) for k in range(len(blocks))])
    with torch.no_grad():
        series = _Series(group, len(blocks), flatten(blocks), stiffness @ share)
        spinor, expansion, margin = series.search()
        curvature = series.split(expansion)[1]
    spinor = _Implicit.apply(group, spinor, curvature, 1e-3 * series.curvature, *blocks)
    return Peak(spinor, expansion[0], margin, curvature / series.curvature)


class _Implicit(torch.autograd.Function):
    """Passes a maximum through, and gives the series' blocks the gradient of that maximum."""

    @staticmethod
    def forward(ctx: Any, group: Group, spinor: Tensor, curvature: Tensor, floor: Tensor, *blocks: Tensor) -> Tensor:
        ctx.group, ctx.orders, spinor = group, len(blocks), spinor.clone()
        ctx.save_for_backward(spinor, curvature, floor)
        return spinor

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], grad: Tensor) -> tuple[Tensor | None, ...]:
        (spinor, curvature, floor), group = saved, ctx.group
        pull = group.mul(group.inv(spinor), grad)[1:] / 2
        turn = solve_floored(curvature, pull, floor)
        # Nothing moves further than the flattest peak allowed for would let it.
        limit = pull.abs().sum(0) / floor
        turn = torch.clamp(turn, -limit, limit).T
        at = enumerate(group.evaluate_irreps(spinor, ctx.orders), 1)
        grads = [block.bmm((turn @ group.generators(k, turn).flatten(1)).view_as(block)) for k, block in at]
        return None, None, None, None, *grads
