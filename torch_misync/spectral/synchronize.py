"""The layer from end to end. `synchronize` is the paper's algorithm."""

from dataclasses import replace

import torch
from torch import Tensor

from ..graph import Graph
from ..groups.maximum import Peak
from ..linalg.memory import require_graph_memory
from ..linalg.segments import segment_max, take
from ..progress import announce
from .cost import layer_bytes
from .eigensolver import COARSE_TOLERANCE, Eigensolver
from .embedding import Embedding
from .laplacian import connection_laplacian, without_surplus
from .polar import polar_factor
from .settings import Settings
from .weights import Weights, lift, reweigh


def synchronize(
    graph: Graph, lifted: list[Tensor], weights: Weights, eigensolver: Eigensolver, pairs: Tensor
) -> tuple[Embedding, Peak]:
    """One pass of multi-irreducible spectral synchronization: the nodes' embedding, and R_iᵀ R_j for `pairs` (2, K).

    Each order's Laplacian has the `lifted` edges D^ℓ(R̃_ij) and their `weights`. Node rotations are a further step, in
    `Consensus.rotations`.
    """
    subspaces = []
    for order, (measured, weight) in enumerate(zip(lifted, weights.edge), 1):
        announce(f"order {order} of {weights.orders}")
        laplacian = connection_laplacian(graph, order, measured, weight, weights.robust)
        subspace = eigensolver.lowest_subspace(laplacian)
        blocks = subspace.blocks if graph.symmetry is None else without_surplus(graph, laplacian, subspace.blocks)
        subspaces.append(subspace._replace(blocks=polar_factor(graph, blocks, order)))  # Φ_i^ℓ
    embedding = Embedding.of(graph, subspaces, weights, eigensolver.warm_start)
    return embedding, embedding.maximum(pairs)  # argmax_g Σ_ℓ m_ℓ ⟨D^ℓ(g), Φ_i^ℓ Φ_j^ℓᵀ⟩


def denoise(
    graph: Graph, settings: Settings, pairs: Tensor, exact_gap: bool = False, warm_start: Tensor | None = None
) -> tuple[Embedding, Peak]:
    """`synchronize` for `pairs` (2, K), `settings.iterations` times, with the edges reweighted between the passes.

    With `exact_gap` the eigengaps converge too. Spinors `warm_start` (C, N) of a rough answer save time.
    """
    sizes = graph.num_nodes, graph.num_edges
    needed = layer_bytes(graph.group, settings.lmax, *sizes, graph.rot.element_size())
    require_graph_memory(needed, f"lmax={settings.lmax} on", *sizes, graph.rot, "lower lmax or the batch size")
    (lifted, by_loss), trust = lift(graph, settings), graph.weight
    for remaining in reversed(range(settings.iterations)):
        weights = by_loss._replace(edge=by_loss.edge * _scaled(graph, trust))
        eigensolver = Eigensolver(graph, settings, weights.orders, exact_gap and not remaining, warm_start)
        embedding, peak = synchronize(graph, lifted, weights, eigensolver, graph.index if remaining else pairs)
        if remaining:
            trust, warm_start = graph.weight * reweigh(graph, settings, peak.spinor), embedding.warm_start
    return embedding, peak


def embed_coarsely(graph: Graph, weight: Tensor, lmax: int, backend: str = "auto") -> Embedding:
    """One pass under `weight` (E) and without κ, solved only as far as a start or a feature needs."""
    settings = Settings(lmax=lmax, backend=backend, tolerance=COARSE_TOLERANCE)
    return denoise(replace(graph, weight=weight, kappa=None), settings, graph.index[:, :0])[0]


def average(graph: Graph, settings: Settings) -> Embedding:
    """Plain spectral averaging of `graph`, with the eigensolver of `settings`. Its `rotations` are the answer."""
    plain = replace(settings, lmax=1, loss="quadratic", iterations=1, scale=None, order_weight=None)
    return denoise(graph, plain, graph.index[:, :0])[0]


def _scaled(graph: Graph, trust: Tensor) -> Tensor:
    """`trust` (E) over its component's largest, with a floor that keeps products of weights in range."""
    largest = segment_max(trust.detach(), graph.edge_component, graph.num_components)
    return (trust / take(largest, graph.edge_component)).clamp(min=torch.finfo(trust.dtype).tiny ** 0.3)
