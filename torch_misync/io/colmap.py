"""COLMAP databases whose two-view geometries hold relative poses."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import import_extra
from .document import Document, from_quaternions, to_quaternions
from .source import Source


@contextmanager
def _copy(source: Source) -> Iterator[Path]:
    """COLMAP writes to a database that it opens, so it only ever gets a copy."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "database.db"
        for suffix in ("", "-wal"):
            if Path(f"{source.path}{suffix}").exists():
                shutil.copyfile(f"{source.path}{suffix}", f"{copy}{suffix}")
        try:
            with closing(sqlite3.connect(copy)) as connection:
                connection.execute("SELECT pair_id FROM two_view_geometries LIMIT 1")
        except sqlite3.Error as error:
            raise source.error(f"is not a COLMAP database with matches: {error}") from None
        yield copy


def _has_pose(pycolmap: Any, geometry: Any) -> bool:
    kinds, pose = pycolmap.TwoViewGeometryConfiguration, geometry.cam2_from_cam1
    if pose is None or int(geometry.config) in map(int, (kinds.UNDEFINED, kinds.DEGENERATE, kinds.WATERMARK)):
        return False
    # Older databases store zeros or the identity where no pose was computed.
    return bool(np.isfinite(pose.rotation.quat).all() and (pose.rotation.quat[:3].any() or pose.translation.any()))


def read(source: Source) -> Document:
    pycolmap = import_extra("pycolmap", "colmap")
    try:
        with _copy(source) as copy, closing(pycolmap.Database.open(copy)) as database:
            images = [image.image_id for image in database.read_all_images()]
            pairs = list(zip(*database.read_two_view_geometries()))
    except RuntimeError as error:
        raise source.error(f"COLMAP cannot read it: {str(error).splitlines()[0]}") from None
    posed = [
        (pycolmap.pair_id_to_image_pair(key), geometry) for key, geometry in pairs if _has_pose(pycolmap, geometry)
    ]
    if not posed:
        raise source.error("has no relative poses; match again with --TwoViewGeometry.compute_relative_pose 1")
    if len(posed) < len(pairs):
        source.notices.append(f"skipped {len(pairs) - len(posed)} image pairs without a relative pose")
    # cam2_from_cam1 is R_2ᵀ R_1, where R maps camera to world.
    quaternions = np.array([geometry.cam2_from_cam1.rotation.quat for _, geometry in posed])
    rot = from_quaternions(source, quaternions, None).mT

    def rewrite(new: np.ndarray | None, keep: np.ndarray) -> bytes:
        with _copy(source) as copy:
            with closing(pycolmap.Database.open(copy)) as database, pycolmap.DatabaseTransaction(database):
                for (ends, geometry), kept, quaternion in zip(
                    posed, keep, to_quaternions((rot if new is None else new).mT)
                ):
                    if not kept:
                        database.delete_two_view_geometry(*ends)
                    elif new is not None:
                        translation = geometry.cam2_from_cam1.translation.copy()
                        geometry.cam2_from_cam1 = pycolmap.Rigid3d(pycolmap.Rotation3d(quaternion), translation)
                        database.update_two_view_geometry(*ends, geometry)
            return copy.read_bytes()

    ends = [pair[0] for pair, _ in posed], [pair[1] for pair, _ in posed]
    matches = np.array([max(len(geometry.inlier_matches), 1) for _, geometry in posed], float)
    return Document(source, "colmap", ends, rot, rewrite, kappa=matches, nodes=images)
