"""What every reader yields: the file's edges and poses by its own ids, and the way back to its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ..conventions import Convention
from ..conventions.poses import restated
from ..inputs.ambiguous import chosen_rows
from .files.convert import check_homogeneous, check_matrices, check_poses, error_at, id_array, number_names
from .files.source import Source

if TYPE_CHECKING:
    from torch_geometric.data import Data

MATRIX_SHAPES = {16: (4, 4), 12: (3, 4), 9: (3, 3)}  # Of a pose, by the count of its numbers.
Rewrite = Callable[[np.ndarray | None, np.ndarray], bytes]


@dataclass
class Poses:
    """Rotations by id, and positions if there are any."""

    ids: list[int]
    rot: np.ndarray
    position: np.ndarray | None = None
    component: np.ndarray | None = None  # Where each part has its own gauge.
    time: np.ndarray | None = None
    by_row: bool = False  # The file has no ids, and these count its rows.
    lost: list[int] = field(default_factory=list)  # The ids of the frames that are listed without a pose.
    # That in which the file was read. The arrays above are in ours.
    convention: Convention = field(default_factory=Convention)

    @staticmethod
    def stored_as(convention: Convention, ids: list[int], rot: np.ndarray, position: np.ndarray | None) -> "Poses":
        """From the rotations and translations as a file in that `convention` holds them."""
        return Poses(ids, rot, position, convention=Convention(order=convention.order)).read_as(convention)

    @staticmethod
    def of_matrices(source: Source, pose: np.ndarray, lines: Sequence[int] | None, kind: str = "pose") -> "Poses":
        """From (N, 3, 3), (N, 3, 4) or (N, 4, 4), checked, and without ids. Messages call each a `kind`."""
        pose = np.where(np.isinf(pose), np.nan, pose)
        pose[np.isnan(pose[:, :3, :3]).any((1, 2))] = np.nan
        if pose.shape[1] == 4:
            check_homogeneous(source, pose, lines, kind)
        check_poses(source, pose[:, :3, :3], lines, kind)
        return Poses(
            list(range(len(pose))), pose[:, :3, :3], pose[:, :3, 3] if pose.shape[2] == 4 else None, by_row=True
        )

    def without(self, lost: np.ndarray) -> "Poses":
        """With the rows in a mask as lost frames. The others keep their ids."""
        if not lost.any():
            return self
        ids, arrays = np.array(self.ids, object), {k: x for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        kept: dict[str, Any] = {name: x[~lost] for name, x in arrays.items()}
        return replace(self, **kept, ids=ids[~lost].tolist(), lost=self.lost + ids[lost].tolist())

    def read_as(self, meant: Convention) -> "Poses":
        """As they are if the file has that convention."""
        if meant == self.convention:
            return self
        given = np.zeros(self.rot.shape[:2]) if self.position is None else self.position
        rot, position = restated(self.rot, given, self.convention, meant)
        return replace(self, rot=rot, position=None if self.position is None else position, convention=meant)


def tell_lost(source: Source, lost: int, known: int) -> None:
    if lost and not known:
        raise source.error(f"all {lost} of its poses are NaN or infinite, which marks lost frames")
    if lost:
        source.notices.append(f"{lost} of its {lost + known} poses are NaN or infinite, and are unknown (lost frames)")


CLASH_ADVICE = " ({} such repeats); each id is one node, so if these are different robots, give each its own ids"


def clashing_poses(poses: Poses) -> list[tuple[int, int]]:
    """The pairs of rows that give one id different poses."""
    first: dict[int, int] = {}
    repeats = [(first[node], k) for k, node in enumerate(poses.ids) if first.setdefault(node, k) != k]
    tables = [x for x in (poses.rot, poses.position) if x is not None]
    return [(a, b) for a, b in repeats if not all(np.allclose(x[a], x[b], 1e-4, 1e-4, True) for x in tables)]


def chosen_arrays(hypotheses: dict[str, np.ndarray], choice: torch.Tensor | None = None) -> dict[str, np.ndarray]:
    """`chosen_rows`, with the identity for an edge that is all padding."""
    rows = chosen_rows({name: torch.from_numpy(x) for name, x in hypotheses.items()}, choice)
    if "edge_weight" in rows:
        rows["edge_rot"][rows["edge_weight"] == 0] = torch.eye(
            rows["edge_rot"].shape[1], dtype=torch.float64, device="cpu"
        )
    return {name: x.numpy() for name, x in rows.items()}


class NodeValues(NamedTuple):
    """One attribute of some nodes."""

    ids: list[int]
    values: np.ndarray


class WindowRows(NamedTuple):
    """A row for each of the P poses in a file's windows."""

    views: list[int]  # Their ids.
    pose: np.ndarray  # (P, d + 1, d + 1), camera to world.
    window: np.ndarray  # From 0.
    weight: np.ndarray


class Record(NamedTuple):
    """A line that a g2o file which is written from this one carries over."""

    line: int
    text: str
    is_switch: bool = False  # It only serves switchable edges.


class Sensor(NamedTuple):
    """What a COLMAP model says of one image's camera."""

    camera: str  # Its line in cameras.txt,
    rig: str  # and that of its rig in rigs.txt.
    frame: int
    from_rig: np.ndarray  # (4, 4)


@dataclass
class Document:
    """A file with E edges. Arrays are float64, with a row per edge. Only the first five fields are needed."""

    source: Source
    format: str  # Its name in `misync info`.
    ends: tuple[list[int], list[int]]  # The ids i and j of each edge.
    rot: np.ndarray  # (E, d, d): R_iᵀ R_j, with R from body to world.
    rewrite: Rewrite
    """For `misync denoise`: the same file with other rotations (None: as they are), and only the edges in a mask."""
    lines: Sequence[int] | None = None  # Where each edge stands, from 0, for messages.
    kinds: np.ndarray | None = None  # The tag of each edge's record.
    kappa: np.ndarray | None = None
    weight: np.ndarray | None = None
    translation: np.ndarray | None = None  # In the frame of the first end; NaN where unknown.
    direction: np.ndarray | None = None  # The same, of any length.
    windows: WindowRows | None = None  # Their views are among the `nodes`.
    trusted: np.ndarray | None = None
    attr: np.ndarray | None = None  # (E, C). If set, it becomes `edge_attr`.
    information: np.ndarray | None = None  # Upper triangles, in g2o's order; see information.py.
    on_quaternion: bool = True  # Whether that has g2o's scale too, or GTSAM's.
    rotation_information: np.ndarray | None = None  # As `edge_information`. If set, the solver is given it.
    nodes: list[int] = field(default_factory=list)  # Ids that count as nodes even without an edge.
    node_values: dict[str, NodeValues] = field(default_factory=dict)  # By the name of the attribute in `Data`.
    names: dict[int, str] = field(default_factory=dict)
    only_names: bool = False  # The file has no ids, and the reader made them up.
    poses: Poses | None = None  # The file's own guess.
    truth: Poses | None = None
    prior_convention: Convention | None = None  # That of the last file of priors that had rotations.
    fixed: list[int] = field(default_factory=list)
    extras: list[Record] = field(default_factory=list)
    robust_records: dict[int, str] = field(default_factory=dict)  # By edge: switchable and mixture edges as written.
    sensors: dict[int, Sensor] = field(default_factory=dict)  # By node, from a COLMAP database.
    hypotheses: dict[str, np.ndarray] = field(default_factory=dict)  # (E, K, ...) by attribute. Above is one of each.

    def __post_init__(self) -> None:
        check_matrices(self.source, self.rot, self.lines)
        self.poses, self.truth = (x and x.without(~np.isfinite(x.rot).all((1, 2))) for x in (self.poses, self.truth))
        if self.translation is not None and np.isnan(self.translation).all():
            self.translation = None
        for k in np.flatnonzero(np.isinf(self.translation).any(1))[:1] if self.translation is not None else ():
            raise error_at(self.source, "the translation is infinite; use NaN where it is unknown", k, self.lines)
        for name, values in (("kappa", self.kappa), ("weight", self.weight)):
            for k in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1] if values is not None else ():
                raise error_at(self.source, f"{name} must be finite and not negative", k, self.lines)

    @staticmethod
    def of_poses(source: Source, format: str, poses: Poses | None, **more: Any) -> "Document":
        """Of a file without edges."""
        rot = np.empty((0, 3, 3)) if poses is None else poses.rot[:0]
        return Document(source, format, ([], []), rot, lambda *_: source.rewritten(source.lines), poses=poses, **more)

    @staticmethod
    def of_named_poses(source: Source, format: str, names: Sequence[str], poses: Poses) -> "Document":
        """Of a file with a name, and no id, for each row of `poses`."""
        number = number_names(names)
        poses = replace(poses, ids=[number[name] for name in names], by_row=False)
        return Document.of_poses(source, format, poses, names=dict(enumerate(number)), only_names=True)

    @cached_property
    def numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct ids in ascending order, and the edges in terms of their positions."""
        ids, place = np.unique(id_array(self.source, [*self.ends[0], *self.ends[1], *self.nodes]), return_inverse=True)
        return ids, place[: 2 * len(self.rot)].reshape(2, -1)

    @property
    def has_measurements(self) -> bool:
        return len(self.rot) > 0 or self.windows is not None

    @property
    def has_free_scale(self) -> bool:
        """Whether it measures positions otherwise than by translations."""
        return self.direction is not None or self.windows is not None

    def places(self, ids: list[int]) -> np.ndarray:
        known = self.numbering[0]
        return np.searchsorted(known, np.array(ids, known.dtype))

    def per_node(self, given: NodeValues) -> np.ndarray:
        """A row for every node: NaN where none is given, or −1 among integers."""
        shape, fill = (
            (len(self.numbering[0]), *given.values.shape[1:]),
            np.nan if given.values.dtype.kind == "f" else -1,
        )
        table = np.full(shape, fill)
        table[self.places(given.ids)] = given.values
        return table

    def stated_times(self) -> np.ndarray | None:
        """(N), NaN where unknown. None if the file has none, or only counts its nodes."""
        if "node_time" not in self.node_values:
            return None
        time = self.per_node(self.node_values["node_time"])
        return None if np.isnan(time).all() or (time == np.arange(len(time))).all() else time

    def node_names(self) -> list[str]:
        """A node without a name is called by its id."""
        return [self.names.get(node, str(node)) for node in self.numbering[0].tolist()]

    def kept(self, inlier: np.ndarray) -> np.ndarray:
        """The inliers, and the edges that say nothing of rotation, which the solver could not judge."""
        return inlier if self.kappa is None else inlier | (self.kappa == 0)

    def with_choice(self, choice: torch.Tensor | None) -> "Document":
        """With the hypotheses in `choice` (E) as its edges."""
        if not self.hypotheses:
            return self
        rows = chosen_arrays(self.hypotheses, choice)
        names = {"edge_rot": "rot", "edge_weight": "weight", "edge_kappa": "kappa", "edge_translation": "translation"}
        changes: dict[str, Any] = {field: rows[name] for name, field in names.items() if name in rows}
        return replace(self, **changes)

    def measured_translation(self) -> np.ndarray | None:
        """NaN on the edges that have information on rotation alone, while others have it on position."""
        if self.translation is None or self.information is None:
            return self.translation
        dim = self.rot.shape[1]
        on_position = self.information[:, np.triu_indices(dim * (dim + 1) // 2)[0] < dim].any(1)
        lacking = ~on_position & self.information.any(1) & on_position.any()
        return np.where(np.expand_dims(lacking, 1), np.nan, self.translation)

    def attributes(self) -> dict[str, Any]:
        """The attributes of this graph's `Data`, by name."""
        if not self.has_measurements:
            what = "absolute poses, but no pose edges" if self.poses else "no pose edges"
            raise self.source.error(f"has {what}; relative rotations between poses are needed")
        ids, index = self.numbering
        arrays = {
            "edge_index": index,
            "edge_rot": self.rot,
            "edge_kappa": self.kappa,
            "edge_weight": self.weight,
            "edge_translation": self.measured_translation(),
            "edge_direction": self.direction,
            "edge_information": self.rotation_information,
            "edge_trusted": self.trusted,
            "edge_attr": self.attr,
            "node_id": ids,
            "node_time": np.arange(len(ids), dtype=float),
            "truth": None if self.truth is None else self.per_node(NodeValues(self.truth.ids, self.truth.rot)),
        } | {name: self.per_node(given) for name, given in self.node_values.items()}
        arrays |= {name: x for name, x in self.hypotheses.items() if arrays[name] is not None}
        if self.windows is not None:
            views, pose, window, weight = self.windows
            arrays |= {
                "pose_matrix": pose,
                "pose_index": self.places(views),
                "pose_window": window,
                "pose_weight": weight,
            }
        tensors = {name: torch.from_numpy(np.ascontiguousarray(x)) for name, x in arrays.items() if x is not None}
        return {**tensors, **({"node_name": self.node_names()} if self.names else {}), "num_nodes": len(ids)}

    def to_data(self) -> "Data":
        from torch_geometric.data import Data  # It takes seconds to import, and the command mostly does without.

        return Data(**self.attributes())
