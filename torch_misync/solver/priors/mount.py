"""Gravity from a sensor that sits askew.

A common mount M gives R_i M g_i = down. It is one more unknown of the final fit, whose Gauss-Newton step is that of
least squares once the nodes' turns are eliminated. So drift, which the edges allow, is not taken for a mount.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...errors import of_graph, warn
from ...fit import Estimate, Fit
from ...fit.normal import factor
from ...groups import upright
from ...groups.projection import nearest_rotations
from ...groups.upright import SO3
from ...linalg.compiled import compiled_kernels
from ...linalg.segments import arange, segment_argmax, segment_quantile, segment_sum, take, where
from ...linalg.sparse import difference
from ...model import GRAVITY, Known, Merged, Problem
from ...model.noise import SMALLEST_SIGMA
from .calibration import calibrate

# The most steps; the χ² that chance reaches once in a thousand; and by how much a rough mount must cut the misses.
_ROUNDS, _SIGNIFICANT, _BETTER = 8, 14, 3


def _turned(problem: Problem, mount: Tensor) -> Problem:
    """With its gravity turned by each graph's `mount` (C, G)."""
    graph = problem.graph
    rot = torch.where(problem.is_kind(GRAVITY), SO3.mul(take(mount, graph.edge_batch), graph.rot), graph.rot)
    return replace(problem, graph=replace(graph, rot=rot))


def _step(fit: Fit) -> tuple[Tensor, Tensor]:
    """The turn (3, G) of the mounts that the tilts of `fit` ask for, and its information (G, 3, 3)."""
    problem, graph = fit.problem, fit.problem.graph
    rotations, is_gravity = graph.fix_gauge(fit.rotations), problem.is_kind(GRAVITY)
    residual, down = graph.residual(rotations), upright.down(graph.num_edges, rotations)
    error = torch.where(is_gravity, down.cross(SO3.rotate(residual, down), 0), SO3.gradient(residual))
    slope = SO3.to_matrix(take(rotations, graph.index[0])).permute(1, 2, 0) * is_gravity
    columns = torch.cat([slope, error[:, None]], 1)[:2].flatten(0, 1)  # For each horizontal axis: 3 slopes, 1 error.
    laplacian = factor(problem, fit.weigh("auto")(fit.at.misfit))
    left = (columns + difference(graph.index, laplacian.integrate(columns, 1e-3))).unflatten(0, (2, 4))
    normal = problem.per_graph((left[:, :, None] * left[:, None]).sum(0) * laplacian.weight).permute(2, 0, 1)
    information = normal[:, :3, :3]
    damped = information + _SIGNIFICANT * torch.eye(3, dtype=normal.dtype, device=normal.device)
    return -torch.linalg.solve(damped, normal[:, :3, 3]).T, information


def _is_significant(turn: Tensor, information: Tensor) -> Tensor:
    """(G), for spinors `turn` (C, G)."""
    vector = SO3.log(turn).T
    return (vector[:, None] @ information @ vector[..., None]).flatten() > _SIGNIFICANT


def _swing(mount: Tensor, direction: Tensor) -> Tensor:
    """The least turns that move each unit `direction` (3, K) as `mount` does. Level ground shows no more than that."""
    moved = SO3.rotate(mount, direction)
    return SO3.normalize(torch.cat([(1 + (direction * moved).sum(0)[None]).clamp(min=1e-9), direction.cross(moved, 0)]))


def _gravity(problem: Problem) -> Tensor:
    """(3, E): in the frame of its node; zero on other edges."""
    graph = problem.graph
    return SO3.rotate(graph.rot, upright.down(graph.num_edges, graph.rot)) * problem.is_kind(GRAVITY)


def _best_turn(moment: Tensor, down: Tensor) -> Tensor:
    """Spinors (C, K) of the M that maximise Σ dᵀ R_i M g_i, from d = `down` (K, 3). `moment` is Σ R_i ⊗ g_i."""
    for _ in range(_ROUNDS):
        mount = nearest_rotations(torch.einsum("ka,kabc->kbc", down, moment))
        down = normalize(torch.einsum("kabc,kbc->ka", moment, mount), dim=1)
    return SO3.from_matrix(mount)


def _rough_mounts(problem: Problem, estimate: Estimate) -> Tensor:
    """Spinors (C, G): from the search's rotations, a start for a mount too large for a step; or the identity."""
    graph, apart, edges = problem.graph, estimate.problem.graph, where(problem.is_kind(GRAVITY))
    nodes, gravity = graph.index[0, edges], take(_gravity(problem), edges)
    label, count, body = apart.component[nodes], apart.num_components, take(estimate.rotations, nodes)

    def miss(mount: Tensor) -> Tensor:
        seen = SO3.rotate(SO3.mul(body, take(mount, label)), gravity)
        centre = normalize(segment_sum(seen, label, count), dim=0)
        return segment_quantile((seen - take(centre, label)).norm(dim=0), label, count, 0.5) + SMALLEST_SIGMA

    moment = body.new_zeros(count, 3, 3, 3).index_add(
        0, label, SO3.to_matrix(body)[..., None] * gravity.T[:, None, None]
    )
    axis, usual = torch.linalg.svd(moment.flatten(2)).U[..., 0], normalize(segment_sum(gravity, label, count), dim=0)
    mounts = [_best_turn(moment, sign * axis) for sign in (1, -1)]  # On level ground the world could be upside down.
    mounts += [_swing(x, usual) for x in mounts]
    costs = [miss(x) * (1 + SO3.angle(x) / math.pi) for x in mounts]  # So of two that fit alike the smaller wins.
    best, none = (
        torch.stack(mounts, 2)[:, arange(count, label), torch.stack(costs).argmin(0)],
        SO3.identity(count, body),
    )
    largest = segment_argmax(torch.bincount(label, minlength=count), apart.component_batch, graph.num_graphs)
    return take(torch.where(_BETTER * miss(best) < miss(none), best, none), largest)


def _mounts(problem: Problem, estimate: Estimate, fit: Fit) -> tuple[Tensor, Tensor]:
    """Spinors (C, G); and (G) whether the motion shows them."""
    mount = _rough_mounts(problem, estimate)
    moving = mount[1:].any(0)
    for _ in range(_ROUNDS):
        fit = calibrate(_turned(problem, mount), estimate, robust=True) if moving.any() else fit
        step, information = _step(fit)
        # A mount passes for noise of the edges, and so hides a part of itself until those are calibrated without it.
        mount, moving = SO3.turn(step, mount), _is_significant(SO3.exp(step), 2 * information)
        if not moving.any():
            break
    swing = _swing(mount, normalize(problem.per_graph(_gravity(problem)), dim=0))
    mount = torch.where(_is_significant(SO3.mul(mount, SO3.inv(swing)), information), mount, swing)
    return SO3.exp((SO3.log(mount) * 2**14).round() / 2**14), _is_significant(mount, information)  # It stays put.


def without_mount(merged: Merged, estimate: Estimate, fit: Fit, gravity: Known) -> Known | None:
    """The gravity without the common mount of each graph, with a warning; None if the motion shows none.

    `estimate` is the search's answer on `merged`, and `fit` its calibration. The mount passes no gradient.
    """
    with torch.no_grad(), compiled_kernels(merged.problem.backend, gravity.value.device):
        mount, shown = _mounts(merged.problem, estimate, fit)
    if not shown.any():
        return None
    k, batch = int(where(shown)[0]), merged.original.graph.batch[gravity.nodes]
    vector = SO3.log(mount)[:, k].rad2deg()
    warn(
        f"gravity{of_graph(k, len(shown))} fits far better from a sensor whose mount is turned by "
        f"{vector.norm():.1f} degrees, and was corrected by the rotation vector "
        f"({', '.join(f'{x:z.2f}' for x in vector.tolist())}) in degrees",
        UserWarning,
    )
    offset = take(merged.offset, gravity.nodes)  # On a rig the mount is common to the frames, and not to the cameras.
    turn = SO3.mul(SO3.inv(offset), SO3.mul(take(mount, batch), offset))
    return Known(gravity.nodes, torch.where(shown[batch], SO3.rotate(turn, gravity.value), gravity.value))
