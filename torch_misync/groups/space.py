"""What the noise model needs to know of the space that an error lies in."""

import math
from abc import ABC, abstractmethod

from torch import Tensor


class Space(ABC):
    dof: int  # Its dimension.
    volume: float  # Its volume, where distance is the angle in radians.

    @abstractmethod
    def angle_density(self, angle: Tensor) -> Tensor:
        """The density on [0, π] of a uniform element's distance from a given one."""


class _Sphere(Space):
    """Directions in space, such as that of gravity."""

    dof = 2
    volume = 4 * math.pi

    def angle_density(self, angle: Tensor) -> Tensor:
        return angle.sin() / 2


SPHERE = _Sphere()
