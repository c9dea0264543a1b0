"""Listing the edges of a `Data` in both directions."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import IgnoredWarning, InputError, warn
from ..graph import Graph
from ..groups.base import flatten
from ..linalg.segments import where
from .ambiguous import check_hypotheses
from .attributes import ATTRIBUTES
from .mirrors import mirrored_pairs
from .pyg import tensors_of
from .tensors import group_of_matrices, group_of_series

if TYPE_CHECKING:
    from torch_geometric.data import Data


def _lacking_mirrors(data: "Data") -> Tensor:
    """(E): the edges that are no self-loops, and whose reverse is not listed."""
    listing = check_hypotheses(**tensors_of(data))
    index, graph = listing.index, listing.graph
    listed = Graph(graph.group, index, listing.rot, listing.weight, None, graph.batch, 1)
    lacking = (index[0] != index[1]).index_fill_(0, torch.cat(mirrored_pairs(listed, listing.padding)), False)
    return lacking.view(-1, listing.hypotheses).all(1) if listing.hypotheses else lacking


def _reversed(data: "Data", name: str, values: Tensor, edges: Tensor) -> Tensor:
    """The `values` of an attribute on some `edges`, as their reverse edges have them."""
    measured = name.removesuffix("_raw")
    if measured == "edge_rot":
        return values.mT
    if measured == "edge_fourier":
        group, orders = group_of_series(values)
        return flatten([block.mT for block in group.unflatten_irreps(values, orders)])
    if (attribute := ATTRIBUTES.get(measured)) is None or attribute.reverse is None:
        return values
    rot = getattr(data, name.replace(measured, "edge_rot"), data.edge_rot)[edges]
    row = attribute.row(group_of_matrices(rot.flatten(0, -3), "edge_rot"))
    if values.shape[1:] == (*rot.shape[1:-2], *row):
        values = attribute.able_to_hold_unknown(values)
        return attribute.reverse(values, rot.to(values))
    if values.shape[1:] == row:
        raise InputError(f"the reverse of {name} differs between hypotheses; give a row for each of them")
    warn(f"{name} is copied to the reverse edges as it is, since its rows do not have the shape {row}", IgnoredWarning)
    return values


def add_reverse_edges(data: "Data") -> "Data":
    """In place. The new edges follow the old ones."""
    edges, longer = where(_lacking_mirrors(data)), dict[str, Any]()
    for name in (name for name in data.edge_attrs() if name != "edge_index"):
        if isinstance(values := data[name], Tensor):
            axis = data.__cat_dim__(name, values)
            longer[name] = torch.cat([values, _reversed(data, name, values.index_select(axis, edges), edges)], axis)
        else:
            longer[name] = [*values, *(values[k] for k in edges.tolist())]
    index = torch.stack(list(data.edge_index)).long()
    return data.update(longer | {"edge_index": torch.cat([index, index[:, edges].flip(0)], 1)})
