"""What the layer returns, in the order of the user's edges."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..fit import EXACT, ROUGH
from ..graph import Listing
from ..groups.base import flatten
from ..groups.maximum import CLEAR_LEAD, Peak
from ..groups.poses import as_poses
from ..groups.projection import nearest_rotations
from ..inputs.tensors import check_queries, check_rotations, check_tensor
from ..linalg.derivatives import not_compiled
from ..linalg.precision import without_autocast
from ..linalg.segments import renumber, segment_any, segment_max, take, where
from ..linalg.topology import on_cycles
from ..model import Problem
from ..solver import Located, window_transforms
from ..spectral import Settings, average, denoise
from ..spectral.embedding import Embedding
from ..status import EIGENSOLVER, UNSETTLED, explain
from ..symmetry import SymmetricSearch
from .container import Container
from .density import log_density
from .refinement import Refined
from .teaching import Pairs, Teacher

T = TypeVar("T")

# Until a noise is fitted, an edge this near the answer is taken to be right. That covers the error of a grid point.
NEAR = math.radians(15)
NEEDS_REFINE = "only refine=True gives positions; set that"


def warn_unless_converged(status: Tensor) -> None:
    """For results that carry no `status` of their own."""
    for message in explain(status[status != 0][:1].tolist()):
        warn(f"on a graph {message}. consensus(...).converged says on which", RuntimeWarning)


def _in_first_modes(method: Callable[..., T]) -> Callable[..., T]:
    """Run a method in the modes that the layer ran in, and not traced by `torch.compile`."""

    @wraps(method)
    def restored(self: "Consensus", *args: Any, **kwargs: Any) -> T:
        with torch.inference_mode(self._inference), torch.set_grad_enabled(self._grad), without_autocast(self._index):
            return method(self, *args, **kwargs)

    return not_compiled(restored)


def _lazy(compute: Callable[[Any], T]) -> "cached_property[T]":
    """A result that is computed on first use."""
    return cached_property(_in_first_modes(compute))


class Consensus(Container, Teacher):
    """The layer's result for N nodes and E edges in G graphs. All but `edge_rot` is computed on first use.

    A self-loop comes back as the identity. An edge of no weight gets what the other edges say of it;
    where they do not connect its ends it comes back as it was, or as the identity if it was padding.
    Both that edge and a self-loop have zero confidence, features and blocks.

    From `DenseMultiIrrepSync`, shapes start with (B, N, N) in place of (E), and with (B, N) in place of (N).

    A model may return it: DDP, FSDP and pytrees find its tensors, without computing anything.
    """

    edge_rot: Tensor
    """(E, d, d): the denoised rotations."""
    edge_choice: Tensor | None = None
    """(E): the hypothesis that agrees with `edge_rot`, or −1 if none does. None unless there were hypotheses."""
    residual: Tensor
    """(B), from a static layer alone: the eigenvectors' residual; with `refine`, the last step's turn."""

    def _run(
        self,
        listing: Listing,
        settings: Settings,
        exact_gap: bool,
        dense: tuple[int, int] | None,
        refined: Refined | None = None,
        views: int | None = None,
    ) -> "Consensus":
        """Run the paper's method, or take the `refined` answer. `dense` is (B, N) if the edges are a full array.

        With windows, only the first `views` nodes are the user's.
        """
        graph, hypotheses = listing.graph, listing
        self._sources = listing.source.view(-1, listing.hypotheses or 1)
        if listing.hypotheses:  # Until one is chosen, the heaviest stands for its edge.
            weight = listing.to_input_order(graph.weight, 0)
            listing = listing.select_rows(listing.choose(-weight / (1 + weight), weight > 0)[0])
        i, j = listing.index
        self._listing, self._settings, self._lmax, self._dtype = listing, settings, settings.lmax, settings.dtype
        self._exact_gap, self._refined = exact_gap, refined
        self._grad, self._inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        self._node_shape = dense or (graph.num_nodes if views is None else views,)
        self._edge_shape = (*dense, dense[1]) if dense else (len(i),)
        self._edges = where(listing.joined(graph.component) & (i != j))
        self._index = take(listing.index, self._edges)
        self._solved = self._peak.spinor if refined is None else graph.group.between(refined.rotations, self._index)
        unsolved = torch.where(i == j, graph.group.identity(1, listing.rot), listing.rot)
        if refined is not None and (tied := listing.joined(refined.component) & ~listing.joined(graph.component)).any():
            unsolved = torch.where(tied, graph.group.between(refined.rotations, listing.index), unsolved)
        self._denoised = unsolved.index_copy(1, self._edges, self._solved)
        if hypotheses.hypotheses:
            self._choose(hypotheses)
        self._denoised = graph.nearest_copies(listing.index, self._denoised, self._listing.rot)
        if not graph.num_edges:  # Training loops expect a gradient, if only of zero.
            self._denoised = self._denoised + self._zero()
        self.edge_rot = graph.group.to_matrix(self._denoised).to(self._dtype).unflatten(0, self._edge_shape)
        return self

    def _choose(self, listing: Listing) -> None:
        """Set `edge_choice` among the hypotheses of `listing`, and let the best one stand for its edge."""
        group, inlier = listing.graph.group, None if self._refined is None else self._refined.inlier
        denoised = self._denoised.detach().repeat_interleave(listing.hypotheses, 1)
        denoised = listing.graph.nearest_copies(listing.index, denoised, listing.rot.detach())
        miss = group.angle(group.mul(group.inv(denoised), listing.rot.detach()))
        rows, choice = listing.choose(miss, miss < NEAR if inlier is None else inlier)
        self._listing, self.edge_choice = listing.select_rows(rows), choice.unflatten(0, self._edge_shape)

    @_lazy
    def _synchronized(self) -> tuple[Embedding, Peak]:
        """The paper's method. A refined answer needs it in full only for its further results, and those no peaks."""
        if self._refined is None:
            return denoise(self._listing.graph, self._settings, self._index, self._exact_gap)
        graph, start = self._refined.rated, self._refined.rotations.detach()
        found = denoise(graph, self._settings, self._index[:, :0], self._exact_gap, start.to(graph.rot))
        warn_unless_converged(EIGENSOLVER * ~found[0].converged)
        return found

    @property
    def _embedding(self) -> Embedding:
        return self._synchronized[0]

    @_lazy
    def _peak(self) -> Peak:
        return self._synchronized[1] if self._refined is None else self._embedding.maximum(self._index)

    def _zero(self) -> Tensor:
        """Zero, as a function of every differentiable input."""
        graph, settings = self._listing.graph, self._settings
        inputs = graph.rot, graph.weight, graph.kappa, graph.series, settings.scale, settings.order_weight
        return 0 * torch.stack([x.sum().to(graph.rot) for x in inputs if isinstance(x, Tensor)]).sum()

    def __repr__(self) -> str:
        return f"Consensus(edges={len(self._listing.source)}, lmax={self._lmax})"

    def _listed(self, values: Tensor, width: int) -> Tensor:
        """From rows for the solved edges and orders to rows for all."""
        values = torch.nn.functional.pad(values, (0, width - values.shape[1]))
        listed = values.new_zeros(len(self._listing.source), width).index_copy(0, self._edges, values)
        if not self._listing.graph.num_edges:
            listed = listed + self._zero().to(listed)
        return listed.to(self._dtype).unflatten(0, self._edge_shape)

    @_lazy
    def rotations(self) -> Tensor:
        """(N, d, d): the refined rotations, or the denoised edges' spectral average, in the gauge of `solve`."""
        graph = self._listing.graph
        spinors = graph.fix_gauge(self._spectral_average()) if self._refined is None else self._refined.rotations
        rotations = graph.group.to_matrix(spinors)
        if not graph.num_edges:
            rotations = rotations + self._zero()
        return self._on_nodes(rotations.to(self._dtype))

    def _on_nodes(self, values: Tensor) -> Tensor:
        return values[: math.prod(self._node_shape)].unflatten(0, self._node_shape)

    @_lazy
    def _located(self) -> Located:
        if self._refined is None:
            raise InputError(NEEDS_REFINE)
        if self._refined.locate is None:  # Nothing measures them.
            graph, like = self._listing.graph, self._refined.rotations
            none = torch.zeros_like(graph.batch, dtype=torch.bool)
            return Located(0 * like[: graph.group.dim].T, none, 1 + 0 * like[0], none[:0], none[:0])
        located = self._refined.locate()
        warn_unless_converged(UNSETTLED * ~located.settled)
        return located

    @_lazy
    def positions(self) -> Tensor:
        """(N, d), with `refine`: from translations, directions or windows, in the gauge of `solve`. Always finite."""
        return self._on_nodes(self._located.positions.to(self._dtype))

    @_lazy
    def node_located(self) -> Tensor:
        """(N): whether the node's position is determined. A loss should leave the others out."""
        return self._on_nodes(self._located.determined)

    @property
    def poses(self) -> Tensor:
        """(N, d + 1, d + 1), body to world: `rotations` and `positions`."""
        return as_poses(self.rotations, self.positions)

    @_lazy
    def window_transform(self) -> Tensor:
        """(W, d + 1, d + 1): the similarity from each window's frame to the world. Always finite."""
        located, group = self._located, self._listing.graph.group
        assert self._refined is not None
        return window_transforms(group.to_matrix(self._refined.rotations), located, math.prod(self._node_shape)).to(
            self._dtype
        )

    def _spectral_average(self) -> Tensor:
        """Spinors (C, N) from the denoised edges, unweighted."""
        graph, used = self._listing.graph, self._listing.first_rows()
        used = used[used >= 0]
        index, rot = take(self._listing.index, used), take(self._denoised, used)
        denoised = replace(graph, index=index, rot=rot, weight=torch.ones_like(rot[0]), kappa=None, series=None)
        embedding = average(replace(denoised, symmetry=None), self._settings)
        warn_unless_converged(EIGENSOLVER * ~embedding.converged)
        if graph.symmetry is None:
            return embedding.rotations
        # The denoised edges are different copies, and cannot be averaged as they are.
        problem = Problem(replace(denoised, symmetry=None).to(torch.float64), self._settings.backend)
        search = SymmetricSearch(problem, graph.symmetry.to(torch.float64))
        search.converge(EXACT if problem.needs_gradient else ROUGH)
        warn_unless_converged(UNSETTLED * ~search.settled)
        return torch.where(take(search.concerned, graph.batch), search.poses.rotations.to(rot), embedding.rotations)

    @_in_first_modes
    def log_prob(self, rot: Tensor, temperature: float = 1.0) -> Tensor:
        """The log-density of rotations under each edge's consensus, against the uniform distribution on the group.

        It is the series that the paper's method maximises, scaled and normalised. Every edge's rotation and weight
        get a gradient from it, also where `refine` has rejected the edge. An edge that was not solved gives 0.

        Args:
            rot: (E, d, d), which gives (E); or K for each edge, (E, K, d, d), which gives (E, K). With a length of
                1 in place of E, the same K rotations serve every edge.
            temperature: It divides the series. At 1 and order 3, an ideal peak is about 10° wide on each axis. The
                cost grows as `temperature`^−1.5.

        Returns:
            (E) or (E, K).
        """
        embedding, group, count = self._embedding, self._listing.graph.group, len(self._listing.source)
        check_tensor(rot, "rot", self._index)
        per_edge = check_queries(rot, self._edge_shape, group.dim)
        shared, queries = len(per_edge) != count, per_edge.shape[1]
        used = per_edge if shared else per_edge.index_select(0, self._edges)
        spinor = check_rotations(used.flatten(0, 1), "rot")[1].to(embedding.share)
        blocks = embedding.weighted_series(self._index)
        found = log_density(group, blocks, spinor.unflatten(1, used.shape[:2]), temperature)
        return self._listed(found, queries).view(*self._edge_shape, *rot.shape[len(self._edge_shape) : -2])

    def _pairs(self) -> Pairs:
        graph, index = self._listing.graph, self._listing.index
        return Pairs(
            index,
            take(renumber(torch.bincount(graph.batch) > 0), take(graph.batch, index[0])),
            self._sources >= 0,
            partial(on_cycles, index, graph.num_nodes),
            nearest_rotations if self._settings.project else torch.clone,
            self._refined is not None and self._refined.locate is not None,
            graph.symmetry,
        )

    @_lazy
    def edge_features(self) -> Tensor:
        """(E, lmax), in [-1, 1]: how well each order agrees with the edge's measurement. Frame-invariant."""
        if self._listing.graph.series is not None:
            listed = self._listing.to_input_order(self._embedding.edge_agreement().T, 0)
            return self._listed(listed.index_select(0, self._edges), self._lmax)
        measured = take(self._listing.rot, self._edges)
        agreement = self._embedding.agreement(self._index, measured) * ~take(self._listing.padding, self._edges)
        return self._listed(agreement.T, self._lmax)

    @_lazy
    def edge_confidence(self) -> Tensor:
        """(E), in [0, 1]: how well the orders agree on `edge_rot`. It falls to 0 as gaps close or maxima tie.

        A wrong edge that nothing contradicts, such as a bridge, has full confidence.
        """
        component = take(self._listing.graph.component, self._index[0])
        agreement = self._embedding.agreement(self._index, self._solved)
        height = (agreement * take(self._embedding.share * self._embedding.relative_gap, component)).sum(0)
        lead = self._peak.margin / (CLEAR_LEAD * self._peak.height).clamp(min=1e-3)
        unique = lead.clamp(0, 1) * (self._peak.sharpness / 0.05).clamp(0, 1)
        if (symmetry := self._listing.graph.symmetry) is not None:  # Its maxima tie by right, and are lower.
            ideal = (
                flatten(self._embedding.series(self._index)) * flatten(self._embedding.weighted_series(self._index))
            ).sum(1)
            height = torch.where(symmetry.touches(self._index), height / ideal.clamp(min=1e-6), height)
            unique = unique.masked_fill(symmetry.touches(self._index), 1)
        return self._listed((height.clamp(0, 1) * unique)[:, None], 1)[..., 0]

    @_lazy
    def edge_irreps(self) -> Tensor:
        """(E, Σ m²): the blocks Φ_i Φ_jᵀ, flattened by rows. Without noise they are D^ℓ(R_iᵀ R_j)."""
        width = self._listing.graph.group.width(self._lmax)
        return self._listed(flatten(self._embedding.series(self._index)), width)

    @property
    def irreps(self) -> Any:
        """The e3nn `Irreps` of `edge_irreps`: each row of a block is one irrep in node j's frame. None for SO(2)."""
        return self._listing.graph.group.e3nn_irreps(self._lmax)

    @_lazy
    def gaps(self) -> Tensor:
        """(G, lmax): each order's spectral gap, the least over a graph's components; 0 where nothing was solved."""
        graph = self._listing.graph
        solved = torch.bincount(graph.edge_component, minlength=graph.num_components) > 0
        least = segment_max(-self._embedding.gap[:, solved], graph.component_batch[solved], graph.num_graphs)
        return torch.nn.functional.pad(least.abs().T, (0, self._lmax - len(least))).to(self._dtype)

    @_lazy
    def status(self) -> Tensor:
        """(G): 0 if it converged, and else a code for the cause, as in a `Solution`."""
        graph = self._listing.graph
        if self._refined is not None:
            return self._refined.status
        return EIGENSOLVER * segment_any(~self._embedding.converged, graph.component_batch, graph.num_graphs)

    @property
    def converged(self) -> Tensor:
        """(G): false where the iterative eigensolver, or with `refine` the fit, stopped short of its tolerance."""
        return self.status == 0

    @property
    def message(self) -> list[str]:
        """For each graph: why it did not converge, and what to try; or "converged"."""
        return explain(self.status.tolist())

    def series_at(self, edge: int, spinor: Tensor) -> Tensor:
        """For `viz`, and not public: the series (K) whose maximum is this edge's `edge_rot`, at K spinors.

        It is zero for an edge that was not solved.
        """
        graph, ends = self._listing.graph, self._listing.index[:, edge : edge + 1]
        coefficients = flatten(self._embedding.weighted_series(ends))[0].to(spinor) * (self._edges == edge).any()
        orders = len(self._embedding.phi)
        return torch.cat([flatten(graph.group.irreps(part, orders)) @ coefficients for part in spinor.split(8192, 1)])
