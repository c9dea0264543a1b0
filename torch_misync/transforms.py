"""PyG transforms. They return a shallow copy, without gradients, and leave their input alone."""

import hashlib
import inspect
import marshal
from typing import Any, Unpack

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from .errors import IgnoredWarning, InputError, check_choice, warn
from .inputs.ambiguous import chosen_rows, per_hypothesis_of
from .inputs.reversal import add_reverse_edges
from .layer.consensus import warn_unless_converged
from .linalg.laplacian import BACKENDS
from .losses import LossLike
from .nn import MultiIrrepSync
from .pyg import solve
from .solver import Plan
from .spectral import Settings
from .spectral.settings import LAYER_OPTIONS, LayerOptions

__all__ = ["DenoiseRotations", "MirrorEdges", "SolveRotations"]


def _describe(value: Any) -> str:
    """A repr that is the same in every process, since PyG compares it with that of a data set's cache."""
    if not inspect.isfunction(value):
        return repr(value)
    cells = [_describe(cell.cell_contents) for cell in value.__closure__ or () if cell.cell_contents is not value]
    code = value.__code__.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
    digest = hashlib.sha256(marshal.dumps(code, 2) + repr((cells, value.__defaults__)).encode()).hexdigest()
    return f"{value.__qualname__}#{digest[:8]}"


class _Configured(BaseTransform):
    """Its repr names the data sets that it has processed. So newer `options` are there only if they are changed."""

    options: dict[str, Any]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={_describe(v)}' for k, v in self.options.items())})"


def _keep_raw(data: Data, choice: Tensor | None) -> None:
    """Keep what was measured under names that end in `_raw`, and leave one row for each edge under the others."""
    if "edge_fourier" in data:
        data.edge_fourier_raw = data.pop("edge_fourier")
        return
    data.edge_rot_raw = getattr(data, "edge_rot_raw", data.edge_rot)
    if hypotheses := per_hypothesis_of(data):
        data.update({f"{name}_raw": x for name, x in hypotheses.items()} | chosen_rows(hypotheses, choice))
        data.edge_choice = choice


class DenoiseRotations(_Configured):
    """Replace `edge_rot` (E, d, d) by the output of the layer. The arguments are those of `MultiIrrepSync`.

    The measurements are kept as `edge_rot_raw`, and the layer's `edge_confidence` (E) is added.
    """

    def __init__(
        self,
        lmax: int = 5,
        loss: LossLike = "cauchy",
        eigensolver: str = "auto",
        *further: Any,
        **options: Unpack[LayerOptions],
    ) -> None:
        for name in options.keys() - LayerOptions.__annotations__.keys():
            raise TypeError(f"this transform has no option {name!r}")
        settings = Settings(lmax, loss, eigensolver, *further, **options)
        settings.warn_of_idle_options()
        changed = [name for name in ("project", "refine") if getattr(settings, name)]
        self.options = {name: getattr(settings, name) for name in (*LAYER_OPTIONS, *changed)}

    @torch.no_grad()
    def forward(self, data: Data) -> Data:
        consensus = MultiIrrepSync(**self.options).consensus(data)
        warn_unless_converged(consensus.status)
        _keep_raw(data, consensus.edge_choice)
        data.edge_rot, data.edge_confidence = consensus.edge_rot, consensus.edge_confidence
        return data


class SolveRotations(_Configured):
    """Add the results of `solve`, and replace `edge_rot` by the solved R_iᵀ R_j. The arguments are those of `solve`.

    The measurements are kept as `edge_rot_raw`. Added are `rotations`, `component`, `node_doubtful`,
    `edge_inlier`, `edge_residual`, `converged`, `ambiguous` and `noise_scale`. A graph with translations,
    directions or windows gets `positions`, which are NaN where they are not determined.

    A graph's own `positions` are never replaced. A data set that was processed without `positions` gets them once its
    processed folder is deleted.

    Examples:
        >>> import networkx as nx, torch
        >>> from torch_misync.datasets import synthetic
        >>> data = synthetic(nx.complete_graph(12), generator=torch.Generator().manual_seed(0), outliers=0.2)
        >>> from torch_misync.transforms import MirrorEdges, SolveRotations
        >>> clean = MirrorEdges()(SolveRotations()(data))
        >>> clean.rotations.shape, clean.edge_rot.shape
        (torch.Size([12, 3, 3]), torch.Size([132, 3, 3]))
    """

    _PLACING = ("edge_translation", "edge_direction", "pose_matrix")
    _FIELDS = (
        *("rotations", "component", "node_doubtful"),
        *("edge_rot", "edge_inlier", "edge_residual"),
        *("converged", "ambiguous", "noise_scale"),
    )

    def __init__(
        self,
        *,
        loss: LossLike = "auto",
        effort: str = "auto",
        lmax: int = 8,
        noise_scale: float | Tensor | None = None,
        backend: str = "auto",
        tolerance: float | None = None,
    ) -> None:
        Plan.to_solve(loss, effort, lmax, tolerance)
        check_choice("backend", backend, BACKENDS)
        self.options = {"loss": loss, "lmax": lmax, "noise_scale": noise_scale, "backend": backend}
        newer = {"effort": effort, "tolerance": tolerance}
        self.options |= {name: value for name, value in newer.items() if value != getattr(Plan, name)}

    @torch.no_grad()
    def forward(self, data: Data) -> Data:
        solution = solve(data, **self.options)
        if "positions" in data and "rotations" not in data and solution.positions is not None:
            warn("data.positions is kept in place of the solved positions; rename it to get those", IgnoredWarning)
        elif any(name in data for name in self._PLACING) and ("positions" not in data or "rotations" in data):
            unknown = torch.full_like(solution.rotations[:, 0], torch.nan)
            data.positions = unknown if solution.positions is None else solution.positions
        _keep_raw(data, solution.edge_choice)
        for name in self._FIELDS:
            data[name] = getattr(solution, name)
        return data


class MirrorEdges(BaseTransform):
    """List every edge in both directions, with the transposed rotation on the reverse. Use it for `ToUndirected`.

    The new edges follow the old ones. Self-loops and edges that already have their mirror get none.
    `edge_translation` is inverted and `edge_information` turned, and so are their twins that end in `_raw`. Other edge
    attributes are copied.
    """

    def forward(self, data: Data) -> Data:
        if data.batch is not None:
            raise InputError("MirrorEdges works on single graphs; apply it before batching")
        if "edge_fourier" in data:
            raise InputError(
                "MirrorEdges needs edge_rot; the layer hears each edge_fourier in both directions as it is"
            )
        return add_reverse_edges(data)
