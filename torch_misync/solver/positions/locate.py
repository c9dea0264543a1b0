"""Positions from translations, windows, directions and fixed poses, with the rotations held."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...fit import Poses, Tolerance, minimize, with_gradient
from ...linalg.compiled import compiled_kernels
from ...linalg.segments import arange, segment_any, segment_argmax, take, weighted_mean
from ...model import Known, Problem
from ...progress import announce
from .costs import WIDTH_SIGMAS, Model, cost_of, fit_model, standardised
from .links import DIRECTION, FIXED, METRIC, WINDOW, Judged, Links, links_of
from .offsets import TRACE
from .rigidity import rigid_links
from .start import first_poses

_ROUNDS, _ROUND_STEPS = 2, 2  # Of fitting the noise of windows and directions, and of steps under it.
_LEAST_FALL = 100  # In σ² for each node, over the tolerance. Under `solve`'s, a last step is a fifth of the noise.


class Located(NamedTuple):
    """All is finite, and in the gauge of `Solution.positions`."""

    positions: Tensor  # (N, d)
    determined: Tensor  # (N)
    unit: Tensor  # (N): the world's length of the unit of a window's frame.
    misplaced: Tensor  # (E): the inliers whose direction or place in a window is wrong.
    settled: Tensor  # (G)


def _fit(links: Links, judged: Judged, start: Poses, tolerance: float) -> tuple[Poses, Model, Tensor]:
    """The poses, the model that they are fitted under, and (G) whether they settled."""
    poses = start
    for _ in range(_ROUNDS * links.has(WINDOW, DIRECTION)):
        cost = cost_of(links, fit_model(links, judged, start, poses))
        poses = minimize(cost, poses, tolerance, steps=_ROUND_STEPS)[0]
    model = fit_model(links, judged, start, poses)
    poses, settled = minimize(cost_of(links, model), poses, tolerance, least_fall=_LEAST_FALL * tolerance)
    return poses, model, settled


def _verdicts(links: Links, judged: Judged, model: Model, poses: Poses, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """(L) each: the links that are wrong in position alone, and those that determine their ends."""
    if not links.has(WINDOW, DIRECTION):
        return torch.zeros_like(links.accepted), torch.ones_like(links.accepted)
    graph, tested = links.graph, (links.kind == WINDOW) | (links.kind == DIRECTION)
    wrong = tested & links.accepted & (standardised(links, model, poses) > (2 * WIDTH_SIGMAS) ** 2)
    variance = torch.maximum(model.variance, take(judged.sigma, graph.edge_batch).square())
    kept = (links.accepted & ~wrong) | (links.kind != DIRECTION)
    loose = segment_any(tested, graph.edge_component, graph.num_components)
    return wrong, rigid_links(links, model, poses, kept, variance, fixed) | ~take(loose, graph.edge_component)


def _gauge(
    links: Links, positions: Tensor, rigid: Tensor, counted: Tensor, fixed: Known | None
) -> tuple[Tensor, Tensor]:
    """The `positions` (d, N) in the user's unit, or at a radius of 1 without one; and (N) the factor on them.

    Each component's first `counted` node (N) is at the origin, unless it has a `fixed` one.
    """
    graph, label, count = links.graph, links.graph.component, links.graph.num_components
    weight, nodes = counted.to(positions) + TRACE**2, arange(graph.num_nodes, label)
    centre = torch.stack([weighted_mean(x, weight, label, count) for x in positions])
    radius = (weighted_mean((positions - take(centre, label)).square().sum(0), weight, label, count) + TRACE**2).sqrt()
    scaled = segment_any(rigid & ((links.kind == METRIC) | (links.kind == FIXED)), graph.edge_component, count)
    factor = take(torch.where(scaled, take(links.unit, graph.component_batch), 1 / radius), label)
    rank, given = counted * graph.num_nodes - nodes, torch.zeros_like(positions)
    if fixed is not None:
        rank, given = rank.index_fill(0, fixed.nodes, 2 * graph.num_nodes), given.index_copy(1, *fixed)
    origin = take(segment_argmax(rank, label, count), label)
    positions = (positions - take(positions, origin)) * factor + take(given, origin)
    return positions if fixed is None else positions.index_copy(1, *fixed), factor


def locate(problem: Problem, judged: Judged, fixed: Known | None, tolerance: Tolerance, metric: Tensor) -> Located:
    """Differentiable in the `problem`'s inputs, the rotations and the `fixed` positions.

    Translations determine positions only in the graphs where they were found `metric` (G).
    """
    announce("placing the nodes")
    graph, tracked = problem.graph, links_of(problem, judged, fixed)
    is_fixed = torch.zeros_like(graph.batch, dtype=torch.bool)
    if fixed is not None:
        is_fixed[fixed.nodes] = True
    with torch.no_grad(), compiled_kernels(problem.backend, graph.rot.device):
        start, unit = first_poses(tracked.detach())
        links = tracked.detach().in_unit(unit)
        poses, model, settled = _fit(links, judged, start, tolerance.step)
        wrong, rigid = _verdicts(links, judged, model, poses, is_fixed)
    tracked = tracked.in_unit(unit)
    if tracked.vector.requires_grad or tracked.graph.weight.requires_grad:
        poses = with_gradient(cost_of(tracked, model), cost_of(links, model), poses, tolerance.gradient)
    sound = rigid & ((links.kind != METRIC) | take(metric, links.graph.edge_batch))
    determined = segment_any(sound.repeat(2), links.graph.index.flatten(), graph.num_nodes) | is_fixed
    is_window = segment_any(links.kind == WINDOW, links.graph.index[0], graph.num_nodes)
    positions, factor = _gauge(tracked, poses.positions, rigid, determined & ~is_window, fixed)
    scale = factor * (poses.scales[0].exp() if len(poses.scales) else 1) / tracked.radius
    misplaced = torch.zeros_like(judged.inlier).index_fill_(0, links.edges[wrong], True)
    return Located((positions - scale * tracked.centre).T.contiguous(), determined, scale, misplaced, settled)
