"""The relative poses of a COLMAP database's image pairs: as stored, from their matrices, or from their matches."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ....errors import import_extra
from ...files.source import Source

_CACHED_IMAGES = 512  # Whose keypoints are kept in memory.
_SILENT_SECONDS = 1  # Before progress is shown, on a terminal.
_LEAST_MATCHES = 8  # They are inliers already, so COLMAP's own minimum need not hold.
_MATRIX_OF = {"CALIBRATED": "E", "UNCALIBRATED": "F", "PLANAR": "H", "PANORAMIC": "H", "PLANAR_OR_PANORAMIC": "H"}


class Pair(NamedTuple):
    key: int  # Its `pair_id`.
    ends: tuple[int, int]
    geometry: Any


def pycolmap() -> Any:
    return import_extra("pycolmap", "colmap")


def _kind(geometry: Any) -> str:
    return pycolmap().TwoViewGeometryConfiguration(int(geometry.config)).name


def _is_verified(geometry: Any) -> bool:
    """A script that fills the table may leave the configuration undefined."""
    kind = _kind(geometry)
    return len(geometry.inlier_matches) > 0 if kind == "UNDEFINED" else kind not in ("DEGENERATE", "WATERMARK")


def _has_pose(geometry: Any) -> bool:
    """Older databases store zeros or the identity where no pose was computed."""
    if (pose := geometry.cam2_from_cam1) is None:
        return False
    return bool(np.isfinite(pose.rotation.quat).all() and (pose.rotation.quat[:3].any() or pose.translation.any()))


def _has_matrices(geometry: Any) -> bool:
    """Scripts that fill a database leave the identity, zeros or NULL in place of some or all of them."""
    stored = {name: x for name in "EFH" if (x := getattr(geometry, name)) is not None and np.any(x)}
    needed = stored.get(_MATRIX_OF.get(_kind(geometry), "E"))
    return needed is not None and np.isfinite(needed).all() and not any((x == np.eye(3)).all() for x in stored.values())


def _pose_from_matrices(views: tuple, geometry: Any) -> Any:
    """As COLMAP's matcher finds it on request. `views` are each image's camera and keypoints."""
    try:
        return geometry.cam2_from_cam1 if pycolmap().estimate_two_view_geometry_pose(*views, geometry) else None
    except ValueError:
        return None


def _pose_from_matches(views: tuple, geometry: Any) -> Any:
    options = pycolmap().TwoViewGeometryOptions(
        compute_relative_pose=True, detect_watermark=False, min_num_inliers=_LEAST_MATCHES, ransac={"random_seed": 0}
    )
    # The first may correct a guessed focal length, but for that reason gives up on a fisheye's.
    for estimate in (pycolmap().estimate_two_view_geometry, pycolmap().estimate_calibrated_two_view_geometry):
        if (pose := estimate(*views, geometry.inlier_matches, options).cam2_from_cam1) is not None:
            return pose
    return None


def _recover_poses(source: Source, database: Any, pairs: list[Pair], cameras: dict[int, Any]) -> None:
    """Each of the `pairs` gets its pose, or None."""

    @lru_cache(_CACHED_IMAGES)
    def keypoints(image: int) -> np.ndarray:
        return database.read_keypoints(image)[:, :2].astype(float)

    estimated = 0
    for _, (i, j), geometry in tqdm(
        pairs, "relative poses", unit="pair", leave=False, disable=None, delay=_SILENT_SECONDS
    ):
        matches, pose = geometry.inlier_matches, None
        if len(matches) and (matches.max(0) < [len(keypoints(i)), len(keypoints(j))]).all():
            recover = _pose_from_matrices if _has_matrices(geometry) else _pose_from_matches
            pose = recover((cameras[i], keypoints(i), cameras[j], keypoints(j)), geometry)
            estimated += recover is _pose_from_matches and pose is not None
        geometry.cam2_from_cam1 = pose
    if estimated:
        source.notices.append(
            f"{estimated} image pairs have placeholders for their matrices; their poses are estimated from the inlier "
            "matches, with the database's intrinsics"
        )


def posed_pairs(source: Source, database: Any, cameras: dict[int, Any]) -> list[Pair]:
    stored = [
        Pair(key, pycolmap().pair_id_to_image_pair(key), x) for key, x in zip(*database.read_two_view_geometries())
    ]
    verified = [pair for pair in stored if _is_verified(pair.geometry) and set(pair.ends) <= cameras.keys()]
    if not verified:
        raise source.error("has no verified image pairs; run one of COLMAP's matchers on it first")
    _recover_poses(source, database, [pair for pair in verified if not _has_pose(pair.geometry)], cameras)
    posed = [pair for pair in verified if _has_pose(pair.geometry)]
    if not posed:
        raise source.error(
            "has no relative poses, nor the keypoints and enough inlier matches to give them; clear its matches with "
            "`colmap database_cleaner --type matches`, and match again"
        )
    if len(posed) < len(stored):
        source.notices.append(f"skipped {len(stored) - len(posed)} image pairs without a relative pose")
    return posed
