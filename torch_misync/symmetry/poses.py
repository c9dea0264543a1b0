"""Poses among symmetric nodes: their errors, their noise, and their robust fit.

Rotations alone may leave a node open: objects on a table share their axis, and only their positions give a camera's
heading. So rotations and positions are fitted together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..evidence.triangles import closeness
from ..fit.implicit import newton_step
from ..graph import Graph
from ..groups.symmetry import Symmetry
from ..linalg.cg import conjugate_gradients
from ..linalg.segments import segment_sum, take, weighted_mean
from ..model.noise import on_grid
from ..model.problem import beaten

# The widths of the kernels before any noise is known, and the widest: in rotation, and across and along the ray over
# its length. A pose from one image is far less sure in depth.
FIRST_WIDTHS = (math.radians(15), 0.06, 0.25)
_LEAST_WIDTH = 0.01  # Of those.
# A width's square over the inliers' mean squared miss, in 3, 2 and 1 dimensions. Half as much loses real estimates,
# whose tails are heavy.
_WIDTH_OVER_MISS = (20, 20, 40)
_DAMPING = 1e-9  # Of each node's block: it holds what nothing else does.
_CG_STEPS = 200


class Poses(NamedTuple):
    rotations: Tensor  # Spinors (C, N).
    positions: Tensor  # (d, N)
    widths: Tensor  # (3, components): see `FIRST_WIDTHS`.


@dataclass(frozen=True)
class Scene:
    """A graph with symmetries. Where only one end of an edge is symmetric, that is j."""

    graph: Graph
    symmetry: Symmetry
    translation: Tensor  # (d, E), in units of the typical length; any unit vector where it is
    located: Tensor  # (E): not known.
    unit: Tensor  # (components): that length.
    rivals: Tensor | None  # See `Problem`.

    @cached_property
    def basis(self) -> Tensor:
        return self.symmetry.basis(self.graph.index, self.graph.rot)

    def kernels(self, misses: Tensor, widths: Tensor, located: Tensor) -> tuple[Tensor, Tensor]:
        """How well rotations and translations fit, in [0, 1], from squared `misses` (3, ...) under such `widths`."""
        turn, across, along = misses / widths.square()
        return closeness(turn, 1), closeness(across + along, 1) * located

    def exclusive(self, turned: Tensor, placed: Tensor) -> tuple[Tensor, Tensor]:
        """These `kernels` (E), with only the best of each edge's hypotheses left."""
        if self.rivals is None:
            return turned, placed
        best = ~beaten(self.rivals, (self.graph.weight * (turned + placed)).detach())
        return turned * best, placed * best

    def errors(self, poses: Poses) -> tuple[Tensor, Tensor, Tensor]:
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

    def fits(self, poses: Poses) -> tuple[Tensor, Tensor]:
        """The `kernels` (E) of `poses`."""
        widths = take(poses.widths, self.graph.edge_component)
        return self.exclusive(*self.kernels(self.misses(*self.errors(poses)), widths, self.located))


def refit_widths(scene: Scene, poses: Poses) -> Poses:
    """With widths from the misses that the old ones accept. They are rounded, and so pass no gradient."""
    graph, (turned, placed) = scene.graph, scene.fits(poses)
    misses, label, count = scene.misses(*scene.errors(poses)), graph.edge_component, graph.num_components
    means = torch.stack([weighted_mean(x, fit, label, count) for x, fit in zip(misses, (turned, placed, placed))])
    nodes = torch.bincount(graph.component, minlength=count)
    redundancy = (1 - (nodes - 1) / segment_sum(turned, label, count)).clamp(min=0.2)
    first = means.new_tensor(FIRST_WIDTHS)[:, None]
    share = (means.new_tensor(_WIDTH_OVER_MISS)[:, None] * means / redundancy).sqrt() / first
    return poses._replace(widths=first * on_grid(share.nan_to_num(1).clamp(_LEAST_WIDTH, 1).log2()).exp2())


def _normal_equations(scene: Scene, poses: Poses) -> tuple[Tensor, Tensor]:
    """Each edge's negative gradient (E, 2 u) and Gauss-Newton matrix (E, 2 u, 2 u), for the u unknowns of i and of j.

    They are a turn in the world frame, and a shift.
    """
    graph, group, (residual, ray, miss) = scene.graph, scene.graph.group, scene.errors(poses)
    widths = take(poses.widths, graph.edge_component)
    turned, placed = scene.exclusive(*scene.kernels(scene.misses(residual, ray, miss), widths, scene.located))
    eye, stiff = torch.eye(group.dim, dtype=ray.dtype, device=ray.device), _stiff_axes(scene, poses.rotations)
    square = ray.square().sum(0)[:, None, None]
    radial = ray.T[:, :, None] * ray.T[:, None] / square
    metric = ((eye - radial) / widths[1, :, None, None] ** 2 + radial / widths[2, :, None, None] ** 2) / square
    metric, weight = metric * (graph.weight * placed)[:, None, None], graph.weight * turned / widths[0] ** 2
    # The derivatives of the two errors. Seen from i, a turn of i moves j, and not the ray.
    lever = -torch.einsum("kab,be->eak", group.generators(1, ray), ray + miss)
    of_miss = torch.cat([lever, -eye.expand_as(radial), 0 * lever, eye.expand_as(radial)], 2)
    turn = torch.eye(group.dof, group.dof + group.dim, dtype=ray.dtype, device=ray.device)
    of_turn = torch.cat([turn, -turn], 1)
    force = -(of_miss.mT @ metric @ miss.T[..., None])[..., 0] - (weight * group.gradient(residual)).T @ of_turn
    return force, of_miss.mT @ metric @ of_miss + of_turn.T @ (weight[:, None, None] * stiff) @ of_turn


def _stiff_axes(scene: Scene, rotations: Tensor) -> Tensor:
    """(E, dof, dof): the projector on the turns that no spin of an edge's ends can undo, as for gravity."""
    group = scene.graph.group
    axes = group.mul(group.mul(rotations, scene.symmetry.axis), group.inv(rotations))[1:].T.detach()
    first, second = axes[scene.graph.index]
    second = second - first * (first * second).sum(1, keepdim=True)
    second = second / second.norm(dim=1, keepdim=True).clamp(min=1e-3)
    eye = torch.eye(group.dof, dtype=axes.dtype, device=axes.device)
    return eye - first[:, :, None] * first[:, None] - second[:, :, None] * second[:, None]


def _to_nodes(graph: Graph, values: Tensor) -> Tensor:
    """(N, u), from the `values` (E, 2 u) at both ends of the edges."""
    at_i, at_j = values.chunk(2, 1)
    return (
        at_i.new_zeros(graph.num_nodes, at_i.shape[1])
        .index_add(0, graph.index[0], at_i)
        .index_add(0, graph.index[1], at_j)
    )


def _solve(
    graph: Graph, matrix: Tensor, rhs: Tensor, tolerance: float, exact: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Steps (N, u) for the forces `rhs`, under the edges' `matrix`, or under the `exact` Hessian."""
    size = rhs.shape[1]
    corners = torch.cat([matrix[:, :size, :size].flatten(1), matrix[:, size:, size:].flatten(1)], 1)
    blocks = _to_nodes(graph, corners).unflatten(1, (size, size))
    damping = _DAMPING * blocks.diagonal(0, 1, 2).sum(1, keepdim=True) + 1e-20
    inverse = torch.linalg.inv(blocks + torch.diag_embed(damping.expand(-1, size)))

    def product(x: Tensor) -> Tensor:
        return _to_nodes(graph, (matrix @ x[graph.index.T].flatten(1)[..., None])[..., 0])

    return conjugate_gradients(
        lambda x: (exact or product)(x) + damping * x,
        lambda x: (inverse @ x[..., None])[..., 0],
        rhs,
        lambda a, b: take(segment_sum((a * b).sum(1), graph.component, graph.num_components), graph.component)[:, None],
        tolerance,
        _CG_STEPS,
    ).solution


def _moved(scene: Scene, poses: Poses, step: Tensor) -> Poses:
    group = scene.graph.group
    turn, shift = step.T.split([group.dof, group.dim])
    rotations = group.mul(group.normalize(group.retract(turn)), poses.rotations)
    return Poses(rotations, poses.positions + shift, poses.widths)


def fit(scene: Scene, poses: Poses, steps: int, tolerance: float) -> tuple[Poses, Tensor]:
    """`poses` after reweighted least squares, and (N) each node's last step. It stops at steps under `tolerance`."""
    for _ in range(steps):
        force, matrix = _normal_equations(scene, poses)
        step = _solve(scene.graph, matrix, _to_nodes(scene.graph, force), 0.01)
        length = step.abs().amax(1, keepdim=True)
        poses = _moved(scene, poses, step * (FIRST_WIDTHS[0] / length).clamp(max=1))
        if length.max() < tolerance:
            break
    return poses, length[:, 0]


def with_gradient(tracked: Scene, scene: Scene, poses: Poses) -> Poses:
    """`poses`, which `fit` has converged on `scene`, as a function of `tracked`: that before it was detached."""
    graph = scene.graph

    def solve_hessian(rhs: Tensor) -> Tensor:
        with torch.enable_grad():
            step = torch.zeros_like(rhs, requires_grad=True)
            force, matrix = _normal_equations(scene, _moved(scene, poses, step))
            force = _to_nodes(graph, force)
        return _solve(
            graph, matrix.detach(), rhs, 1e-8, lambda x: -torch.autograd.grad(force, step, x, retain_graph=True)[0]
        )

    force = _to_nodes(graph, _normal_equations(tracked, poses)[0])
    return _moved(scene, poses, newton_step(force, solve_hessian))
