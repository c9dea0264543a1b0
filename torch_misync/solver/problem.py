"""A graph as the solver sees it, and an estimate of its rotations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph, relative
from ..linalg.laplacian import Laplacian
from ..linalg.segments import renumber, segment_any, segment_sum, starts, take
from . import tuning
from .noise import Noise


class Reliability(NamedTuple):
    """See reliability.py."""

    vote: Tensor  # (E), at most 1: a factor on the edge's vote,
    other_votes: Tensor  # (E, K): the same with less, and with more, trust in the order of capture,
    fit: Tensor  # and a factor on its weight in least squares.
    strong: Tensor  # (E): whether the edge overlaps well enough to vouch for its nodes.
    correlated: Tensor  # (G): whether wrong edges agree with each other.


@dataclass(frozen=True)
class Problem:
    graph: Graph
    backend: str = "auto"
    trusted: Tensor | None = None  # (E): edges that are right for certain.
    sigma: Tensor | None = None  # (G): the noise, if the user gave it.
    anchors: Tensor | None = None  # Nodes that stand for those of known rotation.
    time_gap: Tensor | None = None  # (E): how many captures apart an edge's ends are, at least 1.
    translation: Tensor | None = None  # (E, d), NaN where unknown.
    reliability: Reliability | None = None
    uneven: Tensor | None = None  # (E): accepted edges whose noise the model does not describe; see slip.py.

    @cached_property
    def relative_variance(self) -> Tensor:
        """Each edge's variance over that of its graph's typical edge."""
        graph = self.graph
        if graph.kappa is None:
            return torch.ones_like(graph.weight)
        return 1 / relative(graph.kappa, graph.edge_batch, graph.num_graphs)

    @cached_property
    def relative_weight(self) -> Tensor:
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
    def correlated(self) -> Tensor:
        """(G): whether wrong edges were found to agree with each other."""
        if self.reliability is None:
            return self.graph.batch.new_zeros(self.graph.num_graphs, dtype=torch.bool)
        return self.reliability.correlated

    @cached_property
    def fit_weight(self) -> Tensor:
        """Each edge's factor in least squares."""
        return self.relative_weight if self.reliability is None else self.relative_weight * self.reliability.fit

    @cached_property
    def sample_weight(self) -> Tensor:
        """How far each edge counts as an observation of the noise: at most 1."""
        return self.relative_weight.clamp(max=1)

    @cached_property
    def tempered_weight(self) -> Tensor:
        """`edge_weight` as evidence of being right."""
        return self.relative_weight.sqrt().clamp(max=tuning.MOST_TEMPERED_WEIGHT)

    @cached_property
    def laplacian(self) -> Laplacian:
        graph = self.graph
        return Laplacian(graph.index, graph.component, graph.num_components, self.backend)

    @cached_property
    def degree(self) -> Tensor:
        return torch.bincount(self.graph.index.reshape(-1), minlength=self.graph.num_nodes)

    @cached_property
    def sizes(self) -> tuple[Tensor, Tensor]:
        """Each graph's number of nodes, and of edges."""
        nodes, edges = self.graph.batch, self.graph.edge_batch
        return nodes.bincount(minlength=self.graph.num_graphs), edges.bincount(minlength=self.graph.num_graphs)

    @cached_property
    def thin(self) -> Tensor:
        """(G): whether the graph is sparse enough to be a robot's path with loop closures."""
        nodes, edges = self.sizes
        return 2 * edges < tuning.THIN_DEGREE * nodes

    @cached_property
    def prior_odds(self) -> Tensor:
        """Log-odds that each edge is right, from what the user said of it."""
        odds = self.tempered_weight.log()
        return odds if self.trusted is None else odds + tuning.TRUSTED * self.trusted

    def constrain(self, noise: Noise) -> Noise:
        """A fitted model, with the user's σ if there is one. In a correlated graph it is widened.

        The sharp peak there comes from the best edges. Those that hold the weak places are several times as noisy.
        """
        if self.sigma is not None:
            return replace(noise, variance=self.sigma.square())
        wider = (noise.variance * tuning.WEAK_EDGE_NOISE**2).clamp(max=tuning.WEAK_EDGE_SIGMA**2)
        return replace(noise, variance=torch.maximum(noise.variance, wider * self.correlated))

    def any_edge(self, mask: Tensor) -> Tensor:
        return segment_any(mask, self.graph.edge_batch, self.graph.num_graphs)

    @cached_property
    def quadratic(self) -> Tensor | None:
        """(E): the edges that are fitted by plain least squares, however far off they are."""
        if self.trusted is None or self.uneven is None:
            return self.uneven if self.trusted is None else self.trusted
        return self.trusted | self.uneven

    def edge_noise(self, noise: Noise) -> Noise:
        model, plain = noise.at(self.graph.edge_batch, self.relative_variance), self.quadratic
        if plain is None:
            return model
        return replace(model, tail=torch.where(plain, 1e8, model.tail), odds=model.odds + 1e30 * plain)

    def per_graph(self, values: Tensor) -> Tensor:
        return segment_sum(values, self.graph.edge_batch, self.graph.num_graphs)

    def select_graphs(self, chosen: Tensor) -> tuple["Problem", Tensor]:
        """The problem of the graphs in a mask, and the positions here of its edges."""
        graph, edges = self.graph.select_graphs(chosen)
        anchors, reliability = self.anchors, self.reliability
        if anchors is not None:
            inside = take(chosen, self.graph.batch)
            anchors = renumber(inside)[anchors[inside[anchors]]]
        if reliability is not None:
            reliability = Reliability._make([*(x[edges] for x in reliability[:-1]), reliability.correlated[chosen]])
        sigma = None if self.sigma is None else self.sigma[chosen]
        return replace(self.select_edges(graph, edges), sigma=sigma, anchors=anchors, reliability=reliability), edges

    def select_edges(self, graph: Graph, edges: Tensor) -> "Problem":
        """The problem on `graph`, whose edges have these positions here. It is not yet assessed."""
        trusted, gap, shift = (None if x is None else x[edges] for x in (self.trusted, self.time_gap, self.translation))
        return Problem(graph, self.backend, trusted, self.sigma, self.anchors, gap, shift)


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
        """Likelier right than wrong, and not so far out in a heavy tail as to be ignored."""
        model = self.edge_noise
        ignored = (tuning.IGNORED_VARIANCES * model.tail * model.variance).clamp(min=tuning.IGNORED_ANGLE**2)
        return (self.belief > 0.5) & (self.misfit < ignored)
