"""A graph as the solver sees it, and an estimate of its rotations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph import Graph, relative
from ..groups import Group
from ..linalg.blocks import BlockLaplacian
from ..linalg.laplacian import Laplacian
from ..linalg.segments import renumber, segment_any, segment_mean, segment_quantile, segment_sum, take
from . import tuning
from .noise import Noise

MEASURED, PRIOR, GRAVITY = KINDS = range(3)
"""The kinds of edges, each with noise of its own. The last two lead from a node to the world; see merge.py."""

_PER_EDGE = ("trusted", "capture", "translation", "kind", "anisotropy", "gravity_weight", "ruled_out")


class Reliability(NamedTuple):
    """See reliability.py."""

    vote: Tensor  # (E), at most 1: a factor on the edge's vote.
    other_votes: Tensor  # (E, K): `vote` with less, and with more, trust in the order of capture.
    fit: Tensor  # (E): a factor on the edge's weight in least squares.
    strong: Tensor  # (E): whether the edge overlaps well enough to vouch for its nodes.
    correlated: Tensor  # (G): whether wrong edges agree with each other.


class Linearization(NamedTuple):
    """The edges' errors, for turns of the nodes in the world frame."""

    misfit: Tensor  # (E)
    gradient: Tensor  # (dof, E): the gradient of half the misfit, for turns of node i. That for node j is its negative.
    metric: Tensor | None  # (E, dof, dof): its curvature; None for the identity.

    def curvature(self, change: Tensor) -> Tensor:
        """(E): the second derivative of half the misfit along `change` (dof, E), an update of i against j."""
        pulled = change if self.metric is None else (self.metric.permute(1, 2, 0) * change).sum(1)
        return (change * pulled).sum(0)


@dataclass(frozen=True)
class Problem:
    """A batch of checked graphs, with all that is known of their edges."""

    graph: Graph
    backend: str = "auto"
    trusted: Tensor | None = None  # (E): edges that are right for certain.
    sigma: Tensor | None = None  # (G): the noise, if the user gave it.
    anchors: Tensor | None = None  # Nodes that stand for those of known rotation.
    capture: Tensor | None = None  # (E, 2): the places of an edge's ends in the order of capture; NaN where unknown.
    translation: Tensor | None = None  # (E, d), NaN where unknown.
    reliability: Reliability | None = None
    uneven: Tensor | None = None  # (E): accepted edges whose noise the model does not describe; see readmission.py.
    kind: Tensor | None = None  # (E): one of `KINDS`, in ascending order. The search never sees gravity.
    prior_variance: Tensor | None = None  # (G): that of a prior over that of a measured edge, during the search.
    anisotropy: Tensor | None = None  # (E, dof, dof): information over 2κ, in the frame of j; for the final fit.
    gravity_weight: Tensor | None = None  # (E), at most 1: what gravity says of each edge; for the search.
    ruled_out: Tensor | None = None  # (E): edges that are wrong however well their rotations fit.

    def is_kind(self, kind: int) -> Tensor:
        """(E): whether each edge is of this `kind`."""
        return (
            torch.full_like(self.graph.edge_batch, kind == MEASURED).bool() if self.kind is None else self.kind == kind
        )

    @property
    def _peers(self) -> tuple[Tensor, int]:
        """Labels of the edges whose weights and precisions can be compared, and their number."""
        batch, count = self.graph.edge_batch, self.graph.num_graphs
        return (batch, count) if self.kind is None else (self.kind * count + batch, len(KINDS) * count)

    @cached_property
    def relative_variance(self) -> Tensor:
        """(E): each edge's variance over that of its graph's typical edge."""
        graph = self.graph
        variance = torch.ones_like(graph.weight) if graph.kappa is None else 1 / relative(graph.kappa, *self._peers)
        if self.prior_variance is None:
            return variance
        return torch.where(self.is_kind(PRIOR), variance * take(self.prior_variance, graph.edge_batch), variance)

    @cached_property
    def relative_weight(self) -> Tensor:
        """(E): `edge_weight` over its graph's upper quartile, which a few extreme weights do not move."""
        level = self.graph.weight.detach()
        if (level != level[:1]).any():
            label, count = self._peers
            level = take(segment_quantile(level, label, count, 0.75), label)
        weight = (self.graph.weight / level).clamp(1e-30, 1e30)
        return weight if self.gravity_weight is None else weight * self.gravity_weight

    @cached_property
    def time_gap(self) -> Tensor | None:
        """(E): how many captures apart an edge's ends are, at least 1. Where that is unknown, the graph's mean."""
        if self.capture is None:
            return None
        batch, gap = self.graph.edge_batch, self.capture.diff()[:, 0].abs().clamp(min=1)
        known = ~gap.isnan()
        typical = segment_mean(gap[known], batch[known], self.graph.num_graphs).clamp(min=1)
        return torch.where(known, gap, take(typical, batch))

    @cached_property
    def correlated(self) -> Tensor:
        """(G): whether outliers were found to agree with each other."""
        if self.reliability is None:
            return self.graph.batch.new_zeros(self.graph.num_graphs, dtype=torch.bool)
        return self.reliability.correlated

    @cached_property
    def fit_weight(self) -> Tensor:
        """(E): each edge's factor in least squares, beside the robust weight."""
        return self.relative_weight if self.reliability is None else self.relative_weight * self.reliability.fit

    @cached_property
    def sample_weight(self) -> Tensor:
        """(E), at most 1: how far each edge counts as an observation of the noise."""
        return self.relative_weight.clamp(max=1)

    @cached_property
    def tempered_weight(self) -> Tensor:
        """(E): the square root of `relative_weight`, capped: `edge_weight` as evidence of being an inlier."""
        return self.relative_weight.sqrt().clamp(max=tuning.MOST_TEMPERED_WEIGHT)

    @cached_property
    def laplacian(self) -> Laplacian:
        """The solver for this graph's scalar Laplacian. It keeps its ordering from one weighting to the next."""
        graph = self.graph
        return Laplacian(graph.index, graph.component, graph.num_components, self.backend)

    @cached_property
    def block_laplacian(self) -> BlockLaplacian:
        """For the final fit under `anisotropy`. Gravity has no say on the vertical axis."""
        graph = self.graph
        assert self.anisotropy is not None
        active = self.anisotropy.diagonal(0, 1, 2).T > 0
        return BlockLaplacian(graph.index, active, graph.component, graph.num_components, self.backend)

    def linearize(self, rotations: Tensor) -> "Linearization":
        """The edges' errors and their derivatives at the spinors `rotations` (C, N)."""
        graph, group = self.graph, self.graph.group
        residual = graph.residual(rotations)
        if self.anisotropy is None:
            return Linearization(group.misfit(residual), group.gradient(residual), None)
        frame = group.adjoint(take(rotations, graph.index[1]))
        metric = frame @ self.anisotropy @ frame.mT
        return Linearization(*group.weighted_misfit(residual, metric), metric)

    @cached_property
    def degree(self) -> Tensor:
        """(N): each node's number of edges."""
        return torch.bincount(self.graph.index.reshape(-1), minlength=self.graph.num_nodes)

    @cached_property
    def sizes(self) -> tuple[Tensor, Tensor]:
        """(G) each: the numbers of nodes and of edges."""
        nodes, edges = self.graph.batch, self.graph.edge_batch
        return nodes.bincount(minlength=self.graph.num_graphs), edges.bincount(minlength=self.graph.num_graphs)

    @cached_property
    def node_statistics(self) -> Tensor:
        """(3, N), to sum over clusters: 1, the size of the node's component, and whether its graph is correlated."""
        graph, ones = self.graph, torch.ones_like(self.graph.batch, dtype=self.graph.rot.dtype)
        size = take(segment_sum(ones, graph.component, graph.num_components), graph.component)
        return torch.stack([ones, size, take(self.correlated, graph.batch)])

    @cached_property
    def path_like(self) -> Tensor:
        """(G): whether the graph is sparse enough to be a robot's path with loop closures."""
        nodes, edges = self.sizes
        return 2 * edges < tuning.THIN_DEGREE * nodes

    @cached_property
    def prior_log_odds(self) -> Tensor:
        """(E): the log-odds that each edge is an inlier, from its weight and whether it is trusted."""
        log_odds = self.tempered_weight.log()
        return log_odds if self.trusted is None else log_odds + tuning.TRUSTED * self.trusted

    def constrain(self, noise: Noise) -> Noise:
        """The fitted `noise` as the solver uses it: with the user's σ if there is one, and wider in a correlated graph.

        The sharp peak there comes from the best edges. Those that hold the weak places are several times as noisy.
        """
        if self.sigma is not None:
            return replace(noise, variance=self.sigma.square())
        wider = (noise.variance * tuning.WEAK_EDGE_NOISE**2).clamp(max=tuning.WEAK_EDGE_SIGMA**2)
        return replace(noise, variance=torch.maximum(noise.variance, wider * self.correlated))

    def any_edge(self, mask: Tensor) -> Tensor:
        """(G): whether a graph has an edge in `mask` (E)."""
        return segment_any(mask, self.graph.edge_batch, self.graph.num_graphs)

    @cached_property
    def quadratic(self) -> Tensor | None:
        """(E): the edges that are fitted by plain least squares, however far off they are."""
        if self.trusted is None or self.uneven is None:
            return self.uneven if self.trusted is None else self.trusted
        return self.trusted | self.uneven

    def edge_noise(self, noise: Noise) -> Noise:
        """Each edge's model, from its graph's `noise`. Quadratic edges are always inliers, ruled-out ones never."""
        model, plain = noise.at(self.graph.edge_batch, self.relative_variance), self.quadratic
        if plain is not None:
            model = replace(model, tail=torch.where(plain, 1e8, model.tail), log_odds=model.log_odds + 1e30 * plain)
        return (
            model
            if self.ruled_out is None
            else replace(model, log_odds=torch.where(self.ruled_out, -1e30, model.log_odds))
        )

    def per_graph(self, values: Tensor) -> Tensor:
        """(..., G): the sums of `values` (..., E)."""
        return segment_sum(values, self.graph.edge_batch, self.graph.num_graphs)

    def select_graphs(self, chosen: Tensor) -> tuple["Problem", Tensor]:
        """The problem of the graphs in the mask `chosen` (G), and the positions here of its edges."""
        graph, edges = self.graph.select_graphs(chosen)
        anchors, reliability = self.anchors, self.reliability
        if anchors is not None:
            inside = take(chosen, self.graph.batch)
            anchors = renumber(inside)[anchors[inside[anchors]]]
        if reliability is not None:
            reliability = Reliability._make([*(x[edges] for x in reliability[:-1]), reliability.correlated[chosen]])
        sigma, prior_variance = (None if x is None else x[chosen] for x in (self.sigma, self.prior_variance))
        part = replace(self.select_edges(graph, edges), sigma=sigma, prior_variance=prior_variance)
        return replace(part, anchors=anchors, reliability=reliability), edges

    def select_edges(self, graph: Graph, edges: Tensor) -> "Problem":
        """The problem on `graph`, whose edges have the positions `edges` here. It has no reliability yet."""
        selected = {name: x[edges] for name in _PER_EDGE if (x := getattr(self, name)) is not None}
        return replace(self, graph=graph, reliability=None, uneven=None, **selected)

    def detach(self) -> "Problem":
        """Without autograd history."""
        cut = {name: x.detach() for name in _PER_EDGE if (x := getattr(self, name)) is not None}
        return replace(self, graph=self.graph.detach(), **cut)


@dataclass(frozen=True)
class Estimate:
    """Spinors `rotations` (C, N) for a problem, and a noise model for each of its graphs."""

    problem: Problem
    rotations: Tensor
    noise: Noise

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What other modules have worked out from this estimate, by name."""
        return {}

    @property
    def group(self) -> Group:
        return self.problem.graph.group

    def moved(self, rotations: Tensor) -> "Estimate":
        """With other `rotations` (C, N). It keeps the edges' noise, which is costly to work out again."""
        estimate = Estimate(self.problem, rotations, self.noise)
        vars(estimate)["edge_noise"] = self.edge_noise
        return estimate

    def where(self, keep: Tensor, other: "Estimate") -> "Estimate":
        """This estimate for the graphs in the mask `keep` (G), and `other` for the rest."""
        if (kept := int(keep.sum())) in (0, len(keep)):
            return self if kept else other
        rotations = torch.where(take(keep, self.problem.graph.batch), self.rotations, other.rotations)
        return Estimate(self.problem, rotations, self.noise.where(keep, other.noise))

    @cached_property
    def residual(self) -> Tensor:
        """Spinors (C, E) of R_i Z R_jᵀ: each edge's error in the world frame."""
        return self.problem.graph.residual(self.rotations)

    @cached_property
    def misfit(self) -> Tensor:
        """(E): 2 − 2 cos θ of each edge's residual angle θ."""
        return self.problem.graph.group.misfit(self.residual)

    @cached_property
    def edge_noise(self) -> Noise:
        return self.problem.edge_noise(self.noise)

    @cached_property
    def inlier_probability(self) -> Tensor:
        """(E): the posterior probability that each edge is an inlier."""
        return self.edge_noise.inlier_probability(self.misfit)

    @cached_property
    def inlier(self) -> Tensor:
        """(E): whether the noise model accepts each edge."""
        return self.edge_noise.accepts(self.misfit)
