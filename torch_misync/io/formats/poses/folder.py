"""A folder with one matrix for each frame, camera to world, in numbered files: as in ScanNet and 7-Scenes."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ...document import MATRIX_SHAPES, Document, Poses
from ...files.source import Source
from . import npy

_ENDING = re.compile(r"\.(txt|csv|tsv|npy|pose)(\.gz)?$", re.IGNORECASE)
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def has_magic(source: Source) -> bool:
    return source.path.is_dir()


def _poses(folder: Source, path: Path) -> Poses:
    """The one in a file."""
    source = Source(path, str(Path(folder.name) / path.name), folder.max_bytes)
    if npy.has_magic(source):
        values = npy.read_numbers(source)
    else:
        at, rows = source.rows()
        values = source.numbers(rows, at, len(source.first_row[1]), lost=True)
    if values.size not in MATRIX_SHAPES or (
        values.ndim == 2 and len(values) > 1 and values.shape != MATRIX_SHAPES[values.size]
    ):
        raise source.error(f"has {values.size} numbers; a frame's file must hold one 4 × 4 or 3 × 4 matrix")
    return Poses.of_matrices(source, values.reshape(1, *MATRIX_SHAPES[values.size]), None)


def _holds_a_pose(folder: Source, path: Path) -> bool:
    try:
        _poses(folder, path)
    except InputError:
        return False
    return True


def _series(source: Source) -> list[Path]:
    """The files whose names differ in their numbers alone. Images, intrinsics and the like may lie beside them."""
    series = defaultdict[str, list[Path]](list)
    for path in sorted(source.path.iterdir()):
        if _ENDING.search(path.name) and _NUMBER.search(path.name) and not path.name.startswith(".") and path.is_file():
            series[_NUMBER.sub("N", path.name.lower().removesuffix(".gz"))].append(path)
    if not series:
        raise source.unknown("is a folder, with no COLMAP model and no numbered files of poses", "give a file")
    found = [name for name, paths in series.items() if any(_holds_a_pose(source, path) for path in paths[:3])]
    if len(found := [name for name in found if "pose" in name] or found) > 1:
        raise source.error(f"has several series of poses ({', '.join(found[:3])}); keep one in a folder of its own")
    return series[found[0]] if found else max(series.values(), key=len)  # Reading that names its fault.


def _stamps(source: Source, paths: list[Path]) -> list[str]:
    """Each file's number: the one in its name that changes."""
    columns = list(zip(*(_NUMBER.findall(path.name) for path in paths)))
    *others, stamps = [x for x in columns if len(set(x)) > 1] or columns[-1:]
    if others or len(set(map(float, stamps))) < len(paths):
        raise source.error("has files that one number does not tell apart; keep one sequence in a folder of its own")
    return list(stamps)


def read(source: Source) -> Document:
    paths = _series(source)
    source.check_size(sum(path.stat().st_size for path in paths))
    stamps, paths = map(list, zip(*sorted(zip(_stamps(source, paths), paths), key=lambda row: float(row[0]))))
    frames = [_poses(source, path) for path in paths]
    positions = [np.full((1, 3), np.nan) if x.position is None else x.position for x in frames]
    poses = Poses(list(range(len(paths))), np.concatenate([x.rot for x in frames]), np.concatenate(positions))
    if all(stamp.isdecimal() for stamp in stamps):
        time = np.array(stamps, float)  # Numbers of ten digits and more are Unix times too.
        poses = replace(poses, ids=list(map(int, stamps)), time=time if len(str(int(time[0]))) > 9 else None)
    else:  # They are times.
        poses = replace(poses, time=np.array(stamps, float), by_row=True)
    return Document.of_poses(source, "folder", poses, names={k: path.name for k, path in zip(poses.ids, paths)})
