"""The maximum over the group of Fourier series f(g) = Σ_ℓ ⟨D^ℓ(g), C^ℓ⟩, many series at once."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.segments import arange, chunks, constant, take, where
from .base import Group

_MAX_STEPS = 40
_RIVALS = 4  # Grid peaks climbed beside the seed, at most.
_ALONE = 0.8  # A peak at this share of the ideal height leaves no room for a higher one.
_GRID_LOSS = 0.6  # The grid sees every peak at no less than about this share of its height.


class Peak(NamedTuple):
    spinor: Tensor
    height: Tensor  # Over the ideal height.
    margin: Tensor  # Its lead over the next peak, likewise; 1 where there is no near rival.
    sharpness: Tensor  # Its least curvature, over the ideal one.


@constant
def _derivatives(group: Group, order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(m², 1 + dof + dof²): the irrep's value, slope and negated curvature at the identity."""
    first = group.generator_table(order)
    second = first[:, None] @ first
    eye = torch.eye(first.shape[1], dtype=first.dtype)
    table = torch.cat([eye[None], first, -(second + second.transpose(0, 1)).flatten(0, 1) / 2])
    return table.flatten(1).T.to(device, dtype).contiguous()


@constant
def _grid(group: Group, lmax: int, device: torch.device) -> tuple[Tensor, Tensor]:
    points = group.grid(group.grid_size(lmax)).float().to(device)
    return points, flatten(group.evaluate_irreps(points, lmax))


def flatten(blocks: list[Tensor]) -> Tensor:
    return torch.cat([block.flatten(1) for block in blocks], 1)


def _solve_floored(matrix: Tensor, rhs: Tensor, floor: Tensor) -> Tensor:
    """Solve symmetric systems (n, n, K) by elimination with pivots raised to `floor`: always an ascent direction."""
    pivot = torch.maximum(matrix[0, 0], floor)
    if len(rhs) == 1:
        return rhs / pivot
    ratio = matrix[0, 1:] / pivot
    rest = _solve_floored(matrix[1:, 1:] - ratio[:, None] * matrix[0, 1:], rhs[1:] - ratio * rhs[0], floor)
    return torch.cat([(rhs[0] / pivot - (ratio * rest).sum(0))[None], rest])


class _Series(NamedTuple):
    """Series scaled so that an ideal one, of orthogonal blocks that agree, peaks at 1."""

    group: Group
    blocks: list[Tensor]
    curvature: Tensor  # (K): at an ideal peak.

    def select(self, chosen: Tensor) -> "_Series":
        return _Series(self.group, [block.index_select(0, chosen) for block in self.blocks], self.curvature[chosen])

    def expand(self, spinor: Tensor) -> Tensor:
        """(1 + dof + dof², K): value, slope and negated curvature at `spinor`, for turns on its right."""
        total = spinor.new_zeros(spinor.shape[1], 1 + self.group.dof + self.group.dof**2)
        for order, (at, block) in enumerate(zip(self.group.evaluate_irreps(spinor, len(self.blocks)), self.blocks), 1):
            total.addmm_((at.mT @ block).flatten(1), _derivatives(self.group, order, at.dtype, at.device))
        return total.T.contiguous()

    def split(self, expansion: Tensor) -> tuple[Tensor, Tensor]:
        dof = self.group.dof
        return expansion[1 : 1 + dof], expansion[1 + dof :].unflatten(0, (dof, dof))

    def climb(self, spinor: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method in a trust region: the local maxima, and the expansions there."""
        group, series, eps = self.group, self, torch.finfo(spinor.dtype).eps
        here = self.expand(spinor)
        best, expansion, members = spinor.clone(), here.clone(), arange(spinor.shape[1], spinor)
        radius = 0.7 * self.curvature.rsqrt()
        for _ in range(_MAX_STEPS):
            slope, curvature = series.split(here)
            step = _solve_floored(curvature, slope, 1e-3 * series.curvature)
            length = step.square().sum(0).sqrt()
            trial = group.normalize(group.mul(spinor, group.exp(step * (radius / length).clamp(max=1))))
            # A step this short lands within its own square of the maximum, and needs no look.
            done = torch.minimum(length, radius) < 2 * eps**0.45
            best[:, members], expansion[:, members] = torch.where(done, trial, spinor), here
            going = where(~done)
            if not len(going):
                break
            if len(going) < len(done):
                series = series.select(going)
                state = spinor, trial, here, radius, length, members
                spinor, trial, here, radius, length, members = (take(part, going) for part in state)
            there = series.expand(trial)
            better = there[0] >= here[0] - 32 * eps
            spinor, here = torch.where(better, trial, spinor), torch.where(better, there, here)
            radius = torch.where(better, radius, torch.minimum(radius, length) / 4)
        return best, expansion

    def search(self, spinor: Tensor, expansion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Climb from the grid's best points away from the known peaks: the highest peak, and the next one's height."""
        points, table = _grid(self.group, len(self.blocks), spinor.device)
        values = flatten(self.blocks).float() @ table.T
        lobe = torch.cos(self.curvature.rsqrt()).float()  # Spinors this aligned share a peak.
        members, rival, latest = arange(len(values), values), torch.full_like(lobe, -1).to(spinor.dtype), spinor
        for _ in range(_RIVALS):
            values.masked_fill_((latest.T.float() @ points).abs_() > lobe[members, None], -1)
            top, place = values.max(1)
            going = where(top > _GRID_LOSS * expansion[0, members] + 1e-6)
            if not len(going):
                break
            members, values, latest = members[going], values[going], take(points, place[going]).to(spinor.dtype)
            found, there = self.select(members).climb(self.group.normalize(latest))
            known, here = spinor[:, members], expansion[:, members]
            distinct = (found * known).sum(0).abs() < 1 - 1e-4
            lower = torch.maximum(rival[members], torch.minimum(here[0], there[0]))
            rival[members] = torch.where(distinct, lower, rival[members])
            wins = distinct & (there[0] > here[0])
            spinor[:, members], expansion[:, members] = torch.where(wins, found, known), torch.where(wins, there, here)
        return spinor, expansion, rival


def maximize(group: Group, blocks: list[Tensor], share: Tensor, seed: Tensor) -> Peak:
    """Maximise Σ_ℓ share_ℓ ⟨D^ℓ(g), M^ℓ⟩ / m_ℓ for blocks M^ℓ (K, m, m) with singular values of at most 1.

    `share` (orders, K) sums to 1. Newton's method runs from `seed`, and from a grid wherever the peak it
    finds is too low to be surely the highest. Only `spinor` has a gradient, by the implicit function theorem.
    """
    scaled = [block * (part / block.shape[1])[:, None, None] for block, part in zip(blocks, share)]
    stiffness = share.new_tensor([group.stiffness(k + 1) for k in range(len(blocks))])
    with torch.no_grad():
        series = _Series(group, scaled, stiffness @ share)
        spinor, expansion = series.climb(seed)
        margin = torch.ones_like(spinor[0])
        unsure = where(expansion[0] < _ALONE)
        for part in chunks(len(unsure), (1 << 23) // group.grid_size(len(blocks))) if len(unsure) else ():
            chosen = unsure[part]
            found, there, rival = series.select(chosen).search(spinor[:, chosen], expansion[:, chosen])
            spinor[:, chosen], expansion[:, chosen], margin[chosen] = found, there, (there[0] - rival).clamp(max=1)
        curvature = series.split(expansion)[1]
        # The trace of the inverse is a rotation-invariant stand-in for the least eigenvalue.
        axes = torch.eye(group.dof, dtype=seed.dtype, device=seed.device)[..., None].expand_as(curvature)
        slack = sum(_solve_floored(curvature, axis, 1e-6 * series.curvature)[k] for k, axis in enumerate(axes))
        sharpness = group.dof / (slack * series.curvature)
    spinor = _Implicit.apply(group, spinor, curvature, 1e-3 * series.curvature, *scaled)
    return Peak(spinor, expansion[0], margin, sharpness)


class _Implicit(torch.autograd.Function):
    """Passes a maximum through, and gives the series' blocks the gradient of that maximum."""

    @staticmethod
    def forward(ctx: Any, group: Group, spinor: Tensor, curvature: Tensor, floor: Tensor, *blocks: Tensor) -> Tensor:
        ctx.group, ctx.orders = group, len(blocks)
        ctx.save_for_backward(spinor, curvature, floor)
        return spinor.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        spinor, curvature, floor = ctx.saved_tensors
        group = ctx.group
        with torch.autocast(grad.device.type, enabled=False):
            pull = group.mul(group.inv(spinor), grad)[1:] / 2
            turn = _solve_floored(curvature, pull, floor)
            # Nothing moves further than the flattest peak allowed for would let it.
            limit = pull.abs().sum(0) / floor
            turn = torch.clamp(turn, -limit, limit).T
            at = enumerate(group.evaluate_irreps(spinor, ctx.orders), 1)
            grads = [block @ (turn @ group.generators(k, turn).flatten(1)).view_as(block) for k, block in at]
        return None, None, None, None, *grads
