"""First positions and scales, from convex problems."""

from functools import partial

import torch
from torch import Tensor

from ...evidence.windows import shared_views
from ...fit import Cost, Poses, Term, minimize
from ...fit.residuals import MISS_FLOORS, NOT_FITTED, ray_error, translation_error
from ...linalg.laplacian import Laplacian
from ...linalg.segments import segment_any, segment_quantile, take, weighted_mean
from ...linalg.sparse import difference
from ...linalg.topology import components, merge_parallel
from ...model.problem import TRUSTED
from .links import DIRECTION, FIXED, METRIC, WINDOW, Links
from .offsets import LEAST_LENGTH, TRACE


def window_scales(links: Links) -> Tensor:
    """(N): each window's log-scale, up to a constant. Views that two windows share must spread alike in both."""
    graph, pairs = links.graph, shared_views(links.graph, (links.kind == WINDOW) & links.accepted)
    index = graph.index[0][pairs]
    distinct, pair = merge_parallel(index, graph.num_nodes)
    ones, spreads = torch.ones_like(links.precision[pairs[0]]), []
    for vector in (take(links.vector, rows) for rows in pairs):
        centre = torch.stack([weighted_mean(x, ones, pair, distinct.shape[1]) for x in vector])
        spreads.append((vector - take(centre, pair)).norm(dim=0) + TRACE)
    ratio, base = (spreads[0] / spreads[1]).log()[None], spreads[0] * spreads[1] + TRACE
    laplacian, weight = Laplacian(index, *components(index, graph.num_nodes), links.problem.backend), base
    for floor in MISS_FLOORS:
        scales = laplacian.factor(weight).integrate(ratio, 1e-4)
        weight = base / ((ratio + difference(index, scales))[0].abs() + floor)
    return scales[0]


def _least_absolute(links: Links, offset: Tensor, length: Tensor, is_ray: Tensor, weight: Tensor) -> Tensor:
    """Positions (d, N) with about the least weighted sum of misses, each over its `length` (L).

    A link misses its `offset` (d, L). One that `is_ray` (L) may also be longer, as in LUD (Özyeşil and Singer, 2015).
    """
    graph, weight = links.graph, weight * links.precision.sqrt() * links.graph.weight + TRACE**2
    poses = Poses(positions=links.problem.laplacian.factor(weight / length.square()).integrate(offset, 1e-4))
    residual = (
        partial(ray_error, graph, offset, is_ray) if is_ray.any() else partial(translation_error, graph, offset, None)
    )
    for floor in MISS_FLOORS:

        def weigh(misfit: Tensor, floor: float = floor) -> Tensor:
            return weight / length.square() * (misfit / length.square() + floor**2).rsqrt()

        poses = minimize(Cost(links.problem, [Term(residual, weigh)]), poses, 0.1 * floor, steps=1)[0]
    return poses.positions


def _unscaled(links: Links, scales: Tensor) -> Tensor:
    """Positions (d, N) in the windows' `scales` (N), with each other link as a mere direction."""
    graph, windowed = links.graph, links.kind == WINDOW
    among_windows = take(segment_any(windowed, graph.edge_component, graph.num_components), graph.edge_component)
    length = torch.where(windowed, take(scales, graph.index[0]).exp(), 1)
    ray = torch.nn.functional.normalize(links.vector, dim=0) * torch.where(among_windows, LEAST_LENGTH, 1)
    weight = torch.where(links.kind == FIXED, TRACE**0.5, 1)
    return _least_absolute(links, torch.where(windowed, links.vector * length, ray), length, ~windowed, weight)


def _ratio(links: Links, positions: Tensor, chosen: Tensor, label: Tensor, count: int) -> Tensor:
    """For each `label` (L): the typical length of its `chosen` links (L), over that between the `positions`; or 1."""
    ratio = links.vector.norm(dim=0) / difference(links.graph.index, positions).norm(dim=0)
    chosen = chosen & links.accepted & (ratio > 0) & ratio.isfinite()
    return segment_quantile(ratio[chosen], label[chosen], count, 0.5).nan_to_num(1)


def _to_scale(links: Links, positions: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """`positions` and `scales`, fitted anew in the components whose metric or fixed links give them a scale."""
    graph, anchored, is_ray = links.graph, (links.kind == METRIC) | (links.kind == FIXED), links.kind == DIRECTION
    label, count = graph.edge_component, graph.num_components
    factor = _ratio(links, positions, anchored, label, count)
    scales = scales + take(factor, graph.component).log()
    length = torch.where(links.kind == WINDOW, take(scales, graph.index[0]).exp(), 1)
    least = difference(graph.index, positions).norm(dim=0) * take(factor, label) / 2 + TRACE
    weight = torch.where(links.kind == FIXED, TRUSTED, 1)
    fitted = _least_absolute(links, links.vector * torch.where(is_ray, least, length), length, is_ray, weight)
    return torch.where(take(segment_any(anchored, label, count), graph.component), fitted, positions), scales


def first_poses(links: Links) -> tuple[Poses, Tensor]:
    """Positions, with scales if there are windows; and (G) a unit for the graphs whose translations give none."""
    graph, fixed, unit = links.graph, links.kind == FIXED, torch.ones_like(links.unit)
    if not links.has(WINDOW, DIRECTION):
        weight = torch.where(fixed, TRUSTED, 1) * links.precision * graph.weight
        return Poses(positions=links.problem.laplacian.factor(weight).integrate(links.in_unit(unit).vector)), unit
    scales = window_scales(links) if links.has(WINDOW) else torch.zeros_like(links.radius)
    positions = _unscaled(links, scales)
    if links.has(METRIC, FIXED):
        unit = _ratio(links, positions, fixed, graph.edge_batch, graph.num_graphs)
        positions, scales = _to_scale(links.in_unit(unit), positions, scales)
    return Poses(positions=positions, scales=scales[None] if links.has(WINDOW) else NOT_FITTED), unit
