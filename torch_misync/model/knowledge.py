"""What the user knows of single nodes."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph


class Known(NamedTuple):
    """A spinor or a direction for each of some nodes."""

    nodes: Tensor  # (K)
    value: Tensor  # (·, K)


def graphs_with(graph: Graph, *known: Known | None) -> Tensor:
    """(G): whether a graph has a node among the `known`."""
    nodes = torch.cat([graph.batch[:0], *(x.nodes for x in known if x is not None)])
    return torch.bincount(graph.batch[nodes], minlength=graph.num_graphs) > 0


@dataclass(frozen=True)
class Knowledge:
    """Each field is None if it is known of no node."""

    fixed: Known | None = None
    prior: Known | None = None
    prior_kappa: Tensor | None = None  # (K) for the nodes of `prior`.
    gravity: Known | None = None  # Unit vectors.
    mount: Known | None = None
    frame: Tensor | None = None  # (K) for the nodes of `mount`: numbers from 0, distinct between graphs.
    initial: Known | None = None  # Only a start for the search.
    fixed_position: Known | None = None  # Of some of the `fixed` nodes.

    @property
    def is_empty(self) -> bool:
        return all(x is None for x in (self.fixed, self.prior, self.gravity, self.mount))

    def in_graphs(self, graph: Graph) -> Tensor:
        """(G): where anything but a start is known."""
        return graphs_with(graph, self.fixed, self.prior, self.gravity, self.mount)
