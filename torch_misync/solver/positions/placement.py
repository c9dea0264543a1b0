"""Whether translations are metric, and which of them are wrong."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...evidence import odometry_odds
from ...fit.residuals import SAME_LENGTH
from ...linalg.segments import segment_max, take
from ...model import Problem
from .layout import Layout, dense_layout, path_layout
from .offsets import Offsets

# Lengths are in units of the graph's typical translation.
_FULL_SHARE = 0.1  # With this share of all possible edges a graph has only short cycles.
_ODOMETRY_BONUS = 0.45  # For lying on the path, and again for being consecutive: enough to outvote one edge, not two.
_DISPUTE_MISS = 0.05  # An L1 fit disputes a misplaced edge if it leaves under this share of its miss.
_METRIC_SIGMA = 0.2  # Translations are not metric if their noise is larger.
_METRIC_SHARE = 0.3  # Of the cycles, that must close in position for translations to be metric.
_PRIOR_METRIC = 2  # Cycles that every graph is credited with in that test.
_DIRECTION_SIGMA = 0.03  # Translations that all have one length need this little noise.


def _is_metric(layout: Layout) -> Tensor:
    """(G): whether the translations in `layout` behave like offsets in one unit.

    Those of one length may be mere directions, and pass only if they close cycles, all of them and closely.
    """
    problem, graph = layout.offsets.problem, layout.offsets.problem.graph
    length, sigma = layout.offsets.vector.norm(dim=0), layout.noise.variance.sqrt()
    varied = problem.any_edge((length > 0) & ((length - 1).abs() > SAME_LENGTH))
    closed, tested = problem.per_graph(layout.redundancy * torch.stack([layout.accepted, layout.misfit < 4]))
    exact = (closed > 0.5) & (sigma < _DIRECTION_SIGMA) & ~problem.any_edge(~layout.accepted & (length > 0))
    closing = (sigma < _METRIC_SIGMA) & (closed + _PRIOR_METRIC > _METRIC_SHARE * tested)
    return torch.where(varied, closing, exact) & (segment_max(length, graph.edge_batch, graph.num_graphs) > 0)


class Placement(NamedTuple):
    metric: Tensor  # (G): whether the graph's translations are.
    misplaced: Tensor  # (E): the edges whose translation is wrong.
    variance: Tensor  # (G): of a right translation, per axis, in the unit of its `Offsets`.
    disputed: Tensor  # (N): the ends of misplaced edges that may be right after all.


def _disputed(layout: Layout, wrong: Tensor, odometry: Tensor) -> Tensor:
    """(E): the `wrong` edges on a robot's path whose fault could as well be another's.

    A run of false loop closures and one wrong step of odometry look alike, and each is one mistake. So rejected
    odometry is disputed, and so are rejected loop closures that would win if each of them had a vote.
    """
    offsets, problem = layout.offsets, layout.offsets.problem
    wrong = wrong & take(problem.path_like, problem.graph.edge_batch)
    if not wrong.any():
        return wrong
    on_path = odometry > 1 if problem.time_gap is None else problem.time_gap == 1
    bonus = odometry / (1 + odometry) + (0 if problem.time_gap is None else on_path)
    rival = offsets.least_absolute_misses(problem.tempered_weight * (1 + _ODOMETRY_BONUS * bonus))
    return wrong & (on_path | (rival < _DISPUTE_MISS * layout.miss.sqrt()))


def _place(offsets: Offsets, vote_weight: Tensor, on_path: bool) -> Placement:
    """Test the `offsets` of graphs that are all `on_path`, or all not. `vote_weight` is on the original edges."""
    graph, votes = offsets.problem.graph, take(vote_weight, offsets.edges)
    votes = votes / take(segment_max(votes, graph.edge_batch, graph.num_graphs), graph.edge_batch)
    odometry = odometry_odds(offsets.problem) if on_path else None
    layout = dense_layout(offsets, votes) if odometry is None else path_layout(offsets, votes, odometry)
    metric = _is_metric(layout)
    wrong = ~layout.accepted & take(metric, graph.edge_batch)
    disputed = torch.zeros_like(graph.batch, dtype=torch.bool)
    if odometry is not None:
        disputed[graph.index[:, _disputed(layout, wrong, odometry)]] = True
    take_part = offsets.problem.sizes[1] > 0
    misplaced = torch.zeros_like(vote_weight, dtype=torch.bool).index_copy_(0, offsets.edges, wrong)
    return Placement(metric, misplaced, layout.noise.variance * take_part, disputed)


def _may_be_path(problem: Problem) -> Tensor:
    """(G): whether a graph is thin, or has so few of all possible edges that some of its cycles may be long."""
    nodes, edges = problem.sizes
    return problem.path_like | (edges < _FULL_SHARE / 2 * nodes.square())


def check_translations(
    problem: Problem, rotations: Tensor, inlier: Tensor, vote_weight: Tensor, sigma: Tensor, few_cycles: Tensor
) -> Placement:
    """Test the translations of the edges whose rotation is an `inlier` (E), and has the noise `sigma` (G).

    Graphs that may be a robot's path are tested apart from the others, with more care.
    """
    on_path, unchecked, found = _may_be_path(problem), few_cycles & ~problem.has_odometry, []
    for kind in on_path.unique().tolist():
        wanted = inlier & take(on_path == kind, problem.graph.edge_batch)
        offsets = replace(Offsets.of(problem, rotations, wanted, sigma, inlier), unchecked=unchecked)
        found.append(_place(offsets, vote_weight, kind))
    return found[0] if len(found) == 1 else Placement(*map(torch.maximum, *found))
