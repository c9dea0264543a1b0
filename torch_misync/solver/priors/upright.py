"""Turning an answer upright."""

import torch
from torch import Tensor

from ...groups import upright
from ...linalg.segments import segment_any, segment_sum, take, where
from ...model import GRAVITY, Problem

_DOWN_WIDTHS = (1, 1, 0.5, 0.5, 0.25, 0.25, 0.12, 0.12, 0.06, 0.06)  # Of the narrowing kernel that finds down, in rad.


def _common_direction(direction: Tensor, label: Tensor, count: int) -> Tensor:
    """(3, count): the mode of the unit vectors `direction` (3, K) of each `label` (K), by a narrowing mean shift.

    A label without any gets the world's down.
    """
    weight, trace = torch.ones_like(direction[0]), 1e-30 * upright.down(count, direction)
    for width in _DOWN_WIDTHS:
        total = segment_sum(direction * weight, label, count) + trace
        centre = total / total.norm(dim=0)
        weight = (1 + (direction - take(centre, label)).square().sum(0) / width**2) ** -2
    return centre


def turn_upright(problem: Problem, rotations: Tensor, part: Tensor, count: int) -> Tensor:
    """`rotations` (C, N), with each of `count` parts turned as most of its gravity wants.

    `part` (N) labels the nodes. The part that holds the world stays.
    """
    graph, group, edges = problem.graph, upright.SO3, where(problem.is_kind(GRAVITY))
    nodes, worlds = take(graph.index, edges)
    seen = group.rotate(group.mul(take(rotations, nodes), take(graph.rot, edges)), upright.down(len(edges), rotations))
    turn = upright.levelling(_common_direction(seen, take(part, nodes), count))
    held = segment_any(torch.ones_like(worlds, dtype=torch.bool), take(part, worlds), count)
    return group.mul(take(torch.where(held, group.identity(1, turn), turn), part), rotations)
