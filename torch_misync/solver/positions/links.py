"""All that is measured of positions, as one graph of offsets in the world frame."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph import Graph
from ...linalg.segments import segment_max, segment_quantile, take, weighted_mean, where
from ...linalg.topology import components
from ...model import Known, Problem
from ...model.noise import rounded
from .offsets import TRACE, Offsets

METRIC, WINDOW, DIRECTION, FIXED = range(4)
"""The kinds of links: a translation, a window's pose of a view, a direction, and the offset between two fixed nodes."""


class Judged(NamedTuple):
    """What the rotations, and the test of the translations, say of the E edges of a problem."""

    rotations: Tensor  # Spinors (C, N), with their gradient.
    inlier: Tensor  # (E)
    precision: Tensor  # (E): the weights of their final fit.
    sigma: Tensor  # (G): their noise.
    metric: Tensor  # (G): whether the translations count,
    variance: Tensor  # (G): and their noise, as in a `Placement`.
    few_cycles: Tensor  # (G): see `Strategy`.


@dataclass(frozen=True)
class Links:
    """L links between the nodes of a problem. An edge with a translation and a direction gives two."""

    problem: Problem  # Its weights are the user's.
    kind: Tensor  # (L)
    edges: Tensor  # (L): their places in the whole problem; −1 for a fixed one.
    vector: Tensor  # (d, L): p_j − p_i; over `unit` if it is metric, and in its window's radius about its centre.
    precision: Tensor  # (L), about 1 on a typical link. It is rounded, and so passes no gradient.
    accepted: Tensor  # (L): whether its edge is an inlier.
    unit: Tensor  # (G): the typical length of a translation; NaN without any.
    centre: Tensor  # (d, N): that of a window's views, turned into the world,
    radius: Tensor  # (N): and their mean distance from it.

    @property
    def graph(self) -> Graph:
        return self.problem.graph

    def has(self, *kinds: int) -> bool:
        return any(bool((self.kind == kind).any()) for kind in kinds)

    def in_unit(self, unit: Tensor) -> "Links":
        """With this `unit` (G) where there was none, and with the fixed links in it too."""
        unit = torch.where(self.unit.isnan(), unit, self.unit)
        divisor = torch.where(self.kind == FIXED, take(unit, self.graph.edge_batch), 1)
        return replace(self, unit=unit, vector=self.vector / divisor)

    def detach(self) -> "Links":
        cut = {name: getattr(self, name).detach() for name in ("vector", "unit", "centre", "radius")}
        return replace(self, problem=self.problem.detach(), **cut)


class _Part(NamedTuple):
    """The fields of the links of one kind."""

    kind: Tensor
    edges: Tensor
    vector: Tensor
    precision: Tensor


def _turned(problem: Problem, judged: Judged, values: Tensor, kind: int) -> _Part:
    """For the edges whose `values` (E, d) are known. One whose rotation fits less well counts for less."""
    graph, edges = problem.graph, where(~values[:, 0].isnan())
    vector = graph.group.rotate(take(judged.rotations, graph.index[0, edges]), values[edges].T)
    label, inlier = take(graph.edge_batch, edges), take(judged.inlier, edges)
    precision = take(judged.precision / problem.relative_weight.detach(), edges)
    typical = segment_quantile(precision[inlier], label[inlier], graph.num_graphs, 0.5).nan_to_num(1)
    precision = rounded(precision / take(typical, label))
    return _Part(torch.full_like(edges, kind), edges, vector, precision.nan_to_num(0) * inlier + TRACE)


def _metric(problem: Problem, judged: Judged) -> tuple[_Part, Tensor]:
    """With each graph's unit."""
    wanted = take(judged.metric, problem.graph.edge_batch)
    offsets = Offsets.of(problem, judged.rotations, wanted, judged.sigma, judged.inlier)
    precision = (take(judged.inlier, offsets.edges) + TRACE) * (-offsets.variance.log().round()).exp()
    unit = offsets.unit.masked_fill(offsets.problem.sizes[1] == 0, torch.nan)
    return _Part(torch.full_like(offsets.edges, METRIC), offsets.edges, offsets.vector, precision), unit


def _windows(problem: Problem, judged: Judged, places: Tensor) -> tuple[_Part, Tensor, Tensor]:
    """From the views' `places` (E, d) in their windows. With the centre and radius of each window's inliers."""
    part, count = _turned(problem, judged, places, WINDOW), problem.graph.num_nodes
    window, weight = problem.graph.index[0, part.edges], take(judged.inlier, part.edges).to(places) + TRACE
    centre = torch.stack([weighted_mean(x, weight, window, count, empty=0) for x in part.vector])
    vector = part.vector - take(centre, window)
    radius = weighted_mean(vector.norm(dim=0), weight, window, count, empty=0)
    radius = torch.where(radius > TRACE**0.5 * centre.norm(dim=0), radius, 1)  # Views in one place show no scale.
    return part._replace(vector=vector / take(radius, window)), centre, radius


def _directions(problem: Problem, judged: Judged, directions: Tensor) -> _Part:
    """Without those of rejected edges, which may be the majority, wherever accepted ones join the same nodes."""
    graph, part = problem.graph, _turned(problem, judged, directions, DIRECTION)
    index, inlier = take(graph.index, part.edges), take(judged.inlier, part.edges)
    label = components(take(index, where(inlier)), graph.num_nodes)[0][index]
    kept = where(inlier | (label[0] != label[1]))
    return _Part(*(take(x, kept) for x in part))


def _between_fixed(graph: Graph, fixed: Known) -> tuple[_Part, Tensor]:
    """From one fixed node of each graph to its others, in the user's unit; and their ends (2, K)."""
    label, place = graph.batch[fixed.nodes], torch.arange(len(fixed.nodes), device=fixed.nodes.device)
    hub = take(segment_max(place, label, graph.num_graphs), label)
    others = where(hub != place)
    vector, none = take(fixed.value - take(fixed.value, hub), others), torch.full_like(others, -1)
    part = _Part(torch.full_like(others, FIXED), none, vector, torch.ones_like(vector[0]))
    return part, fixed.nodes[torch.stack([hub[others], others])]


def links_of(problem: Problem, judged: Judged, fixed: Known | None) -> Links:
    """With the autograd history of the `problem`, the rotations, and the `fixed` positions (d, K)."""
    graph, parts, like = problem.graph, [], judged.rotations
    unit, centre, radius = like.new_full((graph.num_graphs,), torch.nan), 0 * like[:1], torch.ones_like(like[0])
    if problem.translation is not None:
        part, unit = _metric(problem, judged)
        parts.append(part)
    if problem.window_place is not None:
        part, centre, radius = _windows(problem, judged, problem.window_place)
        parts.append(part)
    if problem.direction is not None:
        parts.append(_directions(problem, judged, problem.direction))
    ends = [take(graph.index, part.edges) for part in parts]
    if fixed is not None:
        part, pairs = _between_fixed(graph, fixed)
        parts, ends = [*parts, part], [*ends, pairs]
    kind, edges, vector, precision = (torch.cat(x, -1) for x in zip(*parts))
    weight, accepted = (torch.cat([x, x.new_ones(1)])[edges] for x in (problem.relative_weight, judged.inlier))
    linked = Graph(graph.group, torch.cat(ends, 1), vector.detach(), weight, None, graph.batch, graph.num_graphs)
    return Links(Problem(linked, problem.backend), kind, edges, vector, precision, accepted, unit, centre, radius)
