"""The order of capture as evidence: views that were taken close in time are matched more reliably."""

import math

import torch
from torch import Tensor

from ..graph import relative
from ..linalg.segments import take, weighted_mean
from ..linalg.sparse import degrees
from ..model import Problem
from ..model.noise import on_grid

# The order goes unused, or is used fully, if consecutive edges overlap so many times more than distant ones.
_TIME_CONTRAST = (1.2, 1.8)
_GAP_OFFSET, _GAP_POWER = 4, 3.5  # The offset lets gaps of 2 and 3 outvote a wrong consecutive edge.
_FAR_GAP = 16  # Beyond this all edges are loop closures, and equally reliable.


def _capture_order_worth(problem: Problem, overlap: Tensor) -> Tensor:
    """(G), in [0, 1]: the worth of the capture order, from how much more `overlap` (E) consecutive edges have."""
    graph, gap = problem.graph, problem.time_gap
    assert gap is not None
    distant = relative(gap, graph.edge_batch, graph.num_graphs) > 1
    near, far = (
        weighted_mean(overlap, x.to(gap.dtype), graph.edge_batch, graph.num_graphs) for x in (gap == 1, distant)
    )
    idle, telling = map(math.log, _TIME_CONTRAST)
    return on_grid((((near / far).log().nan_to_num(0) - idle) / (telling - idle)).clamp(0, 1))


def _among_neighbours(problem: Problem, reliability: Tensor, power: Tensor | float) -> Tensor:
    """`reliability` (E) over a `power` of that of all the edges at its two ends.

    Where the camera moved fast, even consecutive views overlap little, and would lose against two slow stretches that
    look alike. That holds as far as all pairs were tried. Among chosen pairs, poor edges mark a poor view.
    """
    graph, (nodes, edges) = problem.graph, problem.sizes
    tried = take((2 * edges / (nodes * (nodes - 1)).clamp(min=1)).clamp(max=1), graph.edge_batch)
    ends = degrees(graph.index, reliability, graph.num_nodes)[graph.index]
    return reliability * ends.prod(0) ** (-power * tried.square() / 2)


def with_capture_order(problem: Problem, reliability: Tensor, overlap: Tensor) -> Tensor:
    """(3, E): `reliability` (E) weighed against the gap in time, in three readings.

    The first trusts the order as far as `overlap` (E) warrants, the second not at all, and the third far more. What the
    order gains, `reliability` loses: at full trust they count alike, and at twice that the order alone decides. As far
    as there is no order, an edge is compared with its neighbours.
    """
    if problem.time_gap is None:
        return _among_neighbours(problem, reliability, 1).expand(3, -1)
    recency = (problem.time_gap.clamp(max=_FAR_GAP) + _GAP_OFFSET) ** -_GAP_POWER
    worth = take(_capture_order_worth(problem, overlap), problem.graph.edge_batch)
    trust = torch.stack([worth, 0 * worth, worth + 1])
    return _among_neighbours(problem, reliability, 1 - worth) ** (1 - trust / 2) * recency**trust
