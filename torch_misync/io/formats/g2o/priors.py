"""Priors and gravity in g2o files: g2o's own records, which RTAB-Map writes too, and those of hdl_graph_slam."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...document import NodeValues
from ...files.convert import from_angles, from_quaternions
from ...files.source import Source, blank_separated
from ...information import mean_kappa, rotation_block, unpack

_LEAST_KAPPA = 0.05  # Noise of over half a turn: how a position fix says that it has no orientation.
_FREE_AXIS = 1e-4  # An axis with less than this share of the next one's information is not measured.
_VERTICAL = 0.9  # The cosine from which such an axis is taken for the heading.


class _Measured(NamedTuple):
    """What one record says of its node. Without a κ the value is gravity."""

    value: np.ndarray
    kappa: float | None = None


_Offsets = dict[float, np.ndarray]  # The rotations of the sensors, by the id of their parameter.


def _from_rotation(rot: np.ndarray, block: np.ndarray) -> _Measured | None:
    """A prior that leaves the heading free is gravity. `block` (1, dof, dof) is its information."""
    if len(rot) == 3:
        (least, middle, _), axes = np.linalg.eigh(block[0])
        vertical = max(abs(axes[2, 0]), abs(axes[:, 0] @ rot[2])) > _VERTICAL
        if middle > 2 * _LEAST_KAPPA and abs(least) < _FREE_AXIS * middle and vertical:
            return _Measured(-rot[2])  # The world's down, in the node's frame.
    kappa = mean_kappa(block)[0]
    return _Measured(rot, kappa) if kappa > _LEAST_KAPPA else None


def _planar_pose(source: Source, line: int, values: np.ndarray, offsets: _Offsets) -> _Measured | None:
    return _from_rotation(from_angles(values[2:3])[0], rotation_block(values[None, 3:]))


def _spatial_pose(source: Source, line: int, values: np.ndarray, offsets: _Offsets) -> _Measured | None:
    """The pose of a sensor whose offset has the id in front, if there is one."""
    block, mount = rotation_block(values[None, -21:]), offsets.get(values[0] if len(values) == 29 else -1, np.eye(3))
    if not block.any():
        return None
    return _from_rotation(from_quaternions(source, values[None, -25:-21], [line])[0] @ mount.T, mount @ block @ mount.T)


def _quaternion(source: Source, line: int, values: np.ndarray, offsets: _Offsets) -> _Measured | None:
    rot = from_quaternions(source, np.roll(values[None, :4], -1), [line])[0]
    return _from_rotation(rot, unpack(values[None, 4:]) / 4)


def _direction(source: Source, line: int, values: np.ndarray, offsets: _Offsets) -> _Measured | None:
    """A direction of the world, then the same as the node sees it. Only the vertical is of use."""
    world, seen = values[:3], values[3:6]
    return _Measured(-np.sign(world[2]) * seen) if world[2] and not world[:2].any() and seen.any() else None


_Reader = Callable[[Source, int, np.ndarray, _Offsets], _Measured | None]
_TAGS: dict[str, tuple[int, tuple[int, ...], _Reader]] = {  # The dimension, and how many numbers may follow the id.
    "EDGE_PRIOR_SE2": (2, (9,), _planar_pose),
    "EDGE_SE2_PRIOR": (2, (9,), _planar_pose),
    "EDGE_SE3_PRIOR": (3, (28, 29), _spatial_pose),
    "EDGE_SE3_PRIORQUAT": (3, (10,), _quaternion),
    "EDGE_SE3_PRIORVEC": (3, (12,), _direction),
}


def _fields(source: Source, line: int, counts: tuple[int, ...]) -> tuple[int, np.ndarray]:
    tag, *words = blank_separated(source.lines[line]).split()
    if len(words) - 1 not in counts:
        raise source.error(f"{tag} needs an id and {counts[-1]} numbers; is the line cut off?", line)
    return source.ids(words[:1], [line])[0], np.array([source.number(word, line) for word in words[1:]])


def _sensor_offsets(source: Source, records: dict[int, str]) -> _Offsets:
    lines = [line for line, tag in records.items() if tag == "PARAMS_SE3OFFSET"]
    fields = {line: _fields(source, line, (7,)) for line in lines}
    return {key: from_quaternions(source, values[None, 3:], [line])[0] for line, (key, values) in fields.items()}


def read(source: Source, records: dict[int, str], dim: int) -> tuple[dict[str, NodeValues], set[int]]:
    """The nodes' attributes from `records`, which are tags by line, and the lines that were of use.

    Of several priors on a node the most precise counts, and of several directions of gravity the first.
    """
    wanted = {line: _TAGS[tag] for line, tag in records.items() if tag in _TAGS and dim in (0, _TAGS[tag][0])}
    offsets = _sensor_offsets(source, records) if wanted else {}
    used = {line for line, tag in records.items() if tag == "PARAMS_SE3OFFSET" and wanted}
    priors, kappas, gravity = dict[int, np.ndarray](), dict[int, float](), dict[int, np.ndarray]()
    for line, (_, counts, reader) in wanted.items():
        node, values = _fields(source, line, counts)
        if (measured := reader(source, line, values, offsets)) is None:
            continue
        used.add(line)
        if measured.kappa is None:
            gravity.setdefault(node, measured.value)
        elif measured.kappa > kappas.get(node, 0):
            priors[node], kappas[node] = measured.value, measured.kappa
    tables: dict[str, dict] = {"node_prior": priors, "node_prior_kappa": kappas, "node_gravity": gravity}
    return {name: NodeValues(list(x), np.array(list(x.values()))) for name, x in tables.items() if x}, used
