"""One set of poses, in the forms that the files of other tools are made of."""

import numpy as np
from helpers import posed, uniform
from scipy.spatial.transform import Rotation

DATA = posed(3, noise=0)
ROT, PLACE = DATA.truth.numpy(), DATA.position.numpy()
NAMES, TIMES = [f"v{k:02}.jpg" for k in range(30)], 1.4e9 + np.arange(30) / 4
NANOSECONDS = [1_400_000_000_000_000_000 + 250_000_000 * k for k in range(30)]
OPENGL, WORLD = np.diag([1.0, -1, -1]), uniform(1)[0].numpy()


def matrices(rot=ROT):
    pose = np.tile(np.eye(4), (30, 1, 1))
    pose[:, :3, :3], pose[:, :3, 3] = rot, PLACE
    return pose


def quaternions(rot=ROT, order="xyzw"):
    return Rotation.from_matrix(rot).as_quat()[:, ["xyzw".index(axis) for axis in order]]


def rows(header, keys, *tables, separator=" "):
    lines = (separator.join(map(str, [key, *row])) for key, row in zip(keys, np.hstack(tables).tolist()))
    return "\n".join([header, *lines]) + "\n"


INVERSE = np.linalg.inv(matrices())
BACK, SHIFT = INVERSE[:, :3, :3], INVERSE[:, :3, 3]
