"""A solved graph, which gives the consensus on the rotation between any two nodes of one component."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..graph import Graph
from ..groups.maximum import Peak, maximize
from ..linalg.segments import chunks, join, take
from ..linalg.topology import merge_parallel
from .eigensolver import Subspace
from .weights import Weights


@dataclass(frozen=True)
class Spectrum:
    graph: Graph
    phi: list[Tensor]  # Per order (N, m, m). Without noise, Φ_i Φ_jᵀ = D(R_iᵀ R_j).
    share: Tensor  # (orders, components): each order's part in the series.
    frames: Tensor  # Spinors of a rough answer.
    gap: Tensor  # (orders, components)
    clarity: Tensor  # (orders, components): 1 for an open gap, 0 for a closed one.
    converged: Tensor  # (components)

    @staticmethod
    def of(graph: Graph, subspaces: list[Subspace], weights: Weights, frames: Tensor) -> "Spectrum":
        """From each order's subspace, with orthogonal blocks. Orders that a component's loss lacks are zeroed."""
        phi, *figures = zip(*subspaces)
        (gap, clarity, converged), active = map(torch.stack, figures), weights.active
        used = [block * mask[:, None, None] for block, mask in zip(phi, take(active, graph.component))]
        return Spectrum(graph, used, weights.share, frames, gap * active, clarity, (converged | ~active).all(0))

    @property
    def rotations(self) -> Tensor:
        """Spinors of the absolute rotations that order 1 gives, in any gauge."""
        return self.graph.group.from_matrix(self.phi[0].mT)

    def _parts(self, count: int) -> Iterator[slice]:
        """Edges are taken a few at a time, so that the series need bounded memory."""
        return chunks(count, (1 << 21) // sum(phi.shape[1] ** 2 for phi in self.phi))

    def series(self, index: Tensor) -> list[Tensor]:
        """Φ_i Φ_jᵀ at each order."""
        return _products(self.phi, self.phi, index)

    def agreement(self, index: Tensor, spinor: Tensor) -> Tensor:
        """(orders, K), in [-1, 1]: how well each order agrees with `spinor` as the rotation between these nodes."""
        found = []
        for part in self._parts(index.shape[1]):
            pairs = zip(self.graph.group.irreps(spinor[:, part], len(self.share)), self.series(index[:, part]))
            found.append(torch.stack([(at * block).sum((1, 2)) / block.shape[1] for at, block in pairs]))
        return join(found)

    def maximum(self, index: Tensor) -> Peak:
        """The peak of each pair's series. A pair that is listed again, or in reverse, is searched once."""
        graph, group, found = self.graph, self.graph.group, []
        # In the frames, most peaks are next to the identity, where the search starts.
        right = [turn.bmm(phi) for turn, phi in zip(group.evaluate_irreps(self.frames, len(self.phi)), self.phi)]
        left = [
            phi * (part / phi.shape[1])[:, None, None] for phi, part in zip(right, take(self.share, graph.component))
        ]
        pairs, pair = merge_parallel(index, graph.num_nodes)
        for part in self._parts(pairs.shape[1]):
            ends = pairs[:, part]
            share = take(self.share, take(graph.component, ends[0]))
            found.append(maximize(group, _products(left, right, ends), share))
        peak = Peak(*(take(join(list(field)), pair) for field in zip(*found)))
        in_frames = group.inv_where(index[0] > index[1], peak.spinor)
        return peak._replace(spinor=group.residual(group.inv(self.frames), index, in_frames))


def _products(left: list[Tensor], right: list[Tensor], index: Tensor) -> list[Tensor]:
    return [a.index_select(0, index[0]).bmm(b.index_select(0, index[1]).mT) for a, b in zip(left, right)]
