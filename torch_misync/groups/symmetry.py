"""The nodes' symmetries. A right edge measures s_i R_iᵀ R_j s_j, for some symmetries s of its ends: a *copy*."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.memory import require_memory
from ..linalg.segments import arange, take
from .base import Group

_SPINS = 24  # The turns about an axis of revolution that a search tries. A fit does the rest.


def multiply(group: Group, a: Tensor, b: Tensor) -> Tensor:
    """`Group.mul` on spinors (C, ...) whose further axes broadcast."""
    a, b = torch.broadcast_tensors(a, b)
    return group.mul(a.flatten(1), b.flatten(1)).view(a.shape)


def best_overlap(overlaps: Tensor) -> Tensor:
    """(...): cos(angle / 2) to the nearest copy that spins reach, from `overlaps` (4, ...) with a `Symmetry.basis`.

    With spins by 2α and 2β at the two ends, the overlap is (cos α, sin α) M (cos β, sin β)ᵀ, and `overlaps` is M. Its
    largest value is M's larger singular value.
    """
    a, b, c, d = overlaps
    return ((a + d).hypot(c - b) + (a - d).hypot(c + b)) / 2


@dataclass(frozen=True)
class Symmetry:
    """Each node's group is its finite `copies`, times the spins about its `axis`. They are constants."""

    group: Group
    copies: Tensor  # Spinors (C, N, S), from the identity. A node with fewer than S repeats them.
    size: Tensor  # (N): how many it has.
    axis: Tensor  # (C, N): the half turn about the axis of revolution; zeros where there is none.

    @cached_property
    def is_symmetric(self) -> Tensor:
        """(N)."""
        return (self.size > 1) | self.axis.any(0)

    def to(self, dtype: torch.dtype) -> "Symmetry":
        return Symmetry(self.group, self.copies.to(dtype), self.size, self.axis.to(dtype))

    def touches(self, index: Tensor) -> Tensor:
        """(E): whether an edge has a symmetric end."""
        return self.is_symmetric[index].any(0)

    def _copies_of(self, nodes: Tensor) -> Tensor:
        return self.copies[:, nodes, : int(self.size[nodes].max()) if len(nodes) else 1]

    def samples(self, nodes: Tensor) -> Tensor:
        """Spinors (C, K, ·): the groups of these `nodes` (K), with their spins in steps."""
        copies, axis = self._copies_of(nodes), take(self.axis, nodes)
        if not axis.any():
            return copies
        slot = arange(max(copies.shape[2], _SPINS * int(self.size[nodes][axis.any(0)].max())), nodes)
        size = self.size[nodes, None]
        half = (slot // size) * (math.pi / _SPINS) * axis.any(0)[:, None].to(axis.dtype)
        spins = self.group.identity(1, axis)[..., None] * half.cos() + axis[..., None] * half.sin()
        return multiply(self.group, spins, copies.gather(2, (slot % size).expand(len(axis), -1, -1)))

    def basis(self, index: Tensor, rot: Tensor) -> Tensor:
        """(C, 4, E, S): each finite copy Z of the edges' spinors `rot`, as Z, Z b, a Z and a Z b, for the axes a, b."""
        left, right = map(self._copies_of, index)
        needed = 64 * rot.numel() * left.shape[2] * right.shape[2]
        require_memory(needed, rot.device, "listing these edges' symmetric copies", "split the graph or the batch")
        copies = multiply(self.group, multiply(self.group, left, rot[..., None])[..., None], right[:, :, None])
        return self._with_axes(index, copies.flatten(2))

    def _with_axes(self, index: Tensor, rot: Tensor) -> Tensor:
        a, b = (take(self.axis, nodes)[..., None] for nodes in index)
        pair = torch.stack([rot, multiply(self.group, rot, b)], 1)
        return torch.cat([pair, multiply(self.group, a[:, None], pair)], 1)

    def factors(self, index: Tensor, rot: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Spinors (C, E) of the symmetries l, r of each edge's ends for which l `rot` r is nearest to `target`."""
        group, (i, j), edges = self.group, index, arange(index.shape[1], index)
        with torch.no_grad():
            best = best_overlap((self.basis(index, rot) * target[:, None, :, None]).sum(0)).argmax(1)
        others = self._copies_of(j).shape[2]
        left, right = self._copies_of(i)[:, edges, best // others], self._copies_of(j)[:, edges, best % others]
        copy = group.mul(group.mul(left, rot), right)
        a, b, c, d = (self._with_axes(index, copy[..., None])[..., 0] * target[:, None]).sum(0)
        apart, together = _angle(c - b, a + d), _angle(c + b, a - d)  # α − β and α + β
        spun = []
        for nodes, half in ((i, (together + apart) / 2), (j, (together - apart) / 2)):
            axis, identity = take(self.axis, nodes), group.identity(1, rot)
            spun.append(torch.where(axis.any(0), identity * half.cos() + axis * half.sin(), identity))
        return group.mul(spun[0], left), group.mul(right, spun[1])

    def nearest(self, index: Tensor, rot: Tensor, target: Tensor) -> Tensor:
        """Spinors (C, E): the copies of `rot` that are nearest to `target`."""
        left, right = self.factors(index, rot, target)
        return self.group.mul(self.group.mul(left, rot), right)

    def stiff_axes(self, index: Tensor, rotations: Tensor) -> Tensor:
        """(E, dof, dof): the projector on the turns of the world that no spin of an edge's ends can undo."""
        group = self.group
        axes = group.mul(group.mul(rotations, self.axis), group.inv(rotations))[1:].T.detach()
        first, second = axes[index]
        second = second - first * (first * second).sum(1, keepdim=True)
        second = second / second.norm(dim=1, keepdim=True).clamp(min=1e-3)
        eye = torch.eye(group.dof, dtype=axes.dtype, device=axes.device)
        return eye - first[:, :, None] * first[:, None] - second[:, :, None] * second[:, None]

    def projectors(self, lmax: int) -> list[Tensor]:
        """(N, m, m) for each order: the mean of the irrep over each node's group."""
        group, has_axis = self.group, self.axis.any(0)
        weight = (arange(self.copies.shape[2], self.size) < self.size[:, None]) / self.size[:, None].to(self.axis.dtype)
        half = arange(lmax + 1, self.size) * (math.pi / (lmax + 1)) * has_axis[:, None].to(self.axis.dtype)
        spins = group.identity(1, self.axis)[..., None] * half.cos() + self.axis[..., None] * half.sin()
        finite, spun = (
            [x.unflatten(0, s.shape[1:]) for x in group.irreps(s.flatten(1), lmax)] for s in (self.copies, spins)
        )
        return [(a * weight[..., None, None]).sum(1) @ b.mean(1) for a, b in zip(finite, spun)]


def _angle(sine: Tensor, cosine: Tensor) -> Tensor:
    """`atan2`, with a finite gradient at the origin, where any angle serves."""
    return sine.atan2(cosine + (sine.hypot(cosine).detach() < torch.finfo(sine.dtype).eps))
