"""Edges that are distributions. They have no cycles to rate and no noise to fit, so their likelihood is maximised."""

import torch
from torch import Tensor

from ..fit import Cost, Poses, Term, minimize, rotation_residual, with_gradient
from ..fit.series import move_nodes
from ..model import Problem
from .plan import Plan
from .search.starts import layer_start

_START_STEPS = 30  # Of the eigensolver at each order. The edges' modes give it no good first guess.
_ROUNDS, _BETWEEN_MOVES = 4, 0.01  # Of moves at most, and the fit's tolerance before one: well within a peak.


def _cost(problem: Problem) -> Cost:
    return Cost(
        problem, [Term(rotation_residual(problem), lambda _: problem.relative_weight * problem.curvature_bound)]
    )


def solve_series(tracked: Problem, plan: Plan) -> tuple[Tensor, Tensor]:
    """Spinors (C, N) with each component's first node at the identity, and (G) whether their fit converged."""
    assert plan.layer is not None
    cost, graph, tolerance = _cost(tracked.detach()), tracked.graph.detach(), plan.tolerance_for(tracked)
    with torch.no_grad():
        rotations = layer_start(graph, graph.chain(graph.weight), plan.layer, _START_STEPS)
        for _ in range(_ROUNDS):
            rotations, moved = move_nodes(graph, minimize(cost, Poses(rotations), _BETWEEN_MOVES)[0].rotations)
            if not moved:
                break
        poses, settled = minimize(cost, Poses(rotations), tolerance.step)
    if tracked.needs_gradient:
        poses = with_gradient(_cost(tracked), cost, poses, tolerance.gradient)
    return graph.fix_gauge(poses.rotations), settled
