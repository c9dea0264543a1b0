"""Information matrices of pose edges.

A document keeps each as g2o writes it: the upper triangle by rows, position first. In space g2o's rotation part is on
the quaternion's vector, which is half the rotation vector.
"""

import numpy as np

from .document import Document
from .files.source import Source

_UNEVEN = 10  # Axes whose information differs by more than this factor get a notice.
NEXT_TO_NONE = 1e-30  # Written for a zero on a planar matrix's diagonal, which GTSAM refuses, and read back as zero.


def unpack(triangles: np.ndarray) -> np.ndarray:
    """Symmetric matrices (K, m, m) from their upper triangles."""
    size = int((2 * triangles.shape[1]) ** 0.5)
    matrix, (row, column) = np.empty((len(triangles), size, size)), np.triu_indices(size)
    matrix[:, row, column] = matrix[:, column, row] = triangles
    return matrix


def pack(matrix: np.ndarray) -> np.ndarray:
    return matrix[:, *np.triu_indices(matrix.shape[1])]


def from_rotation_first(matrix: np.ndarray) -> np.ndarray:
    """g2o's triangles, from matrices (K, 6, 6) on the rotation vector and then the position."""
    scale = np.array([1, 1, 1, 2, 2, 2])
    return pack(np.roll(matrix, 3, (1, 2)) * np.outer(scale, scale))


def to_rotation_first(triangles: np.ndarray, on_quaternion: bool) -> np.ndarray:
    """The reverse. A planar edge is given as much information out of the plane as in it."""
    matrix = unpack(triangles)
    if matrix.shape[1] == 6:
        scale = np.repeat([1, 0.5 if on_quaternion else 1], 3)
        return np.roll(matrix * np.outer(scale, scale), 3, (1, 2))
    spatial, axes = np.zeros((len(matrix), 6, 6)), np.array([3, 4, 2])
    spatial[:, axes[:, None], axes] = matrix
    spatial[:, [0, 1, 5], [0, 1, 5]] = matrix[:, [2, 2, 0], [2, 2, 0]]
    return spatial


def rotation_block(triangles: np.ndarray, on_quaternion: bool = True) -> np.ndarray:
    """(K, dof, dof): the information of the rotation vector."""
    return unpack(triangles[:, 5:] if triangles.shape[1] == 6 else triangles[:, 15:] / (4 if on_quaternion else 1))


def mean_kappa(block: np.ndarray) -> np.ndarray:
    """1/(2σ²), with σ² the mean variance per axis under each rotation `block`; NaN unless it is positive definite."""
    with np.errstate(all="ignore"):
        if block.shape[1] == 1:
            kappa, definite = block[:, 0, 0] / 2, block[:, 0, 0] > 0
        else:
            a, b, c, d, e, f = pack(block).T
            minors = d * f - e * e, a * f - c * c, a * d - b * b
            determinant = a * minors[0] - b * (b * f - c * e) + c * (b * e - c * d)
            kappa, definite = 1.5 * determinant / sum(minors), (a > 0) & (minors[2] > 0) & (determinant > 0)
    return np.where(definite & np.isfinite(kappa), kappa, np.nan)


def edge_kappa(source: Source, triangles: np.ndarray, any_given: bool) -> np.ndarray | None:
    """Each edge's κ, with a notice of those whose matrix gives none. None if no matrix does."""
    block = rotation_block(triangles)
    kappa = mean_kappa(block)
    definite = ~np.isnan(kappa)
    silent = ~block.any((1, 2)) & triangles.any(1) & definite.any()
    unknown = ~definite & ~silent
    if silent.any():
        source.notices.append(
            f"{silent.sum()} edges have information on position alone, and have no part in the rotations"
        )
    if unknown.any() and any_given:
        source.notices.append(
            f"{unknown.sum()} edges have a missing, all-zero or indefinite information matrix, "
            f"and count as {'of median precision' if definite.any() else 'equally precise'}"
        )
    return np.select([definite, silent], [kappa, 0], np.median(kappa[definite])) if definite.any() else None


def stated_or_implied(document: Document) -> np.ndarray:
    """The file's own triangles; where it has none, unit information on position and the edge's κ on rotation."""
    count, dim, _ = document.rot.shape
    size = dim * (dim + 1) // 2
    kappa = np.full(count, 0.5) if document.kappa is None else document.kappa
    block = 2 * kappa[:, None, None] * np.eye(size - dim)
    if (stated := document.rotation_information) is not None:
        block = np.where(np.nan_to_num(stated.sum((1, 2), keepdims=True) * kappa[:, None, None]) != 0, stated, block)
    weight = np.ones(count) if document.weight is None else document.weight
    known = True if document.translation is None else ~np.isnan(document.translation).any(1)
    matrix = np.zeros((count, size, size))
    matrix[:, dim:, dim:] = block * weight[:, None, None] * (4 if dim == 3 and document.on_quaternion else 1)
    # An all-zero matrix would read back as unknown precision, so position keeps a trace.
    matrix[:, range(dim), range(dim)] = (np.maximum(weight, 1e-12) * (known | (weight * kappa == 0)))[:, None]
    if document.information is None:
        return pack(matrix)
    return np.where(document.information.any(1, keepdims=True), document.information, pack(matrix))


def choose_axes(document: Document, anisotropic: bool) -> None:
    """Give the solver the stated matrices, or else only κ, with a notice if that loses much."""
    block, notices = document.rotation_information, document.source.notices
    if block is None and document.information is not None:
        block = rotation_block(document.information, document.on_quaternion)
    document.rotation_information = None
    if block is None or not np.nan_to_num(block).any():
        notices += ["it states no information matrices, so every axis counts alike"] if anisotropic else []
        return
    values = np.linalg.eigvalsh(np.nan_to_num(block))
    usable = (values[:, -1] > 0) & (values[:, 0] >= -1e-6 * values[:, -1])
    if anisotropic:
        document.rotation_information = np.where(usable[:, None, None], block, np.nan)
    elif count := (usable & (values[:, -1] > _UNEVEN * values[:, 0])).sum():
        notices.append(
            f"the stated information of {count} edges differs over tenfold between the axes of rotation, but every "
            "axis counts alike; if the matrices are right, use them with anisotropic=True (--anisotropic)"
        )
