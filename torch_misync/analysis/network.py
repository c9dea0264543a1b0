"""A problem as a network of precisions: all that linearised uncertainty depends on. Private."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar, cast

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Graph, Listing, relative
from ..groups import group_of
from ..inputs import attributes_of, check_graph, check_problem, tensors_of
from ..inputs.ambiguous import with_chosen
from ..inputs.attributes import SYMMETRY_ATTRIBUTES
from ..inputs.listing import check_index
from ..inputs.symmetry import check_symmetry
from ..inputs.windows import windows_of
from ..linalg.direct import DenseFactor
from ..linalg.laplacian import Laplacian
from ..linalg.segments import segment_max, segment_mean, take, where
from ..linalg.sparse import degrees, divergence
from ..solver import Solution

if TYPE_CHECKING:
    from torch_geometric.data import Data

S = TypeVar("S")

EXACT_NODES = 2000


def listing_of(data: "Data", dim: int | None = None) -> Listing:
    """The checked problem, in float64. Given `dim`, it may lack measurements."""
    if windows_of(data) is not None:
        raise InputError(
            "this analysis does not cover windows, as the errors within one are correlated; read the solution's "
            "`window_inlier` and `node_doubtful` instead"
        )
    if dim is not None and getattr(data, "edge_rot", None) is None and hasattr(data, "edge_index"):
        index, _ = check_index(data.edge_index, None, None)
        eye = torch.eye(group_of(dim).dim, dtype=torch.float64, device=index.device)
        data = copy.copy(data)
        data.edge_rot = eye.expand(index.shape[1], -1, -1)
    with torch.no_grad():
        listing = check_graph(**tensors_of(data), dtype=torch.float64)
    return replace(listing, graph=listing.graph.detach(), rot=listing.rot.detach(), weight=listing.weight.detach())


def as_solved(data: "Data", answer: S) -> tuple["Data", S]:
    """If the `answer` is a `Solution`: `data` with the hypotheses that it chose, and it on the device of `data`.

    Symmetric nodes are refused.
    """
    given = attributes_of(data, SYMMETRY_ATTRIBUTES)
    if any(x is not None for x in given.values()) and check_symmetry(listing_of(with_chosen(data, None), 3), given):
        raise InputError("this analysis does not cover symmetric nodes; read the solution's `node_doubtful` instead")
    if not isinstance(answer, Solution) or not isinstance(index := getattr(data, "edge_index", None), Tensor):
        return data, answer
    return with_chosen(data, answer.edge_choice), cast(S, answer.to(index.device))


def per_measurement(listing: Listing, values: Tensor, solution: Solution) -> Tensor:
    """From one of a solution's per-edge fields to a value per edge of `listing.graph`."""
    if len(values) != len(listing.source) or len(solution.rotations) != listing.graph.num_nodes:
        raise InputError("the solution belongs to another graph; pass the data that was solved")
    used = where(listing.source >= 0)
    return segment_max(values.detach()[used].double(), listing.source[used], listing.graph.num_edges)


@dataclass(frozen=True)
class Network:
    graph: Graph  # Its `weight` is each edge's precision per axis, in 1/rad².
    whole: Graph  # With the rejected edges too.
    grounded: int = 0  # In the first so many components, the first node is known exactly.

    @staticmethod
    def of(data: "Data", solution: Solution | None, dim: int) -> "Network":
        """From the accepted edges and the estimated noise, or without a solution from `edge_kappa` as it stands."""
        data, solution = as_solved(data, solution)
        listing = listing_of(data, dim)
        graph = check_problem(listing, attributes_of(data, ["edge_information"])).graph.detach()
        if solution is None:
            if graph.kappa is None:
                raise InputError("without a solution the noise must be known; set edge_kappa = 1/(2σ²)")
            return Network(replace(graph, weight=2 * graph.kappa * graph.weight), graph)
        accepted = per_measurement(listing, solution.edge_inlier, solution) > 0
        sigma = take(solution.noise_scale.detach().double(), graph.edge_batch).clamp(min=1e-12)
        precision = sigma**-2
        if graph.kappa is not None:
            stated = precision * relative(graph.kappa, graph.edge_batch, graph.num_graphs)
            precision = torch.where(sigma.isnan(), 2 * graph.kappa, stated)
        return Network(replace(graph, weight=precision).select_edges(where(accepted & (precision > 0))), graph)

    @cached_property
    def laplacian(self) -> Laplacian:
        graph = self.graph
        return Laplacian(graph.index, graph.component, graph.num_components, "auto", EXACT_NODES).factor(graph.weight)

    @property
    def is_small(self) -> bool:
        return isinstance(self.laplacian.precondition, DenseFactor)

    def center(self, values: Tensor) -> Tensor:
        """Take each component's mean off `values` (K, N)."""
        graph = self.graph
        return values - take(segment_mean(values, graph.component, graph.num_components), graph.component)

    def pseudo_inverse(self, values: Tensor) -> Tensor:
        """L⁺ applied to `values` (K, N)."""
        return self.center(self.laplacian.solve(self.center(values).T, 1e-8).T)

    def _gauged(self, errors: Tensor) -> Tensor:
        """Node errors (K, N) that are zero on each component's first node, in the gauge of `variance`."""
        return torch.where(self.graph.component < self.grounded, errors, self.center(errors))

    def simulate(self, count: int) -> Tensor:
        """Node errors (count, N) with the covariance of `variance`, from fixed pseudo-random edge errors."""
        graph, parts = self.graph, []
        for salt in range(count // 16):
            flow = self.laplacian.probes(16, salt) * graph.weight.sqrt()
            parts.append(self._gauged(self.laplacian.solve(divergence(graph.index, flow, graph.num_nodes).T, 1e-3).T))
        return torch.cat(parts)

    def variance(self, samples: int = 256) -> Tensor:
        """Each node's variance per axis: the diagonal of L⁺, or in a `grounded` component that against its first node.

        Exact for small components, else from `samples` simulated errors.
        """
        graph, factor = self.graph, self.laplacian.precondition
        if not isinstance(factor, DenseFactor):
            return self.simulate(samples).square().mean(0)
        size = take(torch.bincount(graph.component), graph.component).double()
        diagonal = torch.empty_like(size)
        for bucket, inverse in zip(factor.buckets, factor.inverses):
            diagonal[bucket.nodes] = inverse.diagonal(0, 1, 2).reshape(-1)[bucket.slots]
        row_mean = factor((1 / size)[:, None])[:, 0]
        against_first = diagonal - take(take(diagonal, self.laplacian.anchors), graph.component)
        variance = torch.where(
            graph.component < self.grounded, against_first, diagonal - row_mean - self.center(row_mean)
        )
        return variance.clamp(min=0) * (degrees(graph.index, graph.weight, graph.num_nodes) > 0)
