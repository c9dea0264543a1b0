"""Telling a file's format from its content, and reading it."""

import os
from pathlib import Path

from . import (
    bundler,
    colmap,
    colmap_model,
    columns,
    glomap,
    npz,
    numeric,
    onedsfm,
    open3d,
    redwood,
    table,
    tabular,
    tagged,
    trajectory,
)
from .document import Document
from .records import is_record
from .source import MAX_BYTES, Source
from .sqlite import MAGIC as SQLITE

_KNOWN = "g2o, TORO, 1DSfM, Redwood, Open3D, GLOMAP, CSV, .npz, COLMAP"
_BY_WIDTH = {11: onedsfm.read, 14: onedsfm.read, trajectory.KITTI_WIDTH: trajectory.read_kitti}


def _read_bare_numbers(source: Source, line: int, row: list[str]) -> Document:
    """By the first `row`."""
    if len(row) in _BY_WIDTH:
        return _BY_WIDTH[len(row)](source)
    if len(row) == 3 and all(word.lstrip("-").isdigit() for word in row):
        return redwood.read(source)
    if len(row) == trajectory.TUM_WIDTH and abs(sum(float(word) ** 2 for word in row[4:]) - 1) < 0.1:
        return trajectory.read_tum(source)
    raise source.error(f"has rows of {len(row)} numbers but no header; {columns.NAMES_HINT}", line)


def _read_text(source: Source, of_priors: bool) -> Document:
    """The first format that matches wins, so those with a clear signature come before tables and bare numbers."""
    if any(map(is_record, source.lines[:1000])):
        return tagged.read(source)
    if open3d.is_json(source):
        return open3d.read(source)
    if bundler.is_bundle(source):
        return bundler.read(source)
    if colmap_model.is_text_model(source):
        return colmap_model.read_text(source)
    if header := table.find_header(source, of_priors):
        return tabular.read_priors(source, header) if of_priors else tabular.read(source, header)
    line, row = next(numeric.rows(source), (None, ""))
    if len(row.split()) not in _BY_WIDTH and any(map(is_record, source.lines)):
        return tagged.read(source)
    if line is None and (shape := glomap.find_shape(source)):
        return glomap.read(source, shape)
    if line is None:
        raise source.error(f"has no pose edges in a known format ({_KNOWN})")
    return _read_bare_numbers(source, line, row.split())


def load(
    path: str | os.PathLike[str], max_bytes: int = MAX_BYTES, name: str | None = None, of_priors: bool = False
) -> Document:
    """One file, or the folder of a COLMAP model. Messages call it `name`. A table `of_priors` may have empty cells."""
    source = Source(Path(path), name or os.fspath(path), max_bytes)
    if source.path.name == "images.bin" or (source.path / "images.bin").is_file():
        return colmap_model.read_binary(source, source.path if source.path.is_dir() else source.path.parent)
    if (source.path / "images.txt").is_file():
        return load(source.path / "images.txt", max_bytes)
    if source.content.startswith(SQLITE):
        return colmap.read(source)
    if source.content.startswith(npz.ZIP):
        return npz.read(source)
    return _read_text(source, of_priors)
