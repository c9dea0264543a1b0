"""Maximum likelihood for edges that are Fourier series: the rotations that maximise Σ_e weight · f_e(R_iᵀ R_j).

A series is bounded, and so is its own robust loss. No noise model is fitted.
"""

import math

import torch
from torch import Tensor

from ..graph import Graph
from ..groups.base import flatten
from ..groups.maximum import derivative_table, maximize
from ..groups.series import strength
from ..linalg.segments import segment_sum, take


def expand(graph: Graph, rotations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each edge's value (E) at the spinors `rotations`, its slope (dof, E), and its negated curvature (E, dof, dof).

    They are for turns of its node j in the world frame.
    """
    group, blocks, (i, j) = graph.group, graph.blocks(), graph.index
    seen = flatten([at[i] @ block @ at[j].mT for at, block in zip(group.irreps(rotations, len(blocks)), blocks)])
    total = seen @ torch.cat([derivative_table(group, k + 1, seen.dtype, seen.device) for k in range(len(blocks))])
    return total[:, 0], total[:, 1 : 1 + group.dof].T, total[:, 1 + group.dof :].unflatten(1, (group.dof, group.dof))


def move_nodes(graph: Graph, rotations: Tensor) -> tuple[Tensor, bool]:
    """`rotations` after each node has jumped to its best place given the others, if that is on another peak.

    The jumps are made together, and kept in the components that gain by them. Also says whether any did.
    """
    group, blocks, (i, j), series, share = graph.group, graph.blocks(), graph.index, [], []
    for at, block in zip(group.irreps(rotations, len(blocks)), blocks):
        block = block * graph.weight[:, None, None]
        heard = at.new_zeros(at.shape).index_add_(0, i, at[j] @ block.mT).index_add_(0, j, at[i] @ block)
        series.append(at.mT @ heard)
        share.append(at.shape[1] * strength(heard))
    total = torch.stack(share).sum(0)
    turn = maximize(group, [x / total[:, None, None] for x in series], torch.stack(share) / total).spinor
    far = group.angle(turn) > math.pi / (2 * len(blocks) + 1)  # About half the width of the narrowest peak.
    trial = torch.where(far, group.mul(rotations, turn), rotations)
    change = graph.weight * (expand(graph, trial)[0] - expand(graph, rotations)[0])
    gained = segment_sum(change, graph.edge_component, graph.num_components) > 0
    return torch.where(take(gained, graph.component), trial, rotations), bool(gained.any())
