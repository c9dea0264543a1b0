"""COLMAP databases: relative poses from the two-view geometries, names, gravity and rigs."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...document import Document, NodeValues, Sensor
from ...files.convert import from_quaternions, to_quaternions
from ...files.encoding import decode_name
from ...files.source import Source
from ...files.sqlite import MAGIC, snapshot
from .model import lone_sensor
from .pairs import Pair, posed_pairs, pycolmap


@contextmanager
def _open_copy(source: Source) -> Iterator[Any]:
    """COLMAP moves a database that it opens to its own schema, so it only ever gets a copy."""
    with snapshot(source.path, source.name) as copy:
        try:
            with closing(sqlite3.connect(copy)) as connection, connection:
                connection.execute("SELECT pair_id FROM two_view_geometries LIMIT 1")
                _decode_names(source, connection)
            with closing(_open_quietly(copy)) as database:
                yield database
        except sqlite3.Error as error:
            raise source.error(f"is not a COLMAP database with matches: {error}") from None
        except RuntimeError as error:
            cause = str(error).strip().partition("\n")[0] or "it gives no reason, as when memory runs out"
            raise source.error(f"COLMAP cannot read it: {cause}") from None


def _open_quietly(copy: Path) -> Any:
    """Its log would speak of migrating, which users would take to mean their own file."""
    log = pycolmap().logging
    level, log.minloglevel = log.minloglevel, max(log.minloglevel, int(log.WARNING))
    try:
        return pycolmap().Database.open(copy)
    finally:
        log.minloglevel = level


def _decode_names(source: Source, connection: sqlite3.Connection) -> None:
    """COLMAP on Windows may have stored them in the code page."""
    stored = connection.execute("SELECT image_id, CAST(name AS BLOB) FROM images").fetchall()
    if changed := [(decode_name(name), key) for key, name in stored if name and decode_name(name).encode() != name]:
        connection.executemany("UPDATE images SET name = ? WHERE image_id = ?", changed)
        source.notices.append(f"{len(changed)} image names are not UTF-8, and are read as Windows-1252")


def _gravity(source: Source, database: Any, images: set[int]) -> dict[str, NodeValues]:
    down = {
        prior.corr_data_id.id: np.array(prior.gravity)
        for prior in database.read_all_pose_priors()
        if prior.corr_data_id.sensor_id.type == pycolmap().SensorType.CAMERA and prior.corr_data_id.id in images
        if np.isfinite(prior.gravity).all() and np.any(prior.gravity)
    }
    if not any(np.count_nonzero(vector) > 1 for vector in down.values()):
        if down:
            source.notices.append("its gravity is only the images' EXIF orientation, and is not used")
        return {}
    return {"node_gravity": NodeValues(list(down), np.array(list(down.values())))}


def _sensor_from_rig(rig: Any, sensor: Any) -> Any:
    """None if it is unknown."""
    return pycolmap().Rigid3d() if rig.is_ref_sensor(sensor) else rig.non_ref_sensors.get(sensor)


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


def _write_poses(source: Source, connection: sqlite3.Connection, pairs: list[Pair], rot: np.ndarray) -> None:
    columns = {row[1] for row in connection.execute("PRAGMA table_info(two_view_geometries)")}
    for name in sorted({"qvec", "tvec"} - columns):
        connection.execute(f"ALTER TABLE two_view_geometries ADD COLUMN {name} BLOB")
        source.notices.append(f"the column {name} is added to hold the poses, which a COLMAP of that age does not read")
    rows = (
        (wxyz.astype("<f8").tobytes(), pair.geometry.cam2_from_cam1.translation.astype("<f8").tobytes(), pair.key)
        for pair, wxyz in zip(pairs, np.roll(to_quaternions(rot.mT), 1, 1))
    )
    connection.executemany("UPDATE two_view_geometries SET qvec = ?, tvec = ? WHERE pair_id = ?", rows)


def _rewrite(source: Source, pairs: list[Pair], rot: np.ndarray | None, keep: np.ndarray) -> bytes:
    """Through SQLite alone, so that the schema stays that of the owner's COLMAP."""
    with snapshot(source.path, source.name) as copy:
        with closing(sqlite3.connect(copy)) as connection, connection:
            if rot is not None:
                _write_poses(source, connection, pairs, rot)
            dropped = ((pair.key,) for pair, kept in zip(pairs, keep) if not kept)
            connection.executemany("DELETE FROM two_view_geometries WHERE pair_id = ?", dropped)
        return copy.read_bytes()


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
        pairs = posed_pairs(source, database, cameras)
        node_values = _gravity(source, database, set(cameras)) | _rigs(source, database, set(cameras))
        sensors = _sensors(database, cameras)
    # cam2_from_cam1 is R_2ᵀ R_1, where R maps camera to world.
    quaternions = np.array([pair.geometry.cam2_from_cam1.rotation.quat for pair in pairs])
    rot = from_quaternions(source, quaternions, None).mT
    translation = np.array([pair.geometry.cam2_from_cam1.translation for pair in pairs])
    return Document(
        source,
        "colmap",
        ([pair.ends[0] for pair in pairs], [pair.ends[1] for pair in pairs]),
        rot,
        lambda rot, keep: _rewrite(source, pairs, rot, keep),
        kappa=np.array([max(len(pair.geometry.inlier_matches), 1) for pair in pairs], float),
        direction=-np.einsum("eab,eb->ea", rot, translation),
        nodes=[image.image_id for image in images],
        node_values=node_values,
        names={image.image_id: image.name for image in images},
        sensors=sensors,
    )
