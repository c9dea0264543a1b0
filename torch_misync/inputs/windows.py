"""Windows of poses, as more nodes and edges: each window's frame is a node, and each pose an edge from it to its view.

So a window counts by its number of views, and the work is linear in that.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..groups import GROUPS
from ..groups.poses import homogeneous
from ..linalg.segments import segment_max, starts, take, where
from .attributes import KEYWORDS
from .listing import Measurements, check_index, count_graphs, rounding_of
from .tensors import ROUNDING, check_shape, check_tensor, explain_non_rotation, non_rotations

if TYPE_CHECKING:
    from torch_geometric.data import Data

POSE_ROWS = ("matrix", "index", "window", "weight")


class Windows(NamedTuple):
    """A row for each of P poses, as `from_windows` gives them with the prefix `pose_`."""

    matrix: Tensor  # (P, d + 1, d + 1)
    view: Tensor  # (P): it is `pose_index` there, so that a batch renumbers it.
    window: Tensor  # (P): from 0 in each graph.
    weight: Tensor | None


class Stars(NamedTuple):
    """What `with_windows` has added to a graph."""

    nodes: int  # The user's own come first,
    edges: int  # and so do these.
    place: Tensor  # (edges + P, d): a view's position in its window; NaN on other edges.


def windows_of(data: "Data") -> Windows | None:
    if getattr(data, "pose_matrix", None) is None:
        return None
    return Windows(*(getattr(data, f"pose_{name}", None) for name in POSE_ROWS))  # type: ignore[arg-type]


def _refuse(windows: Windows, wrong: Tensor, cause: str) -> None:
    for k in where(wrong)[:1].tolist():
        raise InputError(f"in window {int(windows.window[k])}, view {int(windows.view[k])} {cause}")


def _check_matrices(windows: Windows, weight: Tensor, project: bool) -> None:
    matrix, dim = windows.matrix.detach().double(), windows.matrix.shape[1] - 1
    used = matrix.isfinite().flatten(1).all(1) & (weight > 0)
    askew = (matrix[:, -1] - homogeneous(matrix[:, :-1])[:, -1]).abs().amax(1) > ROUNDING
    _refuse(windows, used & askew, f"has a last row that is not {[0] * dim + [1]}; is it transposed, or no pose?")
    rows = where(used)[: 0 if project else None]
    for k in rows[non_rotations(matrix[rows, :dim, :dim], rounding=rounding_of(windows.matrix[:, :dim, :dim]))][
        :1
    ].tolist():
        cause = f"has a pose whose upper left block {explain_non_rotation(matrix[k, :dim, :dim])}"
        _refuse(windows, torch.arange(len(used), device=used.device) == k, cause)


def check_windows(windows: Windows, num_nodes: int, batch: Tensor | None, project: bool = True) -> Tensor:
    """(P): each pose's window, numbered through the batch. With `project`, any matrices pass as rotations."""
    matrix = windows.matrix
    check_tensor(matrix, "pose_matrix")
    if matrix.dim() != 3 or matrix.shape[1] != matrix.shape[2] or matrix.shape[1] - 1 not in GROUPS:
        raise InputError(f"pose_matrix has shape {tuple(matrix.shape)}; make it with from_windows")
    view, window = (
        check_shape(x, f"pose_{name}", (len(matrix),), matrix).long() for x, name in zip(windows[1:3], POSE_ROWS[1:])
    )
    weight = (
        torch.ones_like(view)
        if windows.weight is None
        else check_shape(windows.weight, "pose_weight", view.shape, view)
    )
    _refuse(windows, (view < 0) | (view >= num_nodes) | (window < 0), f"is out of range for {num_nodes} views from 0")
    _refuse(windows, ~((weight >= 0) & weight.isfinite()), "has a weight that is negative or not finite")
    _check_matrices(windows, weight, project)
    if batch is not None:
        graph = take(batch.long(), view)
        window = window + take(starts(segment_max(window + 1, graph, count_graphs(batch, None))), graph)
    key, order = (window * num_nodes + view).sort()
    _refuse(windows, torch.zeros_like(view).index_fill(0, order[1:][key.diff() == 0], 1), "is listed twice")
    return window


def _longer(name: str, values: Any, count: int, more: int) -> Any:
    """An attribute that has `count` rows, with `more` that say nothing."""
    check_tensor(values, name)
    if values.shape[:1] != (count,):
        raise InputError(f"{name} has shape {tuple(values.shape)}; it needs {count} rows")
    attribute = KEYWORDS[name]
    values = attribute.able_to_hold_unknown(values)
    return torch.cat([values, values.new_full((more, *values.shape[1:]), attribute.unknown)])


def with_windows(given: Measurements, project: bool = False) -> tuple[Measurements, Stars | None]:
    """The graph with a node for each of its windows, and an edge for each of their poses."""
    windows, rot = given.windows, given.edge_rot
    if windows is None:
        return given, None
    index, batch = check_index(given.edge_index, given.num_nodes, given.batch)
    window, dim, edges = check_windows(windows, len(batch), batch, project), windows.matrix.shape[1] - 1, index.shape[1]
    if not isinstance(rot, Tensor) or rot.shape != (edges, dim, dim) or given.edge_fourier is not None:
        raise InputError(f"beside windows, edge_rot must have the shape {edges, dim, dim}, with no hypotheses")
    known, view, count = (
        windows.matrix.isfinite().flatten(1).all(1),
        windows.view.long(),
        len(window) and int(window.max()) + 1,
    )
    matrix = windows.matrix.masked_fill(~known[:, None, None], 0)
    own = (
        torch.ones_like(rot[:, 0, 0])
        if given.edge_weight is None
        else check_shape(given.edge_weight, "edge_weight", (edges,), rot)
    )
    sizes = {True: (edges, len(view)), False: (len(batch), count)}
    attributes = {name: _longer(name, x, *sizes[name.startswith("edge_")]) for name, x in given.attributes.items()}
    if edges and "edge_kappa" in attributes:  # A pose is as precise as a typical edge.
        attributes["edge_kappa"][edges:] = attributes["edge_kappa"][:edges].nanmedian()
    longer = given._replace(
        edge_index=torch.cat([index, torch.stack([len(batch) + window, view])], 1),
        edge_rot=torch.cat([rot.to(matrix.dtype), matrix[:, :dim, :dim]]),
        edge_weight=torch.cat(
            [own.to(matrix.dtype), known * (1 if windows.weight is None else windows.weight.to(matrix.dtype))]
        ),
        num_nodes=len(batch) + count,
        batch=torch.cat([batch, segment_max(take(batch, view), window, count)]),
        attributes=attributes,
    )
    place = torch.cat([matrix.new_full((edges, dim), torch.nan), matrix[:, :dim, dim]])
    return longer, Stars(len(batch), edges, place)
