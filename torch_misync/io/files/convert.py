"""Between the numbers in a file and arrays of ids and rotations."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from ...inputs.tensors import explain_non_rotation, non_rotations
from .source import Source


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


def from_quaternions(source: Source, xyzw: np.ndarray, lines: Sequence[int] | None) -> np.ndarray:
    length = np.linalg.norm(xyzw.clip(-1e9, 1e9), axis=1)
    for k in np.flatnonzero(abs(length - 1) > 0.02)[:1]:
        raise error_at(source, f"the quaternion has length {length[k]:.3g}, not 1; check the columns", k, lines)
    return Rotation.from_quat(xyzw).as_matrix() if len(xyzw) else np.empty((0, 3, 3))


def to_quaternions(rot: np.ndarray) -> np.ndarray:
    """x, y, z, w, with w not negative."""
    return Rotation.from_matrix(rot).as_quat(canonical=True) if len(rot) else np.empty((0, 4))


def from_angles(angle: np.ndarray) -> np.ndarray:
    cos, sin = np.cos(angle.ravel()), np.sin(angle.ravel())
    return np.stack([cos, -sin, sin, cos], 1).reshape(-1, 2, 2)


def to_angles(rot: np.ndarray) -> np.ndarray:
    return np.arctan2(rot[:, 1, 0], rot[:, 0, 0])[:, None]


def words(values: np.ndarray, separator: str = " ") -> list[str]:
    """Each row as text that reads back exactly."""
    return [separator.join(map(repr, row)) for row in (values + 0.0).tolist()]


def encode(lines: Sequence[str | None]) -> bytes:
    """The lines that are not None, as a UTF-8 file."""
    text = "\n".join(line for line in lines if line is not None)
    return (text if text.endswith("\n") else text + "\n").encode("utf-8", "surrogateescape")


def replace_lines(source: Source, texts: dict[int, str], dropped: Iterable[int]) -> bytes:
    """The file with new `texts` on some lines, and without the `dropped` ones."""
    changed: dict[int, str | None] = texts | dict.fromkeys(dropped)
    return encode([changed.get(number, line) for number, line in enumerate(source.lines)])


def number_names(names: Iterable[str]) -> dict[str, int]:
    """Ids for nodes that have only names: their places in natural order, where frame9 comes before frame10."""

    def key(name: str) -> tuple[list[str], str]:
        return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name

    return {name: k for k, name in enumerate(sorted(set(names), key=key))}


def to_homogeneous(rot: np.ndarray, position: np.ndarray | None) -> np.ndarray:
    """(K, 4, 4). The plane becomes z = 0, and an unknown position the origin."""
    pose, dim = np.tile(np.eye(4), (len(rot), 1, 1)), rot.shape[1]
    pose[:, :dim, :dim] = rot
    pose[:, :dim, 3] = 0 if position is None else np.nan_to_num(position)
    return pose


def check_homogeneous(source: Source, pose: np.ndarray, lines: Sequence[int] | None, kind: str = "edge") -> None:
    for k in np.flatnonzero(abs(pose[:, 3] - [0, 0, 0, 1]).max(1, initial=0) > 1e-3)[:1]:
        raise error_at(source, "the last row of a pose must be 0 0 0 1; is the matrix transposed?", k, lines, kind)
