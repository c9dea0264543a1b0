"""From `node_symmetry` and `node_axis` to each node's group."""

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Listing
from ..groups import Group
from ..groups.symmetry import Symmetry, multiply
from ..linalg.segments import arange, where
from ..model import Knowledge
from .attributes import SYMMETRY_ATTRIBUTES, Given, check_attribute
from .tensors import check_rotations

_MOST_COPIES = 120  # The dihedral group of a 60-fold axis. More is better given as an axis of revolution.
# Two products of generators are one rotation within this many radians, or within this many times the generators' own
# distance from a rotation, which shows how they were rounded.
_SAME, _ROUNDINGS = 2e-3, 12
# Symmetries that were fitted to a mesh may each be a third of this off, in radians, and may move an axis of revolution
# by as much as this. Unless all are listed they must be few, as any rotation is near one of a large group.
_FITTED, _FEW_COPIES = 0.05, 12


def _closure(group: Group, generators: Tensor, tolerance: float, most: int) -> Tensor | None:
    """Spinors (C, S) of all products of the `generators` (C, G), from the identity on; None beyond the `most`."""
    found, done = group.identity(1, generators), 0
    while done < found.shape[1] <= most:
        for product in multiply(group, found[:, done, None], generators).T:
            if 2 * (product @ found).abs().max().clamp(max=1).acos() > tolerance:
                found = torch.cat([found, product[:, None]], 1)
        done += 1
    return found if found.shape[1] <= most else None


def _exact(group: Group, copies: Tensor) -> Tensor:
    """The exact group next to `copies` (C, S): each a becomes the mean of (a b) b⁻¹, with a b read from the list."""
    error = _FITTED
    while (error := error**2) > torch.finfo(copies.dtype).eps ** 2:  # Each averaging squares it.
        overlap = torch.einsum("cab,cs->abs", multiply(group, copies[..., None], copies[:, None]), copies)
        product = overlap.abs().argmax(2, keepdim=True)
        listed = copies[:, product[..., 0]] * overlap.gather(2, product)[..., 0].sign()
        copies = group.normalize(multiply(group, listed, group.inv(copies)[:, None]).sum(2))
    return copies


def _fitted_group(group: Group, generators: Tensor) -> Tensor | None:
    """Spinors (C, S) of the exact group that the `generators` (C, G) were fitted to; None if they are near none."""
    copies = _closure(group, generators, _FITTED, min(max(generators.shape[1] + 1, _FEW_COPIES), _MOST_COPIES))
    if copies is None:
        return None
    copies = _exact(group, copies)
    return copies if 2 * (generators.T @ copies).abs().amax(1).min().clamp(max=1).acos() < _FITTED / 3 else None


def _with_axis(group: Group, generators: Tensor, axis: Tensor, node: int) -> Tensor:
    """Spinors of the copies that spins about `axis` do not give: the identity, and perhaps one end-over-end turn."""
    moved = group.rotate(generators, axis[:, None].expand(-1, generators.shape[1]))
    if (torch.linalg.cross(moved.T, axis[None]).norm(dim=1) > _FITTED).any():
        raise InputError(f"node_symmetry of node {node} turns its node_axis aside, so all its rotations look alike")
    across = torch.linalg.cross(axis, torch.eye(3, dtype=axis.dtype, device=axis.device)[axis.abs().argmin()])
    flip = group.normalize(torch.cat([across.new_zeros(1), across])[:, None])
    return torch.cat([group.identity(1, flip), flip], 1)[:, : 1 + int((axis @ moved < 0).any())]


def _node_group(group: Group, matrices: Tensor, axis: Tensor, node: int) -> Tensor:
    """Spinors (C, S) of the finite part of the group of `matrices` (G, d, d) and a unit `axis`, which may be zero."""
    generators = check_rotations(matrices, f"node_symmetry[{node}]")[1]
    if axis.any():
        return _with_axis(group, generators, axis, node)
    rounding = float((group.to_matrix(generators) - matrices).abs().max())
    if (copies := _fitted_group(group, generators)) is not None:
        return copies
    if (copies := _closure(group, generators, max(_SAME, _ROUNDINGS * rounding), _MOST_COPIES)) is None:
        raise InputError(
            f"node_symmetry of node {node} generates no finite group of up to {_MOST_COPIES} rotations; "
            "give a body of revolution as node_axis, and check the angles and axes of the others"
        )
    return _exact(group, copies)


def _unit_axes(group: Group, axis: Tensor | None, like: Tensor) -> Tensor:
    """(N, 3), with zeros where there is none. `like` has a row for each node."""
    if axis is None or axis.isnan().all():
        return like.new_zeros(len(like), 3)
    if group.dim != 3:
        raise InputError("node_axis would leave a planar node no orientation at all; use node_symmetry")
    length = axis.detach().to(like).norm(dim=1, keepdim=True)
    for node in where(~axis.isnan().all(1) & ~((length > 0) & length.isfinite())[:, 0])[:1].tolist():
        raise InputError(f"node_axis of node {node} is no direction; use NaN throughout where there is none")
    return (axis.detach().to(like) / length).nan_to_num(0)


def check_symmetry(listing: Listing, given: Given, knowledge: Knowledge | None = None) -> Symmetry | None:
    """In float64. None unless some edge has a symmetric end."""
    matrices, axis = (check_attribute(listing, given, name) for name in SYMMETRY_ATTRIBUTES)
    symmetry = node_groups(listing.graph.group, matrices, axis)
    if symmetry is not None and knowledge is not None:
        _refuse_known_copies(symmetry, knowledge)
    return symmetry if symmetry is not None and symmetry.touches(listing.graph.index).any() else None


def node_groups(group: Group, matrices: Tensor | None, axis: Tensor | None) -> Symmetry | None:
    """From the two attributes, whose shapes are checked; None if no node has any. NaN pads, as the identity does."""
    given = axis if matrices is None else matrices
    if given is None or not len(given):
        return None
    eye = torch.eye(group.dim, dtype=torch.float64, device=given.device).expand(len(given), 1, -1, -1)
    matrices = eye if matrices is None or not matrices.shape[1] else matrices.detach().double()
    matrices = torch.where(matrices.isnan().flatten(2).all(2)[..., None, None], eye, matrices)
    axis = _unit_axes(group, axis, matrices)
    if not axis.any() and torch.equal(matrices, eye.expand_as(matrices)):
        return None
    rows = torch.cat([matrices.flatten(1), axis], 1).cpu()  # Each distinct node is worked out once, on the host.
    kind = rows.nan_to_num(torch.pi).unique(dim=0, return_inverse=True)[1]
    firsts = [int(where(kind == k)[0]) for k in range(int(kind.max()) + 1)]
    groups = [_node_group(group, rows[k, :-3].view(matrices.shape[1:]), rows[k, -3:], k) for k in firsts]
    size, slot = kind.new_tensor([x.shape[1] for x in groups]), arange(max(x.shape[1] for x in groups), kind)
    copies = torch.stack([x[:, slot % x.shape[1]] for x in groups], 1)[:, kind]
    half_turn = torch.cat([0 * axis[:, :1], axis[:, : group.dof]], 1).T
    symmetry = Symmetry(group, copies.to(eye.device), size[kind].to(eye.device), half_turn)
    return symmetry if symmetry.is_symmetric.any() else None


def _refuse_known_copies(symmetry: Symmetry, knowledge: Knowledge) -> None:
    """What is known of a symmetric node would be of one copy, and the search may come back with another."""
    kinds = {"fixed": knowledge.fixed, "node_prior": knowledge.prior, "node_gravity": knowledge.gravity}
    for name, known in (kinds | {"node_mount": knowledge.mount}).items():
        for node in known.nodes[symmetry.is_symmetric[known.nodes]][:1].tolist() if known is not None else ():
            raise InputError(f"node {node} is symmetric, and so cannot have {name}; give that for other nodes only")
