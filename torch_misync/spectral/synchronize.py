"""The layer from end to end: weights, eigenvectors, and each edge's maximum."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..graph import Graph
from ..groups.maximum import Peak, maximize
from ..linalg.memory import require_memory
from ..linalg.segments import chunks, join, segment_max, take
from .blocks import Blocks, node_blocks
from .settings import Settings
from .weights import order_weights, reweigh


@dataclass(frozen=True)
class Spectrum:
    """A solved graph: it gives the consensus series of any two nodes of one component."""

    graph: Graph
    blocks: Blocks
    share: Tensor  # (orders, components): each order's part in the series.

    def _parts(self, count: int) -> Iterator[slice]:
        """Edges are taken a few at a time, so that the series need bounded memory."""
        return chunks(count, (1 << 21) // sum(phi.shape[1] ** 2 for phi in self.blocks.phi))

    def series(self, index: Tensor) -> list[Tensor]:
        """Φ_i Φ_jᵀ at each order."""
        return [phi.index_select(0, index[0]) @ phi.index_select(0, index[1]).mT for phi in self.blocks.phi]

    def agreement(self, index: Tensor, spinor: Tensor) -> Tensor:
        """(orders, K), in [-1, 1]: how well each order agrees with `spinor` as the rotation between these nodes."""
        found = []
        for part in self._parts(index.shape[1]):
            pairs = zip(self.graph.group.irreps(spinor[:, part], len(self.share)), self.series(index[:, part]))
            found.append(torch.stack([(at * block).sum((1, 2)) / block.shape[1] for at, block in pairs]))
        return join(found)

    def peaks(self, index: Tensor) -> Peak:
        group, found = self.graph.group, []
        for part in self._parts(index.shape[1]):
            ends = index[:, part]
            share = take(self.share, take(self.graph.component, ends[0]))
            found.append(maximize(group, self.series(ends), share, group.between(self.blocks.frame, ends)))
        return Peak(*(join(list(field)) for field in zip(*found)))


def estimate_memory(graph: Graph, lmax: int) -> int:
    """Bytes for one pass without gradients: the lifted edges, the iteration's vectors, and the grid."""
    group = graph.group
    top = group.irrep_size(lmax) ** 2
    entries = sum(group.irrep_size(order) ** 2 for order in range(1, lmax + 1)) if lmax < 1000 else lmax * top // 3
    floats = graph.num_edges * (entries + 7 * top) + graph.num_nodes * (3 * entries + 20 * top)
    return floats * graph.rot.element_size() + 8 * group.grid_size(lmax) * entries


def denoise(graph: Graph, settings: Settings, exact_gap: bool = False) -> Spectrum:
    """Solve every order that the loss leaves, `settings.iterations` times."""
    what = f"lmax={settings.lmax} on {graph.num_nodes:,} nodes and {graph.num_edges:,} edges"
    require_memory(estimate_memory(graph, settings.lmax), graph.rot.device, what, "lower lmax or the batch size")
    weights, active = order_weights(graph, settings)
    orders = max((k + 1 for k, used in enumerate(active.any(1).tolist()) if used), default=1)
    weights, active = weights[:orders], active[:orders]
    share = _shares(graph, settings, orders)[:, None] * active
    share = share / share.sum(0).clamp(min=torch.finfo(share.dtype).tiny)

    trust, frame = graph.weight, None
    for remaining in reversed(range(settings.iterations)):
        largest = segment_max(trust.detach(), graph.edge_component, graph.num_components)
        # Only ratios matter. The floor keeps products of weights inside the dtype's range.
        scaled = (trust / take(largest, graph.edge_component)).clamp(min=torch.finfo(trust.dtype).tiny ** 0.3)
        blocks = node_blocks(graph, weights * scaled, active, settings, frame, exact_gap and not remaining)
        spectrum, frame = Spectrum(graph, blocks, share), blocks.frame
        if remaining:
            trust = graph.weight * reweigh(graph, settings, spectrum.peaks(graph.index).spinor)
    return spectrum


def _shares(graph: Graph, settings: Settings, orders: int) -> Tensor:
    """The inverse Fourier transform gives an order of size m the share m²."""
    share = graph.weight.new_tensor([graph.group.irrep_size(k + 1) ** 2 for k in range(orders)])
    if settings.taper is not None:
        share = share * share.new_tensor([1 - (k + 1) / (settings.lmax + 1) for k in range(orders)])
    if settings.order_weight is not None:
        share = share * settings.order_weight[:orders].to(share)
    return share
