"""What every reader yields: the file's edges and poses by its own ids, and the way back to its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch_geometric.data import Data

from ..checks import explain_non_rotation, non_rotations
from .source import Source

Rewrite = Callable[[np.ndarray | None, np.ndarray], bytes]


@dataclass
class Poses:
    """Rotations by id, and positions if there are any."""

    ids: list[int]
    rot: np.ndarray
    position: np.ndarray | None = None
    component: np.ndarray | None = None  # Where each part has its own gauge.


@dataclass
class Document:
    source: Source
    format: str
    ends: tuple[list[int], list[int]]
    rot: np.ndarray
    rewrite: Rewrite
    """The same file with these rotations on its edges (None: as they are), and only the edges in a mask."""
    lines: Sequence[int] | None = None  # Where each edge stands.
    kappa: np.ndarray | None = None
    weight: np.ndarray | None = None
    translation: np.ndarray | None = None  # Metric, in the frame of the first end.
    information: np.ndarray | None = None  # Upper triangles, in g2o's order and scale.
    nodes: list[int] = field(default_factory=list)  # Ids that count as nodes even without an edge.
    poses: Poses | None = None  # The file's own guess.
    truth: Poses | None = None
    trusted: np.ndarray | None = None
    time: np.ndarray | None = None  # When each of `nodes` was captured, if the file says more than the ids do.
    fixed: list[int] = field(default_factory=list)
    extras: list[int] = field(default_factory=list)  # Lines that a g2o file written from this one carries over.

    def __post_init__(self) -> None:
        check_matrices(self.source, self.rot, self.lines)
        if self.translation is not None and np.isnan(self.translation).all():
            self.translation = None
        for k in np.flatnonzero(~np.isfinite(self.translation).all(1))[:1] if self.translation is not None else ():
            raise _error(self.source, "the translation is not finite; correct it, or give none at all", k, self.lines)
        for name, values in (("kappa", self.kappa), ("weight", self.weight)):
            for k in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1] if values is not None else ():
                raise _error(self.source, f"{name} must be finite and not negative", k, self.lines)

    @cached_property
    def numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct ids in ascending order, and the edges in terms of their positions."""
        ids, place = np.unique(id_array(self.source, [*self.ends[0], *self.ends[1], *self.nodes]), return_inverse=True)
        return ids, place[: 2 * len(self.rot)].reshape(2, -1)

    def places(self, ids: list[int]) -> np.ndarray:
        known = self.numbering[0]
        return np.searchsorted(known, np.array(ids, known.dtype))

    def kept(self, inlier: np.ndarray) -> np.ndarray:
        """The inliers, and the edges that say nothing of rotation, which the solver could not judge."""
        return inlier if self.kappa is None else inlier | (self.kappa == 0)

    def to_data(self) -> Data:
        if not len(self.rot):
            raise self.source.error("has no pose edges; relative rotations between poses are needed")
        ids, index = self.numbering
        truth = None
        if self.truth is not None:
            truth = np.full((len(ids), *self.rot.shape[1:]), np.nan)
            truth[self.places(self.truth.ids)] = self.truth.rot
        time = np.arange(len(ids), dtype=float)
        if self.time is not None:
            time[self.places(self.nodes)] = self.time
        arrays = {
            "edge_index": index,
            "edge_rot": self.rot,
            "edge_kappa": self.kappa,
            "edge_weight": self.weight,
            "edge_translation": self.translation,
            "edge_trusted": self.trusted,
            "node_id": ids,
            "node_time": time,
            "truth": truth,
        }
        tensors = {name: torch.from_numpy(np.ascontiguousarray(x)) for name, x in arrays.items() if x is not None}
        return Data(**tensors, num_nodes=len(ids))


def _error(source: Source, cause: str, item: int, lines: Sequence[int] | None, kind: str = "edge") -> Exception:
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
        raise _error(source, f"the matrix {explain_non_rotation(matrix[k])}", k, lines, kind)


def from_quaternions(source: Source, xyzw: np.ndarray, lines: Sequence[int] | None) -> np.ndarray:
    length = np.linalg.norm(xyzw.clip(-1e9, 1e9), axis=1)
    for k in np.flatnonzero(abs(length - 1) > 0.02)[:1]:
        raise _error(source, f"the quaternion has length {length[k]:.3g}, not 1; check the columns", k, lines)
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
