"""From the user's files and options to one graph."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError, check_choice
from .assemble.inversion import looks_inverted
from .assemble.joining import join
from .assemble.matching import with_priors
from .document import Document, Poses
from .files.convert import id_array
from .files.source import MAX_BYTES, Source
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


def load(path: PathLike, max_bytes: int = MAX_BYTES, name: str | None = None, of_priors: bool = False) -> Document:
    """One file, in the format that its content shows. Messages call it `name`."""
    source = Source(Path(path), name or os.fspath(path), max_bytes, of_priors=of_priors)
    for test, format in product(TESTS, FORMATS):
        if hasattr(format.module, test) and getattr(format.module, test)(source):
            return format.module.read(source)
    line, row = source.first_row
    if row:
        raise source.error(f"has rows of {len(row)} numbers but no header; {NAMES_HINT}", line)
    raise source.error(f"has no pose edges in a known format ({EDGE_TITLES})")


def _as_meant(document: Document, reading: Reading) -> Document:
    """One file, with the conventions that the user says it has."""
    if reading.information == "gtsam" and document.format == "g2o" and document.rot.shape[1] == 3:
        kappa = None if document.kappa is None else 4 * document.kappa
        document = replace(document, kappa=kappa, on_quaternion=False)
    if not reading.edge_attr:
        document.attr = None
    if reading.invert:
        document = replace(document, ends=document.ends[::-1], robust_records={})
    if len(document.rot) and looks_inverted(document):
        remedy = "leave out" if reading.invert else "if they were stored as T_j⁻¹ T_i, read them with"
        document.source.notices.append(f"the edges fit far better inverted; {remedy} invert=True (--invert)")
    return document


def read_document(paths: Sequence[PathLike], reading: Reading, name: str | None = None) -> Document:
    """The files as one graph, with their priors. What was skipped or assumed is in the notices of its source."""
    check_choice("information", reading.information, ("g2o", "gtsam"))
    if not paths:
        raise InputError("no file was given")
    document = join([_as_meant(load(path, reading.max_bytes, name), reading) for path in paths])
    for path in reading.priors if len(document.rot) else ():
        document = with_priors(document, load(path, reading.max_bytes, of_priors=True))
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
) -> "Data":
    """Read a graph in any format of docs/formats.md, such as g2o, CSV or a COLMAP database, gzipped or not.

    The result has `edge_index`, `edge_rot` (float64), `node_id` and `node_time`, with the nodes in ascending order of
    id; and precisions, translations, priors, gravity, rigs, `node_name` and `truth` where the file has them. What was
    skipped or assumed is told in one warning.

    Args:
        path: A file, or several that make one graph.
        max_bytes: The limit on a file's unpacked size.
        anisotropic: Also give the stated matrices as `edge_information`. Otherwise only their mean, `edge_kappa`, is.
        information: "gtsam" for a 3-D g2o file that GTSAM wrote. Its matrices are on the rotation vector, not on
            the quaternion.
        invert: The file's edges are T_j⁻¹ T_i.
        priors: A table of nodes with rotations, gravity, rigs or times, or any file of absolute rotations; or several.
        edge_attr: Also give the array of that name in an `.npz`, as (E, C).
    """
    document = read_document(
        _several(path), Reading(max_bytes, anisotropic, information, invert, _several(priors or ()), edge_attr)
    )
    data = document.to_data()
    if document.source.notices:
        warnings.warn(f"{document.source.name}: {'; '.join(document.source.notices)}", stacklevel=2)
    return data


def poses_of(document: Document) -> Poses:
    poses = document.poses or document.truth
    if poses is None:
        raise document.source.error("has no absolute rotations; give a solution, or a file with vertices")
    if len(set(poses.ids)) < len(poses.ids):
        raise document.source.error("lists a node twice; remove the repeat")
    return poses


def read_rotations(path: PathLike, *, max_bytes: int = MAX_BYTES) -> tuple[Tensor, Tensor]:
    """Ids (N) and rotations (N, d, d): from a solution, a trajectory, a model, vertices, or `truth` in `.npz`."""
    document = load(path, max_bytes)
    poses = poses_of(document)
    return torch.from_numpy(id_array(document.source, poses.ids)), torch.from_numpy(poses.rot.copy())
