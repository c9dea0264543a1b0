"""The rotation groups, behind one interface. Private."""

from ..errors import InputError
from .base import Group
from .so2 import SO2
from .so3 import SO3
from .space import SPHERE, Space

__all__ = ["GROUPS", "SPHERE", "Group", "Space", "group_of", "space_of"]

GROUPS: dict[int, Group] = {group.dim: group for group in (SO2(), SO3())}


def group_of(dim: int) -> Group:
    """The group of `dim` × `dim` rotation matrices."""
    if dim not in GROUPS:
        raise InputError(f"the dimension must be {' or '.join(map(str, GROUPS))}, not {dim!r}")
    return GROUPS[dim]


def space_of(dof: int) -> Space:
    """A bounded space of this dimension. Scaled into it, any error with as many axes can use the noise model."""
    return next(space for space in (SPHERE, *GROUPS.values()) if space.dof == dof)
