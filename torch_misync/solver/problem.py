"""A graph as the solver sees it, and an estimate of its rotations."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..graph import Graph, relative
from ..linalg.laplacian import Laplacian
from ..linalg.segments import renumber, segment_any, segment_sum, starts, take
from .noise import Noise


@dataclass(frozen=True)
class Problem:
    graph: Graph
    trusted: Tensor | None  # Edges that are right for certain.
    sigma: Tensor | None  # Per graph, if the user gave it.
    backend: str
    anchors: Tensor | None = None  # Nodes that stand for those of known rotation.

    @cached_property
    def spread(self) -> Tensor:
        """Each edge's variance over that of its graph's typical edge."""
        graph = self.graph
        if graph.kappa is None:
            return torch.ones_like(graph.weight)
        return 1 / relative(graph.kappa, graph.edge_batch, graph.num_graphs)

    @cached_property
    def trust(self) -> Tensor:
        """`edge_weight` over its graph's upper quartile, which neither a few heavy edges nor many light ones move."""
        graph, weight = self.graph, self.graph.weight.detach()
        if not (weight != weight[:1]).any():
            return graph.weight / weight
        order = weight.argsort()
        order = order[graph.edge_batch[order].argsort(stable=True)]
        sizes = torch.bincount(graph.edge_batch, minlength=graph.num_graphs)
        level = weight[order[take(starts(sizes) + 3 * sizes // 4, graph.edge_batch)]]
        return (graph.weight / level).clamp(1e-30, 1e30)

    @cached_property
    def credit(self) -> Tensor:
        """`trust` as evidence of being right. It is tempered, so that cycles can overrule it."""
        return self.trust.sqrt().clamp(max=3)

    @cached_property
    def laplacian(self) -> Laplacian:
        graph = self.graph
        return Laplacian(graph.index, graph.component, graph.num_components, self.backend)

    @cached_property
    def degree(self) -> Tensor:
        return torch.bincount(self.graph.index.reshape(-1), minlength=self.graph.num_nodes)

    @cached_property
    def need(self) -> Tensor:
        """In (0, 2]: how few other edges an edge's ends have. Where evidence ties, the more needed edge is kept."""
        inverse = 1 / self.degree.to(self.trust.dtype)
        return take(inverse, self.graph.index[0]) + take(inverse, self.graph.index[1])

    @cached_property
    def prior(self) -> Tensor:
        """Log-odds from what the user said of each edge."""
        return self.credit.log() if self.trusted is None else self.credit.log() + 1e4 * self.trusted

    def preference(self, odds: Tensor) -> Tensor:
        """The order in which a spanning forest takes edges with these log-odds."""
        return odds + self.need - self.spread.log() / 2

    def constrain(self, noise: Noise) -> Noise:
        return noise if self.sigma is None else replace(noise, variance=self.sigma.square())

    def any_edge(self, mask: Tensor) -> Tensor:
        return segment_any(mask, self.graph.edge_batch, self.graph.num_graphs)

    def edge_noise(self, noise: Noise) -> Noise:
        model = noise.at(self.graph.edge_batch, self.spread)
        if self.trusted is None:
            return model
        return replace(model, tail=torch.where(self.trusted, 1e4, model.tail), odds=model.odds + 1e30 * self.trusted)

    def per_graph(self, values: Tensor) -> Tensor:
        return segment_sum(values, self.graph.edge_batch, self.graph.num_graphs)

    def select_graphs(self, chosen: Tensor) -> tuple["Problem", Tensor]:
        """The problem of the graphs in a mask, and the positions here of its edges."""
        graph, edges = self.graph.select_graphs(chosen)
        trusted = None if self.trusted is None else self.trusted[edges]
        sigma, anchors = None if self.sigma is None else self.sigma[chosen], self.anchors
        if anchors is not None:
            inside = take(chosen, self.graph.batch)
            anchors = renumber(inside)[anchors[inside[anchors]]]
        return Problem(graph, trusted, sigma, self.backend, anchors), edges


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    rotations: Tensor
    noise: Noise

    def where(self, keep: Tensor, other: "Estimate") -> "Estimate":
        """This estimate for the graphs in a mask, `other` for the rest."""
        if keep.all() or not keep.any():
            return self if keep.all() else other
        rotations = torch.where(take(keep, self.problem.graph.batch), self.rotations, other.rotations)
        return Estimate(self.problem, rotations, self.noise.where(keep, other.noise))

    @cached_property
    def residual(self) -> Tensor:
        return self.problem.graph.residual(self.rotations)

    @cached_property
    def misfit(self) -> Tensor:
        return self.problem.graph.group.misfit(self.residual)

    @cached_property
    def edge_noise(self) -> Noise:
        return self.problem.edge_noise(self.noise)

    @cached_property
    def belief(self) -> Tensor:
        return self.edge_noise.belief(self.misfit)

    @cached_property
    def inlier(self) -> Tensor:
        """Likelier right than wrong, and not both over 5° off and so far out in a heavy tail as to be ignored."""
        model = self.edge_noise
        return (self.belief > 0.5) & (self.misfit < (300 * model.tail * model.variance).clamp(min=0.087**2))
