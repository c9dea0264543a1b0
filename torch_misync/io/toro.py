"""TORO: `EDGE2` and `EDGE3`, whose rotations are an angle, or roll, pitch and yaw."""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from .document import from_angles, to_angles
from .source import Source
from .tagged import Pose


def _from_euler(source: Source, angles: np.ndarray, lines: list[int]) -> np.ndarray:
    return Rotation.from_euler("xyz", angles).as_matrix()


def _to_euler(rot: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # The angles still give the rotation.
        return Rotation.from_matrix(rot).as_euler("xyz")


def _spatial_information(information: np.ndarray) -> np.ndarray:
    row, column = np.triu_indices(6)
    return information * (1 + (row >= 3)) * (1 + (column >= 3))


# TORO lists xx, xy, yy, θθ, xθ, yθ; g2o lists xx, xy, xθ, yy, yθ, θθ.
_PLANAR = Pose("toro", 2, 1, lambda _, values, __: from_angles(values), to_angles, lambda x: x[:, [0, 1, 4, 2, 5, 3]])
_SPATIAL = Pose("toro", 3, 3, _from_euler, _to_euler, _spatial_information)
EDGES = {"EDGE2": _PLANAR, "EDGE": _PLANAR, "EDGE3": _SPATIAL}
VERTICES = {"VERTEX2": _PLANAR, "VERTEX": _PLANAR, "VERTEX3": _SPATIAL}
