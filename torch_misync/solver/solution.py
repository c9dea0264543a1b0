"""What `solve` returns."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError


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

    def detach(self) -> "Solution":
        """The same solution, cut from the autograd graph."""
        return replace(self, **{name: value.detach() for name, value in vars(self).items()})

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """The solution on another device or in another floating-point dtype, given as to `Tensor.to`.

        Masks and integers keep their dtype, and `edge_precision` stays at least float32, whose range it needs.
        """
        rotations = self.rotations.to(*args, **kwargs)
        if not rotations.is_floating_point():
            raise InputError(f"a Solution cannot be converted to {rotations.dtype}; give a floating-point dtype")
        dtypes = {name: rotations.dtype if x.is_floating_point() else x.dtype for name, x in vars(self).items()}
        dtypes["edge_precision"] = torch.promote_types(rotations.dtype, torch.float32)
        return replace(self, **{name: x.to(rotations.device, dtypes[name]) for name, x in vars(self).items()})

    def __repr__(self) -> str:
        return (
            f"Solution(nodes={len(self.rotations)}, edges={len(self.edge_rot)}, inliers={int(self.edge_inlier.sum())}, "
            f"doubtful={int(self.node_doubtful.sum())}, converged={int(self.converged.sum())}/{len(self.converged)})"
        )
