"""Poses among symmetric nodes: their errors, their noise, and their robust cost.

Rotations alone may leave a node open: objects on a table share their axis, and only their positions give a camera's
heading. So rotations and positions are fitted together.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..evidence.triangles import closeness
from ..fit import Cost, Poses, Term, residuals
from ..graph import Graph
from ..groups.symmetry import Symmetry
from ..linalg.segments import segment_sum, take, weighted_mean
from ..model import Problem
from ..model.noise import rounded
from ..model.problem import beaten

# The widths of the kernels before any noise is known, and the widest: in rotation, and across and along the ray over
# its length. A pose from one image is far less sure in depth.
FIRST_WIDTHS = (math.radians(15), 0.06, 0.25)
_LEAST_WIDTH = 0.01  # Of those.
# A width's square over the inliers' mean squared miss, in 3, 2 and 1 dimensions. Half as much loses real estimates,
# whose tails are heavy.
_WIDTH_OVER_MISS = (20, 20, 40)


class Arrangement(NamedTuple):
    rotations: Tensor  # Spinors (C, N).
    positions: Tensor  # (d, N)
    widths: Tensor  # (3, components): see `FIRST_WIDTHS`.

    @property
    def poses(self) -> Poses:
        return Poses(self.rotations, self.positions)

    def moved_to(self, poses: Poses) -> "Arrangement":
        return Arrangement(poses.rotations, poses.positions, self.widths)


@dataclass(frozen=True)
class Scene:
    """A graph with symmetries. Where only one end of an edge is symmetric, that is j."""

    problem: Problem
    symmetry: Symmetry
    translation: Tensor  # (d, E), in units of the typical length; any unit vector where it is
    located: Tensor  # (E): not known.
    unit: Tensor  # (components): that length.

    @property
    def graph(self) -> Graph:
        return self.problem.graph

    @cached_property
    def basis(self) -> Tensor:
        return self.symmetry.basis(self.graph.index, self.graph.rot)

    def kernels(self, misses: Tensor, widths: Tensor, located: Tensor) -> tuple[Tensor, Tensor]:
        """How well rotations and translations fit, in [0, 1], from squared `misses` (3, ...) under such `widths`."""
        turn, across, along = misses / widths.square()
        return closeness(turn, 1), closeness(across + along, 1) * located

    def errors(self, poses: Arrangement) -> tuple[Tensor, Tensor, Tensor]:
        """In the world frame: the residual spinor of each edge's nearest copy, its ray (d, E), and its miss (d, E)."""
        graph, group, (i, j) = self.graph, self.graph.group, self.graph.index
        copy = self.symmetry.nearest(graph.index, graph.rot, group.between(poses.rotations, graph.index))
        ray = group.rotate(take(poses.rotations, i), self.translation)
        miss = (take(poses.positions, j) - take(poses.positions, i) - ray) * self.located
        return group.residual(poses.rotations, graph.index, copy), ray, miss

    def misses(self, residual: Tensor, ray: Tensor, miss: Tensor) -> Tensor:
        """(3, E): the squared `errors` in rotation, and across and along the ray over its length."""
        square = ray.square().sum(0)
        along = ((ray * miss).sum(0) / square).square()
        return torch.stack([self.graph.group.misfit(residual), (miss.square().sum(0) / square - along).abs(), along])

    def _all_fits(self, poses: Arrangement) -> tuple[Tensor, Tensor]:
        widths = take(poses.widths, self.graph.edge_component)
        return self.kernels(self.misses(*self.errors(poses)), widths, self.located)

    def counted(self, poses: Arrangement) -> Tensor:
        """(E): false for a hypothesis whose edge has a better one."""
        if self.problem.rivals is None:
            return torch.ones_like(self.located)
        return ~beaten(self.problem.rivals, self.graph.weight * torch.add(*self._all_fits(poses)))

    def fits(self, poses: Arrangement) -> tuple[Tensor, Tensor]:
        """The `kernels` (E) of `poses`, on the edges that are `counted`."""
        (turned, placed), counted = self._all_fits(poses), self.counted(poses)
        return turned * counted, placed * counted

    def cost(self, widths: Tensor, counted: Tensor) -> Cost:
        """The Geman-McClure losses whose weights are the `kernels`, on the `counted` edges (E)."""
        graph, (turn, across, along) = self.graph, take(widths, self.graph.edge_component).square()
        weight, square = graph.weight * counted, self.translation.square().sum(0)
        ray, sideways = (self.translation * square.rsqrt()).T, across * square
        information = residuals.across(ray, (across / along)[:, None, None])
        rotations = Term(
            partial(residuals.symmetric_error, graph, self.symmetry),
            lambda misfit: weight * closeness(misfit / turn, 1) / turn,
        )
        translations = Term(
            partial(residuals.translation_error, graph, self.translation, information),
            lambda misfit: weight * self.located * closeness(misfit / sideways, 1) / sideways,
        )
        return Cost(self.problem, [rotations, translations])


def refit_widths(scene: Scene, poses: Arrangement) -> Arrangement:
    """With widths from the misses that the old ones accept. They are rounded, and so pass no gradient."""
    graph, (turned, placed) = scene.graph, scene.fits(poses)
    misses, label, count = scene.misses(*scene.errors(poses)), graph.edge_component, graph.num_components
    means = torch.stack([weighted_mean(x, fit, label, count) for x, fit in zip(misses, (turned, placed, placed))])
    nodes = torch.bincount(graph.component, minlength=count)
    redundancy = (1 - (nodes - 1) / segment_sum(turned, label, count)).clamp(min=0.2)
    first = means.new_tensor(FIRST_WIDTHS)[:, None]
    share = (means.new_tensor(_WIDTH_OVER_MISS)[:, None] * means / redundancy).sqrt() / first
    return poses._replace(widths=first * rounded(share.nan_to_num(1).clamp(_LEAST_WIDTH, 1)))
