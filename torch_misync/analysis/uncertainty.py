"""Per-node uncertainty from the weighted graph Laplacian."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from scipy.stats import chi2
from torch import Tensor

from ..errors import InputError
from ..linalg.segments import segment_argmax, take
from ..solver import Solution
from .network import Network

if TYPE_CHECKING:
    from torch_geometric.data import Data


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    sigma: Tensor
    """(N): the standard deviation per axis, in radians; infinite for a node that nothing accepted ties down."""
    exact: bool
    """False if `sigma` was estimated by simulation; it is then good to about 5%."""
    dof: int
    """The number of axes: 3 for SO(3), 1 for SO(2)."""

    def radius(self, level: float = 0.95) -> Tensor:
        """(N): the angle, in radians, within which each node's truth lies with probability `level`."""
        if not 0 < level < 1:
            raise InputError(f"level is a probability between 0 and 1, not {level}")
        return (self.sigma * math.sqrt(chi2.ppf(level, self.dof))).clamp(max=math.pi)


@torch.no_grad()
def uncertainty(data: "Data", solution: Solution | None = None, *, dim: int = 3) -> Uncertainty:
    """How far each node's rotation is off through noise, in the least-squares gauge of its component.

    With a `solution` it uses the accepted edges and the estimated noise, and assumes that those edges
    are right: see `node_doubtful` for where they may not be. Without one it uses `edge_kappa` as it
    stands, and needs no `edge_rot`; `dim` then says which group is meant.
    """
    network = Network.of(data, solution, dim)
    graph, whole = network.graph, network.whole
    sigma = network.variance().sqrt()
    size = take(torch.bincount(graph.component), graph.component)
    main = take(graph.component, segment_argmax(size, whole.component, whole.num_components))
    tied = (graph.component == take(main, whole.component)) & (size > 1)
    return Uncertainty(sigma=torch.where(tied, sigma, math.inf), exact=network.is_small, dof=graph.group.dof)
