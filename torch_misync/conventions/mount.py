"""A constant mount between two sets of poses, as of a camera on a body: the hand-eye problem."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError

FIT = "fit"
# Rounds of fitting the rotation and the lever arm in turn; and the least share of the turns that shows an arm.
_ROUNDS, _LEAST_ARM = 5, 0.02


class Motion(NamedTuple):
    """The relative poses of K pairs."""

    rot: np.ndarray  # (K, d, d)
    offset: np.ndarray  # (K, d), at any one scale; zero where unknown.

    @property
    def placed(self) -> np.ndarray:
        return np.asarray(self.offset.any(1))

    @property
    def bearing(self) -> np.ndarray:
        return self.offset / np.linalg.norm(self.offset, axis=1, keepdims=True).clip(1e-300)

    @property
    def axis(self) -> np.ndarray:
        """(K, d): times the sine of the angle. It is zero in the plane, where a mount leaves rotations alone."""
        skew = (self.rot - self.rot.mT) / 2
        return skew[:, [2, 0, 1], [1, 2, 0]] if self.rot.shape[1] == 3 else 0 * self.offset

    def misses(self, other: "Motion") -> np.ndarray:
        """(2, K): in rotation and in bearing."""
        known = self.placed & other.placed
        turned, swung = self.rot - other.rot, (self.bearing - other.bearing) * known[:, None]
        return np.stack([np.linalg.norm(turned, axis=(1, 2)), np.linalg.norm(swung, axis=1)])


class Mount(NamedTuple):
    """The camera's pose in the frame of the body: T_world,camera = T_world,body · mount."""

    rot: np.ndarray  # (d, d)
    lever: np.ndarray  # (d)

    @staticmethod
    def parse(text: str) -> "Mount":
        """From a quaternion x y z w, perhaps after the lever arm; or from a 3 × 3, 3 × 4 or 4 × 4 matrix by rows."""
        forms = f"give {FIT}, qx,qy,qz,qw, x,y,z,qx,qy,qz,qw, or a 3 × 3, 3 × 4 or 4 × 4 matrix by rows"
        try:
            values = np.array(text.translate(str.maketrans(",;[]()", " " * 6)).split(), float)
        except (AttributeError, ValueError):
            values = np.empty(0)
        if len(values) not in (4, 7, 9, 12, 16) or not np.isfinite(values).all():
            raise InputError(f"the mount {text!r} is not understood; {forms}")
        if len(values) < 9:
            rot = Rotation.from_quat(values[-4:]).as_matrix() if abs(np.linalg.norm(values[-4:]) - 1) < 0.02 else None
            lever = values[:3] * (len(values) == 7)
        else:
            matrix = values.reshape(-1, 3 + (len(values) > 9))
            rot, lever = _nearest_rotation(matrix[:3, :3]), matrix[:3, -1] * (len(values) > 9)
            rot = rot if abs(rot - matrix[:3, :3]).max() < 0.02 and not matrix[3:, :3].any() else None
        if rot is None:
            raise InputError(f"the mount {text!r} has no rotation in it; {forms}")
        return Mount(rot, lever)

    def in_dimension(self, dim: int) -> "Mount":
        """Of a mount in space."""
        if dim == 2 and self.rot[2, 2] < 1 - 1e-6:
            raise InputError("the poses are planar, so the mount must be a turn about z")
        return Mount(self.rot[:dim, :dim], self.lever[:dim])

    @property
    def degrees(self) -> float:
        return math.degrees(2 * math.asin(min(float(np.linalg.norm(self.rot - np.eye(len(self.rot)))) / 8**0.5, 1)))

    @property
    def numbers(self) -> list[float]:
        """x, y, z, qx, qy, qz, qw."""
        rot, dim = np.eye(3), len(self.rot)
        rot[:dim, :dim] = self.rot
        return [*self.lever.tolist(), *[0.0] * (3 - dim), *Rotation.from_matrix(rot).as_quat(canonical=True).tolist()]

    def carried(self, body: Motion) -> Motion:
        """The camera's motion."""
        moved = (body.rot @ self.lever - self.lever) * body.placed[:, None]
        return Motion(self.rot.T @ body.rot @ self.rot, (body.offset + moved) @ self.rot)


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right


def _weights(miss: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(K): about 1/σ² for the `known` pairs that fit, and far less for wrong ones."""
    return known / (miss**2 + (np.median(miss[known]) if known.any() else 1) ** 2 + 1e-12)


def _lever(camera: Motion, body: Motion, rot: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Under the mount's `rot`. It is zero along an axis that no turn moves, and where it only mimics something else.

    That is the camera's scale, which is free, or a turn about the main axis: on a circle it can mimic both.
    """
    if not weight.any():
        return np.zeros(len(rot))
    offset, root, axis = body.offset, np.sqrt(weight)[:, None], np.linalg.eigh(body.axis.T @ body.axis)[1][:, -1]
    swung = np.cross(axis, offset) if len(rot) == 3 else offset[:, ::-1] * [-1, 1]
    free = np.concatenate(np.stack([offset, swung], 2) * root[..., None])
    arms, seen = np.concatenate((body.rot - np.eye(len(rot))) * root[..., None]), (camera.offset @ rot.T * root).ravel()
    left, size, right = np.linalg.svd(arms - free @ np.linalg.lstsq(free, arms)[0], full_matrices=False)
    shown = size > _LEAST_ARM * np.linalg.norm(arms, 2)
    lever = right[shown].T @ (seen @ left[:, shown] / size[shown])
    scale = np.linalg.norm(np.linalg.lstsq(free, seen - arms @ lever)[0])
    return lever / scale if scale else 0 * lever


def fit_mount(camera: Motion, body: Motion) -> Mount:
    """Robustly. What the rotations leave open, as in a car's plane, the bearings decide, or else the least turn."""
    dim, placed = camera.rot.shape[1], camera.placed & body.placed
    mount, weights = Mount(np.eye(dim), np.zeros(dim)), (np.ones(len(placed)), 0.1 * placed)
    for done in range(_ROUNDS):
        bearing = Mount(np.eye(dim), mount.lever).carried(body).bearing
        moment = (body.axis.T * weights[0]) @ camera.axis + (bearing.T * weights[1]) @ camera.bearing
        rot = _nearest_rotation(moment + np.eye(dim) * len(placed) * (0.1 if done else 1e-9))
        mount = Mount(rot, _lever(camera, body, rot, weights[1]))
        turned, swung = camera.misses(mount.carried(body))
        weights = _weights(turned, np.ones_like(placed)), _weights(swung, placed)
    return mount
