"""Edges that are Fourier series f(g) = Σ_ℓ ⟨F^ℓ, D^ℓ(g)⟩. Nothing here branches on a value."""

import torch
from torch import Tensor

FAINT = 1e-4  # An order of less strength, over that of the edge's strongest, is rounding: a symmetry cancelled it.
_TOUCH = 0.35  # The curvature, over its bound, at which `majorant` is exact. Mixtures of a few modes have about this.


def strength(blocks: Tensor) -> Tensor:
    """(...): a smooth stand-in for the largest singular value of `blocks` (..., m, m).

    It is exact for a multiple of a rotation, and for that times a projector, which is how a symmetry acts.
    """
    size = blocks.detach().abs().amax((-2, -1), keepdim=True).clamp(min=1e-20)
    unit = blocks / size
    gram = unit @ unit.mT
    fourth, third = ((gram @ x).square().sum((-2, -1)).clamp(min=1e-12) for x in (gram, unit))
    return size[..., 0, 0] * (fourth / third).sqrt()


def split(blocks: list[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Each order's `blocks` (..., m, m) as a weight (orders, ...) times a block of unit strength.

    A single measurement gives its Wigner matrices. A faint order gets a block of zeros and a small weight, so that a
    node which only such edges reach is held at zero, and does not pass for a component of its own.
    """
    strengths = torch.stack([strength(block) for block in blocks])
    floor = FAINT * strengths.amax(0)
    weights = torch.maximum(strengths, floor)
    scales = (strengths > floor) / weights
    return [block * scales[k][..., None, None] for k, block in enumerate(blocks)], weights


def cosine(unit: Tensor, consensus: Tensor) -> Tensor:
    """(...), in [-1, 1]: the agreement of blocks of `unit` strength, or zeros, with orthogonal ones."""
    return (unit * consensus).sum((-2, -1)) * (unit.shape[-1] * unit.square().sum((-2, -1)).clamp(min=0.5)).rsqrt()


def majorant(curvature: Tensor) -> Tensor:
    """Semidefinite matrices that are nowhere below `curvature` (..., dof, dof), whose eigenvalues lie in [−1, 1].

    A Newton step under them climbs also where an edge is on the convex flank of its peak.
    """
    raised = curvature + _TOUCH * torch.eye(curvature.shape[-1], dtype=curvature.dtype, device=curvature.device)
    return raised @ raised / (4 * _TOUCH)
