"""Gravity from a sensor that sits askew.

A common mount M gives R_i M g_i = down. It is one more unknown of the final fit, whose Gauss-Newton step is that of
least squares once the nodes' turns are eliminated. So random drift, which the edges allow, is not taken for a mount.
In a steady turn, a bias of the odometry looks just like one. So the test of a mount has that bias as an unknown too.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import of_graph, warn
from ...fit import Estimate, Fit
from ...fit.normal import factor
from ...groups import upright
from ...groups.upright import SO3
from ...linalg.compiled import compiled_kernels
from ...linalg.segments import take, where
from ...linalg.sparse import difference
from ...model import GRAVITY, MEASURED, Known, Merged, Problem
from .calibration import calibrate
from .rough_mount import ROUNDS, Readings

# The χ² that chance reaches once in a thousand, and one that decides between two explanations.
# The noise is estimated from the same readings, so with as few as these the evidence counts half.
_SIGNIFICANT, _LIKELIER, _FEW_READINGS = 14, 4, 30
# The usual size of a mount, and of the bias of one step of odometry; and the most steps that such an edge spans.
_USUAL_MOUNT, _BIAS, _BIASED_STEPS = math.radians(10), math.radians(0.1), 8


class _Mounts(NamedTuple):
    turn: Tensor  # Spinors (C, G).
    taken: Tensor  # (G): gravity is to be corrected by it.
    tied: Tensor  # (G): it fits, but so does a bias of the odometry.


def _turned(problem: Problem, mount: Tensor) -> Problem:
    """With its gravity turned by each graph's `mount` (C, G)."""
    graph = problem.graph
    rot = torch.where(problem.is_kind(GRAVITY), SO3.mul(take(mount, graph.edge_batch), graph.rot), graph.rot)
    return replace(problem, graph=replace(graph, rot=rot))


def _normal_equations(fit: Fit) -> Tensor:
    """(G, 7, 7): on the tilts of `fit`, for the mount's turn, the odometry's bias and the error, without the nodes."""
    problem, graph = fit.problem, fit.problem.graph
    rotations, is_gravity = graph.fix_gauge(fit.rotations), problem.is_kind(GRAVITY)
    residual, down = graph.residual(rotations), upright.down(graph.num_edges, rotations)
    error = torch.where(is_gravity, down.cross(SO3.rotate(residual, down), 0), SO3.gradient(residual))
    steps = (graph.index.T if problem.capture is None else problem.capture).diff()[:, 0]
    steps = torch.where(problem.is_kind(MEASURED) & (steps.abs() <= _BIASED_STEPS), steps, 0)
    body = SO3.to_matrix(take(rotations, graph.index[0])).permute(1, 2, 0)
    columns = torch.cat([body * is_gravity, body * steps, error[:, None]], 1)[:2].flatten(0, 1)  # On two world axes.
    laplacian = factor(problem, fit.weigh("auto")(fit.at.misfit))
    left = (columns + difference(graph.index, laplacian.integrate(columns, 1e-3))).unflatten(0, (2, -1))
    rows = [problem.per_graph((left * left[:, k, None]).sum(0) * laplacian.weight) for k in range(left.shape[1])]
    return torch.stack(rows).permute(2, 0, 1)


def _step(normal: Tensor, biased: bool) -> tuple[Tensor, Tensor]:
    """The turn (3, G) of the mounts, and its information (G, 3, 3), if the odometry may be `biased` or not."""
    eye = torch.eye(3, dtype=normal.dtype, device=normal.device)
    if biased:
        normal = normal - normal[:, :, 3:6] @ torch.linalg.solve(normal[:, 3:6, 3:6] + eye / _BIAS**2, normal[:, 3:6])
    return -torch.linalg.solve(normal[:, :3, :3] + _SIGNIFICANT * eye, normal[:, :3, -1]).T, normal[:, :3, :3]


def _chi_square(turn: Tensor, information: Tensor) -> Tensor:
    """(G), for spinors `turn` (C, G)."""
    vector = SO3.log(turn).T
    return (vector[:, None] @ information @ vector[..., None]).flatten()


def _converged(problem: Problem, estimate: Estimate, fit: Fit, mount: Tensor) -> tuple[Tensor, Fit, Tensor]:
    """From the spinors `mount` (C, G): those from which the next step is slight, their fit and its normal equations."""
    if mount[1:].any():
        fit = calibrate(_turned(problem, mount), estimate, robust=True)
    normal = _normal_equations(fit)
    for _ in range(ROUNDS):
        step, information = _step(normal, biased=False)
        # A mount passes for noise of the edges, and so hides a part of itself until those are calibrated without it.
        if not (moving := _chi_square(SO3.exp(step), information) > _SIGNIFICANT / 2).any():
            break
        mount = torch.where(moving, SO3.turn(step, mount), mount)
        fit = calibrate(_turned(problem, mount), estimate, robust=True)
        normal = _normal_equations(fit)
    return mount, fit, normal


def _mounts(problem: Problem, estimate: Estimate, fit: Fit) -> _Mounts:
    readings = Readings.of(problem, estimate)
    start, fit, normal = _converged(problem, estimate, fit, readings.rough_mount())
    assert fit.redundancy is not None

    # Noise in the odometry passes for turning, by about as much as gravity bears on the nodes.
    spurious = 3 * problem.per_graph(problem.is_kind(GRAVITY) * (1 - fit.redundancy))

    def lead(turn: Tensor, information: Tensor) -> Tensor:
        return _chi_square(turn, information) - spurious * SO3.angle(turn).square()

    def fitted(biased: bool) -> tuple[Tensor, Tensor]:
        step, information = _step(normal, biased)
        swing = readings.swing(mount := SO3.turn(step, start))
        return torch.where(lead(SO3.mul(mount, SO3.inv(swing)), information) > _SIGNIFICANT, mount, swing), information

    (plain, sharp), (wary, blunt) = fitted(biased=False), fitted(biased=True)
    count = problem.per_graph(problem.is_kind(GRAVITY).to(normal.dtype))[:, None, None]
    sharp, blunt = (x * count / (count + _FEW_READINGS) for x in (sharp, blunt))
    unbiased = _chi_square(SO3.mul(plain, SO3.inv(wary)), blunt) < _LIKELIER
    fits = unbiased & (_chi_square(plain, sharp) > _SIGNIFICANT)
    needed = torch.where(fits, (SO3.angle(wary) / _USUAL_MOUNT).square().clamp(max=_LIKELIER), _SIGNIFICANT)
    turn = SO3.exp((SO3.log(torch.where(unbiased, plain, wary)) * 2**14).round() / 2**14)  # So that it stays put.
    return _Mounts(turn, lead(wary, blunt) > needed, fits & (lead(wary, blunt) < _LIKELIER))


def _tell(mounts: _Mounts) -> None:
    for k in where(mounts.taken | mounts.tied)[:1].tolist():
        vector = SO3.log(mounts.turn)[:, k].rad2deg()
        numbers = ", ".join(f"{x:z.2f}" for x in vector.tolist())
        warn(
            f"gravity{of_graph(k, len(mounts.taken))} fits far better from a sensor whose mount is turned by "
            f"{vector.norm():.1f} degrees{', or as well if the odometry has a bias' * int(mounts.tied[k])}; it was "
            f"{'' if mounts.taken[k] else 'not '}corrected by that rotation vector, ({numbers}) in degrees",
            UserWarning,
        )


def without_mount(merged: Merged, estimate: Estimate, fit: Fit, gravity: Known) -> Known | None:
    """The gravity without the common mount of each graph, with a warning; None if the motion shows none.

    `estimate` is the search's answer on `merged`, and `fit` its calibration. The mount passes no gradient.
    """
    with torch.no_grad(), compiled_kernels(merged.problem.backend, gravity.value.device):
        _tell(mounts := _mounts(merged.problem, estimate, fit))
    if not mounts.taken.any():
        return None
    batch = merged.original.graph.batch[gravity.nodes]
    offset = take(merged.offset, gravity.nodes)  # On a rig the mount is common to the frames, and not to the cameras.
    turn = SO3.mul(SO3.inv(offset), SO3.mul(take(mounts.turn, batch), offset))
    return Known(gravity.nodes, torch.where(mounts.taken[batch], SO3.rotate(turn, gravity.value), gravity.value))
