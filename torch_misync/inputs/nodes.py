"""Checks on what is known of single nodes. They give spinors for rotations."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import InputError
from ..graph import Listing
from ..groups import upright
from ..groups.poses import homogeneous
from ..linalg.segments import fill_with_median, take, where
from ..model import Knowledge, Known
from .attributes import Given, check_attribute
from .tensors import ROUNDING, check_node_rotations


def _fixed_positions(listing: Listing, nodes: Tensor, poses: Tensor) -> Known | None:
    """Those of the `nodes` (K) whose `poses` (K, d or d + 1, d + 1) have one."""
    poses, dim = poses.to(listing.rot), listing.graph.group.dim
    for k in where(
        (poses[:, dim:] - homogeneous(poses[:, :dim])[:, dim : poses.shape[1]]).abs().flatten(1).sum(1) > ROUNDING
    )[:1].tolist():
        raise InputError(
            f"the fixed pose of node {int(nodes[k])} has the last row {poses[k, dim].tolist()}; is it transposed?"
        )
    known = where(poses[:, :dim, dim].isfinite().all(1))
    return Known(nodes[known], poses[known, :dim, dim].T) if len(known) else None


def _check_fixed(
    listing: Listing, fixed: tuple[Tensor, Tensor] | None, count: int
) -> tuple[Known | None, Known | None]:
    """The rotations and the positions in the option `fixed`, whose nodes are among the first `count`."""
    if fixed is None:
        return None, None
    if not isinstance(fixed, tuple | list) or len(fixed) != 2:
        raise InputError(
            "fixed must be a pair: K node numbers, and their rotations (K, d, d) or poses (K, d + 1, d + 1)"
        )
    nodes, dim = torch.as_tensor(fixed[0], device=listing.rot.device).reshape(-1), listing.graph.group.dim
    integers = not len(nodes) or not (nodes.is_floating_point() or nodes.dtype == torch.bool)
    if not integers or ((nodes < 0) | (nodes >= count)).any() or len(nodes.unique()) < len(nodes):
        raise InputError(f"the fixed nodes must be distinct integers from 0 to {count - 1}")
    nodes, matrix, positions = nodes.long(), fixed[1], None
    if isinstance(matrix, Tensor) and matrix.shape in ((len(nodes), dim, dim + 1), (len(nodes), dim + 1, dim + 1)):
        matrix, positions = matrix[:, :dim, :dim], _fixed_positions(listing, nodes, matrix)
    return Known(nodes, check_node_rotations(listing, matrix, "the fixed rotations", len(nodes))), positions


def _check_partial_rotations(listing: Listing, matrix: Tensor, name: str, wanted: Tensor | bool) -> Known | None:
    """The rotations of the `wanted` nodes whose rows hold no NaN."""
    count, dim = listing.graph.num_nodes, listing.graph.group.dim
    matrix = matrix.to(listing.rot)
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
    kappa = kappa.to(listing.rot)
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
    gravity = gravity.to(listing.rot)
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
    known = _check_partial_rotations(listing, mount, "node_mount", frame.long() >= 0)
    if known is None:
        return None, None
    number = frame.long()[known.nodes].unique(return_inverse=True)[1]
    return known, (listing.graph.batch[known.nodes] * len(number) + number).unique(return_inverse=True)[1]


def _check_initial(listing: Listing, matrix: Any) -> Known:
    """From the option `initial`. Rows of NaN, and missing last rows, are unknown."""
    graph, dim = listing.graph, listing.graph.group.dim
    if not isinstance(matrix, Tensor) or matrix.shape[1:] != (dim, dim) or len(matrix) > graph.num_nodes:
        check_node_rotations(listing, matrix, "initial", graph.num_nodes)  # It raises.
    padded = pad(matrix.detach().to(listing.rot), (0, 0, 0, 0, 0, graph.num_nodes - len(matrix)), value=torch.nan)
    return _check_partial_rotations(listing, padded, "initial", True) or Known(graph.batch[:0], graph.rot[:, :0])


def check_knowledge(
    listing: Listing,
    given: Given,
    fixed: tuple[Tensor, Tensor] | None = None,
    initial: Any = None,
    views: int | None = None,
) -> Knowledge:
    """From the `given` attributes, and options of `solve`. Whatever is unknown on every node counts as not given.

    Only the first `views` nodes are the user's, if that is given.
    """
    rotations, positions = _check_fixed(listing, fixed, listing.graph.num_nodes if views is None else views)
    names = "node_prior", "node_prior_kappa", "node_gravity", "node_frame", "node_mount"
    prior, kappa, gravity, frame, mount = (check_attribute(listing, given, name) for name in names)
    return Knowledge(
        rotations,
        *_check_priors(listing, prior, kappa),
        None if gravity is None else _check_gravity(listing, gravity),
        *_check_rigs(listing, frame, mount),
        None if initial is None else _check_initial(listing, initial),
        positions,
    )
