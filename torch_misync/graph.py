"""A graph of distinct measurements, and its edges as the user listed them. Private."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .groups import Group
from .groups.symmetry import Symmetry
from .linalg import kernels
from .linalg.compiled import with_twin
from .linalg.segments import arange, renumber, segment_any, segment_max, segment_mean, take, where
from .linalg.topology import components, euler_tour, first_nodes, spanning_forest


@dataclass(frozen=True)
class Graph:
    """Distinct measurements between distinct nodes, all of positive weight."""

    group: Group
    index: Tensor  # (2, E)
    rot: Tensor  # Spinors of R_iᵀ R_j. With `series` they are rough modes, and only seed iterations.
    weight: Tensor  # (E) trust
    kappa: Tensor | None  # (E) precision
    batch: Tensor  # (N) the graph of each node
    num_graphs: int
    series: Tensor | None = None  # (Σ m², E): the Fourier coefficients of edges that are distributions.
    symmetry: Symmetry | None = None  # Of the nodes, for the spectral method.

    @property
    def num_nodes(self) -> int:
        return len(self.batch)

    @property
    def num_edges(self) -> int:
        return self.index.shape[1]

    @cached_property
    def _components(self) -> tuple[Tensor, int]:
        return components(self.index, self.num_nodes)

    @property
    def component(self) -> Tensor:
        return self._components[0]

    @property
    def num_components(self) -> int:
        return self._components[1]

    @cached_property
    def edge_component(self) -> Tensor:
        return take(self.component, self.index[0])

    @cached_property
    def edge_batch(self) -> Tensor:
        return take(self.batch, self.index[0])

    @cached_property
    def component_batch(self) -> Tensor:
        return segment_max(self.batch, self.component, self.num_components)

    @cached_property
    def among_symmetric(self) -> Tensor:
        """(N): whether a node's component has a symmetric one."""
        assert self.symmetry is not None
        return take(segment_any(self.symmetry.is_symmetric, self.component, self.num_components), self.component)

    def blocks(self) -> list[Tensor]:
        """`series` as (E, m, m) for each of its orders."""
        assert self.series is not None
        return self.group.unflatten_irreps(self.series.T, self.group.orders_in(len(self.series)))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Graph":
        """With a `change` to each real array of the edges."""
        kappa, series = (None if x is None else change(x) for x in (self.kappa, self.series))
        return replace(self, rot=change(self.rot), weight=change(self.weight), kappa=kappa, series=series)

    def detach(self) -> "Graph":
        return self._map(Tensor.detach)

    def to(self, dtype: torch.dtype) -> "Graph":
        return replace(self._map(lambda x: x.to(dtype)), symmetry=self.symmetry and self.symmetry.to(dtype))

    def select_edges(self, edges: Tensor) -> "Graph":
        return replace(self._map(lambda x: take(x, edges)), index=take(self.index, edges))

    def select_graphs(self, chosen: Tensor) -> tuple["Graph", Tensor]:
        """The batch of the graphs in a mask, and the positions here of its edges."""
        inside = take(chosen, self.batch)
        nodes, edges = where(inside), where(take(chosen, self.edge_batch))
        part = self.select_edges(edges)
        index, batch = renumber(inside)[part.index], renumber(chosen)[self.batch[nodes]]
        return replace(part, index=index, batch=batch, num_graphs=int(chosen.sum())), edges

    def nearest_copies(self, index: Tensor, rot: Tensor, target: Tensor) -> Tensor:
        """The spinors `rot` of the pairs `index`, each as its symmetric copy that is nearest to `target`."""
        return rot if self.symmetry is None else self.symmetry.nearest(index, rot, target)

    def residual(self, rotations: Tensor) -> Tensor:
        return self.group.residual(rotations, self.index, self.rot)

    def fix_gauge(self, rotations: Tensor, preferred: Tensor | None = None) -> Tensor:
        """Turn each component so that its node in `preferred`, or else its first node, is the identity."""
        first = first_nodes(self.component, self.num_components)
        if preferred is not None:
            first[self.component[preferred]] = preferred
        turned = self.group.mul(take(self.group.inv(take(rotations, first)), self.component), rotations)
        return self.group.normalize(turned).index_copy(1, first, self.group.identity(len(first), turned))

    def chain(self, preference: Tensor) -> Tensor:
        """Rotations that fit a spanning forest of the most preferred edges exactly."""
        edges = spanning_forest(self.index, preference, self.num_nodes)
        return chain_forest(self.group, take(self.index, edges), take(self.rot, edges), self.num_nodes)


@dataclass(frozen=True)
class Listing:
    """Edges as the user listed them, and the graph of their distinct measurements."""

    graph: Graph
    source: Tensor  # Each listed edge's place in `graph`; -1 for self-loops and edges of no weight.
    index: Tensor  # (2, listed)
    rot: Tensor  # Spinors of the listed edges.
    weight: Tensor  # Of the listed edges.
    padding: Tensor  # Edges of no weight that held no rotation. In `rot` they are the identity.
    hypotheses: int = 0  # If not 0, each of the user's edges is listed as so many in a row.

    def to_input_order(self, values: Tensor, fill: float) -> Tensor:
        """From a value per measurement to a value per listed edge."""
        return torch.cat([values, values.new_full((1, *values.shape[1:]), fill)])[self.source]

    def first_rows(self) -> Tensor:
        """(E): each measurement's first listing; −1 if `select_rows` has left it none."""
        rows = where(self.source >= 0)
        return -segment_max(-rows, take(self.source, rows), self.graph.num_edges, empty=1)

    def choose(self, miss: Tensor, accepted: Tensor) -> tuple[Tensor, Tensor]:
        """For each of the user's edges: the row of its best hypothesis, and the number of that, or −1 if it is wrong.

        The best is an `accepted` one, or else the one of the least angle `miss`. Both have a value for each row.
        """
        rank = miss.detach() + math.tau * (~accepted).int() + 2 * math.tau * (self.source < 0).int()
        best = rank.view(-1, self.hypotheses).argmin(1)
        rows = best + self.hypotheses * arange(len(best), best)
        return rows, torch.where(take(accepted & (self.source >= 0), rows), best, -1)

    def select_rows(self, rows: Tensor) -> "Listing":
        """With one of the hypotheses of each edge."""
        source, index, rot, weight = (take(x, rows) for x in (self.source, self.index, self.rot, self.weight))
        return Listing(self.graph, source, index, rot, weight, take(self.padding, rows))

    def joined(self, component: Tensor) -> Tensor:
        """Which listed edges have both ends in one component."""
        return take(component, self.index[0]) == take(component, self.index[1])


def name_edge(index: Tensor, k: int) -> str:
    """For messages."""
    return f"edge {k} ({int(index[0, k])} -> {int(index[1, k])})"


@with_twin(kernels.chain_forest)
def chain_forest(group: Group, forest: Tensor, rot: Tensor, num_nodes: int) -> Tensor:
    """Rotations whose relative rotations along the edges of `forest` are `rot`."""
    forwards, backwards = euler_tour(forest, num_nodes)
    upwards = backwards < forwards
    above, below = torch.where(upwards, forest.flip(0), forest)
    parent = torch.arange(num_nodes, device=rot.device).scatter_(0, below, above)
    rotations = group.identity(num_nodes, rot).index_copy_(1, below, group.inv_where(upwards, rot))
    while True:
        rotations = group.mul(take(rotations, parent), rotations)
        above = take(parent, parent)
        if torch.equal(above, parent):
            return group.normalize(rotations)
        parent = above


def relative(values: Tensor, label: Tensor, count: int) -> Tensor:
    """Positive `values` over the geometric mean of those with the same label."""
    logs = values.log()
    return (logs - take(segment_mean(logs, label, count), label)).exp()
