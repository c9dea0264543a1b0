"""The kinds of measurement. Each is a function from the poses to its edges' errors and their derivatives.

A step (U, N) has rows for each node's turn in the world frame, for its log-scale, and for its shift. Every error
changes with the difference of one of those between the edge's ends, and may swing with the turn or the scale of node i.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..groups import Group
from ..groups.series import majorant
from ..groups.symmetry import Symmetry
from ..linalg.segments import take
from ..linalg.sparse import difference
from .series import expand

MISS_FLOORS = (1, 0.3, 0.1, 0.03, 0.01, 0.01)  # Under the misses in the steps to their least sum, in typical lengths.
SAME_LENGTH = 0.01  # Translations that are all this near one length may be directions, stored with two decimals.
NOT_FITTED = torch.empty(0, device="cpu")


class Poses(NamedTuple):
    """The unknowns. A field without rows is not fitted."""

    rotations: Tensor = NOT_FITTED  # Spinors (C, N).
    positions: Tensor = NOT_FITTED  # (d, N), in units of a typical edge's length.
    scales: Tensor = NOT_FITTED  # (1, N): the logarithm of the unit of a window's frame. Only without the rotations.

    def moved(self, group: Group, step: Tensor) -> "Poses":
        """After a `step` (U, N)."""
        rotations, positions, scales = self
        return Poses(
            group.turn(step[: group.dof], rotations) if len(rotations) else rotations,
            positions + step[-group.dim :] if len(positions) else positions,
            scales + step[:1] if len(scales) else scales,
        )


class Linearization(NamedTuple):
    """The errors of E edges, with K numbers each."""

    misfit: Tensor  # (E): the squared error.
    gradient: Tensor  # (K, E): of half the misfit, for changes of the error.
    rows: slice  # The K rows of a step whose difference, i less j, changes the error.
    metric: Tensor | None = (
        None  # (E, K, K): the curvature of half the misfit, of a size near 1; None for the identity.
    )
    lever: Tensor | None = None  # (E, K, L): how the first L rows of the step of i change the error too.

    def change(self, index: Tensor, step: Tensor) -> Tensor:
        """(K, E): that of the errors under a `step` (U, N)."""
        change = difference(index, step[self.rows])
        if self.lever is None:
            return change
        return change + (self.lever.permute(1, 2, 0) * take(step[: self.lever.shape[2]], index[0])).sum(1)

    def curvature(self, change: Tensor) -> Tensor:
        """(E): the second derivative of half the misfit along a `change` (K, E)."""
        return (change * _times(self.metric, change)).sum(0)


Residual = Callable[[Poses], Linearization]


def _times(metric: Tensor | None, vectors: Tensor) -> Tensor:
    return vectors if metric is None else (metric.permute(1, 2, 0) * vectors).sum(1)


def rotation_error(graph: Graph, poses: Poses) -> Linearization:
    """Relative rotations, and priors: those are edges to the world."""
    group, residual = graph.group, graph.residual(poses.rotations)
    return Linearization(group.misfit(residual), group.gradient(residual), slice(group.dof))


def anisotropic_error(graph: Graph, information: Tensor, poses: Poses) -> Linearization:
    """Rotations with `information` (E, dof, dof) in the frame of j. Gravity is one that has none on the vertical."""
    group, frame = graph.group, graph.group.adjoint(take(poses.rotations, graph.index[1]))
    metric = frame @ information @ frame.mT
    return Linearization(*group.weighted_misfit(graph.residual(poses.rotations), metric), slice(group.dof), metric)


def symmetric_error(graph: Graph, symmetry: Symmetry, poses: Poses) -> Linearization:
    """Rotations between symmetric nodes: the error of each edge's nearest copy."""
    group, index = graph.group, graph.index
    copy = symmetry.nearest(index, graph.rot, group.between(poses.rotations, index))
    residual, stiff = group.residual(poses.rotations, index, copy), symmetry.stiff_axes(index, poses.rotations)
    return Linearization(group.misfit(residual), group.gradient(residual), slice(group.dof), stiff)


def series_error(graph: Graph, bound: Tensor, poses: Poses) -> Linearization:
    """Distributions. The misfit is 2 (1 − f), with each series f divided by the `bound` (E) on its curvature."""
    value, slope, curvature = expand(graph, poses.rotations)
    metric = majorant(curvature / bound[:, None, None])
    return Linearization(2 - 2 * value / bound, slope / bound, slice(graph.group.dof), metric)


def translation_error(graph: Graph, translation: Tensor, information: Tensor | None, poses: Poses) -> Linearization:
    """The `translation` (d, E) to j, and its `information` (E, d, d) unless that is the identity.

    Both are in the frame of i, or in the world's if the rotations are not fitted.
    """
    group, offset, lever = graph.group, -difference(graph.index, poses.positions), None
    if len(poses.rotations):
        frame = group.to_matrix(take(poses.rotations, graph.index[0]))
        translation = _times(frame, translation)
        information = None if information is None else frame @ information @ frame.mT
        lever = torch.einsum("kab,be->eak", group.generators(1, offset), offset)  # Seen from i, its turn moves j.
    miss = translation - offset
    gradient = _times(information, miss)
    return Linearization((miss * gradient).sum(0), gradient, slice(-group.dim, None), information, lever)


# The rest is measured in the world frame, with the rotations held.


def window_error(graph: Graph, place: Tensor, poses: Poses) -> Linearization:
    """The `place` (d, E) of the view j in the window i. The error is in that window's unit, or all would shrink."""
    offset, scale = -difference(graph.index, poses.positions), take(poses.scales[0], graph.index[0]).exp()
    miss, eye = place - offset / scale, torch.eye(len(place), dtype=place.dtype, device=place.device)
    metric = eye / scale.square()[:, None, None]
    return Linearization(miss.square().sum(0), miss / scale, slice(-len(place), None), metric, offset.T[..., None])


def direction_error(graph: Graph, direction: Tensor, poses: Poses) -> Linearization:
    """The unit vector `direction` (d, E) towards j. The misfit is 2 − 2 cos θ."""
    along, length = _rays(graph, poses)
    gradient, metric = (
        (direction - along * (along * direction).sum(0)) / length,
        across(along.T) / length.square()[:, None, None],
    )
    return Linearization((direction - along).square().sum(0), gradient, slice(-len(along), None), metric)


def ray_error(graph: Graph, offset: Tensor, is_ray: Tensor, poses: Poses) -> Linearization:
    """The distance from an `offset` (d, E), or where it `is_ray` (E) from the ray beyond it. It is convex."""
    miss, (along, _) = offset + difference(graph.index, poses.positions), _polar(offset)
    along = along * (is_ray & ((miss * along).sum(0) < 0))
    miss = miss - along * (miss * along).sum(0)
    return Linearization(miss.square().sum(0), miss, slice(-len(miss), None), across(along.T))


def length_error(graph: Graph, log_length: Tensor, poses: Poses) -> Linearization:
    """The logarithm (E) of an edge's length."""
    along, length = _rays(graph, poses)
    miss, slope = log_length - length.log(), along / length
    return Linearization(miss.square(), miss * slope, slice(-len(along), None), slope.T[:, :, None] * slope.T[:, None])


def scale_error(graph: Graph, log_ratio: Tensor, poses: Poses) -> Linearization:
    """The logarithm (E) of the scale of j over that of i."""
    miss = log_ratio + difference(graph.index, poses.scales)
    return Linearization(miss[0].square(), miss, slice(1))


def _rays(graph: Graph, poses: Poses) -> tuple[Tensor, Tensor]:
    """The unit vectors (d, E) from i to j, and the distances (E)."""
    return _polar(-difference(graph.index, poses.positions))


def _polar(offset: Tensor) -> tuple[Tensor, Tensor]:
    """The unit vectors along `offset` (d, E), and its lengths. On the CPU `norm` takes many times as long."""
    length = (offset.square().sum(0) + torch.finfo(offset.dtype).eps).sqrt()
    return offset / length, length


def across(along: Tensor, kept: Tensor | float = 0) -> Tensor:
    """(..., d, d): the projectors across the unit vectors `along` (..., d), but for the share `kept` along them."""
    eye = torch.eye(along.shape[-1], dtype=along.dtype, device=along.device)
    return eye - (1 - kept) * along[..., None] * along[..., None, :]
