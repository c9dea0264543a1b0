"""Between the numbers in a file and arrays of ids and rotations."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from ...inputs.tensors import explain_non_rotation, non_rotations
from .encoding import Encoding
from .source import Source

FULL_TURN = 2 * np.pi + 0.01  # With rounding. A larger angle is taken to be in degrees by mistake.


def error_at(source: Source, cause: str, item: int, lines: Sequence[int] | None, kind: str = "edge") -> Exception:
    return source.error(f"{kind} {item}: {cause}") if lines is None else source.error(cause, lines[item])


def id_array(source: Source, ids: list[int]) -> np.ndarray:
    """int64, or uint64 if an id needs it."""
    for dtype in (np.int64, np.uint64):
        try:
            return np.array(ids, dtype)
        except OverflowError:
            continue
    raise source.error("has both negative ids and ids over 2^63; renumber the nodes")


def check_matrices(source: Source, rot: np.ndarray, lines: Sequence[int] | None, kind: str = "edge") -> None:
    matrix = torch.from_numpy(np.ascontiguousarray(rot))
    for k in non_rotations(matrix)[:1].tolist():
        raise error_at(source, f"the matrix {explain_non_rotation(matrix[k])}", k, lines, kind)


def check_poses(source: Source, rot: np.ndarray, lines: Sequence[int] | None, kind: str = "pose") -> None:
    """`check_matrices` on all but the lost frames, which are not finite."""
    known = np.isfinite(rot).all((1, 2), keepdims=True)
    check_matrices(source, np.where(known, rot, np.eye(rot.shape[1])), lines, kind)


def _matrices(convert: Callable[[np.ndarray], Rotation], values: np.ndarray) -> np.ndarray:
    """(K, 3, 3), with NaN where `values` (K, ·) have it."""
    rot, known = np.full((len(values), 3, 3), np.nan), ~np.isnan(values).any(1)
    if known.any():
        rot[known] = convert(values[known]).as_matrix()
    return rot


def from_quaternions(source: Source, xyzw: np.ndarray, lines: Sequence[int] | None) -> np.ndarray:
    length = np.linalg.norm(xyzw.clip(-1e9, 1e9), axis=1)
    for k in np.flatnonzero(abs(length - 1) > 0.02)[:1]:
        raise error_at(source, f"the quaternion has length {length[k]:.3g}, not 1; check the columns", k, lines)
    return _matrices(Rotation.from_quat, xyzw)


def to_quaternions(rot: np.ndarray) -> np.ndarray:
    """x, y, z, w, with w not negative."""
    return Rotation.from_matrix(rot).as_quat(canonical=True) if len(rot) else np.empty((0, 4))


def from_rotation_vectors(source: Source, vector: np.ndarray, lines: Sequence[int] | None) -> np.ndarray:
    length = np.linalg.norm(vector.clip(-1e9, 1e9), axis=1)
    for k in np.flatnonzero(length > FULL_TURN)[:1]:
        cause = (
            f"the rotation vector has length {length[k]:.3g}; if it is in degrees, name the columns rx_deg and so on"
        )
        raise error_at(source, cause, k, lines)
    return _matrices(Rotation.from_rotvec, vector)


def to_rotation_vectors(rot: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(rot).as_rotvec() if len(rot) else np.empty((0, 3))


def from_angles(angle: np.ndarray) -> np.ndarray:
    cos, sin = np.cos(angle.ravel()), np.sin(angle.ravel())
    return np.stack([cos, -sin, sin, cos], 1).reshape(-1, 2, 2)


def to_angles(rot: np.ndarray) -> np.ndarray:
    return np.arctan2(rot[:, 1, 0], rot[:, 0, 0])[:, None]


def words(values: np.ndarray, separator: str = " ") -> list[str]:
    """Each row as text that reads back exactly."""
    return [separator.join(map(repr, row)) for row in (values + 0.0).tolist()]


def encode(lines: Sequence[str]) -> bytes:
    """A new file, in UTF-8."""
    return Encoding().encode(lines)


def replace_lines(source: Source, texts: dict[int, str], dropped: Iterable[int]) -> bytes:
    """The file with new `texts` on some lines, and without the `dropped` ones."""
    changed: dict[int, str | None] = texts | dict.fromkeys(dropped)
    return source.rewritten([changed.get(number, line) for number, line in enumerate(source.lines)])


def number_names(names: Iterable[str]) -> dict[str, int]:
    """Ids for nodes that have only names: their places in natural order, where frame9 comes before frame10."""

    def key(name: str) -> tuple[list[str], str]:
        return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name

    return {name: k for k, name in enumerate(sorted(set(names), key=key))}


def check_homogeneous(source: Source, pose: np.ndarray, lines: Sequence[int] | None, kind: str = "edge") -> None:
    for k in np.flatnonzero(abs(pose[:, 3] - [0, 0, 0, 1]).max(1, initial=0) > 1e-3)[:1]:
        raise error_at(source, "the last row of a pose must be 0 0 0 1; is the matrix transposed?", k, lines, kind)
