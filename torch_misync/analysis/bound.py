"""A bound on the error of plain spectral averaging. docs/trust.md derives it."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.stats import chi2
from torch import Tensor

from ..errors import InputError
from ..linalg.segments import segment_max, where
from ..solver import Solution
from .network import Network

if TYPE_CHECKING:
    from torch_geometric.data import Data


def _connectivity(network: Network, nodes: Tensor) -> float:
    """λ₂ of one component's Laplacian: the inverse of the top eigenvalue of L⁺."""
    like = network.graph.weight

    def apply(vector: np.ndarray) -> np.ndarray:
        whole = like.new_zeros(1, network.graph.num_nodes)
        whole[0, nodes] = torch.from_numpy(vector.ravel()).to(like)
        return network.pseudo_inverse(whole)[0, nodes].cpu().numpy()

    operator = LinearOperator((len(nodes),) * 2, apply, dtype=float)
    start = np.random.default_rng(0).normal(size=len(nodes))
    return 1 / float(eigsh(operator, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0])


@torch.no_grad()
def spectral_error_bound(
    data: "Data", solution: Solution | None = None, *, level: float = 0.999, dim: int = 3
) -> Tensor:
    """A bound on d_F of the κ-weighted spectral estimate, under Langevin noise and without wrong edges.

    Args:
        data: The graph, as for `uncertainty`.
        solution: With one, the bound is for its accepted edges and estimated noise.
        level: The probability with which it holds.
        dim: 2 or 3, for a graph without `edge_rot`.

    Returns:
        (G). 1 is the trivial bound: the noise is too large for the graph's algebraic connectivity.
    """
    if not 0 < level < 1:
        raise InputError(f"level is a probability between 0 and 1, not {level}")
    network = Network.of(data, solution, dim)
    graph, dof = network.graph, network.graph.group.dof
    degree = torch.bincount(graph.index.reshape(-1), minlength=graph.num_nodes)
    solved = where(torch.bincount(graph.component) > 1).tolist()
    risk, bound = (1 - level) / (2 * max(len(solved), 1)), graph.weight.new_zeros(graph.num_components)
    for component in solved:
        nodes = where(graph.component == component)
        # Precision times misfit is χ² with `dof` degrees of freedom on each edge.
        energy = 2 * chi2.isf(risk, dof * int(degree[nodes].sum()) // 2) / len(nodes)
        local = chi2.isf(risk / len(nodes), dof * int(degree[nodes].max()))
        room = _connectivity(network, nodes) ** 0.5 - local**0.5
        sine = energy**0.5 / room if room > 0 else 1
        bound[component] = sine * (2 / graph.group.dim) ** 0.5 if sine < 0.5 else 1
    whole = network.whole
    pieces, parts = (torch.bincount(g.component_batch, minlength=g.num_graphs) for g in (graph, whole))
    return segment_max(bound, graph.component_batch, graph.num_graphs).masked_fill(pieces > parts, 1)
