"""From PyG objects to tensors."""

from collections.abc import Collection
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import IgnoredWarning, InputError, warn, warn_ignored
from ..linalg.segments import expand_runs
from .attributes import ATTRIBUTES, KEYWORDS, SERIES, Attribute, unread
from .listing import Measurements
from .windows import windows_of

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
    """The keyword arguments of `check_graph`. The layer also takes `fourier`."""
    if not hasattr(type(data), "num_nodes") or hasattr(data, "edge_types"):
        raise InputError(
            f"expected a PyG Data or Batch, not a {type(data).__name__}; for tensors see torch_misync.functional"
        )
    problem = {name: _in_line(data, name) for name in ("edge_rot", "edge_weight", "edge_kappa")}
    problem["edge_index"] = getattr(data, "edge_index", None)
    if (series := _in_line(data, "edge_fourier")) is not None:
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


def measurements_of(data: "Data", reader: str) -> Measurements:
    """With what the `reader` reads, and a warning of the rest. Distributions have a reader of their own."""
    tensors = tensors_of(data, fourier=True)
    reader = SERIES if "edge_fourier" in tensors else reader
    ignored = [name for name, x in KEYWORDS.items() if reader not in x.readers and _asks_for(data, name, x)]
    warn_ignored(ignored, unread("that", reader) if ignored else "")
    given = attributes_of(data, [name for name, x in KEYWORDS.items() if reader in x.readers])
    given["edge_kappa"] = tensors.pop("edge_kappa")
    return Measurements(
        **tensors, attributes={name: x for name, x in given.items() if x is not None}, windows=windows_of(data)
    )


def _asks_for(data: "Data", name: str, attribute: Attribute) -> bool:
    values = getattr(data, name, None)
    return isinstance(values, Tensor) and not attribute.unasked and not attribute.says_nothing(values)


def attributes_of(data: "Data", names: Collection[str]) -> dict[str, Any]:
    """These of the `ATTRIBUTES`, unchecked; None where `data` has none."""
    given = {name: _in_line(data, name) for name in names}
    for name in (name for name in names if _may_lack_rows(data, name) and isinstance(given[name], Tensor)):
        given[name] = _with_appended_rows(data, name, given[name])
    if given.get("edge_translation") is not None and not _is_usable(given["edge_translation"], data.edge_rot):
        warn(
            "data.edge_translation is ignored; to be used it must be a tensor of shape "
            f"{tuple(data.edge_rot.shape[:-1])} on the device of edge_rot, with NaN and not infinity where unknown",
            IgnoredWarning,
        )
        given["edge_translation"] = None
    return given


def _is_usable(translation: Any, rot: Tensor) -> bool:
    """A `Data` is solved even if its translations are not."""
    shapes = rot.shape[:-1], (len(rot), rot.shape[-1])
    fits = isinstance(translation, Tensor) and translation.device == rot.device and translation.shape in shapes
    return fits and not translation.isinf().any()


def _may_lack_rows(data: "Data", name: str) -> bool:
    """Edges and nodes may have been appended to a graph after it was read from a file."""
    return name in ATTRIBUTES and ATTRIBUTES[name].unasked and (name.startswith("edge_") or "node_id" in data)


def _spread(name: str, values: Tensor, places: Tensor, count: int) -> Tensor:
    """`count` rows, with the `values` at these `places` and unknown elsewhere."""
    attribute = ATTRIBUTES[name]
    values = attribute.able_to_hold_unknown(values)
    return values.new_full((count, *values.shape[1:]), attribute.unknown).index_copy(
        0, places.to(values.device), values
    )


def _with_appended_rows(data: "Data", name: str, values: Tensor) -> Tensor:
    """Unknown on the rows that are missing at the end. A batch must know that none is missing before that."""
    count, batch = (
        data.edge_index.shape[1] if name.startswith("edge_") else data.num_nodes,
        getattr(data, "batch", None),
    )
    if not values.dim() or len(values) >= count or (batch is not None and batch.any() and _starts(data, name) is None):
        return values
    return _spread(name, values, torch.arange(len(values), device=values.device), count)


def _starts(data: "Data", name: str) -> Tensor | None:
    """(G + 1): where each graph's rows began when a `Batch` was made. PyG keeps that for taking it apart."""
    starts = getattr(data, "_slice_dict", {}).get(name)
    return starts.cpu() if isinstance(starts, Tensor) else None


def _in_line(data: "Data", name: str) -> Any:
    """An attribute of a batch, in which no graph's missing rows shift those of the others."""
    values = getattr(data, name, None)
    if not isinstance(values, Tensor) or (given := _starts(data, name)) is None or values.shape[:1] != (given[-1],):
        return values
    wanted = _starts(data, "edge_index") if name.startswith("edge_") else getattr(data, "ptr", None)
    if wanted is None or torch.equal(given, wanted := wanted.cpu()):
        return values
    rows, needed = given.diff(), wanted.diff()
    if _may_lack_rows(data, name) and (rows <= needed).all():
        graph, rank = expand_runs(rows)
        return _spread(name, values, wanted[graph] + rank, int(wanted[-1]))
    if name == "edge_translation" and given[-1] != wanted[-1]:
        return values  # Its shape shows it to be unusable.
    k = int((rows != needed).nonzero()[0])
    raise InputError(f"{name} has {int(rows[k])} rows in graph {k} of the batch, which needs {int(needed[k])}")
