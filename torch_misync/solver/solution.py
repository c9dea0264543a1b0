"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor

from ..errors import InputError
from ..groups.poses import as_poses
from ..linalg.derivatives import in_transform, refuse_transforms
from ..status import explain

P = ParamSpec("P")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Solution:
    """The answer for N nodes and E edges in G graphs. Angles are in radians. Made by `solve`, not by hand."""

    rotations: Tensor
    """(N, d, d), body to world. Unless the world is known, each component's first node is the identity."""
    component: Tensor
    """(N): the connected component, as edges, rigs and priors join them, numbered in the order of first nodes."""
    node_doubtful: Tensor
    """(N): the node hangs on a bridge or on no consistent cycle, fits elsewhere about as well, or its graph failed."""
    edge_rot: Tensor
    """(E, d, d): R_iᵀ R_j. An edge of no weight between two components keeps its measurement."""
    edge_residual: Tensor
    """(E): the angle between `edge_rot` and the measurement."""
    edge_inlier: Tensor
    """(E): more likely right than wrong. False for self-loops and edges of no weight."""
    edge_precision: Tensor
    """(E), in 1/rad²: `rotations` are a stationary point of least squares under these, unless translations pull."""
    converged: Tensor
    """(G): the iteration settled, on an answer that fits better than chance; and not every edge was removed."""
    ambiguous: Tensor
    """(G): a rival answer fits about as well; the nodes concerned are doubtful."""
    noise_scale: Tensor
    """(G): the standard deviation per axis of a right edge of typical precision; NaN where no cycle shows it."""
    order: Tensor
    """(G): the highest order ℓ of a spectral start, and 1 if there was none."""
    positions: Tensor | None = None
    """(N, d), NaN where they are not determined. None, like the next two, where nothing measures them."""
    edge_translation_residual: Tensor | None = None
    """(E): the distance between the solved and the measured translation; NaN where there is none. No gradient."""
    edge_misplaced: Tensor | None = None
    """(E): the edge's rotation fitted, but it was rejected for its translation or direction."""
    node_fixed: Tensor | None = None
    """(N): the node, or another of its frame, was fixed. None without `fixed`."""
    prior_precision: Tensor | None = None
    """(N), in 1/rad² per axis, as estimated; 0 where a prior is absent or rejected. None without priors."""
    gravity_precision: Tensor | None = None
    """(N): the same for gravity."""
    edge_choice: Tensor | None = None
    """(E): the hypothesis that is right, or −1. The other fields are of that, or of the nearest. None without any."""
    node_rival: Tensor | None = None
    """(N): which of R rival answers moves the node, or −1; the largest is 0. None, like the next two, without any."""
    rival_turn: Tensor | None = None
    """(R, d, d): in that answer its nodes have the rotations `rival_turn[r] @ rotations`. No gradient."""
    rival_edges: Tensor | None = None
    """(R, 2): the edge that speaks most for it, and the one that speaks most against it; −1 for none, or a prior."""
    status: Tensor | None = None
    """(G): 0 if it converged, and else the sum of its causes: see `message`. None if it was stored without them."""
    window_transform: Tensor | None = None
    """(W, d + 1, d + 1): the similarity from each window's frame to the world; NaN if its scale is not determined."""
    window_inlier: Tensor | None = None
    """(W): false if over a third of its poses that others check are rejected. None without windows."""
    pose_inlier: Tensor | None = None
    """(P): whether each pose of each window, in their order, was kept."""

    @property
    def poses(self) -> Tensor:
        """(N, d + 1, d + 1), body to world: `rotations` and `positions`, with NaN for an undetermined position."""
        unknown = torch.full_like(self.rotations[:, 0], torch.nan)
        return as_poses(self.rotations, unknown if self.positions is None else self.positions)

    @property
    def message(self) -> list[str]:
        """For each graph: why it did not converge, and what to try; or "converged"."""
        if self.status is None:
            return ["converged" if x else "the cause was not stored; solve it again" for x in self.converged.tolist()]
        return explain(self.status.tolist())

    def detach(self) -> "Solution":
        """Cut the solution from the autograd graph.

        Returns:
            The same values.
        """
        return replace(self, **{name: value.detach() for name, value in tensors_in(self).items()})

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """The solution on another device or in another floating-point dtype. The arguments are those of `Tensor.to`.

        Returns:
            A copy. Masks and integers keep their dtype, and precisions stay at least float32, whose range they need.
        """
        rotations = self.rotations.to(*args, **kwargs)
        if not rotations.is_floating_point():
            raise InputError(f"a Solution cannot be converted to {rotations.dtype}; give a floating-point dtype")
        tensors = tensors_in(self)
        dtypes = {name: rotations.dtype if x.is_floating_point() else x.dtype for name, x in tensors.items()}
        dtypes |= {name: torch.promote_types(rotations.dtype, torch.float32) for name in tensors if "precision" in name}
        return replace(self, **{name: x.to(rotations.device, dtypes[name]) for name, x in tensors.items()})

    def __repr__(self) -> str:
        return (
            f"Solution(nodes={len(self.rotations)}, edges={len(self.edge_rot)}, inliers={int(self.edge_inlier.sum())}, "
            f"doubtful={int(self.node_doubtful.sum())}, converged={int(self.converged.sum())}/{len(self.converged)})"
        )


torch.export.register_dataclass(Solution, serialized_type_name="torch_misync.Solution")  # As a pytree node.


def tensors_in(solution: Solution) -> dict[str, Tensor]:
    """The fields that are not None."""
    return {name: value for name, value in vars(solution).items() if value is not None}


def lean_without_gradients(solve: Callable[P, Solution]) -> Callable[P, Solution]:
    """Run `solve` in inference mode, where each call costs less, unless an argument needs a gradient.

    The solution is copied, so that it can enter autograd like any other.
    """

    @wraps(solve)
    def lean(*args: P.args, **kwargs: P.kwargs) -> Solution:
        given = (*args, *kwargs.values())
        inputs = [x for value in given for x in (value if isinstance(value, tuple | list) else (value,))]
        tracked = torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in inputs)
        if tracked or torch.is_inference_mode_enabled() or in_transform() or callable(kwargs.get("loss")):
            return solve(*args, **kwargs)
        refuse_transforms(inputs)
        with torch.inference_mode():
            solution = solve(*args, **kwargs)
        return replace(solution, **{name: value.clone() for name, value in tensors_in(solution).items()})

    return lean
