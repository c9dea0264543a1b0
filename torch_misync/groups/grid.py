"""Fourier series on a grid over the group: their highest values, and the integrals of their exponentials.

The grid is a product of evenly spread base rotations and of turns about one axis. Along those turns a series is a
short trigonometric sum, and each entry of an irrep has one frequency. That makes it several times cheaper than
a table of the irreps at every point.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..linalg.segments import chunks, constant, join, take, where
from .base import Group, flatten

_SPACING = 1.8  # Over lmax + 1: the distance between grid points in radians.
GRID_LOSS = 0.85  # At that spacing the grid sees nearly every peak at this share of its height or more.


class Grid(NamedTuple):
    base: Tensor  # Spinors of the B base rotations,
    turns: Tensor  # and of the F turns.
    entries: Tensor  # (lmax + 1, W): for each frequency, the entries of the flattened irreps that have it,
    amplitudes: Tensor  # (lmax + 1, 2 B, W): and their cosine and sine amplitudes at each base rotation.
    waves: Tensor  # (F, 2 (lmax + 1)): those cosines and sines at each turn.
    log_weight: Tensor  # (B, 1): of each point on a base rotation, in a mean over the group.

    def values(self, coefficients: Tensor) -> Tensor:
        """(F, B, K): the series with these `coefficients` (K, Σ m²) at each turn of each base rotation."""
        columns = coefficients.T.contiguous().index_select(0, self.entries.flatten()).unflatten(0, self.entries.shape)
        amplitudes = (self.amplitudes @ columns).unflatten(1, (2, self.base.shape[1]))
        return (self.waves @ amplitudes.flatten(0, 1).flatten(1)).unflatten(1, amplitudes.shape[2:])

    def log_mean_exp(self, coefficients: Tensor) -> Tensor:
        """(K): the logarithm of the mean over the group of exp(f), for each series f."""
        return (self.values(coefficients) + self.log_weight).logsumexp((0, 1))

    def parts(self, count: int) -> Iterator[slice]:
        """Slices of `count` series whose values stay in cache."""
        return chunks(count, (1 << 20) // (self.base.shape[1] * self.turns.shape[1]))


def search_spacing(lmax: int) -> float:
    """The distance between the points of a grid that finds the peaks of series up to `lmax`, in radians."""
    return _SPACING / (lmax + 1)


def _circle(group: Group, count: int, lmax: int) -> tuple[Tensor, Tensor]:
    """Evenly spaced turns about the group's `main_axis`, and the waves (count, lmax + 1, 2) at them."""
    angle = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
    phase = angle[:, None] * torch.arange(lmax + 1)
    axis = torch.eye(group.dof, dtype=angle.dtype)[:, group.main_axis, None]
    return group.exp(axis * angle), torch.stack([phase.cos(), phase.sin()], 2)


@constant
def make_grid(group: Group, lmax: int, spacing: float, dtype: torch.dtype, device: torch.device) -> Grid:
    """For series up to `lmax`, with points `spacing` radians apart."""
    (base, weight), (samples, waves) = group.base_rotations(spacing), _circle(group, 2 * lmax + 1, lmax)
    width = group.width(lmax)
    sampled = base.new_empty(len(waves), base.shape[1], width)  # Filled in place: at high orders it takes gigabytes.
    for row, turn in zip(sampled, samples.T):
        row.copy_(flatten(group.evaluate_irreps(group.mul(base, turn[:, None]), lmax)))
    entries, amplitudes = [], []
    for wave in waves.unbind(1):
        amplitude = (wave.T @ sampled.flatten(1) / wave[:, 0].square().sum()).view(-1, sampled.shape[2])
        present = where(amplitude.abs().amax(0) > 1e-9)
        entries.append(present)
        amplitudes.append(take(amplitude, present).T)
    turns, waves = _circle(group, math.ceil(2 * math.pi / spacing), lmax)
    padded, log_weight = pad_sequence(amplitudes, batch_first=True).mT, (weight[:, None] / len(waves)).log()
    tables = base, turns, pad_sequence(entries, batch_first=True), padded, waves.flatten(1), log_weight
    return Grid(*(x.to(device, dtype if x.is_floating_point() else None).contiguous() for x in tables))


def table_bytes(group: Group, lmax: int, entries: int, spacing: float | None = None) -> float:
    """The memory that building the tables takes, for irreps with this many `entries`; by default for the search."""
    bases = group.volume / (2 * math.pi) / (spacing or search_spacing(lmax)) ** (group.dof - 1)
    return 8 * bases * (2 * lmax + 1) * entries


def highest_points(group: Group, coefficients: Tensor, lmax: int, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` high points of each series (K, Σ m²): their values (K, count) and spinors (K, count, 1 + dof)."""
    tables = make_grid(group, lmax, search_spacing(lmax), coefficients.dtype, coefficients.device)
    bases, turns = tables.base.shape[1], tables.turns.shape[1]
    found = []
    for part in tables.parts(len(coefficients)):
        values = tables.values(coefficients[part])
        # The highest turns of the bases that reach highest. Few bases must give several turns each.
        base = values.amax(0).T.contiguous().topk(min(count, bases), sorted=False).indices
        along = values.permute(2, 1, 0).gather(1, base[..., None].expand(-1, -1, turns))
        top = along.topk(min(count // base.shape[1], turns), sorted=False)
        found.append((top.values.flatten(1), base[..., None].expand_as(top.indices).flatten(1), top.indices.flatten(1)))
    values, base, turn = (join(list(field), 0) for field in zip(*found))
    points = group.mul(take(tables.base, base.reshape(-1)), take(tables.turns, turn.reshape(-1)))
    return values, points.T.unflatten(0, values.shape)
