"""PyG transforms. They return a shallow copy, without gradients, and leave their input alone."""

import hashlib
import inspect
import marshal
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from .errors import InputError
from .graph import Graph
from .inputs import tensors_of
from .inputs.ambiguous import check_hypotheses, chosen_rows, per_hypothesis_of
from .inputs.mirrors import mirrored_pairs
from .layer.consensus import warn_unless_converged
from .nn import MultiIrrepSync
from .pyg import solve
from .solver import SolveOptions
from .spectral import Settings
from .spectral.settings import LAYER_OPTIONS

__all__ = ["DenoiseRotations", "MirrorEdges", "SolveRotations"]


def _describe(value: Any) -> str:
    """A repr that is the same in every process, since PyG compares it with that of a data set's cache."""
    if not inspect.isfunction(value):
        return repr(value)
    cells = [_describe(cell.cell_contents) for cell in value.__closure__ or () if cell.cell_contents is not value]
    code = value.__code__.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
    digest = hashlib.sha256(marshal.dumps(code, 2) + repr((cells, value.__defaults__)).encode()).hexdigest()
    return f"{value.__qualname__}#{digest[:8]}"


def _described(
    settings: Any, always: tuple[str, ...], others: tuple[str, ...], given: dict[str, Any]
) -> dict[str, Any]:
    """A transform's options by name, from the dataclass `settings`; the `others` only where they are not the default.

    Its repr names the data sets that it has processed, so a new option must not change that repr by default.
    """
    for name in given.keys() - {*always, *others}:
        raise TypeError(f"this transform has no option {name!r}")
    changed = [name for name in others if getattr(settings, name) != getattr(type(settings), name)]
    return {name: getattr(settings, name) for name in (*always, *changed)}


class _Configured(BaseTransform):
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
    """Replace `edge_rot` by the output of `MultiIrrepSync`, whose options these are.

    The measurements are kept as `edge_rot_raw`, and the layer's `edge_confidence` is added.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        settings = Settings(*arguments, **options)
        self.options = _described(settings, LAYER_OPTIONS, ("project", "refine"), options)

    @torch.no_grad()
    def forward(self, data: Data) -> Data:
        consensus = MultiIrrepSync(**self.options).consensus(data)
        warn_unless_converged(consensus.converged, "refine" in self.options)
        _keep_raw(data, consensus.edge_choice)
        data.edge_rot, data.edge_confidence = consensus.edge_rot, consensus.edge_confidence
        return data


class SolveRotations(_Configured):
    """Add the results of `solve`, whose options these are, and replace `edge_rot` by the solved R_iᵀ R_j.

    The measurements are kept as `edge_rot_raw`. Added are `rotations`, `component`, `node_doubtful`,
    `edge_inlier`, `edge_residual`, `converged`, `ambiguous` and `noise_scale`.
    """

    _ALWAYS_DESCRIBED = "loss", "lmax", "noise_scale", "backend"
    _FIELDS = (
        *("rotations", "component", "node_doubtful"),
        *("edge_rot", "edge_inlier", "edge_residual"),
        *("converged", "ambiguous", "noise_scale"),
    )

    def __init__(self, **options: Any) -> None:
        self.options = _described(SolveOptions(**options), self._ALWAYS_DESCRIBED, ("effort", "tolerance"), options)

    @torch.no_grad()
    def forward(self, data: Data) -> Data:
        solution = solve(data, **self.options)
        _keep_raw(data, solution.edge_choice)
        for name in self._FIELDS:
            data[name] = getattr(solution, name)
        return data


class MirrorEdges(BaseTransform):
    """List every edge in both directions, with the transposed rotation on the reverse. Use it for `ToUndirected`.

    The new edges follow the old ones. Self-loops and edges that already have their mirror get none.
    `edge_translation` is inverted and `edge_information` turned; other edge attributes are copied.
    """

    def forward(self, data: Data) -> Data:
        if data.batch is not None:
            raise InputError("MirrorEdges works on single graphs; apply it before batching")
        if "edge_fourier" in data:
            raise InputError(
                "MirrorEdges needs edge_rot; the layer hears each edge_fourier in both directions as it is"
            )
        listing = check_hypotheses(**tensors_of(data))
        index, graph = listing.index, listing.graph
        listed = Graph(graph.group, index, listing.rot, listing.rot[0], None, graph.batch, 1)
        lacking = (index[0] != index[1]).index_fill_(0, torch.cat(mirrored_pairs(listed, listing.padding)), False)
        if listing.hypotheses:
            lacking, index = lacking.view(-1, listing.hypotheses).all(1), index[:, :: listing.hypotheses]
        rot = data.edge_rot[lacking]
        for name in [name for name in data.edge_attrs() if name != "edge_index"]:
            value = data[name]
            if isinstance(value, Tensor):
                axis = data.__cat_dim__(name, value)
                added = value.index_select(axis, lacking.nonzero()[:, 0])
                if name in ("edge_rot", "edge_rot_raw"):
                    added = added.mT
                elif (
                    name in ("edge_translation", "edge_information")
                    and listing.hypotheses
                    and name not in per_hypothesis_of(data)
                ):
                    raise InputError(f"the reverse of {name} differs between hypotheses; give a row for each of them")
                elif name == "edge_translation":
                    added = -(rot.mT @ added[..., None])[..., 0]
                elif name == "edge_information" and added.shape[1:] == rot.shape[1:] and rot.shape[-1] == 3:
                    added = rot.to(added) @ added @ rot.to(added).mT
                data[name] = torch.cat([value, added], axis)
            else:
                data[name] = [*value, *(item for item, lacks in zip(value, lacking.tolist()) if lacks)]
        data.edge_index = torch.cat([index, index[:, lacking].flip(0)], 1)
        return data
