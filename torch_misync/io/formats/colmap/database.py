"""COLMAP databases: relative poses from the two-view geometries, names, gravity and rigs."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ....errors import import_extra
from ...document import Document, NodeValues, Sensor
from ...files.convert import from_quaternions, to_quaternions
from ...files.source import Source
from ...files.sqlite import MAGIC, snapshot
from .model import lone_sensor

_CACHED_IMAGES = 512  # Whose keypoints are kept in memory.
_SILENT_SECONDS = 1  # Before progress is shown, on a terminal.


class _Pair(NamedTuple):
    ends: tuple[int, int]
    geometry: Any


def _pycolmap() -> Any:
    return import_extra("pycolmap", "colmap")


@contextmanager
def _open_copy(source: Source, saved: list[bytes] | None = None) -> Iterator[Any]:
    """COLMAP writes to a database that it opens, so it only ever gets a copy. That is finally added to `saved`."""
    with snapshot(source.path, source.name) as copy:
        try:
            with closing(sqlite3.connect(copy)) as connection:
                connection.execute("SELECT pair_id FROM two_view_geometries LIMIT 1")
            with closing(_pycolmap().Database.open(copy)) as database:
                yield database
        except sqlite3.Error as error:
            raise source.error(f"is not a COLMAP database with matches: {error}") from None
        except RuntimeError as error:
            cause = str(error).strip().partition("\n")[0] or "it gives no reason, as when memory runs out"
            raise source.error(f"COLMAP cannot read it: {cause}") from None
        if saved is not None:
            saved.append(copy.read_bytes())


def _is_verified(geometry: Any) -> bool:
    kinds = _pycolmap().TwoViewGeometryConfiguration
    return int(geometry.config) not in map(int, (kinds.UNDEFINED, kinds.DEGENERATE, kinds.WATERMARK))


def _has_pose(geometry: Any) -> bool:
    """Older databases store zeros or the identity where no pose was computed."""
    if (pose := geometry.cam2_from_cam1) is None:
        return False
    return bool(np.isfinite(pose.rotation.quat).all() and (pose.rotation.quat[:3].any() or pose.translation.any()))


def _recover_poses(database: Any, pairs: list[_Pair], cameras: dict[int, Any]) -> None:
    """Decompose the stored essential, fundamental or homography matrices, as COLMAP's matcher does only on request."""

    @lru_cache(_CACHED_IMAGES)
    def keypoints(image: int) -> np.ndarray:
        return database.read_keypoints(image)[:, :2].astype(float)

    for (i, j), geometry in tqdm(
        pairs, "relative poses", unit="pair", leave=False, disable=None, delay=_SILENT_SECONDS
    ):
        matches, found = geometry.inlier_matches, False
        if len(matches) and (matches.max(0) < [len(keypoints(i)), len(keypoints(j))]).all():
            try:
                found = _pycolmap().estimate_two_view_geometry_pose(
                    cameras[i], keypoints(i), cameras[j], keypoints(j), geometry
                )
            except ValueError:  # It lacks the matrix that its configuration names.
                found = False
        if not found:
            geometry.cam2_from_cam1 = None


def _posed_pairs(source: Source, database: Any, cameras: dict[int, Any]) -> list[_Pair]:
    stored = [_Pair(_pycolmap().pair_id_to_image_pair(key), x) for key, x in zip(*database.read_two_view_geometries())]
    verified = [pair for pair in stored if _is_verified(pair.geometry) and set(pair.ends) <= cameras.keys()]
    if not verified:
        raise source.error("has no verified image pairs; run one of COLMAP's matchers on it first")
    _recover_poses(database, [pair for pair in verified if not _has_pose(pair.geometry)], cameras)
    posed = [pair for pair in verified if _has_pose(pair.geometry)]
    if not posed:
        raise source.error(
            "has no relative poses, nor the keypoints and matrices that give them; clear its matches with "
            "`colmap database_cleaner --type matches`, and match again"
        )
    if len(posed) < len(stored):
        source.notices.append(f"skipped {len(stored) - len(posed)} image pairs without a relative pose")
    return posed


def _gravity(source: Source, database: Any, images: set[int]) -> dict[str, NodeValues]:
    down = {
        prior.corr_data_id.id: np.array(prior.gravity)
        for prior in database.read_all_pose_priors()
        if prior.corr_data_id.sensor_id.type == _pycolmap().SensorType.CAMERA and prior.corr_data_id.id in images
        if np.isfinite(prior.gravity).all() and np.any(prior.gravity)
    }
    if not any(np.count_nonzero(vector) > 1 for vector in down.values()):
        if down:
            source.notices.append("its gravity is only the images' EXIF orientation, and is not used")
        return {}
    return {"node_gravity": NodeValues(list(down), np.array(list(down.values())))}


def _sensor_from_rig(rig: Any, sensor: Any) -> Any:
    """None if it is unknown."""
    return _pycolmap().Rigid3d() if rig.is_ref_sensor(sensor) else rig.non_ref_sensors.get(sensor)


def _rigs(source: Source, database: Any, images: set[int]) -> dict[str, NodeValues]:
    rigs, ids, frames, mounts, unknown = {rig.rig_id: rig for rig in database.read_all_rigs()}, [], [], [], 0
    for frame in database.read_all_frames():
        members, rig = [data for data in frame.image_ids if data.id in images], rigs[frame.rig_id]
        for data in members if len(members) > 1 else ():
            if (from_rig := _sensor_from_rig(rig, data.sensor_id)) is None:
                unknown += 1
                continue
            ids.append(data.id)
            frames.append(frame.frame_id)
            mounts.append(from_rig.rotation.matrix().T)
    if unknown:
        source.notices.append(f"{unknown} images are on a rig but have no known mount, and count as single cameras")
    if len(set(frames)) == len(frames):
        return {}
    return {"node_frame": NodeValues(ids, np.array(frames)), "node_mount": NodeValues(ids, np.array(mounts))}


def _rewrite(source: Source, pairs: list[_Pair], rot: np.ndarray | None, keep: np.ndarray) -> bytes:
    pycolmap, saved = _pycolmap(), list[bytes]()
    with _open_copy(source, saved) as database, pycolmap.DatabaseTransaction(database):
        quaternions = None if rot is None else to_quaternions(rot.mT)
        for k, (ends, geometry) in enumerate(pairs):
            if not keep[k]:
                database.delete_two_view_geometry(*ends)
            elif quaternions is not None:
                translation = geometry.cam2_from_cam1.translation.copy()
                geometry.cam2_from_cam1 = pycolmap.Rigid3d(pycolmap.Rotation3d(quaternions[k]), translation)
                database.update_two_view_geometry(*ends, geometry)
    return saved[0]


def _camera_line(camera: Any) -> str:
    return " ".join(
        map(str, [camera.camera_id, camera.model.name, camera.width, camera.height, *camera.params.tolist()])
    )


def _rig_line(rig: Any) -> str:
    fields = [rig.rig_id, rig.num_sensors(), rig.ref_sensor_id.type.name, rig.ref_sensor_id.id]
    for sensor, pose in rig.non_ref_sensors.items():
        numbers = [0] if pose is None else [1, *np.roll(pose.rotation.quat, 1).tolist(), *pose.translation.tolist()]
        fields += [sensor.type.name, sensor.id, *numbers]
    return " ".join(map(str, fields))


def _sensors(database: Any, cameras: dict[int, Any]) -> dict[int, Sensor]:
    """If some image has no frame or no known mount, each is a frame of its own."""
    rigs, found = {rig.rig_id: rig for rig in database.read_all_rigs()}, {}
    for frame in database.read_all_frames():
        rig = rigs[frame.rig_id]
        for data in (data for data in frame.image_ids if data.id in cameras):
            if (pose := _sensor_from_rig(rig, data.sensor_id)) is not None:
                from_rig = np.vstack([pose.matrix(), [0, 0, 0, 1]])
                found[data.id] = Sensor(_camera_line(cameras[data.id]), _rig_line(rig), frame.frame_id, from_rig)
    if len(found) == len(cameras):
        return found
    return {image: lone_sensor(_camera_line(camera), image) for image, camera in cameras.items()}


def has_magic(source: Source) -> bool:
    return source.content.startswith(MAGIC)


def read(source: Source) -> Document:
    with _open_copy(source) as database:
        images, models = database.read_all_images(), {x.camera_id: x for x in database.read_all_cameras()}
        cameras = {image.image_id: models[image.camera_id] for image in images if image.camera_id in models}
        pairs = _posed_pairs(source, database, cameras)
        node_values = _gravity(source, database, set(cameras)) | _rigs(source, database, set(cameras))
        sensors = _sensors(database, cameras)
    # cam2_from_cam1 is R_2ᵀ R_1, where R maps camera to world.
    quaternions = np.array([pair.geometry.cam2_from_cam1.rotation.quat for pair in pairs])
    return Document(
        source,
        "colmap",
        ([pair.ends[0] for pair in pairs], [pair.ends[1] for pair in pairs]),
        from_quaternions(source, quaternions, None).mT,
        lambda rot, keep: _rewrite(source, pairs, rot, keep),
        kappa=np.array([max(len(pair.geometry.inlier_matches), 1) for pair in pairs], float),
        nodes=[image.image_id for image in images],
        node_values=node_values,
        names={image.image_id: image.name for image in images},
        sensors=sensors,
    )
