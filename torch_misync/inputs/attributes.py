"""The optional attributes of a graph. This table drives their checks, their way from PyG, and their storage."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Listing
from ..groups import Group
from .tensors import check_shape, per_hypothesis


class Attribute(NamedTuple):
    """It has a row for each edge if its name says so, and else for each node."""

    axes: tuple[int | str, ...] = ()  # Of one row; "dim" and "dof" are the group's, and -1 is any length.
    kinds: str = "fiu"  # The dtypes that it may have, as NumPy names their kinds.
    unknown: float = math.nan  # What a row holds that says nothing.

    def row(self, group: Group) -> tuple[int, ...]:
        """The shape of one row."""
        return tuple(getattr(group, axis) if isinstance(axis, str) else axis for axis in self.axes)


ATTRIBUTES = {
    "edge_kappa": Attribute(kinds="fiub", unknown=1),
    "edge_weight": Attribute(kinds="fiub", unknown=1),
    "edge_trusted": Attribute(kinds="b", unknown=False),
    "edge_translation": Attribute(("dim",)),
    "edge_information": Attribute(("dof", "dof")),
    "node_time": Attribute(),
    "node_gravity": Attribute((3,)),
    "node_prior": Attribute(("dim", "dim")),
    "node_prior_kappa": Attribute(kinds="fiub"),
    "node_frame": Attribute(kinds="iu", unknown=-1),
    "node_mount": Attribute(("dim", "dim")),
    "node_symmetry": Attribute((-1, "dim", "dim")),
    "node_axis": Attribute((3,)),
    "truth": Attribute(("dim", "dim")),
}
NODE_ATTRIBUTES = tuple(name for name in ATTRIBUTES if name.startswith("node_"))
EVIDENCE = tuple(name for name in ATTRIBUTES if name not in ("edge_kappa", "edge_weight", "truth"))
"""Those that a problem may have beside its graph."""
RATING_ATTRIBUTES = ("node_time", "edge_translation")
"""Those that the layer reads, under `refine`."""
SYMMETRY_ATTRIBUTES = ("node_symmetry", "node_axis")

Given = Mapping[str, Any]
"""Unchecked attributes by name. One that is None counts as absent."""

_REMEDIES = {"b": "a boolean mask", "iu": "integers, with -1 where there is none"}


def check_attribute(listing: Listing, given: Given, name: str) -> Tensor | None:
    """The attribute with its shape, dtype and device checked, or None. A vector may come as a column."""
    if (values := given.get(name)) is None:
        return None
    attribute, graph = ATTRIBUTES[name], listing.graph
    row, count = attribute.row(graph.group), len(listing.source) if name.startswith("edge_") else graph.num_nodes
    if row[:1] == (-1,):
        row = (values.shape[1] if getattr(values, "ndim", 0) == len(row) + 1 else 1, *row[1:])
    if name.startswith("edge_") and listing.hypotheses:
        values = per_hypothesis(values, name, (count // listing.hypotheses, listing.hypotheses), row)
    values = check_shape(values, name, (count, *row), listing.rot)
    kind = (
        "b"
        if values.dtype == torch.bool
        else "c"
        if values.is_complex()
        else "f"
        if values.is_floating_point()
        else "i"
    )
    if kind not in attribute.kinds:
        raise InputError(f"{name} has dtype {values.dtype}; give {_REMEDIES.get(attribute.kinds, 'real numbers')}")
    return values
