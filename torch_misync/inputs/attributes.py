"""The table of a graph's optional attributes.

The entry points' keywords and warnings follow from it, and so do the checks of shape and dtype, the way in from PyG and
from dense arrays, `MirrorEdges`, the stored formats, and the table in docs/conventions.md.
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, TypedDict, get_type_hints

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Listing
from ..groups import Group
from .tensors import check_shape, per_hypothesis

# Who reads attributes, as messages call them. The refined layer reads what `solve` does.
SOLVER, PLAIN, SERIES, STATIC = "solve and refine=True", "the plain layer", "the layer on edge_fourier", "static=True"

Reverse = Callable[[Tensor, Tensor], Tensor]
"""From an attribute's values and their edges' rotations (..., d, d), the values of the reverse edges."""


def _reverse_translation(translation: Tensor, rot: Tensor) -> Tensor:
    return -(rot * translation[..., None]).sum(-2)


def _reverse_information(information: Tensor, rot: Tensor) -> Tensor:
    return information if rot.shape[-1] == 2 else rot @ information @ rot.mT


class Attribute(NamedTuple):
    """It has a row for each edge if its name says so, and else for each node."""

    axes: tuple[int | str, ...] = ()  # Of one row; "dim" and "dof" are the group's, and -1 is any length.
    kinds: str = "fiu"  # The dtypes that it may have, as NumPy names their kinds.
    unknown: float = math.nan  # What a row holds that says nothing. It pads graphs, and masked nodes.
    readers: tuple[str, ...] = (SOLVER,)
    reverse: Reverse | None = None  # Without it, the reverse edge has the same value.
    unasked: bool = False  # Files bring it along. So it may lack rows that were appended, and go unread in silence.

    def row(self, group: Group) -> tuple[int, ...]:
        """The shape of one row."""
        return tuple(getattr(group, axis) if isinstance(axis, str) else axis for axis in self.axes)

    def says_nothing(self, values: Tensor) -> bool:
        return bool((values.isnan() if math.isnan(self.unknown) else values == self.unknown).all())

    def able_to_hold_unknown(self, values: Tensor) -> Tensor:
        return values.double() if math.isnan(self.unknown) and not values.is_floating_point() else values


class Attributes(TypedDict, total=False):
    """The attributes that are keywords of the calls on tensors. docs/conventions.md says what they mean."""

    edge_kappa: Annotated[Tensor | None, Attribute(kinds="fiub", unknown=1, readers=(SOLVER, PLAIN))]
    edge_trusted: Annotated[Tensor | None, Attribute(kinds="b", unknown=False)]
    edge_translation: Annotated[
        Tensor | None, Attribute(("dim",), readers=(SOLVER, STATIC), reverse=_reverse_translation, unasked=True)
    ]
    edge_direction: Annotated[
        Tensor | None, Attribute(("dim",), readers=(SOLVER, STATIC), reverse=_reverse_translation)
    ]
    edge_information: Annotated[Tensor | None, Attribute(("dof", "dof"), reverse=_reverse_information)]
    node_time: Annotated[Tensor | None, Attribute(unasked=True)]
    node_gravity: Annotated[Tensor | None, Attribute((3,))]
    node_prior: Annotated[Tensor | None, Attribute(("dim", "dim"))]
    node_prior_kappa: Annotated[Tensor | None, Attribute(kinds="fiub")]
    node_frame: Annotated[Tensor | None, Attribute(kinds="iu", unknown=-1)]
    node_mount: Annotated[Tensor | None, Attribute(("dim", "dim"))]
    node_symmetry: Annotated[Tensor | None, Attribute((-1, "dim", "dim"), readers=(SOLVER, PLAIN, SERIES))]
    node_axis: Annotated[Tensor | None, Attribute((3,), readers=(SOLVER, PLAIN, SERIES))]


KEYWORDS: dict[str, Attribute] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(Attributes, include_extras=True).items()
}
ATTRIBUTES = {
    "edge_weight": Attribute(kinds="fiub", unknown=1, readers=(SOLVER, PLAIN, SERIES, STATIC)),
    **KEYWORDS,
    "truth": Attribute(("dim", "dim"), readers=()),
}
NODE_ATTRIBUTES = tuple(name for name in ATTRIBUTES if name.startswith("node_"))
SYMMETRY_ATTRIBUTES = ("node_symmetry", "node_axis")

Given = Mapping[str, Any]
"""Unchecked attributes by name. One that is None counts as absent."""

_REMEDIES = {"b": "a boolean mask", "iu": "integers, with -1 where there is none"}
_UNREAD = {
    PLAIN: "only refine=True reads {}; set that, or leave it out",
    SERIES: "{} has no meaning for edge_fourier, whose coefficients say all of an edge; leave it out",
    STATIC: "static=True does not read {}; put what it says into weight, or set static=False",
}


def unread(name: str, reader: str) -> str:
    """Why the `reader` has no use for something, and the remedy."""
    return _UNREAD[reader].format(name)


def check_keywords(keywords: Given, reader: str) -> dict[str, Any]:
    """Those of the `keywords` that are not None. Each must be an attribute that the `reader` reads."""
    for name, value in keywords.items():
        if name not in KEYWORDS:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        if value is not None and reader not in KEYWORDS[name].readers:
            raise InputError(unread(name, reader))
    return {name: value for name, value in keywords.items() if value is not None}


def _kind(values: Tensor) -> str:
    if values.dtype == torch.bool:
        return "b"
    return "c" if values.is_complex() else "f" if values.is_floating_point() else "i"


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
    if _kind(values) not in attribute.kinds:
        raise InputError(f"{name} has dtype {values.dtype}; give {_REMEDIES.get(attribute.kinds, 'real numbers')}")
    return values
