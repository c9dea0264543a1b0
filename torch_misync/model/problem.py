"""A batch of graphs, with all that is known of their edges."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..graph import Graph, relative
from ..groups.series import strength
from ..linalg.blocks import BlockLaplacian, CoupledSystem
from ..linalg.laplacian import Laplacian
from ..linalg.segments import (
    arange,
    renumber,
    segment_any,
    segment_argmax,
    segment_mean,
    segment_quantile,
    segment_sum,
    take,
)
from .noise import Noise

MOST_TEMPERED_WEIGHT = 3  # Cycles can overrule `edge_weight`: as evidence it counts by its root, up to this.
_MOST_TRANSLATION_VARIANCE = 400  # As far as κ, which is stated for the rotation, is taken to hold for the translation.
LEAST_SHARE = 1e-7  # Of the best weight in a graph, or of a matrix's trace. Keeps least squares well conditioned.
TRUSTED = 1e4  # The log-odds, and the vote, of a trusted edge: more than all others together.
# A graph of lower mean degree may be a robot's path with loop closures. In one of higher degree all cycles are short.
_THIN_DEGREE, _DENSE_DEGREE = 6, 32

MEASURED, PRIOR, GRAVITY = KINDS = range(3)
"""The kinds of edges, each with noise of its own. The last two lead from a node to the world; see merge.py."""

_PER_EDGE = (
    "trusted",
    "rivals",
    "capture",
    "translation",
    "direction",
    "window_place",
    "kind",
    "anisotropy",
    "gravity_weight",
)


@dataclass(frozen=True)
class Problem:
    """What the user gave, checked. Nothing in it changes during a search."""

    graph: Graph
    backend: str = "auto"
    trusted: Tensor | None = None  # (E): edges that are right for certain.
    sigma: Tensor | None = None  # (G): the noise, if the user gave it.
    anchors: Tensor | None = None  # Nodes that stand for those of known rotation.
    capture: Tensor | None = None  # (E, 2): the places of an edge's ends in the order of capture; NaN where unknown.
    translation: Tensor | None = None  # (E, d), NaN where unknown.
    direction: Tensor | None = None  # (E, d): unit vectors, likewise.
    window_place: Tensor | None = None  # (E, d), on an edge from a window to a view: in the window's own unit.
    kind: Tensor | None = None  # (E): one of `KINDS`, in ascending order. The search never sees gravity.
    prior_variance: Tensor | None = None  # (G): that of a prior over that of a measured edge, during the search.
    anisotropy: Tensor | None = None  # (E, dof, dof): information over 2κ, in the frame of j; for the final fit.
    gravity_weight: Tensor | None = None  # (E), at most 1: what gravity says of each edge; for the search.
    rivals: Tensor | None = None  # (E): a label that the hypotheses of one edge share, or −1. At most one is right.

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
    def translation_variance(self) -> Tensor:
        """(E): the same for its translation, as far as κ says. It is rounded, and so passes no gradient."""
        return self.relative_variance.detach().clamp(1, _MOST_TRANSLATION_VARIANCE).log().round().exp()

    @property
    def has_odometry(self) -> Tensor:
        """(G): whether the order of capture, or the user, vouches for edges along most of the nodes."""
        known = torch.zeros_like(self.graph.edge_batch, dtype=torch.bool) if self.trusted is None else self.trusted
        if self.capture is not None:
            known = known | (self.capture.diff()[:, 0].abs() == 1)
        return 2 * self.per_graph(known.long()) > self.sizes[0]

    @cached_property
    def relative_weight(self) -> Tensor:
        """(E): `edge_weight` over its graph's upper quartile, which a few extreme weights do not move."""
        given, level, (label, count) = self.graph.weight, self.graph.weight.detach(), self._peers
        if (level != level[:1]).any():
            level = take(segment_quantile(level, label, count, 0.75), label)
        if given.requires_grad:  # The level counts against priors. Equal weights share its gradient.
            tied = given == level
            level = level + take(segment_mean((given - level)[tied], label[tied], count), label)
        weight = (given / level).clamp(1e-30, 1e30)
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
    def sample_weight(self) -> Tensor:
        """(E), at most 1: how far each edge counts as an observation of the noise."""
        return self.relative_weight.clamp(max=1)

    @cached_property
    def tempered_weight(self) -> Tensor:
        """(E): the square root of `relative_weight`, capped: `edge_weight` as evidence of being an inlier."""
        return self.relative_weight.sqrt().clamp(max=MOST_TEMPERED_WEIGHT)

    @cached_property
    def curvature_bound(self) -> Tensor:
        """(E): about the most curvature that each edge's series can have. It only scales steps, and has no gradient."""
        group, blocks = self.graph.group, enumerate(self.graph.detach().blocks(), 1)
        return torch.stack([strength(x) * (x.shape[1] * group.stiffness(order)) for order, x in blocks]).sum(0)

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

    def coupled_system(self, size: int) -> CoupledSystem:
        """For a fit with `size` unknowns for each node. It keeps its ordering too."""
        graph, kept = self.graph, vars(self).setdefault("_coupled_systems", {})
        if size not in kept:
            kept[size] = CoupledSystem(graph.index, graph.component, graph.num_components, size, self.backend)
        return kept[size]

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
    def path_like(self) -> Tensor:
        """(G): whether the graph is sparse enough to be a robot's path with loop closures."""
        nodes, edges = self.sizes
        return 2 * edges < _THIN_DEGREE * nodes

    @property
    def is_dense(self) -> Tensor:
        """(G)."""
        nodes, edges = self.sizes
        return 2 * edges > _DENSE_DEGREE * nodes

    @property
    def is_anisotropic(self) -> Tensor:
        """(G): whether an edge weighs its axes differently."""
        if self.anisotropy is None:
            return self.graph.batch.new_zeros(self.graph.num_graphs, dtype=torch.bool)
        return self.any_edge(self.anisotropy.square().sum((1, 2)) > self.graph.group.dof + 1e-9)

    @cached_property
    def prior_log_odds(self) -> Tensor:
        """(E): the log-odds that each edge is an inlier, from its weight and whether it is trusted."""
        log_odds = self.tempered_weight.log()
        return log_odds if self.trusted is None else log_odds + TRUSTED * self.trusted

    def constrain(self, noise: Noise) -> Noise:
        """The fitted `noise`, with the user's σ if there is one."""
        return noise if self.sigma is None else replace(noise, variance=self.sigma.square())

    def any_edge(self, mask: Tensor) -> Tensor:
        """(G): whether a graph has an edge in `mask` (E)."""
        return segment_any(mask, self.graph.edge_batch, self.graph.num_graphs)

    def per_graph(self, values: Tensor) -> Tensor:
        """(..., G): the sums of `values` (..., E)."""
        return segment_sum(values, self.graph.edge_batch, self.graph.num_graphs)

    def select_graphs(self, chosen: Tensor) -> tuple["Problem", Tensor]:
        """The problem of the graphs in the mask `chosen` (G), and the positions here of its edges."""
        graph, edges = self.graph.select_graphs(chosen)
        anchors, inside = self.anchors, take(chosen, self.graph.batch)
        if anchors is not None:
            anchors = renumber(inside)[anchors[inside[anchors]]]
        sigma, prior_variance = (None if x is None else x[chosen] for x in (self.sigma, self.prior_variance))
        return replace(
            self.select_edges(graph, edges), sigma=sigma, prior_variance=prior_variance, anchors=anchors
        ), edges

    def select_edges(self, graph: Graph, edges: Tensor) -> "Problem":
        """The problem on `graph`, whose edges have the positions `edges` here."""
        selected = {name: x[edges] for name in _PER_EDGE if (x := getattr(self, name)) is not None}
        return replace(self, graph=graph, **selected)

    @property
    def needs_gradient(self) -> bool:
        """Whether autograd follows any input of the final fit."""
        graph, places = self.graph, (self.translation, self.direction, self.window_place)
        inputs = graph.rot, graph.weight, graph.kappa, graph.series, self.anisotropy, *places
        return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)

    def detach(self) -> "Problem":
        """Without autograd history."""
        cut = {name: x.detach() for name in _PER_EDGE if (x := getattr(self, name)) is not None}
        return replace(self, graph=self.graph.detach(), **cut)


def beaten(rivals: Tensor, merit: Tensor) -> Tensor:
    """(E): the hypotheses whose edge has another of more `merit` (E). `rivals` is as in `Problem`, and not empty."""
    best = take(segment_argmax(merit, rivals + 1, int(rivals.max()) + 2), rivals + 1)
    return (rivals >= 0) & (best != arange(len(rivals), rivals))
