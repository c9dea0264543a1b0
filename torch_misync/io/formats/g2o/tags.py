"""The tags of g2o, TORO and their relatives, and how each lays out its numbers."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...files.convert import from_angles, from_quaternions, to_angles, to_quaternions
from ...files.source import Source
from ...information import from_rotation_first, pack, unpack


@dataclass(frozen=True, eq=False)
class Layout:
    """How a record writes a pose: `dim` numbers of position, then `width` of rotation. Information may follow.

    The records that share one instance are parsed together, and must agree on whether they end in a link type.
    """

    format: str
    dim: int
    width: int
    read: Callable[[Source, np.ndarray, list[int]], np.ndarray]
    write: Callable[[np.ndarray], np.ndarray]
    to_g2o: Callable[[np.ndarray], np.ndarray] = lambda information: information

    @property
    def size(self) -> int:
        return self.dim + self.width

    @property
    def information(self) -> int:
        dof = self.dim * (self.dim + 1) // 2
        return dof * (dof + 1) // 2


def _from_euler(source: Source, angles: np.ndarray, lines: list[int]) -> np.ndarray:
    return Rotation.from_euler("xyz", angles).as_matrix()


def _to_euler(rot: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # The angles still give the rotation.
        return Rotation.from_matrix(rot).as_euler("xyz")


def _from_euler_information(information: np.ndarray) -> np.ndarray:
    row, column = np.triu_indices(6)
    return information * (1 + (row >= 3)) * (1 + (column >= 3))


def _from_either_planar_order(information: np.ndarray) -> np.ndarray:
    """TORO lists xx, xy, yy, θθ, xθ, yθ. Under the same tag iSAM lists xx, xy, xθ, yy, yθ, θθ, as g2o does.

    The order that makes more of the matrices positive definite is the file's.
    """
    orders = information[:, [0, 1, 4, 2, 5, 3]], information
    return max(orders, key=lambda x: (np.linalg.eigvalsh(unpack(x))[:, 0] > 0).sum())


def _from_planar_covariance(covariance: np.ndarray) -> np.ndarray:
    return pack(np.linalg.pinv(unpack(_from_either_planar_order(covariance)), hermitian=True))


SE2 = Layout("g2o", 2, 1, lambda source, values, lines: from_angles(values), to_angles)
SE3 = Layout("g2o", 3, 4, from_quaternions, to_quaternions)
_EXPMAP = replace(SE3, to_g2o=lambda information: from_rotation_first(unpack(information)))
_TORO2 = replace(SE2, format="toro", to_g2o=_from_either_planar_order)
_TORO3 = Layout("toro", 3, 3, _from_euler, _to_euler, _from_euler_information)
EULER = replace(_TORO3, format="g2o")

EDGES = {
    "EDGE_SE2": SE2,
    "EDGE_SE3:QUAT": SE3,
    "EDGE_SE3": replace(SE3),
    "EDGE_SE3:EXPMAP": _EXPMAP,
    "EDGE2": _TORO2,
    "EDGE": _TORO2,
    "EDGE3": _TORO3,
    "ODOMETRY": replace(_TORO2, to_g2o=_from_planar_covariance),
}
VERTICES = {
    "VERTEX_SE2": SE2,
    "VERTEX_SE3:QUAT": SE3,
    "VERTEX_SE3": SE3,
    "VERTEX_SE3:EXPMAP": SE3,
    "VERTEX2": _TORO2,
    "VERTEX": _TORO2,
    "VERTEX3": _TORO3,
}
MAY_BE_EULER = {"EDGE_SE3", "VERTEX_SE3"}
"""Early g2o wrote roll, pitch and yaw under these tags. RTAB-Map writes a quaternion."""
SWITCHED = {f"EDGE_SE{x.dim}_{kind}": replace(x) for x in (SE2, SE3) for kind in ("SWITCHABLE", "MAXMIX")}
"""The id of a switch, or the weight of the null hypothesis, stands between the ids and the pose."""
MIXTURES = {"EDGE_SE2_MIXTURE", "EDGE_SE3_MIXTURE", "EDGE_SE3:QUAT_MIXTURE"}
"""Two ids and a count; then for each component a tag, a weight, and the rest of an edge."""
SWITCHES = {"VERTEX_SWITCH", "EDGE_SWITCH_PRIOR"}
NO_ROTATION = re.compile(
    r"[_:]((POINT|TRACK|LOTSOF)?XYZ?(PRIOR)?|(LINE|PLANE|SEGMENT)(\dD)?|(POINT|PRIOR|PROJECT)[A-Z]*|BEARING|RANGE"
    r"|GRAVITY|GPS)([_:]|$)"
)
"""An edge with such a word in its tag leads to a landmark or to nothing, or has no relative rotation."""
