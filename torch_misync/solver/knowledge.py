"""What the user knows of single nodes, and the checks on it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import Listing, check_node_rotations, check_shape, check_vector
from ..errors import InputError
from ..groups import upright
from ..linalg.segments import fill_with_median, take, where


class Known(NamedTuple):
    """A spinor or a direction for each of some nodes."""

    nodes: Tensor  # (K)
    value: Tensor  # (·, K)


@dataclass(frozen=True)
class Knowledge:
    """Each field is None if it is known of no node."""

    fixed: Known | None = None
    prior: Known | None = None
    prior_kappa: Tensor | None = None  # (K) for the nodes of `prior`.
    gravity: Known | None = None  # Unit vectors.
    mount: Known | None = None
    frame: Tensor | None = None  # (K) for the nodes of `mount`: numbers from 0, distinct between graphs.

    @property
    def is_empty(self) -> bool:
        return all(x is None for x in (self.fixed, self.prior, self.gravity, self.mount))


def check_fixed(listing: Listing, fixed: tuple[Tensor, Tensor]) -> Known:
    """From the option `fixed`: node numbers (K), and their rotations (K, d, d)."""
    if not isinstance(fixed, tuple | list) or len(fixed) != 2:
        raise InputError("fixed must be a pair: K node numbers, and their rotations of shape (K, d, d)")
    nodes, count = torch.as_tensor(fixed[0], device=listing.rot.device).reshape(-1), listing.graph.num_nodes
    integers = not len(nodes) or not (nodes.is_floating_point() or nodes.dtype == torch.bool)
    if not integers or ((nodes < 0) | (nodes >= count)).any() or len(nodes.unique()) < len(nodes):
        raise InputError(f"the fixed nodes must be distinct integers from 0 to {count - 1}")
    return Known(nodes.long(), check_node_rotations(listing, fixed[1], "the fixed rotations", len(nodes)))


def _check_partial_rotations(listing: Listing, matrix: Tensor, name: str, wanted: Tensor | bool) -> Known | None:
    """The rotations of the `wanted` nodes whose rows hold no NaN."""
    count, dim = listing.graph.num_nodes, listing.graph.group.dim
    matrix = check_shape(matrix, name, (count, dim, dim), listing.rot)
    known = ~matrix.isnan().flatten(1).any(1) & wanted
    filled = torch.where(known[:, None, None], matrix, torch.eye(dim, dtype=matrix.dtype, device=matrix.device))
    spinor = check_node_rotations(listing, filled, name, count)
    return Known(where(known), take(spinor, where(known))) if known.any() else None


def _check_priors(listing: Listing, prior: Tensor | None, kappa: Tensor | None) -> tuple[Known | None, Tensor | None]:
    """A prior whose κ is 0 is left out. One whose κ is NaN has the median of its graph's."""
    if prior is None:
        if kappa is not None:
            raise InputError("node_prior_kappa needs node_prior; give both, or neither")
        return None, None
    if kappa is None:
        return _check_partial_rotations(listing, prior, "node_prior", True), None
    kappa = check_vector(kappa, "node_prior_kappa", listing.graph.num_nodes, listing.rot).to(listing.rot)
    for k in where((kappa < 0) | kappa.isinf())[:1].tolist():
        raise InputError(
            f"node_prior_kappa[{k}] is {float(kappa[k].detach()):g}; it must be finite and not negative "
            "(0 removes the prior). For a rotation that is known exactly, use fixed"
        )
    known = _check_partial_rotations(listing, prior, "node_prior", kappa != 0)
    if known is None:
        return None, None
    return known, fill_with_median(kappa[known.nodes], listing.graph.batch[known.nodes], listing.graph.num_graphs)


def _check_gravity(listing: Listing, gravity: Tensor) -> Known | None:
    """Unit vectors, from the rows of `gravity` (N, 3) that hold no NaN."""
    gravity = check_shape(gravity, "node_gravity", (listing.graph.num_nodes, 3), listing.rot)
    nodes = where(~gravity.isnan().any(1))
    if len(nodes) and listing.graph.group is not upright.SO3:
        raise InputError("node_gravity needs rotations of space; for a measured heading in the plane use node_prior")
    length = gravity[nodes].norm(dim=1)
    for k in nodes[(length == 0) | length.isinf()][:1].tolist():
        raise InputError(f"node_gravity[{k}] is {gravity[k].tolist()}, which is no direction; use NaN where unknown")
    return Known(nodes, gravity[nodes].T / length) if len(nodes) else None


def _check_rigs(listing: Listing, frame: Tensor | None, mount: Tensor | None) -> tuple[Known | None, Tensor | None]:
    """A node with a negative frame, or a mount of NaN, is on no rig."""
    if frame is None and mount is None:
        return None, None
    if frame is None or mount is None:
        raise InputError("a rig needs both node_frame (N) and node_mount (N, d, d); give both, or neither")
    frame = check_vector(frame, "node_frame", listing.graph.num_nodes, listing.rot)
    if frame.is_floating_point() or frame.is_complex() or frame.dtype == torch.bool:
        raise InputError(f"node_frame has dtype {frame.dtype}; give integers, with -1 for a node on no rig")
    known = _check_partial_rotations(listing, mount, "node_mount", frame.long() >= 0)
    if known is None:
        return None, None
    number = frame.long()[known.nodes].unique(return_inverse=True)[1]
    return known, (listing.graph.batch[known.nodes] * len(number) + number).unique(return_inverse=True)[1]


def check_knowledge(
    listing: Listing,
    *,
    fixed: tuple[Tensor, Tensor] | None = None,
    node_prior: Tensor | None = None,
    node_prior_kappa: Tensor | None = None,
    node_gravity: Tensor | None = None,
    node_frame: Tensor | None = None,
    node_mount: Tensor | None = None,
) -> Knowledge:
    """The arguments are those of `solve`. Whatever is unknown on every node counts as not given."""
    return Knowledge(
        None if fixed is None else check_fixed(listing, fixed),
        *_check_priors(listing, node_prior, node_prior_kappa),
        None if node_gravity is None else _check_gravity(listing, node_gravity),
        *_check_rigs(listing, node_frame, node_mount),
    )
