"""Telling a file's format from its content, and reading it."""

import os
import warnings
from pathlib import Path

import torch
from torch import Tensor
from torch_geometric.data import Data

from . import colmap, columns, g2o, npz, numeric, onedsfm, redwood, table, tagged, toro
from .document import Document, Poses, id_array
from .source import MAX_BYTES, SQLITE, Source, blank_separated

_EDGES, _VERTICES = g2o.EDGES | toro.EDGES, g2o.VERTICES | toro.VERTICES


def _is_pose_record(line: str) -> bool:
    parts = blank_separated(line[:200]).upper().split(None, 2)
    return len(parts) > 1 and (parts[0] in _EDGES or parts[0] in _VERTICES) and parts[1].lstrip("-")[:1].isdigit()


def load(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES, name: str | None = None) -> Document:
    source = Source(Path(path), name or os.fspath(path), max_bytes)
    if source.content.startswith(SQLITE):
        return colmap.read(source)
    if source.content.startswith(npz.ZIP):
        return npz.read(source)
    if not any(map(_is_pose_record, source.lines[:1000])):
        if header := table.find_header(source):
            return table.read(source, header)
        number, text = next(numeric.rows(source), (None, ""))
        width = len(text.split())
        if width in (11, 14):
            return onedsfm.read(source)
        if width == 3 and all(map(str.isdigit, text.split())):
            return redwood.read(source)
        if not any(map(_is_pose_record, source.lines)):
            if number is not None:
                raise source.error(f"has rows of {width} numbers but no header; {columns.NAMES_HINT}", number)
            raise source.error("has no pose edges in a known format (g2o, TORO, 1DSfM, Redwood, CSV, .npz, COLMAP)")
    return tagged.read(source, _EDGES, _VERTICES)


def read_graph(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Data:
    """Read a g2o, TORO, 1DSfM, Redwood, CSV or `.npz` file, gzipped or not, or a COLMAP database.

    The result has `edge_index`, `edge_rot` (float64) and `node_id`, with the nodes in ascending order of
    id; and `edge_kappa`, `edge_weight`, `edge_translation` and `truth` where the file has them. What was
    skipped or assumed is told in one warning. `max_bytes` limits the unpacked size.
    """
    document = load(path, max_bytes)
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


def read_rotations(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> tuple[Tensor, Tensor]:
    """Ids (N) and rotations (N, d, d): from a table of nodes, vertices, or `rotations` or `truth` in `.npz`."""
    document = load(path, max_bytes)
    poses = poses_of(document)
    return torch.from_numpy(id_array(document.source, poses.ids)), torch.from_numpy(poses.rot.copy())
