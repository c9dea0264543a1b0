"""COLMAP's sparse models, of which only the images' poses and names are read or written."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ....conventions import Convention
from ....conventions.poses import to_homogeneous
from ....errors import InputError, import_extra
from ...document import Document, Poses, Sensor
from ...files.convert import encode, from_quaternions, to_quaternions, words
from ...files.source import Source, is_number
from ...output import Output

_IMAGE = re.compile(r"\s*(\d+)\s+((?:(?:[-+.,\deE]+|[-+]?(?i:nan|inf))\s+){7})\d+\s+(\S.*?)\s*")
_FILES = {f"{name}.{kind}" for name in ("cameras", "images", "points3D", "rigs", "frames") for kind in ("txt", "bin")}
_UNKNOWN_CAMERA = "1 SIMPLE_PINHOLE 2 2 1 1 1"


def _is_named_image(line: str) -> bool:
    match = _IMAGE.fullmatch(line) if len(line) < 1 << 12 else None
    return match is not None and not all(is_number(word.replace(",", ".")) for word in match[3].split())


def matches(source: Source) -> bool:
    """By its header, or by an image's line. Beside rows of numbers of its own width, that is a row with a typo."""
    head = [line for line in source.lines[:200] if line.strip()][:9]
    bare_widths = {len(words) for words in map(str.split, head) if all(map(is_number, words))}
    named = any(_is_named_image(line) and len(line.split()) not in bare_widths for line in head)
    return named or any("POINTS2D[]" in line.upper() for line in head)


def _document(source: Source, names: dict[int, str], rot: np.ndarray, translation: np.ndarray) -> Document:
    """`rot` and `translation` map the world to each camera."""
    poses = Poses.stored_as(Convention("world-to-camera", "wxyz"), list(names), rot, translation)
    return Document.of_poses(source, "colmap model", poses, names=names)


def _read_text(source: Source) -> Document:
    """images.txt: a line for each image, and after it a line of its points, which may be empty."""
    names, rows, at = dict[int, str](), [], list[int]()
    for number, line in enumerate(source.lines):
        is_points = at[-1:] == [number - 1] and not _is_named_image(line)
        if is_points or not line.strip() or line.lstrip().startswith("#"):
            continue
        if match := _IMAGE.fullmatch(line):
            if int(match[1]) in names:
                raise source.error(f"lists image {match[1]} twice; remove the repeat", number)
            names[int(match[1])] = match[3]
            rows.append(match[2].replace(",", "."))
            at.append(number)
        elif at and not (len(line.split()) % 3 == 0 and line.split()[2].lstrip("-").isdigit()):
            raise source.error("is not an image of a COLMAP model; is the line cut off?", number)
    values = source.numbers(rows, at, 7, lost=True)
    return _document(source, names, from_quaternions(source, np.roll(values[:, :4], -1, 1), at), values[:, 4:])


def _read_binary(source: Source, folder: Path) -> Document:
    try:
        model = import_extra("pycolmap", "colmap").Reconstruction(folder)
    except (RuntimeError, ValueError, IndexError) as error:
        raise source.error(f"COLMAP cannot read the model: {str(error).splitlines()[0]}") from None
    images = [model.images[key] for key in sorted(model.reg_image_ids())]
    matrices = np.array([image.cam_from_world().matrix() for image in images]).reshape(-1, 3, 4)
    return _document(source, {image.image_id: image.name for image in images}, matrices[..., :3], matrices[..., 3])


def has_magic(source: Source) -> bool:
    """A model is given as its folder, or as the file of its images."""
    return source.path.name == "images.bin" or any((source.path / f"images.{x}").is_file() for x in ("bin", "txt"))


def read(source: Source) -> Document:
    path = source.path
    if path.name == "images.bin" or (path / "images.bin").is_file():
        return _read_binary(source, path if path.is_dir() else path.parent)
    if path.is_dir():
        source = Source(path / "images.txt", str(path / "images.txt"), source.max_bytes)
    return _read_text(source)


def check_folder(folder: Path) -> None:
    """Raise if writing a model there would spoil one that has more in it than poses."""
    present = {path.name for path in folder.iterdir()} & _FILES if folder.is_dir() else set()
    lost = present - {name for name in present if name.endswith(".txt")}
    if "points3D.txt" in present and (folder / "points3D.txt").stat().st_size:
        lost.add("points3D.txt")
    if lost:
        raise InputError(f"{folder} holds a model already ({', '.join(sorted(lost))}); choose a new or empty folder")


def lone_sensor(camera: str, frame: int) -> Sensor:
    """That of an image on no rig, whose `camera` has this line in cameras.txt."""
    return Sensor(camera, "{0} 1 CAMERA {0}".format(camera.split()[0]), frame, np.eye(4))


def _pose_words(pose: np.ndarray) -> list[str]:
    return words(np.hstack([np.roll(to_quaternions(pose[:, :3, :3]), 1, 1), pose[:, :3, 3]]))


def _frame_lines(ids: Sequence[int], sensors: list[Sensor], from_world: np.ndarray) -> list[str]:
    """Each frame is where its first image puts it."""
    members: dict[int, list[int]] = {}
    for k, sensor in enumerate(sensors):
        members.setdefault(sensor.frame, []).append(k)
    poses = _pose_words(np.array([np.linalg.inv(sensors[k].from_rig) @ from_world[k] for k, *_ in members.values()]))
    lines = []
    for (frame, images), pose in zip(members.items(), poses):
        data = " ".join(f"CAMERA {sensors[k].camera.split()[0]} {ids[k]}" for k in images)
        lines.append(f"{frame} {sensors[images[0]].rig.split()[0]} {pose} {len(images)} {data}")
    return lines


def write_poses(output: Output) -> dict[str, bytes]:
    """The files of a text model without points. Where the input has no cameras, all images share a placeholder."""
    document, poses = output.document, output.poses
    from_world, names = np.linalg.inv(to_homogeneous(poses.rot, poses.position)), document.node_names()
    ids = poses.ids if 0 <= min(poses.ids) <= max(poses.ids) < 2**31 - 1 else range(1, len(poses.ids) + 1)
    known = document.sensors.keys() >= set(poses.ids)
    sensors = [document.sensors[node] if known else lone_sensor(_UNKNOWN_CAMERA, node) for node in ids]
    if spaced := [name for name in names if name.split() != [name]]:
        document.source.notices.append(f"COLMAP cuts the names in a text model at the first blank, as in {spaced[0]!r}")
    header = "# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME; then POINTS2D[], of which there are none"
    rows = zip(ids, _pose_words(from_world), sensors, names)
    images = [f"{node} {text} {sensor.camera.split()[0]} {name}\n\n" for node, text, sensor, name in rows]
    return {
        "cameras.txt": encode(list(dict.fromkeys(sensor.camera for sensor in sensors))),
        "rigs.txt": encode(list(dict.fromkeys(sensor.rig for sensor in sensors))),
        "frames.txt": encode(_frame_lines(ids, sensors, from_world)),
        "images.txt": encode([header, "".join(images)]),
        "points3D.txt": b"",
    }
