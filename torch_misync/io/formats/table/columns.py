"""What the names in a table's header mean."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...files.convert import (
    FULL_TURN,
    from_angles,
    from_quaternions,
    from_rotation_vectors,
    to_angles,
    to_quaternions,
    to_rotation_vectors,
)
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
_VECTORS = ("rvec", "rotvec", "rotationvector", "axisangle", "rodrigues")
_AXES = ("xyz", "012", "123")
_UNITS = {"": 1, "rad": 1, "deg": np.pi / 180}
_CLOCK = re.compile(r"(t|ts|time|.*stamp)(s|secs?|seconds|ms|us|ns|nsecs?|nanosec|nanoseconds|)")
_SECONDS = {"ms": 1e-3, "us": 1e-6}  # Nanoseconds are told by their size, and are kept whole.
_POSITION = re.compile(r"(t|p.*|trans|.*position|.*translation|)x(m|cm|mm)?")
_ANGLES = ("angle", "theta", "dtheta", "yaw", "heading")
NAMES_HINT = "name two ids (i, j) and a rotation (qw, qx, qy, qz; r00 to r22; rx, ry, rz; angle_rad or angle_deg)"
POSE_NAMES_HINT = NAMES_HINT.replace("two ids (i, j)", "a column id, name or time,")


def simplify(name: str) -> str:
    """Without case, blanks and punctuation, so that "Angle (deg)" is "angledeg"."""
    return re.sub("[^a-z0-9]", "", name.lower().replace("°", "deg"))


def find(names: list[str], choices: tuple[tuple[str, ...], ...]) -> list[int] | None:
    """The columns of the first choice whose names are all there."""
    return next(([names.index(n) for n in choice] for choice in choices if set(choice) <= set(names)), None)


@dataclass(frozen=True)
class RotationColumns:
    columns: list[int]
    read: Callable[[Source, np.ndarray, list[int]], np.ndarray]
    write: Callable[[np.ndarray], np.ndarray]

    @property
    def order(self) -> str | None:
        """As `Convention.order`."""
        if self.read is not from_quaternions:
            return None
        return "wxyz" if self.columns[3] < self.columns[0] else "xyzw"


def _unitless(source: Source, values: np.ndarray, lines: list[int]) -> np.ndarray:
    for k in np.flatnonzero(abs(values) > FULL_TURN)[:1]:
        raise source.error(f"is {values[k, 0]:g} in degrees? Name the column angle_deg or angle_rad", lines[k])
    source.notices.append("the angles have no unit and are read as radians; name the column angle_rad or angle_deg")
    return from_angles(values)


def _vector_columns(columns: list[int], unit: float, stated: bool) -> RotationColumns:
    """`unit` is in radians. Unless the names have `stated` what they are, they might be Euler angles."""

    def read(source: Source, values: np.ndarray, lines: list[int]) -> np.ndarray:
        if not stated:
            source.notices.append(
                "rx, ry, rz are read as a rotation vector, not as Euler angles; name them rvec_x etc."
            )
        return from_rotation_vectors(source, unit * values, lines)

    return RotationColumns(columns, read, lambda rot: to_rotation_vectors(rot) / unit)


def _find_vector(names: list[str]) -> RotationColumns | None:
    # Beside these, rx, ry and rz are a part of a quaternion, or an axis.
    bare = [] if any(name in ("w", "qw") or name.startswith(_ANGLES) for name in names) else [("r", "xyz")]
    for (stem, axes), (suffix, unit) in product([*product(_VECTORS, _AXES), *bare], _UNITS.items()):
        if columns := find(names, (tuple(stem + axis + suffix for axis in axes),)):
            return _vector_columns(columns, unit, stem in _VECTORS)
    return None


def _find_long_quaternion(names: list[str]) -> RotationColumns | None:
    """Under a name such as EuRoC's q_RS_w or ROS's pose.orientation.w."""
    stems = [name[:-1] for name in names if re.fullmatch("(q.*|(?!mount).*(orientation|rotation))w", name)]
    columns = find(names, tuple(tuple(stem + axis for axis in "xyzw") for stem in stems))
    return RotationColumns(columns, from_quaternions, to_quaternions) if columns else None


def find_rotation(source: Source, names: list[str], line: int) -> RotationColumns | None:
    if columns := find(names, _QUATERNIONS):
        return RotationColumns(columns, from_quaternions, to_quaternions)
    for dim, stem, digits in product((3, 2), ("r", "m", "rot"), ("012", "123")):
        columns = find(names, (tuple(stem + a + b for a, b in product(digits[:dim], repeat=2)),))
        if columns and not (dim == 2 and {stem + digits[0] + digits[2], stem + digits[2] + digits[0]} & set(names)):
            shape = (-1, dim, dim)
            return RotationColumns(columns, lambda _, x, __: x.reshape(shape), lambda rot: rot.reshape(len(rot), -1))  # noqa: B023
    if found := _find_long_quaternion(names):
        return found
    if sum(bool(re.fullmatch("(q|quat|quaternion)[0-4]", name)) for name in names) == 4:
        raise source.error("the quaternion's order is not named; call the columns qw, qx, qy, qz as they stand", line)
    if any(name.startswith(("roll", "pitch")) for name in names):
        raise source.error("Euler angles have many conventions; give a quaternion (qw, qx, qy, qz) or a matrix", line)
    if vector := _find_vector(names):
        return vector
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
    if any(names[k].startswith("rvec") for k in taken):  # As OpenCV pairs them.
        columns = find(names, tuple(tuple(f"tvec{axis}" for axis in axes) for axes in _AXES)) or columns
    return None if columns is None or set(columns) & set(taken) else columns


def find_position(names: list[str], dim: int, taken: list[int]) -> list[int] | None:
    """In a table of poses, whose names may also be such as EuRoC's p_RS_R_x [m] or ROS's pose.position.x."""
    found = filter(None, map(_POSITION.fullmatch, names))
    choices = (tuple(x[1] + axis + (x[2] or "") for axis in "xyz"[:dim]) for x in found)
    return find_translation(names, dim, taken) or next(
        (columns for choice in choices if (columns := find(names, (choice,))) and not set(columns) & set(taken)), None
    )


def find_clock(names: list[str]) -> dict[int, float]:
    """The columns that add up to a trajectory's times, each with its factor.

    In a ROS bag the message's own stamp counts, not the time of its arrival, and it may be split into two columns.
    """
    clocks = {k: found for k, name in enumerate(names) if (found := _CLOCK.fullmatch(name))}
    if not clocks:
        return {}
    first = min(clocks, key=lambda k: ("headerstamp" not in names[k], clocks[k][2].startswith("n"), k))
    stem, unit = clocks[first].groups()
    fraction = {k: 1e-9 for k, x in clocks.items() if unit.startswith("sec") and x[1] == stem and x[2].startswith("n")}
    return {first: _SECONDS.get(unit, 1)} | fraction
