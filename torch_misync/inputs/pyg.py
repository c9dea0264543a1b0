"""From PyG objects to tensors."""

import warnings
from collections.abc import Collection
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError

if TYPE_CHECKING:
    from torch_geometric.data import Data


class PlainData(SimpleNamespace):
    """Attributes that `solve` and `analysis` take in place of a `Data`, for the command, which is to start fast."""

    num_nodes: int = 0

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


THROUGH_THE_LAYER = (
    "only the layer reads edge_fourier; use MultiIrrepSync(refine=True).consensus(data).rotations, or turn the "
    "distributions into edge_rot with DenoiseRotations(refine=True)"
)


def tensors_of(data: "Data", fourier: bool = False) -> dict[str, Any]:
    """The keyword arguments of `check_graph`, and of the functions in `functional`. The layer also takes `fourier`."""
    if not hasattr(type(data), "num_nodes") or hasattr(data, "edge_types"):
        raise InputError(
            f"expected a PyG Data or Batch, not a {type(data).__name__}; for tensors see torch_misync.functional"
        )
    problem = {name: getattr(data, name, None) for name in ("edge_index", "edge_rot", "edge_weight", "edge_kappa")}
    if (series := getattr(data, "edge_fourier", None)) is not None:
        if not fourier:
            raise InputError(THROUGH_THE_LAYER)
        problem["edge_fourier"] = series
    for name in ("edge_index", "edge_rot" if series is None else "edge_fourier"):
        if not isinstance(problem[name], Tensor):
            raise InputError(f"data.{name} is missing or not a tensor; set it to one")
    batch = getattr(data, "batch", None)
    num_nodes = data.num_nodes if batch is None else len(batch)
    num_nodes = int(num_nodes) if isinstance(num_nodes, Tensor) else num_nodes
    return {**problem, "num_nodes": num_nodes, "batch": batch, "num_graphs": getattr(data, "num_graphs", None)}


def _padded(values: Tensor, length: int) -> Tensor:
    """With rows of NaN, for unknown, up to `length`."""
    missing = values.new_full((length - len(values), *values.shape[1:]), torch.nan, dtype=torch.float64)
    return torch.cat([values.double(), missing])


def _node_time(data: "Data") -> Tensor | None:
    """Nodes that were added to a graph after it was read have no time."""
    time = getattr(data, "node_time", None)
    if "node_id" in data and isinstance(time, Tensor) and time.dim() == 1 and len(time) < data.num_nodes:
        return _padded(time, data.num_nodes)
    return time


def _edge_translation(data: "Data") -> Tensor | None:
    """Edges that were added at the end have none. A `Data` is solved even if its translations are unusable."""
    if (translation := getattr(data, "edge_translation", None)) is None:
        return None
    shape = data.edge_rot.shape[:-1]
    if isinstance(translation, Tensor) and translation.device == data.edge_rot.device:
        fits = translation.shape[1:] in (shape[1:], shape[-1:]) and len(translation) <= shape[0]
        if fits and not translation.isinf().any():
            return _padded(translation, shape[0])
    warnings.warn(
        f"torch_misync: data.edge_translation is ignored; to be used it must be a tensor of shape {tuple(shape)} on "
        "the device of edge_rot, with NaN and not infinity where it is unknown",
        stacklevel=4,
    )
    return None


def attributes_of(data: "Data", names: Collection[str]) -> dict[str, Any]:
    """These of the `ATTRIBUTES`, unchecked; None where `data` has none."""
    given = {name: getattr(data, name, None) for name in names}
    for name, mended in (("node_time", _node_time), ("edge_translation", _edge_translation)):
        if name in names:
            given[name] = mended(data)
    return given
