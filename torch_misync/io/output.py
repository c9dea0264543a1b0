"""What every writer is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..solver import Solution
from .assemble.placement import place
from .document import Document, Poses

if TYPE_CHECKING:
    from torch_geometric.data import Data

Content = bytes | dict[str, bytes]  # Of a file, or of the files in a folder.


@dataclass(frozen=True)
class Output:
    """A graph to write, with or without its solution; or bare poses, as a `document` without edges."""

    kind: str  # One of the format's `written_as`.
    document: Document
    ids: Tensor  # (N), in the order of the nodes of `solution` or `data`.
    data: "Data | None" = None  # For a graph.
    solution: Solution | None = None
    sigma: Tensor | None = None  # (N): the nodes' uncertainty.
    drop: bool = False  # Leave the rejected edges out.
    positions: bool = False  # Add them to a table.

    def __post_init__(self) -> None:
        solution, sizes = self.solution, (len(self.ids), len(self.document.rot))
        if solution is not None and (len(solution.rotations), len(solution.edge_rot)) != sizes:
            raise InputError("the solution belongs to another graph; pass the data that was solved")

    @cached_property
    def order(self) -> np.ndarray:
        """The nodes, in ascending order of id."""
        return np.argsort(self.ids.numpy(), kind="stable")

    @property
    def names(self) -> list[str] | None:
        """Those of `ids`, if the nodes have any."""
        names = self.document.names
        return [names.get(node, str(node)) for node in self.ids.tolist()] if names else None

    @cached_property
    def poses(self) -> Poses:
        """The solution's in the file's frame; else the document's own; else identities, as a start for optimisers."""
        document = self.document
        if self.solution is not None:
            return place(document, self.solution, self.order)
        identities = np.tile(np.eye(document.rot.shape[1]), (len(document.nodes), 1, 1))
        return document.poses or Poses(document.nodes, identities)

    @property
    def kept(self) -> np.ndarray:
        """(E): the edges that were not rejected."""
        if self.solution is None:
            return np.ones(len(self.document.rot), bool)
        return self.document.kept(self.solution.edge_inlier.cpu().numpy())
