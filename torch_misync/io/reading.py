"""From the user's files and options to one graph."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..conventions import Convention
from ..conventions.solved import are_unit_vectors
from ..errors import InputError, check_choice
from .assemble.inversion import groups_of, notices_of_inversion, with_inverted
from .assemble.joining import join
from .assemble.matching import with_priors
from .assemble.mounting import with_mounted_priors
from .document import Document, Poses, tell_lost
from .files.convert import id_array
from .files.source import MAX_BYTES, Source, Wanted
from .formats.table.columns import NAMES_HINT
from .information import choose_axes
from .registry import EDGE_TITLES, FORMATS, TESTS

if TYPE_CHECKING:
    from torch_geometric.data import Data

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Reading:
    """The options of `read_graph`."""

    max_bytes: int = MAX_BYTES
    anisotropic: bool = False
    information: str = "g2o"
    invert: bool = False
    priors: tuple[PathLike, ...] = ()
    edge_attr: bool = False
    priors_convention: str = field(default="", repr=False)  # Preprocessed graphs are known by the rest's text.
    directions: bool = field(default=False, repr=False)
    invert_only: tuple[str, ...] = field(default=(), repr=False)
    priors_mount: str = field(default="", repr=False)


def load(path: PathLike, max_bytes: int = MAX_BYTES, name: str | None = None, wanted: Wanted = "edges") -> Document:
    """One file, in the format that its content shows. Messages call it `name`."""
    source = Source(Path(path), name or os.fspath(path), max_bytes, wanted=wanted)
    for test, format in product(TESTS, FORMATS):
        if hasattr(format.module, test) and getattr(format.module, test)(source):
            return format.module.read(source)
    line, row = source.first_row
    if row:
        raise source.unknown(f"has rows of {len(row)} numbers but no header", NAMES_HINT, line)
    raise source.unknown(
        f"has no {'pose edges' if wanted == 'edges' else wanted} in a known format",
        f"edges are read from {EDGE_TITLES}",
    )


def _as_meant(document: Document, reading: Reading) -> Document:
    """One file, with the conventions that the user says it has."""
    if reading.information == "gtsam" and document.format == "g2o" and document.rot.shape[1] == 3:
        kappa = None if document.kappa is None else 4 * document.kappa
        document = replace(document, kappa=kappa, on_quaternion=False)
    elif reading.information == "gtsam":
        document.source.notices.append("it is no 3-D g2o file, so information='gtsam' (--information) changes nothing")
    if not reading.edge_attr:
        document.attr = None
    if not reading.directions and document.format != "npz":  # There they are asked for by their name.
        document.direction = None
    offset = document.translation if reading.directions and document.direction is None else None
    if offset is not None and are_unit_vectors(torch.from_numpy(offset)):
        document = replace(document, direction=offset, translation=None)
    if reading.invert:
        document = replace(document, ends=document.ends[::-1], robust_records={})
    return document


def _poses_as_meant(source: Source, poses: Poses, words: str) -> Poses:
    """With the convention that the user's `words` state."""
    meant = poses.convention.changed(words)
    if meant.order and not poses.convention.order:
        raise source.error(f"has no quaternions, so {meant.order} does not apply; leave it out")
    if meant.axes != poses.convention.axes and poses.rot.shape[1] == 2:
        raise source.error(f"is planar, so {meant.axes} does not apply; leave it out")
    return poses.read_as(meant)


def _priors_as_meant(priors: Document, words: str) -> Document:
    """The same for the rotations in a file of priors."""
    if (given := priors.node_values.get("node_prior")) is not None:
        known, rot = np.isfinite(given.values).all((1, 2)), given.values.copy()
        poses = Poses([], rot[known], convention=priors.prior_convention or Convention())
        poses = _poses_as_meant(priors.source, poses, words)
        rot[known] = poses.rot
        values = priors.node_values | {"node_prior": given._replace(values=rot)}
        return replace(priors, node_values=values, prior_convention=poses.convention)
    if (stated := priors.poses or priors.truth) is None:
        return priors
    poses = _poses_as_meant(priors.source, stated, words)
    return replace(priors, poses=poses, prior_convention=poses.convention)


def _inverses(pose: np.ndarray) -> np.ndarray:
    """Of (P, d + 1, d + 1). The last rows stay, to be checked."""
    inverse, back = pose.copy(), pose[:, :-1, :-1].mT
    inverse[:, :-1, :-1], inverse[:, :-1, -1:] = back, -back @ pose[:, :-1, -1:]
    return inverse


def read_document(paths: Sequence[PathLike], reading: Reading, name: str | None = None) -> Document:
    """The files as one graph, with their priors. What was skipped or assumed is in the notices of its source."""
    check_choice("information", reading.information, ("g2o", "gtsam"))
    for name in (x for x in ("priors_convention", "priors_mount") if getattr(reading, x) and not reading.priors):
        raise InputError(f"{name} (--{name.replace('_', '-')}) needs a file of priors")
    if reading.invert and reading.invert_only:
        raise InputError("invert (--invert) inverts all edges; leave it out beside invert_only (--invert-only)")
    if not paths:
        raise InputError("no file was given")
    document = join(files := [_as_meant(load(path, reading.max_bytes, name), reading) for path in paths])
    document = with_inverted(document, groups := groups_of(document, files), reading.invert_only)
    document.source.notices += notices_of_inversion(document, groups, reading.invert, reading.invert_only)
    if reading.invert and document.windows is not None:
        document.windows = document.windows._replace(pose=_inverses(document.windows.pose))
    for path in reading.priors if document.has_measurements else ():
        priors = _priors_as_meant(load(path, reading.max_bytes, wanted="priors"), reading.priors_convention)
        document = with_priors(document, priors)
    if reading.priors_mount and document.has_measurements:
        document = with_mounted_priors(document, reading.priors_mount)
    choose_axes(document, reading.anisotropic)
    return document


def _several(paths: PathLike | Sequence[PathLike]) -> tuple[PathLike, ...]:
    return (paths,) if isinstance(paths, str | os.PathLike) else tuple(paths)


def read_graph(
    path: PathLike | Sequence[PathLike],
    *,
    max_bytes: int = MAX_BYTES,
    anisotropic: bool = False,
    information: str = "g2o",
    invert: bool = False,
    priors: PathLike | Sequence[PathLike] = (),
    edge_attr: bool = False,
    priors_convention: str = "",
    directions: bool = False,
    invert_only: str | Sequence[str] = (),
    priors_mount: str = "",
) -> "Data":
    """Read a graph in any format of docs/formats.md, such as g2o, CSV or a COLMAP database, gzipped or not.

    What was skipped or assumed is told in one warning.

    Args:
        path: A file, or several that make one graph. Several files of absolute poses are a window each.
        max_bytes: The limit on a file's unpacked size.
        anisotropic: Also give the stated matrices as `edge_information`. Otherwise only their mean, `edge_kappa`, is.
        information: "gtsam" for a 3-D g2o file that GTSAM wrote. Its matrices are on the rotation vector, not on
            the quaternion.
        invert: The file's edges are T_j⁻¹ T_i, or the poses in its windows are inverted.
        priors: A table of nodes with rotations, gravity, rigs or times, or any file of absolute rotations; or several.
        edge_attr: Also give the array of that name in an `.npz`, as (E, C).
        priors_convention: That of the rotations in `priors`, as for `read_rotations`.
        directions: Also give those of a COLMAP database, or of a file of 1DSfM or GLOMAP, as `edge_direction`.
        invert_only: As `invert`, for some groups of edges: "loops", "odometry", a file's name, or a g2o tag.
        priors_mount: The priors are those of a body that carries the camera. Give the camera's rotation in that body,
            as "qx,qy,qz,qw" or a matrix by rows, or "fit" to find it from the edges.

    Returns:
        A `Data` with `edge_index` (2, E), `edge_rot` (E, d, d) in float64, `node_id` (N) and `node_time` (N), with the
            nodes in ascending order of id; and precisions, translations, priors, gravity, rigs, `node_name` and `truth`
            where the file has them.

    Examples:
        >>> import os, torch_misync
        >>> with open("edges.csv", "w") as file:
        ...     print("i,j,angle_deg", "7,8,10", "8,9,20", "7,9,30", sep=os.linesep, file=file)
        >>> data = torch_misync.read_graph("edges.csv")
        >>> data.node_id.tolist(), data.edge_rot.shape
        ([7, 8, 9], torch.Size([3, 2, 2]))
    """
    reading = Reading(max_bytes, anisotropic, information, invert, _several(priors or ()), edge_attr, priors_convention)
    only = tuple(map(str, _several(invert_only or ())))
    reading = replace(reading, directions=directions, invert_only=only, priors_mount=priors_mount)
    document = read_document(_several(path), reading)
    data = document.to_data()
    _warn_of_notices(document.source)
    return data


def _warn_of_notices(source: Source) -> None:
    if source.notices:
        warnings.warn(f"{source.name}: {'; '.join(source.notices)}", stacklevel=3)


def read_poses(path: PathLike, max_bytes: int, convention: str) -> tuple[Document, Poses]:
    """A file, and its absolute poses as they are in the `convention` that the user states."""
    document = load(path, max_bytes, wanted="poses")
    poses = document.poses or document.truth
    if poses is None:
        raise document.source.error("has no absolute rotations; give a solution, or a file with vertices")
    if len(set(poses.ids)) < len(poses.ids):
        raise document.source.error("lists a node twice; remove the repeat")
    if len(document.rot):  # They concern its edges.
        document.source.notices.clear()
    tell_lost(document.source, len(poses.lost), len(poses.ids))
    return document, _poses_as_meant(document.source, poses, convention)


def read_rotations(path: PathLike, *, max_bytes: int = MAX_BYTES, convention: str = "") -> tuple[Tensor, Tensor]:
    """Absolute rotations: from a solution, a trajectory, a model, a folder of frames, vertices, or `truth` in `.npz`.

    Args:
        path: The file or folder.
        max_bytes: The limit on its unpacked size.
        convention: Where the file departs from what is usual in its format, as in "world-to-camera,opengl". The words
            are camera-to-world or world-to-camera, xyzw or wxyz, and opencv or opengl.

    Returns:
        The ids (N) and the rotations (N, d, d), body to world. Lost frames are left out, and the others keep their ids.
    """
    document, poses = read_poses(path, max_bytes, convention)
    _warn_of_notices(document.source)
    return torch.from_numpy(id_array(document.source, poses.ids)), torch.from_numpy(poses.rot.copy())
