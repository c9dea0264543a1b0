"""The connection Laplacian of one order."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.segments import segment_max, take
from ..linalg.sparse import degrees

_FADING_PRODUCTS = 2  # More would also fade the weaker of the right eigenvectors.


class ConnectionLaplacian(NamedTuple):
    """M^-½ L M^-½, where L has the blocks −w D^ℓ(R̃_ij) and the weighted degrees on its diagonal."""

    order: int
    coupling: Tensor  # (E, m, m): the negated block (i, j). Block (j, i) is its transpose.
    diagonal: Tensor  # (N): block (i, i) is this times the identity.
    weight: Tensor  # (E): w, without gradient.
    mass: Tensor  # (N): M, without gradient.


def connection_laplacian(
    graph: Graph, order: int, lifted: Tensor, weight: Tensor, robust: Tensor
) -> ConnectionLaplacian:
    """The Laplacian of `lifted` measurements (E, m, m) under `weight` (E).

    In the components marked `robust` a node's mass is its degree. Least squares is not normalised in that
    way: there all nodes have the largest degree as mass, which only scales the matrix.
    """
    degree = degrees(graph.index, weight, graph.num_nodes)
    largest = take(segment_max(degree.detach(), graph.component, graph.num_components), graph.component)
    mass = torch.where(take(robust, graph.component), degree, largest).masked_fill(degree == 0, 1)
    unit, (i, j) = mass.rsqrt(), graph.index
    coupling = lifted * (weight * take(unit, i) * take(unit, j))[:, None, None]
    return ConnectionLaplacian(order, coupling, degree / mass, weight.detach(), mass.detach())


def without_surplus(graph: Graph, laplacian: ConnectionLaplacian, blocks: Tensor) -> Tensor:
    """Among symmetric nodes, the eigenvectors `blocks` (N, m, m) times a power of their adjacency eigenvalues.

    Projectors may leave fewer than m right eigenvectors. The others are noise, and have small eigenvalues.
    """
    (i, j), faded, coupling = graph.index, blocks, laplacian.coupling
    for _ in range(_FADING_PRODUCTS):
        faded = torch.zeros_like(faded).index_add(0, i, coupling @ faded[j]).index_add(0, j, coupling.mT @ faded[i])
    return torch.where(graph.among_symmetric[:, None, None], faded, blocks)
