"""The nodes' embedding Φ at each order, which gives the consensus on the rotation between any two of a component."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..graph import Graph, chain_forest
from ..groups.maximum import Peak, maximize
from ..groups.series import cosine, split
from ..linalg.segments import chunks, join, take
from ..linalg.topology import merge_parallel, spanning_forest
from .eigensolver import Subspace
from .weights import Weights


@dataclass(frozen=True)
class Embedding:
    graph: Graph
    phi: list[Tensor]  # Per order (N, m, m). Without noise, Φ_i Φ_jᵀ = D(R_iᵀ R_j).
    share: Tensor  # (orders, components): each order's part in the series.
    warm_start: Tensor  # Spinors of a rough answer.
    gap: Tensor  # (orders, components)
    relative_gap: Tensor  # (orders, components): 1 for an open gap, 0 for a closed one.
    converged: Tensor  # (components)

    @staticmethod
    def of(graph: Graph, subspaces: list[Subspace], weights: Weights, warm_start: Tensor) -> "Embedding":
        """From each order's `subspaces`, whose blocks are orthogonal. Orders without weight are zeroed."""
        phi, *figures = zip(*subspaces)
        (gap, relative_gap, converged), active = map(torch.stack, figures), weights.active
        used = [block * mask[:, None, None] for block, mask in zip(phi, take(active, graph.component))]
        return Embedding(
            graph, used, weights.share, warm_start, gap * active, relative_gap, (converged | ~active).all(0)
        )

    @property
    def rotations(self) -> Tensor:
        """Spinors (C, N) of the absolute rotations that order 1 gives, in any gauge."""
        return self.graph.group.from_matrix(self.phi[0].mT)

    def chained_rotations(self) -> Tensor:
        """Spinors (C, N): the maxima along the spanning forest whose measurements agree best with all the orders."""
        graph = self.graph
        agreement = (self.edge_agreement() * take(self.share, graph.edge_component)).sum(0)
        forest = take(graph.index, spanning_forest(graph.index, agreement, graph.num_nodes))
        return chain_forest(graph.group, forest, self.maximum(forest).spinor, graph.num_nodes)

    def _parts(self, count: int) -> Iterator[slice]:
        """Slices of `count` pairs that are small enough for their series to need bounded memory."""
        return chunks(count, (1 << 21) // sum(phi.shape[1] ** 2 for phi in self.phi))

    def series(self, index: Tensor) -> list[Tensor]:
        """At each order, the blocks Φ_i Φ_jᵀ (K, m, m) of the pairs in `index` (2, K)."""
        return _products(self.phi, self.phi, index)

    def weighted_series(self, index: Tensor) -> list[Tensor]:
        """`series` times each order's share over m: the function that is maximised, whose ideal peak is 1."""
        return _products(self._weighted(self.phi), self.phi, index)

    def _weighted(self, blocks: list[Tensor]) -> list[Tensor]:
        shares = take(self.share, self.graph.component)
        return [block * (share / block.shape[1])[:, None, None] for block, share in zip(blocks, shares)]

    def agreement(self, index: Tensor, spinor: Tensor) -> Tensor:
        """(orders, K), in [-1, 1]: ⟨D^ℓ(g), Φ_i Φ_jᵀ⟩ / m, for pairs `index` (2, K) and their `spinor` g (C, K)."""
        found, spinor = [], spinor.to(self.share)
        for part in self._parts(index.shape[1]):
            pairs = zip(self.graph.group.irreps(spinor[:, part], len(self.share)), self.series(index[:, part]))
            found.append(torch.stack([(at * block).sum((1, 2)) / block.shape[1] for at, block in pairs]))
        return join(found)

    def edge_agreement(self) -> Tensor:
        """(orders, E), in [-1, 1]: `agreement` with the graph's own edges, whether they are rotations or series."""
        graph = self.graph
        if graph.series is None:
            return self.agreement(graph.index, graph.rot)
        return torch.stack([cosine(*pair) for pair in zip(split(graph.blocks())[0], self.series(graph.index))])

    def maximum(self, index: Tensor) -> Peak:
        """argmax_g Σ_ℓ share_ℓ ⟨D^ℓ(g), Φ_i Φ_jᵀ⟩ / m for each pair in `index` (2, K); repeats cost nothing."""
        graph, group, found = self.graph, self.graph.group, []
        # Seen from the warm start, most peaks are next to the identity, where the search starts.
        right = [turn.bmm(phi) for turn, phi in zip(group.evaluate_irreps(self.warm_start, len(self.phi)), self.phi)]
        left = self._weighted(right)
        pairs, pair = merge_parallel(index, graph.num_nodes)
        for part in self._parts(pairs.shape[1]):
            ends = pairs[:, part]
            share = take(self.share, take(graph.component, ends[0]))
            found.append(maximize(group, _products(left, right, ends), share))
        peak = Peak(*(take(join(list(field)), pair) for field in zip(*found)))
        from_start = group.inv_where(index[0] > index[1], peak.spinor)
        return peak._replace(spinor=group.residual(group.inv(self.warm_start), index, from_start))


def _products(left: list[Tensor], right: list[Tensor], index: Tensor) -> list[Tensor]:
    """At each order, `left`[i] `right`[j]ᵀ for the pairs in `index` (2, K)."""
    return [a.index_select(0, index[0]).bmm(b.index_select(0, index[1]).mT) for a, b in zip(left, right)]
