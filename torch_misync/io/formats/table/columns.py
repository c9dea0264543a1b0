"""What the names in a table's header mean."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...files.convert import from_angles, from_quaternions, to_angles, to_quaternions
from ...files.source import Source

_STEMS = ("id", "node", "nodeid", "image", "imageid", "frame", "pose", "cam", "camera", "view", "vertex")
ENDS = (
    *(("i", "j"), ("source", "target"), ("src", "dst"), ("src", "tgt"), ("from", "to"), ("u", "v"), ("a", "b")),
    *(("sourceid", "targetid"), ("srcid", "dstid"), ("fromid", "toid"), ("idfrom", "idto")),
    *((stem + a, stem + b) for stem in _STEMS for a, b in ("ij", "01", "12", "ab")),
)
IDS = tuple((stem,) for stem in _STEMS)
_NAME_STEMS = ("name", "imagename", "filename", "file")
END_NAMES = (
    *((stem + a, stem + b) for stem in _NAME_STEMS for a, b in ("ij", "01", "12", "ab")),
    ("sourcename", "targetname"),
)
NAMES = tuple((stem,) for stem in _NAME_STEMS)
GRAVITY = tuple(tuple(stem + axis for axis in "xyz") for stem in ("g", "gravity", "down"))
TIME = (("time",), ("timestamp",))
KAPPA, WEIGHT = (("kappa",), ("edgekappa",)), (("weight",), ("edgeweight",))
_QUATERNIONS = tuple(tuple(stem + axis for axis in "xyzw") for stem in ("q", "quat", "quaternion", "rot", "r", ""))
_ANGLES = ("angle", "theta", "dtheta", "yaw", "heading")
NAMES_HINT = "name two ids (i, j) and a rotation (qw, qx, qy, qz; r00 to r22; angle_rad or angle_deg)"


def simplify(name: str) -> str:
    """Without case, blanks and punctuation, so that "Angle (deg)" is "angledeg"."""
    return re.sub("[^a-z0-9]", "", name.lower().replace("°", "deg").replace("\udcb0", "deg"))


def find(names: list[str], choices: tuple[tuple[str, ...], ...]) -> list[int] | None:
    """The columns of the first choice whose names are all there."""
    return next(([names.index(n) for n in choice] for choice in choices if set(choice) <= set(names)), None)


@dataclass(frozen=True)
class RotationColumns:
    columns: list[int]
    read: Callable[[Source, np.ndarray, list[int]], np.ndarray]
    write: Callable[[np.ndarray], np.ndarray]


def _unitless(source: Source, values: np.ndarray, lines: list[int]) -> np.ndarray:
    for k in np.flatnonzero(abs(values) > 2 * np.pi + 0.01)[:1]:
        raise source.error(f"is {values[k, 0]:g} in degrees? Name the column angle_deg or angle_rad", lines[k])
    source.notices.append("the angles have no unit and are read as radians; name the column angle_rad or angle_deg")
    return from_angles(values)


def find_rotation(source: Source, names: list[str], line: int) -> RotationColumns | None:
    if columns := find(names, _QUATERNIONS):
        return RotationColumns(columns, from_quaternions, to_quaternions)
    for dim, stem, digits in product((3, 2), ("r", "m", "rot"), ("012", "123")):
        columns = find(names, (tuple(stem + a + b for a, b in product(digits[:dim], repeat=2)),))
        if columns and not (dim == 2 and {stem + digits[0] + digits[2], stem + digits[2] + digits[0]} & set(names)):
            shape = (-1, dim, dim)
            return RotationColumns(columns, lambda _, x, __: x.reshape(shape), lambda rot: rot.reshape(len(rot), -1))  # noqa: B023
    if sum(bool(re.fullmatch("(q|quat|quaternion)[0-4]", name)) for name in names) == 4:
        raise source.error("the quaternion's order is not named; call the columns qw, qx, qy, qz as they stand", line)
    if any(name.startswith(("roll", "pitch")) for name in names):
        raise source.error("Euler angles have many conventions; give a quaternion (qw, qx, qy, qz) or a matrix", line)
    if any(name == "qw" or (name.endswith("z") and name[:-1] + "x" in names) for name in names):
        return None  # Beside an axis, or what is left of a quaternion, an angle is not a planar rotation.
    if columns := find(names, tuple((stem + unit,) for stem in _ANGLES for unit in ("rad", "radians"))):
        return RotationColumns(columns, lambda _, x, __: from_angles(x), to_angles)
    if columns := find(names, tuple((stem + unit,) for stem in _ANGLES for unit in ("deg", "degrees"))):
        return RotationColumns(columns, lambda _, x, __: from_angles(np.radians(x)), lambda r: np.degrees(to_angles(r)))
    if columns := find(names, tuple((stem,) for stem in _ANGLES)):
        return RotationColumns(columns, _unitless, to_angles)
    return None


def find_translation(names: list[str], dim: int, taken: list[int]) -> list[int] | None:
    columns = find(names, tuple(tuple(stem + axis for axis in "xyz"[:dim]) for stem in ("t", "d", "")))
    return None if columns is None or set(columns) & set(taken) else columns
