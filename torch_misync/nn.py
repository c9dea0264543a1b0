"""The layer, for edge lists and for dense arrays, and the network that weighs its edges."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

import torch
from torch import Tensor

from .errors import InputError
from .inputs import measurements_of
from .inputs.attributes import SOLVER, Attributes, check_keywords
from .inputs.dense import Dense, dense_measurements, static_measurements
from .inputs.listing import Measurements
from .inputs.room import require_room_for_pairs
from .layer import Consensus
from .layer.run import reader_for, refuse_for_series, run_layer
from .layer.static import StaticConsensus, StaticTables
from .learned.network import EdgeTrustNet
from .linalg.derivatives import never_compiled
from .losses import LossLike, resolve_loss
from .spectral import Settings
from .spectral.settings import LAYER_OPTIONS, LayerOptions

if TYPE_CHECKING:
    from torch_geometric.data import Data

__all__ = ["DenseMultiIrrepSync", "EdgeTrustNet", "MultiIrrepSync"]


class _LearningOptions(LayerOptions, total=False):
    learn_orders: bool
    learn_scale: bool


class _Layer(torch.nn.Module):
    """The options and parameters that both layers have. `MultiIrrepSync` describes them."""

    _version: ClassVar[int] = 1  # type: ignore[misc]  # Of the state dict; PyTorch stores it there.
    project = refine = False  # For modules that were pickled without them.

    def __init__(
        self,
        lmax: int = 5,
        loss: LossLike = "cauchy",
        eigensolver: str = "auto",
        *,
        iterations: int = 1,
        scale: float | Tensor | str | None = None,
        taper: str | None = None,
        learn_orders: bool = False,
        learn_scale: bool = False,
        backend: str = "auto",
        tolerance: float | None = None,
        project: bool = False,
        refine: bool = False,
    ) -> None:
        super().__init__()
        Settings(lmax, loss, eigensolver, iterations, scale, taper, None, backend, tolerance).warn_of_idle_options()
        if learn_scale and isinstance(scale, str):
            raise InputError("learn_scale needs a number as scale, or none")
        self.lmax, self.loss, self.eigensolver, self.iterations = lmax, loss, eigensolver, iterations
        self.scale, self.taper, self.backend, self.tolerance = scale, taper, backend, tolerance
        self.project, self.refine = project, refine
        self.log_order_weight = torch.nn.Parameter(torch.empty(lmax)) if learn_orders else None
        self.log_scale = torch.nn.Parameter(torch.empty(())) if learn_scale else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.log_order_weight is not None:
            torch.nn.init.zeros_(self.log_order_weight)
        if self.log_scale is not None:
            torch.nn.init.constant_(self.log_scale, math.log(float(self.scale or resolve_loss(self.loss).unit)))

    def _run(self, problem: Measurements, details: bool, dense: tuple[int, int] | None = None) -> Consensus:
        return run_layer(problem, self._settings(), details, dense)

    @never_compiled
    def _settings(self) -> Settings:
        """From the attributes as they are now, and the learned parameters."""
        scale = self.scale if self.log_scale is None else self.log_scale.exp()
        order_weight = None if self.log_order_weight is None else self.log_order_weight.exp()
        return Settings(
            self.lmax,
            self.loss,
            self.eigensolver,
            self.iterations,
            scale,
            self.taper,
            order_weight,
            self.backend,
            self.tolerance,
            self.project,
            self.refine,
        )

    def extra_repr(self) -> str:
        learned = {"learn_orders": self.log_order_weight is not None, "learn_scale": self.log_scale is not None}
        options = {name: getattr(self, name) for name in LAYER_OPTIONS} | learned | {"project": self.project}
        options |= {"refine": True} if self.refine else {}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())


class MultiIrrepSync(_Layer):
    """The layer of "Multi-Irreducible Spectral Synchronization for Robust Rotation Averaging".

    The paper is by Howell, Huang and Rosen: https://arxiv.org/abs/2311.16544. For each order ℓ, the measurements
    R̃_ij ≈ R_iᵀ R_j are lifted to the irrep D^ℓ of size m_ℓ, and form the Laplacian

        L^ℓ_ij = −w^ℓ_ij D^ℓ(R̃_ij),    L^ℓ_ji = (L^ℓ_ij)ᵀ,    L^ℓ_ii = Σ_j w^ℓ_ij I.

    With Φ_i^ℓ the polar factor of node i's rows of its m_ℓ lowest eigenvectors, the denoised rotation is

        R̂_ij = argmax_g Σ_ℓ m_ℓ ⟨D^ℓ(g), Φ_i^ℓ (Φ_j^ℓ)ᵀ⟩.

    Call it as `layer(edge_index, edge_rot, edge_weight)`, or as `layer(data)` on a PyG `Data` or `Batch`
    with those attributes. By default it is the paper's method. Real data needs `refine=True`.

    Args:
        lmax: The highest order ℓ. With `refine` 3 is enough; without it, 5 and above are far more robust.
        loss: "cauchy", "geman_mcclure", "huber", "quadratic", or a function of a tensor of chordal
            distances. With equal κ and one iteration it only decides which orders take part.
        eigensolver: "eigh" is dense, and "iterative" is block LOBPCG. "auto" chooses by size, and changes
            to "eigh" for the graphs on which the iteration would take longer.
        iterations: The number of passes. Between passes the edges are reweighted by the loss.
        scale: The loss's λ on an edge of typical κ: 0.5 by default, 1 for a callable. "kappa" takes
            `edge_kappa` at its word and sets λ from it alone.
        taper: "fejer" damps the higher orders in the consensus.
        learn_orders: Learn each order's weight in the consensus (the parameter `log_order_weight`).
        learn_scale: Learn `scale` (the parameter `log_scale`).
        backend: "torch" avoids the CPU-only sparse factorisation, as tensors on a GPU do.
        tolerance: The iterative eigensolver's residual over the spectral gap. The default suits the dtype and size.
        project: Take `edge_rot` as a network's raw output. Any finite matrices are projected onto rotations,
            and an edge may carry the same matrix as its reverse.
        refine: Rate the edges by their cycles first, and polish the answer by a robust fit. That is far more accurate
            on real graphs, and faster. The options above then concern its start and the eigenvectors.

    Examples:
        >>> import networkx as nx, torch
        >>> from torch_misync.datasets import synthetic
        >>> data = synthetic(nx.complete_graph(12), generator=torch.Generator().manual_seed(0), outliers=0.2)
        >>> from torch_misync import MultiIrrepSync
        >>> layer = MultiIrrepSync(lmax=3, refine=True)
        >>> layer(data).shape
        torch.Size([66, 3, 3])
        >>> weight = torch.ones(66, requires_grad=True)
        >>> found = layer.consensus(data.edge_index, data.edge_rot, weight)
        >>> (-found.log_prob(data.truth[data.edge_index[0]].mT @ data.truth[data.edge_index[1]]).mean()).backward()
        >>> bool(weight.grad[data.edge_outlier].mean() > 0)  # Descent lowers the weights of the wrong edges.
        True
    """

    def forward(
        self,
        edge_index: "Tensor | Data | None" = None,
        edge_rot: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        edge_fourier: Tensor | None = None,
        num_nodes: int | None = None,
        batch: Tensor | None = None,
        data: "Data | None" = None,
        **attributes: Unpack[Attributes],
    ) -> Tensor:
        """Denoise the edges. If the solver stops short, that is a `RuntimeWarning`.

        Args:
            edge_index: (2, E): edge e goes from node i to node j. Or, alone, a PyG `Data` or `Batch`.
            edge_rot: (E, d, d), with d = 2 or 3: measurements of R_iᵀ R_j. For K hypotheses on each edge, (E, K, d, d).
            edge_weight: (E), or (E, K): the trust in each. An edge of weight 0 may hold anything in `edge_rot`.
            edge_fourier: (E, Σ m²): distributions in place of `edge_rot`; see `torch_misync.fourier`.
            num_nodes: N, if the last nodes have no edge.
            batch: (N): the graph of each node.
            data: A `Data` or `Batch`, in place of all the tensors.
            **attributes: Those of docs/conventions.md, such as `edge_kappa` (E) or `node_symmetry` (N, G, d, d). With
                `refine` they are all that `solve` reads.

        Returns:
            (E, d, d), in the order, dtype and device of `edge_rot`.
        """
        given = Measurements(edge_index, edge_rot, edge_weight, edge_fourier, num_nodes, batch, None, attributes)
        return self._run(_measurements(given, data, self.refine), details=False).edge_rot

    def consensus(
        self,
        edge_index: "Tensor | Data | None" = None,
        edge_rot: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        edge_fourier: Tensor | None = None,
        num_nodes: int | None = None,
        batch: Tensor | None = None,
        data: "Data | None" = None,
        **attributes: Unpack[Attributes],
    ) -> Consensus:
        """Denoise the edges, and keep all results. The arguments are those of `forward`.

        Returns:
            The edges (E, d, d), with node rotations (N, d, d), poses, confidence, features and losses.
        """
        given = Measurements(edge_index, edge_rot, edge_weight, edge_fourier, num_nodes, batch, None, attributes)
        return self._run(_measurements(given, data, self.refine), details=True)


@never_compiled
def _measurements(given: Measurements, data: "Data | None", refine: bool) -> Measurements:
    """From either way of calling the layer: with tensors, or with one `Data`."""
    arguments: list[Any] = [data, *given[:7], *check_keywords(given.attributes, SOLVER).values()]
    if len(arguments := [value for value in arguments if value is not None]) == 1:
        return measurements_of(arguments[0], reader_for(refine))
    if data is not None or hasattr(given.edge_index, "edge_index"):
        raise InputError("give the layer either a Data alone, or edge_index, edge_rot and the other tensors")
    return given


class DenseMultiIrrepSync(_Layer):
    """`MultiIrrepSync` on a prediction for every ordered pair of nodes, with the same options.

    Args:
        static: Run a fixed sequence of tensor operations that never waits for the device. The layer then works under
            `torch.compile(fullgraph=True)`, `torch.export`, `vmap` and `torch.func`, and has second derivatives.
            It suits up to about 50 views. It cannot refuse values: a pair counts as missing if its rotation or weight
            is not finite, or its weight is negative. `Consensus.residual` tells whether its steps were enough.
        lmax: As for `MultiIrrepSync`, like `loss`, `eigensolver` and the further `options`.

    Examples:
        >>> import torch
        >>> from torch_misync.nn import DenseMultiIrrepSync
        >>> raw, weight = torch.randn(2, 6, 6, 3, 3), torch.rand(2, 6, 6)  # A network's output for six views.
        >>> mask = torch.arange(6) < torch.tensor([[6], [4]])  # The second scene has four.
        >>> layer = DenseMultiIrrepSync(lmax=3, refine=True, project=True, static=True)
        >>> layer(raw, weight, mask).shape, layer.consensus(raw, weight, mask).rotations.shape
        (torch.Size([2, 6, 6, 3, 3]), torch.Size([2, 6, 3, 3]))
    """

    def __init__(
        self,
        lmax: int = 5,
        loss: LossLike = "cauchy",
        eigensolver: str = "auto",
        *,
        static: bool = False,
        **options: Unpack[_LearningOptions],
    ) -> None:
        super().__init__(lmax, loss, eigensolver, **options)
        if static:
            _refuse_unless_static(self)
            self._tables = StaticTables(Settings(lmax, loss, scale=self.scale, taper=self.taper))

    @property
    def static(self) -> bool:
        return "_tables" in self._modules

    def extra_repr(self) -> str:
        return super().extra_repr() + ", static=True" * self.static

    def forward(
        self,
        rot: Tensor | None = None,
        weight: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        edge_fourier: Tensor | None = None,
        **attributes: Unpack[Attributes],
    ) -> Tensor:
        """Denoise the pairs of B scenes of N views.

        The diagonal, the pairs of weight 0 and those of masked views are ignored, and may hold anything.

        Args:
            rot: (B, N, N, d, d), where `rot[b, i, j]` ≈ R_iᵀ R_j; for hypotheses (B, N, N, K, d, d). Entries (i, j) and
                (j, i) are two measurements, so give one triangle the weight 0 if only the other is predicted. With
                `refine`, and unless `static`, exact transposes count once.
            weight: (B, N, N), or (B, N, N, K): the trust in each.
            mask: (B, N), boolean: the views that exist.
            edge_fourier: (B, N, N, Σ m²): distributions in place of `rot`.
            **attributes: As for `MultiIrrepSync`, with (B, N, N) in place of (E) and (B, N) in place of (N).

        Returns:
            (B, N, N, d, d), in which (j, i) is the transpose of (i, j) wherever edges connect the two. The diagonal and
                the pairs of masked views are the identity.
        """
        return self._run_dense(Dense(rot, weight, mask, edge_fourier, attributes), details=False).edge_rot

    def consensus(
        self,
        rot: Tensor | None = None,
        weight: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        edge_fourier: Tensor | None = None,
        **attributes: Unpack[Attributes],
    ) -> Consensus:
        """Denoise the pairs, and keep all results. The arguments are those of `forward`.

        Returns:
            The results, whose shapes start with (B, N, N) in place of (E), and (B, N) in place of (N).
        """
        return self._run_dense(Dense(rot, weight, mask, edge_fourier, attributes), details=True)

    @never_compiled
    def _require_room(self, dense: Dense) -> None:
        require_room_for_pairs(dense, self._settings())

    def _run_dense(self, dense: Dense, details: bool) -> Consensus:
        if not self.static:
            self._require_room(dense)
            return self._run(dense_measurements(dense), details, (dense.values.shape[0], dense.values.shape[1]))
        _refuse_unless_static(self)
        for name in (name for name, value in self._tables.options.items() if getattr(self, name) != value):
            raise InputError(f"the {name} of a static layer cannot be changed; make a new layer")
        values, weight = static_measurements(dense)
        places = check_keywords(dense.attributes, reader_for(self.refine))
        if dense.edge_fourier is not None:
            refuse_for_series(self)
        order_weight = None if self.log_order_weight is None else self.log_order_weight.exp()
        return StaticConsensus()._run_static(
            self._tables, values, weight, order_weight, self.project, self.refine, places
        )


def _refuse_unless_static(layer: _Layer) -> None:
    """Raise for the options that a fixed sequence of steps cannot follow."""
    given = {
        "eigensolver": layer.eigensolver != "auto",
        "iterations": layer.iterations != 1,
        "tolerance": layer.tolerance is not None,
        "learn_scale": layer.log_scale is not None,
        "scale='kappa'": isinstance(layer.scale, str),
    }
    for name in (name for name, is_given in given.items() if is_given):
        raise InputError(f"static=True takes fixed steps, and has no use for {name}; leave one of the two out")
