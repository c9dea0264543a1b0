"""What `solve` returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Solution:
    """The answer for N nodes and E edges in G graphs. Angles are in radians. Made by `solve`, not by hand."""

    rotations: Tensor
    """(N, d, d), body to world. In each component the first node is the identity, unless a node is fixed."""
    component: Tensor
    """(N): the connected component, numbered in the order of first nodes. Each has its own gauge."""
    node_doubtful: Tensor
    """(N): the node hangs on a bridge or on no consistent cycle, fits elsewhere about as well, or its graph failed."""
    edge_rot: Tensor
    """(E, d, d): R_iᵀ R_j. An edge of no weight between two components keeps its measurement."""
    edge_residual: Tensor
    """(E): the angle between `edge_rot` and the measurement."""
    edge_inlier: Tensor
    """(E): more likely right than wrong. False for self-loops and edges of no weight."""
    edge_precision: Tensor
    """(E), in 1/rad²: `rotations` are a stationary point of least squares under these weights."""
    converged: Tensor
    """(G): the iteration settled, on an answer that fits better than chance."""
    ambiguous: Tensor
    """(G): a rival answer fits about as well; the nodes concerned are doubtful."""
    noise_scale: Tensor
    """(G): the standard deviation per axis of a right edge of typical precision; NaN where no cycle shows it."""
    order: Tensor
    """(G): the highest order ℓ that the search used."""

    def __repr__(self) -> str:
        return (
            f"Solution(nodes={len(self.rotations)}, edges={len(self.edge_rot)}, inliers={int(self.edge_inlier.sum())}, "
            f"doubtful={int(self.node_doubtful.sum())}, converged={int(self.converged.sum())}/{len(self.converged)})"
        )
