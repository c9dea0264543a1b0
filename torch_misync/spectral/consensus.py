"""What the layer returns, in the order of the user's edges."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import Listing
from ..groups.maximum import flatten
from ..linalg.segments import segment_any, segment_max, take, where
from .synchronize import Spectrum


class Consensus:
    """The layer's result for E edges in G graphs. All but `edge_rot` is computed on first use.

    A self-loop comes back as the identity. An edge of no weight gets what the other edges say of it;
    where they do not connect its ends it comes back as it was. Both that edge and a self-loop have
    zero confidence, features and blocks.
    """

    edge_rot: Tensor
    """(E, d, d): the denoised rotations."""

    def __init__(self, listing: Listing, spectrum: Spectrum, lmax: int, dtype: torch.dtype) -> None:
        self._listing, self._spectrum, self._lmax, self._dtype = listing, spectrum, lmax, dtype
        graph, (i, j) = listing.graph, listing.index
        self._edges = where(listing.joined(graph.component) & (i != j))
        self._index = take(listing.index, self._edges)
        self._peak = spectrum.peaks(self._index)
        unsolved = torch.where(i == j, graph.group.identity(1, listing.rot), listing.rot)
        self.edge_rot = graph.group.to_matrix(unsolved.index_copy(1, self._edges, self._peak.spinor)).to(dtype)
        self._grad = torch.is_grad_enabled()

    def __repr__(self) -> str:
        return f"Consensus(edges={len(self.edge_rot)}, lmax={self._lmax})"

    def _listed(self, values: Tensor, width: int) -> Tensor:
        """From rows for the solved edges and orders to rows for all."""
        values = torch.nn.functional.pad(values, (0, width - values.shape[1]))
        return values.new_zeros(len(self.edge_rot), width).index_copy(0, self._edges, values).to(self._dtype)

    @contextmanager
    def _as_first_called(self) -> Iterator[None]:
        with torch.set_grad_enabled(self._grad), torch.autocast(self._index.device.type, enabled=False):
            yield

    @cached_property
    def edge_features(self) -> Tensor:
        """(E, lmax), in [-1, 1]: how well each order agrees with the edge's measurement. Frame-invariant."""
        with self._as_first_called():
            measured = take(self._listing.rot, self._edges)
            return self._listed(self._spectrum.agreement(self._index, measured).T, self._lmax)

    @cached_property
    def edge_confidence(self) -> Tensor:
        """(E), in [0, 1]: how well the orders agree on `edge_rot`. It falls to 0 as gaps close or maxima tie."""
        component, blocks = take(self._listing.graph.component, self._index[0]), self._spectrum.blocks
        with self._as_first_called():
            agreement = self._spectrum.agreement(self._index, self._peak.spinor)
            height = (agreement * take(self._spectrum.share * blocks.clarity, component)).sum(0)
            lead = self._peak.margin / (0.1 * self._peak.height).clamp(min=1e-3)
            unique = lead.clamp(0, 1) * (self._peak.sharpness / 0.05).clamp(0, 1)
            return self._listed((height.clamp(0, 1) * unique)[:, None], 1)[:, 0]

    @cached_property
    def edge_irreps(self) -> Tensor:
        """(E, Σ m²): the blocks Φ_i Φ_jᵀ, flattened by rows. Without noise they are D^ℓ(R_iᵀ R_j)."""
        group = self._listing.graph.group
        with self._as_first_called():
            width = sum(group.irrep_size(k + 1) ** 2 for k in range(self._lmax))
            return self._listed(flatten(self._spectrum.series(self._index)), width)

    @property
    def irreps(self) -> Any:
        """The e3nn `Irreps` of `edge_irreps`: each row of a block is one irrep in node j's frame. None for SO(2)."""
        return self._listing.graph.group.e3nn_irreps(self._lmax)

    @cached_property
    def gaps(self) -> Tensor:
        """(G, lmax): each order's spectral gap, the least over a graph's components; 0 where nothing was solved."""
        graph = self._listing.graph
        solved = torch.bincount(graph.edge_component, minlength=graph.num_components) > 0
        least = segment_max(-self._spectrum.blocks.gap[:, solved], graph.component_batch[solved], graph.num_graphs)
        return torch.nn.functional.pad(least.abs().T, (0, self._lmax - len(least))).to(self._dtype)

    @cached_property
    def converged(self) -> Tensor:
        """(G): false where the iterative eigensolver stopped short of its tolerance."""
        graph = self._listing.graph
        return ~segment_any(~self._spectrum.blocks.converged, graph.component_batch, graph.num_graphs)

    @property
    def _orders(self) -> int:
        return len(self._spectrum.share)

    def _coefficients(self, edge: int) -> Tensor:
        """The flattened series whose maximum is this edge's `edge_rot`; zero for an edge that was not solved."""
        ends = self._listing.index[:, edge : edge + 1]
        share = self._spectrum.share[:, self._listing.graph.component[ends[0, 0]]] * (self._edges == edge).any()
        return flatten([block * part / block.shape[1] for block, part in zip(self._spectrum.series(ends), share)])[0]
