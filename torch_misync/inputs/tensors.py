"""Checks on single tensors, and on rotation matrices."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Listing
from ..groups import GROUPS, Group
from ..linalg.precision import working_dtype
from ..linalg.segments import chunks, join, where

ROUNDING = 0.03  # Frobenius distance from a rotation that is put down to rounding; bfloat16 stays inside it.


def check_tensor(value: Any, name: str, like: Tensor | None = None) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{name} is {'missing' if value is None else f'a {type(value).__name__}'}; give a tensor")
    if like is not None and value.device != like.device:
        raise InputError(f"{name} is on {value.device}, not on {like.device}; move all tensors to one device")


def check_shape(values: Any, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A tensor of this `shape` on the device of `like`. A vector may come as a column."""
    check_tensor(values, name, like)
    if values.shape != shape and not (len(shape) == 1 and values.shape == (*shape, 1)):
        raise InputError(f"{name} has shape {tuple(values.shape)}; it needs shape {shape}")
    return values.reshape(shape)


def per_hypothesis(values: Any, name: str, edges: tuple[int, int], row: tuple[int, ...] = ()) -> Tensor:
    """(E · K, *`row`), from a row for each of the K hypotheses of E `edges`, or one row for all of an edge's."""
    check_tensor(values, name)
    if values.shape == (edges[0], *row):
        return values.repeat_interleave(edges[1], 0)
    return check_shape(values, name, (*edges, *row), values).flatten(0, 1)


def group_of_series(coefficients: Tensor, name: str = "edge_fourier") -> tuple[Group, int]:
    """The group and the highest order of Fourier `coefficients` (..., Σ m²). A width that fits both means SO(3)."""
    check_tensor(coefficients, name)
    if not coefficients.is_floating_point():
        raise InputError(f"{name} has dtype {coefficients.dtype}; convert it with .float() or .double()")
    width = coefficients.shape[-1] if coefficients.dim() else 0
    for dim in (3, 2):
        if orders := GROUPS[dim].orders_in(width):
            return GROUPS[dim], orders
    hint = "; for e3nn's layout use torch_misync.fourier.from_e3nn" if GROUPS[3].orders_in(width - 1) else ""
    raise InputError(
        f"{name} has the width {width}, which is no sum of m² from order 1: 9, 34, 83, 164, 285, ... in SO(3), "
        f"or 4 for each order in SO(2){hint}"
    )


def group_of_matrices(matrix: Tensor, name: str) -> Group:
    check_tensor(matrix, name)
    if matrix.dim() != 3 or matrix.shape[1] != matrix.shape[2] or matrix.shape[1] not in GROUPS:
        shapes = " or ".join(f"(count, {dim}, {dim})" for dim in GROUPS)
        raise InputError(f"{name} has shape {tuple(matrix.shape)}; give rotation matrices of shape {shapes}")
    if not matrix.is_floating_point():
        raise InputError(f"{name} has dtype {matrix.dtype}; convert it with .float() or .double()")
    return GROUPS[matrix.shape[1]]


def check_rotations(matrix: Tensor, name: str) -> tuple[Group, Tensor]:
    """The group and spinors of matrices (K, d, d), in at least single precision."""
    group = group_of_matrices(matrix, name)
    matrix = matrix.to(working_dtype(matrix.dtype, matrix.device))
    spinor = group.from_matrix(matrix)
    for k in non_rotations(matrix, spinor)[:1].tolist():
        raise InputError(f"{name}[{k}] {explain_non_rotation(matrix[k].detach())}")
    return group, spinor


@torch.no_grad()
def non_rotations(matrix: Tensor, spinor: Tensor | None = None, rounding: float = ROUNDING) -> Tensor:
    """The positions of the matrices that are further than `rounding` from their nearest rotations, `spinor`."""
    group = GROUPS[matrix.shape[1]]
    spinor = group.from_matrix(matrix) if spinor is None else spinor
    squares = [(group.to_matrix(spinor[:, p]) - matrix[p]).square().sum((1, 2)) for p in chunks(len(matrix), 1 << 16)]
    return where(~(join(squares) <= rounding**2))


def explain_non_rotation(matrix: Tensor, in_graph: bool = False) -> str:
    if not matrix.isfinite().all():
        return "contains NaN or infinity; remove it or give a rotation"
    determinant = float(torch.linalg.det(matrix))
    if abs(determinant + 1) < 0.1:
        return "is a reflection (determinant -1); make all frames right-handed"
    hint = (
        " or the layer's project=True (PyG's ToUndirected and coalesce add up repeated edges; use MirrorEdges)"
        if in_graph
        else ""
    )
    return f"is not a rotation (determinant {determinant:.3g}); project it with roma.special_procrustes{hint}"


def check_node_rotations(listing: Listing, matrix: Tensor, name: str, count: int) -> Tensor:
    group = listing.graph.group
    if not isinstance(matrix, Tensor) or matrix.shape != (count, group.dim, group.dim):
        found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
        raise InputError(f"{name} must be a tensor of shape ({count}, {group.dim}, {group.dim}), not {found}")
    return check_rotations(matrix.to(listing.rot), name)[1]


def check_queries(rot: Tensor, edges: tuple[int, ...], dim: int) -> Tensor:
    """(E or 1, K, d, d) from the argument of `log_prob`, for a consensus whose edges have the shape `edges`."""
    axes, matrix = len(edges), (dim, dim)
    fits = rot.shape[:axes] in (edges, (1,) * axes) and rot.shape[-2:] == matrix and rot.dim() - axes in (2, 3)
    if not fits:
        lead = ", ".join(map(str, edges))
        raise InputError(f"rot has shape {tuple(rot.shape)}; give ({lead}, {dim}, {dim}) or ({lead}, K, {dim}, {dim})")
    return rot.reshape(math.prod(rot.shape[:axes]), math.prod(rot.shape[axes:-2]), *matrix)
